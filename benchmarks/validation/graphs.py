"""Graph measures in real people, with unequal lengths of scan and sites: scenario T."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import DRAWS
from bids_dhlmm import SecondLevel, graph_measures
from bids_dhlmm._arrays import Floats
from bids_dhlmm.measures._features import Features

Generator = np.random.Generator
Families = dict[str, pd.DataFrame]
#: The planted loss: this share of each region's variance comes from a region of any network.
MIXED = 0.1


def _families(scans: list[Floats], networks: np.ndarray) -> Families:
    by_region = graph_measures(scans, networks, by_region=True, serial=None)
    by_family = {"graph": graph_measures(scans, networks, serial=None)}
    return by_family | {name: by_region[name] for name in by_region.columns.unique("measure")}


@cache
def _children() -> Families:
    """All as they are; with a third of their frames; and with a loss of modularity."""
    raw, rng = real_data.children("aal", False), np.random.default_rng(0)
    mixed = [(1 - MIXED) ** 0.5 * run + MIXED**0.5 * run[:, rng.permutation(116)] for run in raw]
    scans = [*raw, *(run[: len(run) // 3] for run in raw), *mixed]
    return _families(list(map(real_data.whitened, scans)), real_data.networks("aal"))


@cache
def _abide() -> Families:
    return _families(*real_data.abide()[::2])


def _found(rng: Generator, families: Families, rows: np.ndarray, table: pd.DataFrame) -> Measures:
    values = [Features.of(family.to_numpy()[rows], name) for name, family in families.items()]
    options = {"n_permutations": DRAWS, "random_state": int(rng.integers(2**31))}
    tested = SecondLevel(" + ".join(table), **options).fit(values, table).test("group")
    rates = {name: tested.features(measure=name)["significant"].any() for name in families}
    modularity = tested.features()["significant"][families["graph"].columns.get_loc("modularity")]
    return rates | {"modularity": modularity, "verdict": tested.summary()["p_study"][0] <= ALPHA}


def children(rng: Generator, sizes: tuple[int, int], planted: bool) -> dict[str, Measures]:
    """The first group has a third of the frames, or a planted loss."""
    first = np.arange(sum(sizes)) < sizes[0]
    rows = rng.permutation(200)[: len(first)] + first * (400 if planted else 200)
    return {"default": _found(rng, _children(), rows, pd.DataFrame({"group": first}))}


def by_site(rng: Generator, count: int) -> dict[str, Measures]:
    """ABIDE's sites, of 78 to 296 frames, with labels whose odds depend on the site."""
    rows = rng.permutation(len(real_data.abide()[1]))[:count]
    table = real_data.abide()[1].iloc[rows][["SITE_ID", "AGE_AT_SCAN"]].reset_index(drop=True)
    odds = rng.permutation(np.linspace(0.2, 0.8, 6))[pd.factorize(table["SITE_ID"])[0]]
    return {"default": _found(rng, _abide(), rows, table.assign(group=rng.random(count) < odds))}


NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    **{
        f"T: {a} short against {b}": partial(children, sizes=(a, b), planted=False)
        for a, b in ((5, 5), (8, 30), (40, 80))
    },
    **{f"T: {count} in six sites": partial(by_site, count=count) for count in (50, 300)},
}
PLANTED = {"T: a loss of modularity": partial(children, sizes=(40, 40), planted=True)}
