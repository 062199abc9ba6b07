import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

DATA = Path(os.environ.get("BIDS_DHLMM_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("the real data are absent; set BIDS_DHLMM_DATA to their folder")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Workers that each spin several would slow small products a hundredfold."""
    import scipy.linalg  # noqa: F401 - it has a BLAS of its own

    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """No test cuts the power, and syncing each small file takes a tenth of a command's time."""
    with mock.patch("os.fsync", lambda _: None):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def app(capsys):
    """Run the command in this process, by default on one CPU. Returns ``code`` and ``text``."""
    from bids_dhlmm.app.cli import main

    def run(*arguments):
        if not {"--nprocs", "--omp-nthreads", "--use-plugin", "--config-file"} & set(arguments):
            arguments = (*arguments, "--nprocs", 1)  # The other CPUs are running other tests.
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        text = "".join(capsys.readouterr())
        assert "Traceback" not in text
        return SimpleNamespace(code=code, text=text)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Skip the drawing, which takes most of a small analysis's time."""
    monkeypatch.setattr("bids_dhlmm.report._section.Drawing.figure", lambda _: None)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A small fMRIPrep dataset. Do not change it; ``fmriprep`` is a copy."""
    from bids_dhlmm.simulate.dataset import write_dataset

    root = tmp_path_factory.mktemp("simulated")
    return SimpleNamespace(root=root, atlas=write_dataset(root, 6, 80).atlas)


@pytest.fixture
def fmriprep(simulated, tmp_path):
    return shutil.copytree(simulated.root, tmp_path / "fmriprep")
