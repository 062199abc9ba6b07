"""The fit's speed and memory on two threads, as ratios from this one run."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import Cost, in_fresh_process
from benchmarks.real_data import CNI, children
from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm._arrays import Floats
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.simulate.cohorts import fmri_like_cohort

THREADS = 2
Shape = tuple[int, int, int]


def cohort(source: str, shape: Shape, whitened: bool = True) -> list[Floats]:
    n_subjects, n_frames, n_regions = shape
    if source == "real":
        return [run[-n_frames:] for run in children("cc200", whitened) if len(run) > n_frames][
            :n_subjects
        ]
    runs = fmri_like_cohort(
        np.random.default_rng(0), n_regions, n_frames + whitened, n_subjects
    ).subjects
    for k, run in enumerate(runs):
        runs[k] = zscore(prewhiten(run)[1:] if whitened else run)
    return runs


def fit(model: type, source: str, shape: Shape) -> Callable[[], float]:
    warnings.filterwarnings("ignore", "The series look band-passed")
    subjects = cohort(source, shape, model is MixedEffectGGM)
    model().fit([run[:, :64] for run in subjects[:20]])  # Load the compiled kernels.

    def work() -> float:
        fitted = model(n_jobs=THREADS).fit(subjects)
        return np.mean(np.sum(fitted.proxy_weights_ != fitted.a_, axis=1))

    return work


def group_sparse_covariance(source: str, shape: Shape) -> Callable[[], object]:
    from nilearn.connectome import GroupSparseCovarianceCV

    return partial(GroupSparseCovarianceCV().fit, cohort(source, shape))


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def literal_seconds(shape: Shape) -> float:
    """One SVD of the m × m proxy per subject and directed edge, on one thread, from a sample."""
    _, n_frames, n_regions = shape
    proxies = [run @ run.T + np.eye(n_frames) for run in cohort("simulated", shape)]
    with threadpool_limits(1):
        return best_time(lambda: np.linalg.svd(proxies), 5) * n_regions * (n_regions - 1)


def counted_flops(shape: Shape, changed: float) -> float:
    """A lower bound: the reweighting, and one pass over each edge's rows; no lasso iteration."""
    n, _, p = shape
    return n * p * (p * p * (3 * changed + 12) + p * changed**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=120, help="seconds allowed to nilearn")
    cap, base = parser.parse_args().cap, (80, 120, 200)
    square = np.ones((2000, 2000))
    with threadpool_limits(THREADS):
        rate = 2 * 2000**3 / best_time(lambda: square @ square, 5)
    literal = literal_seconds(base)
    print(
        f"Matrix multiplication: {rate / 1e9:.0f} GFLOP/s. The literal SVDs: {literal:.0f} s on "
        "one thread."
    )

    def run(
        model: type, source: str, shape: Shape, repeats: int = 1, against: Cost | None = None
    ) -> Cost:
        costs = sorted(in_fresh_process(partial(fit, model, source, shape)) for _ in range(repeats))
        cost = costs[repeats // 2]
        ratio = (
            f"{cost.seconds / against.seconds:.1f} times the base"
            if against
            else f"{literal / cost.seconds:.0f} times faster than the SVDs"
        )
        share = counted_flops(shape, cost.result) / cost.seconds / rate
        print(
            f"{model.__name__} {source} {shape}: {cost.seconds:.1f} s, {cost.peak_mb:.0f} MB, "
            f"{ratio}, at least {share:.0%} of the multiply rate",
            flush=True,
        )
        return cost

    for source in ["real"] * CNI.is_dir() + ["simulated"]:
        reference = run(MixedEffectGGM, source, base, 3)
        run(MixedEffectVAR, source, (80, 150, 200), against=reference)
    for shape in ((200, 300, 400), (1000, 120, 200), (800, 120, 200), (80, 1200, 200)):
        run(MixedEffectGGM, "simulated", shape, against=reference)
    theirs = in_fresh_process(partial(group_sparse_covariance, "simulated", base), cap)
    print(
        "GroupSparseCovarianceCV:", f"{theirs.seconds:.0f} s" if theirs else f"stopped at {cap:g} s"
    )


if __name__ == "__main__":
    main()
