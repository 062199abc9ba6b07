"""The ``bids-dhlmm-demo`` command simulates images, and recovers their known connectome."""

import shlex
from collections.abc import Sequence

from bids_dhlmm._flags import absolute_path
from bids_dhlmm.app import _environment as environment
from bids_dhlmm.app import cli
from bids_dhlmm.app._parser import Parser
from bids_dhlmm.errors import CannotCreate, IOFailure, as_app_error, is_full_disk


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="bids-dhlmm-demo",
        description="Simulate a small fMRIPrep dataset, run bids-dhlmm on it, and count the "
        "true edges it finds.",
    )
    parser.add_argument("output_dir", type=absolute_path, help="receives simulated/ and results/")
    folder = parser.parse_args(argv).output_dir
    dataset, results = folder / "simulated", folder / "results"
    environment.use_writable_caches(results / ".work" / "cache")

    import pandas as pd

    from bids_dhlmm.simulate.dataset import write_dataset

    try:
        simulated = write_dataset(dataset)
    except OSError as error:
        if is_full_disk(error):
            print(f"error: {as_app_error(error)}")
            return IOFailure.exit_code
        print(f"error: {dataset} cannot be written: {error.strerror}. Choose another folder.")
        return CannotCreate.exit_code
    command = [str(dataset), str(results), "group", "--atlas", str(simulated.atlas)]
    print(
        f"Simulated an fMRIPrep dataset. Running:\n  bids-dhlmm {shlex.join(command)}", flush=True
    )
    if code := cli.main(command):
        return code
    edges = pd.read_csv(results / "group" / "task-rest_atlas-Demo_desc-ggm_edges.tsv", sep="\t")
    true = pd.Series(
        [simulated.effect.at[pair] != 0 for pair in zip(edges.source, edges.target, strict=True)]
    )
    print(
        f"Recovered {(edges.significant & true).sum()} of {true.sum()} true edges, with "
        f"{(edges.significant & ~true).sum()} false among the other {(~true).sum()} pairs.\n"
        f"Open {results / 'group.html'}"
    )
    return 0
