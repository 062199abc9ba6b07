"""What resampling, variability and moderation cost, on two threads."""

from unittest import mock

import numpy as np

from benchmarks.real_data import CNI
from benchmarks.speed import THREADS, best_time, cohort
from bids_dhlmm import Connectomes, MixedEffectGGM, SecondLevel
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._variability import measure_variability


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


if __name__ == "__main__":
    main()
