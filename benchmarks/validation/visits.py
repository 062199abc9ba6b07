"""Studies with several visits a person, some of them missed: scenario N."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import all_measures, null_rates
from bids_dhlmm import ConnectomeMeasure, Connectomes, SecondLevel
from bids_dhlmm.simulate.cohorts import mirror, sample_network
from bids_dhlmm.stats._inference import edge_values

Generator = np.random.Generator
#: Made up, as the atlas has none: each is five neighbouring regions of both hemispheres.
NETWORKS = np.arange(68) % 34 // 5
MISSING = 1 / 3


def shuffled_runs(
    rng: Generator, formula: str, term: str, people: int = 40, twins: bool = False
) -> dict[str, Measures]:
    """A person's four runs, shuffled, are four visits. Twins are the halves of those runs."""
    table = pd.MultiIndex.from_product(
        [range(40), range(1 + twins), range(4)], names=["family", "twin", "run"]
    ).to_frame(index=False)
    visits = rng.permuted(np.tile(list("abcd"), (40, 1)), axis=1)
    ranks = rng.permutation(40)[table["family"]]
    table = table.assign(
        person=2 * table["family"] + table["twin"],
        visit=visits[table["family"], table["run"]],
        arm=np.where(ranks % 3, "large", "small"),
        score=rng.exponential(size=len(table)),
    )
    while True:  # Until every cell is large enough to be tested.
        kept = np.flatnonzero((ranks < people) & (rng.random(len(table)) > MISSING))
        rows = table.iloc[kept]
        repeated = rows[rows.groupby("person")["visit"].transform("size") > 1]
        sizes = repeated.groupby(["visit", "arm"][: 1 + ("*" in formula)])["family"].nunique()
        if sizes.min() >= 5:
            break
    values = [measure[kept] for measure in runs(twins)]
    rows = rows if twins else rows.drop(columns="family")
    return null_rates(rng, values, rows, NETWORKS, formula, term)


@cache
def runs(twins: bool) -> list[Connectomes]:
    """The runs differ in length, from 200 frames to all."""
    rng, scans = np.random.default_rng(0), []
    for four in real_data.hcp_rest():
        for twin in range(1 + twins):
            parts = (np.array_split(run, 1 + twins)[twin] for run in four)
            scans += [real_data.whitened(run[: rng.integers(200, len(run))]) for run in parts]
    return all_measures(scans, np.repeat(range(40), 4 * (1 + twins)))


def dropping_out(rng: Generator) -> dict[str, Measures]:
    """Eight edges go with age at entry and never change. People in whom they are weak drop out."""
    pairs = np.zeros((16, 16))
    pairs[range(0, 16, 2), range(1, 16, 2)] = 1
    pairs, scans, rows = mirror(pairs), [], []
    for person, entry in enumerate(rng.uniform(8, 16, 60)):
        strength = 0.25 + 0.025 * (entry - 12) + rng.normal(0, 0.04)
        for years in range(3 if strength > 0.25 else rng.integers(1, 3)):
            scans += sample_network(rng, strength * pairs, 0.02 * pairs, 120, 1)
            rows.append((person, entry + years + rng.normal(0, 0.1)))
    table, real = (
        pd.DataFrame(rows, columns=["person", "age"]),
        edge_values(pairs[None], False)[0] > 0,
    )
    values = ConnectomeMeasure().fit_values(scans, clusters=table["person"])
    comparison = SecondLevel("age", "person", n_permutations=0).fit(values, table).test()
    within, between = (
        comparison.edges(f"age {part} people")[real] for part in ("within", "between")
    )
    return {
        "default": {
            "type_1": np.mean(within["p"] < ALPHA),
            "bias": within["effect"].mean(),
            "power": between["significant"].mean(),
        }
    }


REAL_NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    "N: four visits": partial(shuffled_runs, formula="visit", term="visit"),
    "N: four visits of 9 people": partial(shuffled_runs, formula="visit", term="visit", people=9),
    "N: relatives": partial(shuffled_runs, formula="visit", term="visit", twins=True),
    "N: arms' courses": partial(shuffled_runs, formula="arm * visit", term="arm:visit"),
    "N: arms' means": partial(shuffled_runs, formula="arm + visit", term="arm"),
    "N: a changing score": partial(shuffled_runs, formula="visit + score", term="within(score)"),
}
