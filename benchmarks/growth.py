"""The whole command's time and memory as cohorts grow, beside the memory that it predicts."""

import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np

from benchmarks.measure import in_fresh_process
from bids_dhlmm.app.cli import main as app
from bids_dhlmm.stats.limits import memory_mb

#: Subjects, frames and regions: a base, ten times each of its sizes, and each stated limit.
CASES = ["80,120,200", "800,120,200", "80,1200,200", "10000,60,10", "20,50000,20", "20,200,1200"]


def command(folder: Path, model: str) -> Callable[[], None]:
    def work() -> None:
        options = ["--timeseries-pattern", "{participant}.npy", "--tr", "2.5", "--nprocs", "2"]
        with redirect_stderr(StringIO()) as messages:
            code = app(
                [str(folder / "in"), str(folder / "out"), "group", *options, "--model", model]
            )
        if code:
            raise RuntimeError(messages.getvalue())

    return work


def main() -> None:
    from bids_dhlmm.simulate.cohorts import fmri_like_cohort

    for case in sys.argv[1:] or [*CASES, "200,150,200,mevar"]:
        *sizes, model = (*case.split(","), "ggm")[:4]
        n_subjects, n_frames, n_regions = map(int, sizes)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "in").mkdir()
            cohort = fmri_like_cohort(np.random.default_rng(0), n_regions, n_frames, n_subjects)
            for k, series in enumerate(cohort.subjects):
                np.save(folder / "in" / f"sub-{k}.npy", series.astype(np.float32))
            cost = in_fresh_process(partial(command, folder, model))
            page_mb = (folder / "out" / "group.html").stat().st_size / 1e6
        predicted = memory_mb(model, n_subjects, n_regions, n_subjects * n_frames, 2)
        print(
            f"{case}: {cost.seconds:.0f} s, {cost.peak_mb:.0f} MB (predicted {predicted:.0f}); "
            f"group.html {page_mb:.1f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
