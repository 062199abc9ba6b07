"""The list of studies, and how many replications each gets."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.real_data import CNI
from benchmarks.validation import (
    curves,
    fits,
    graphs,
    groups,
    matrices,
    norms,
    other_choices,
    pattern,
    population,
    reassurance,
    reversal,
    sizes,
    small,
    tasks,
    uneven,
    variability,
    visits,
)
from benchmarks.validation.measures import Measures
from bids_dhlmm.simulate import cohorts


class Study(NamedTuple):
    """``replicate(rng)`` gives each method's measures on one dataset."""

    replicate: Callable[..., dict[str, Measures]]
    replications: int
    #: Graph studies run the slower comparison methods in this many of the replications.
    with_others: int | None = None

    def run(self, rng: np.random.Generator, index: int) -> dict[str, Measures]:
        if self.with_others is None:
            return self.replicate(rng)
        return self.replicate(rng, others=index < self.with_others)


def _graph(
    simulate: Callable[..., cohorts.SimulatedCohort], *shape: float, **options: object
) -> partial:
    return partial(fits.graph, simulate=lambda rng: simulate(rng, *shape), **options)


def _variability(
    simulate: Callable[..., cohorts.SimulatedCohort], count: int, **options: bool
) -> Study:
    return Study(partial(variability.simulated, simulate=simulate, **options), count)


def _with_real_data() -> dict[str, Study]:
    return {
        **{name: Study(null, 200) for name, null in uneven.REAL_NULLS.items()},
        **{name: Study(null, 250) for name, null in visits.REAL_NULLS.items()},
        **{name: Study(null, 300) for name, null in small.REAL_NULLS.items()},
        **{name: Study(study, 50) for name, study in small.SHIFTED.items()},
        **{name: Study(study, 300) for name, study in small.VARIABILITY.items()},
        **{name: Study(null, 150) for name, null in tasks.REAL_NULLS.items()},
        "O: a long baseline": Study(tasks.REAL_NULLS["O: a long baseline"], 400),
        **{name: Study(study, 10) for name, study in tasks.KEPT.items()},
        **{name: Study(null, 20) for name, null in tasks.MANY_RUNS.items()},
        **{name: Study(study, 100) for name, study in (sizes.NULLS | sizes.SITES).items()},
        **{name: Study(study, 50) for name, study in sizes.REAL.items()},
        **{name: Study(study, 5) for name, study in sizes.PLANS.items()},
        **{name: Study(null, 60) for name, null in norms.NULLS.items()},
        **{name: Study(null, 300) for name, null in population.NULLS.items()},
        **{name: Study(study, 3) for name, study in population.RESTORED.items()},
        "Q: labelled by motion": Study(reassurance.labelled_by_motion, 30),
        "Q: chance alone": Study(reassurance.chance_alone, 200),
        **{name: Study(study, 20) for name, study in reassurance.OTHER_SCANS.items()},
        "S: a global signal": Study(norms.global_signal, 20),
        "S: stroke": Study(norms.stroke, 1),
        **{name: Study(null, 400) for name, null in graphs.NULLS.items()},
        **{name: Study(study, 50) for name, study in graphs.PLANTED.items()},
        "O: a change": Study(tasks.planted_change, 20),
        "O: a change, rare": Study(partial(tasks.planted_change, design="a rare condition"), 20),
        "V: E, denoised": Study(variability.denoised, 30),
        **{
            f"G, w = {w}": Study(partial(variability.strong_differences, share=w), 10)
            for w in (0.3, 0.7)
        },
        **{
            f"V: {name}": Study(partial(variability.groups_alike, design=design), 200)
            for name, design in {
                "25 against 175": "small",
                "site-dependent": "sites",
                "half the frames": "short",
            }.items()
        },
        **{name: Study(study, 100) for name, study in pattern.REAL.items()},
        **{name: Study(study, 300) for name, study in curves.STUDIES.items()},
        **{name: Study(study, 200) for name, study in matrices.NULLS.items()},
        **{name: Study(study, 60) for name, study in matrices.NORMS.items()},
        "U: the same network": Study(matrices.same_network, 5),
        **{name: Study(study, 200) for name, study in other_choices.VARIANT_NULLS.items()},
        **{name: Study(study, 60) for name, study in other_choices.VARIANT_EFFECTS.items()},
        **{name: Study(study, 200) for name, study in other_choices.REPLICATION_NULLS.items()},
        **{name: Study(study, 100) for name, study in other_choices.REPLICATED.items()},
        "real splits": Study(groups.real_split, 300),
    }


def all_studies(full_grid: bool) -> dict[str, Study]:
    identical = partial(cohorts.fmri_like_cohort, identical=True)
    by_edge = {
        f"by edge, ridge {r}": partial(fits.varying_neighbours, ridge=r) for r in (0.02, 0.5, 3)
    }
    studies = {
        "H": Study(uneven.site_lengths, 400),
        "N: drop-out": Study(visits.dropping_out, 200),
        **{
            name: Study(study, 100 if "fMRI" in name else 400)
            for name, study in small.POPULATIONS.items()
        },
        "P: no influence": Study(partial(reversal.noisy_measurement, n_true=0), 200),
        "P: ten influences": Study(partial(reversal.noisy_measurement, n_true=10), 50),
        "J": Study(uneven.network_shift, 200),
        "I: VAR, a third of the frames": Study(uneven.lagged_short_group, 300),
        "V: B large": _variability(partial(cohorts.sparse_cohort, n_regions=60), 300),
        "V: C": _variability(cohorts.fmri_like_cohort, 30, serial=True),
        "V: D": _variability(cohorts.ring_cohort, 50),
        "V: E": _variability(identical, 30, serial=True),
        "V: F": _variability(cohorts.var_cohort, 100, directed=True),
        **{
            f"V: {name}": _variability(simulate, 20, serial=True)
            for name, simulate in by_edge.items()
        },
        **(_with_real_data() if CNI.is_dir() else {}),
        "A": Study(partial(fits.grid_cell, p=60, m=30, n=30), 600),
        "B small": Study(_graph(cohorts.sparse_cohort, 40, 30, 20, noise=1.0), 2000, 200),
        "B large": Study(_graph(cohorts.sparse_cohort, 60, 120, 60, noise=1.0), 500, 50),
        "C": Study(_graph(cohorts.fmri_like_cohort, serial=True), 300, 30),
        **{name: Study(_graph(simulate, serial=True), 20, 0) for name, simulate in by_edge.items()},
        "D": Study(_graph(cohorts.ring_cohort, noise=1.0), 1000, 30),
        "E": Study(_graph(identical, serial=True), 30, 10),
        "F": Study(fits.autoregression, 100),
        **{name: Study(study, 60) for name, study in fits.OWN_LAGS.items()},
        **{f"a = {a}": Study(partial(fits.fixed_constant, a=a), 200) for a in (1, 10)},
        "toy": Study(fits.toy, 500),
        "25 against 75": Study(groups.unequal, 400),
        "planted, 120 frames": Study(partial(groups.planted, n_frames=120), 400),
        "planted, 40 frames": Study(partial(groups.planted, n_frames=40), 200),
        "confounder": Study(groups.confounded, 400),
        "three groups": Study(groups.three_groups, 400),
        "paired": Study(groups.paired, 400),
        "VAR groups": Study(groups.directed, 400),
    }
    sizes = ((15, 30, 50, 70, 120), (30, 50, 80, 100)) if full_grid else ((15, 70, 120), (30, 100))
    for p, m, n in sorted({*product((20, 60), *sizes), (60, 30, 30)}):
        studies[f"grid {p} {m} {n}"] = Study(partial(fits.grid_cell, p=p, m=m, n=n), 200)
    return studies
