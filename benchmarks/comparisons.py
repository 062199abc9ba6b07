"""Time what resampling, the pattern, variability and moderation add, on two threads."""

from unittest import mock

import numpy as np

from benchmarks.real_data import CNI, abide
from benchmarks.speed import THREADS, best_time, cohort
from bids_dhlmm import ConnectomeMeasure, Connectomes, MixedEffectGGM, SecondLevel
from bids_dhlmm.settings import LEVELS
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._variability import measure_variability


def print_cost_of_pattern(values: Connectomes) -> None:
    """Time a test of two groups at every level, and at every level but the pattern."""
    table = {"group": np.resize(["a", "b"], len(values))}
    networks = np.arange(len(values.regions)) % 7

    def seconds(levels: list[str]) -> float:
        second = SecondLevel("group", networks=networks, levels=levels, n_jobs=THREADS)
        return best_time(lambda: second.fit(values, table).test(), 3)

    without = seconds([level for level in LEVELS if level != "pattern"])
    added = seconds(list(LEVELS)) / without - 1
    print(f"{values.measure}, {values.shape}: the pattern adds {added:.0%} to {without:.1f} s.")


def main() -> None:
    model = MixedEffectGGM(n_jobs=THREADS, stretches=None)
    subjects = cohort("real" if CNI.is_dir() else "simulated", (80, 120, 200))
    MixedEffectGGM().fit([run[:, :64] for run in subjects[:20]])  # Load the compiled kernels.
    fit = best_time(lambda: model.fit(subjects), 1)
    added = best_time(lambda: measure_variability(model._cut(as_cohort(subjects), None)), 1)
    print(f"80 × 120 × 200: the fit takes {fit:.1f} s, and variability {added / fit:.0%} of that.")

    subjects = cohort("simulated", (300, 120, 200))
    fit = best_time(lambda: model.fit(subjects), 1)
    values = Connectomes(model.subject_values(), model.subject_weights_, model.regions_)
    second = SecondLevel("group", networks=np.arange(200) % 7, n_jobs=THREADS)
    added = best_time(lambda: second.fit(values, {"group": ["a", "b"] * 150}).test(), 1)
    print(f"300 × 120 × 200: the fit takes {fit:.1f} s, and 5,000 draws {added / fit:.0%} of that.")

    for count in (24, 100):
        some, table = values[np.arange(count)], {"group": ["a", "b"] * (count // 2)}
        test = second.fit(some, table).test
        moderated = best_time(test, 5)
        with mock.patch("bids_dhlmm.stats._moderation.MIN_EDGES", np.inf):
            plain = best_time(test, 5)
        print(f"{count} people: moderation adds {moderated / plain - 1:.0%} to {plain:.1f} s.")

    cohorts = [subjects, cohort("simulated", (2000, 60, 100))]
    if CNI.is_dir():
        cohorts.append(abide()[0])
    for scans in cohorts:
        for kind in ("direct", "correlation"):
            print_cost_of_pattern(ConnectomeMeasure(kind, n_jobs=THREADS).fit_values(scans))


if __name__ == "__main__":
    main()
