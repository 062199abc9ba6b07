"""Release 0.4.0, to measure beside this checkout."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASE, ROOT = "83823e6", Path(__file__).parents[1]


def versions(folder: Path) -> dict[str, dict[str, str]]:
    """Unpack the release in ``folder``; return the environments that run it and this checkout."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder / "release", filter="data")
    sources = {"0.4.0": folder / "release", "now": ROOT}
    installed = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # An installed package is compiled.
    by_release = {name: installed | {"PYTHONPATH": str(path)} for name, path in sources.items()}
    for environment in by_release.values():  # Compiling is done once, so it is not timed.
        command = [sys.executable, "-m", "bids_dhlmm.stats.precompile"]
        subprocess.run(command, env=environment, cwd=folder, check=True)
    return by_release
