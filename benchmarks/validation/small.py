"""Small studies: comparisons (scenario K) and the population's edges (L)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation import uneven, variability, visits
from benchmarks.validation.measures import Measures, error_rates
from bids_dhlmm import Connectomes, MixedEffectGGM, MixedEffectVAR, SecondLevel
from bids_dhlmm.simulate import cohorts

Generator = np.random.Generator
#: So many edges are shifted, by so many standard errors.
N_SHIFTED, SHIFT = 30, 5


def two_groups(rng: Generator, small: int, large: int, noisy: float = 0) -> dict[str, Measures]:
    """Real children. On the ``noisy`` share of edges, the small group has twice the SD."""
    chosen, groups = rng.permutation(200)[: small + large], np.arange(small + large) < small
    edges = rng.random(uneven.children()[0].data.shape[1]) < noisy

    def drawn(outcome: Connectomes) -> Connectomes:
        values, mean = outcome.data[chosen], np.average(outcome.data, 0, outcome.weights)
        values[groups] += (values[groups] - mean) * edges
        return replace(outcome[chosen], data=values)

    outcomes = list(map(drawn, uneven.children()))
    return uneven.null_rates(rng, outcomes, uneven.grouped(groups), real_data.networks("aal"))


def designed(rng: Generator, formula: str, term: str, count: int) -> dict[str, Measures]:
    """Real children, with columns that mean nothing."""
    chosen, number = rng.permutation(200)[:count], np.arange(count)
    table = pd.DataFrame(
        {"a": number % 2 == 0, "b": number % 4 < 2, "score": rng.normal(size=count)}
    )
    table["three"] = np.select([number < 5, number < 15], ["x", "y"], "z")
    outcomes = [values[chosen] for values in uneven.children()]
    return uneven.null_rates(rng, outcomes, table, real_data.networks("aal"), formula, term)


def change(rng: Generator, people: int) -> dict[str, Measures]:
    """Two of each person's four resting runs, in a random order."""
    person = np.repeat(rng.permutation(40)[:people], 2)
    runs = rng.permuted(np.tile(range(4), (people, 1)), axis=1)[:, :2].ravel()
    table = pd.DataFrame({"visit": ["a", "b"] * people, "person": person})
    outcomes = [values[4 * person + runs] for values in visits.runs(False)]
    return uneven.null_rates(rng, outcomes, table, visits.NETWORKS)


def shifted(rng: Generator, small: int, large: int) -> dict[str, Measures]:
    """Holm's power with and without moderation."""
    chosen, groups = rng.permutation(200)[: small + large], np.arange(small + large) < small
    rates = {}
    for outcome in uneven.children():
        real = rng.permutation(outcome.data.shape[1]) < N_SHIFTED
        errors = outcome.data.std(axis=0) * np.sqrt(1 / small + 1 / large)
        values = replace(
            outcome[chosen], data=outcome.data[chosen] + np.outer(groups, SHIFT * errors * real)
        )
        edges = (
            SecondLevel("group", n_permutations=0)
            .fit(values, uneven.grouped(groups))
            .test()
            .edges()
        )
        rates[outcome.measure] = _with_plain(edges, real)
    return rates


def population(
    rng: Generator, simulate: Callable[..., cohorts.SimulatedCohort], people: int, kind: str = ""
) -> dict[str, Measures]:
    subjects, truth, _ = simulate(rng, n_subjects=people)
    subjects = list(map(real_data.whitened, subjects)) if kind == "serial" else subjects
    model = MixedEffectVAR if kind == "lagged" else MixedEffectGGM
    edges = (
        model(inference="moderated", variance_components=None, stretches=None).fit(subjects).edges()
    )
    edges = edges[edges["source"] != edges["target"]]
    return {"default": _with_plain(edges, truth[edges["target"], edges["source"]] != 0)}


def _with_plain(edges: pd.DataFrame, real: np.ndarray) -> Measures:
    plain = error_rates(edges["p_plain"].to_numpy(), real)
    return error_rates(edges["p"].to_numpy(), real) | {
        "plain": plain["fwer"],
        "plain_power": plain["power"],
    }


REAL_NULLS = {
    "K: 5 against 105": partial(two_groups, small=5, large=105),
    "K: 10 against 100": partial(two_groups, small=10, large=100),
    "K: 10 noisier against 100": partial(two_groups, small=10, large=100, noisy=1),
    "K: 10 partly noisier against 100": partial(two_groups, small=10, large=100, noisy=0.1),
    "K: 10 against 10": partial(two_groups, small=10, large=10),
    "K: 5 against 5": partial(two_groups, small=5, large=5),
    "K: cells of 6": partial(designed, formula="a * b", term="a:b", count=24),
    "K: groups of 5, 10 and 25": partial(designed, formula="three", term="three", count=40),
    "K: a slope in 12": partial(designed, formula="score", term="score", count=12),
    "K: a change in 12": partial(change, people=12),
}
SHIFTED = {
    f"K: shifted, {small} against {large}": partial(shifted, small=small, large=large)
    for small, large in ((5, 105), (10, 100), (10, 10), (25, 25))
}
VARIABILITY = {
    f"V: {small} against {large}": partial(
        variability.groups_alike, design="small", sizes=(small, large)
    )
    for small, large in ((5, 105), (10, 100), (10, 10))
}
POPULATIONS = {
    f"L: {name}, {people}": partial(population, simulate=simulate, people=people, kind=kind)
    for name, simulate, kind in (
        ("sparse", partial(cohorts.sparse_cohort, n_regions=60), ""),
        ("like fMRI", cohorts.fmri_like_cohort, "serial"),
        ("ring", cohorts.ring_cohort, ""),
        ("VAR", cohorts.var_cohort, "lagged"),
    )
    for people in (10, 20)
}
