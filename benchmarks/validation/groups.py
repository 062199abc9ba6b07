"""Studies of comparisons: between groups, along a covariate and within subjects."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_data import children
from benchmarks.validation.baselines import ridge_partial_correlations
from benchmarks.validation.measures import Measures, error_rates
from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.arrays import Floats
from bids_dhlmm.simulate.cohorts import (
    mirror,
    sample_network,
    sample_var,
    sparse_network,
    var_network,
)
from bids_dhlmm.stats.inference import edge_values

Generator = np.random.Generator
N_REGIONS, N_FRAMES = 30, 120
GGM = MixedEffectGGM(variance_components=None)


def unequal(rng: Generator) -> dict[str, Measures]:
    """No difference; 25 subjects who vary three times as much (in SD) as the other 75."""
    effect, spread = sparse_network(rng, N_REGIONS)
    first = sample_network(rng, effect, 1.2 * spread, N_FRAMES, 25)
    return _two_groups(first, sample_network(rng, effect, 0.4 * spread, N_FRAMES, 75), 0 * effect)


def planted(rng: Generator, n_frames: int) -> dict[str, Measures]:
    """Two groups of 50, which differ by 0.1 on ten edges."""
    effect, spread = sparse_network(rng, N_REGIONS)
    change = _change(rng, effect, 0.1)
    first, second = (
        sample_network(rng, e, spread, n_frames, 50) for e in (effect - change, effect)
    )
    return _two_groups(first, second, change)


def real_split(rng: Generator) -> dict[str, Measures]:
    """The 200 children (116 regions), dealt at random into two halves."""
    halves = [[children("aal")[i] for i in half] for half in rng.permutation(200).reshape(2, -1)]
    return _two_groups(*halves, np.zeros((116, 116)))


def confounded(rng: Generator) -> dict[str, Measures]:
    """Age changes ten edges, and is one SD higher in one group of 50. Group itself does nothing."""
    effect, spread = sparse_network(rng, N_REGIONS)
    change, groups = _change(rng, effect, 0.05), np.repeat([0, 1], 50)
    ages = np.clip(rng.normal(groups - 0.5), -2.5, 2.5)
    subjects = [sample_network(rng, effect - age * change, spread, N_FRAMES, 1)[0] for age in ages]
    adjusted = compare_groups(subjects, groups, pd.DataFrame({"age": ages}), model=GGM)
    return {
        "default": _rates(adjusted.edges(), 0 * change),
        "unadjusted": _rates(compare_groups(adjusted.fits).edges(), 0 * change),
        "slope of age": _rates(adjusted.edges("age"), change),
    }


def three_groups(rng: Generator) -> dict[str, Measures]:
    """The omnibus test, with no difference between groups of 25, 35 and 60 that vary unequally."""
    effect, spread = sparse_network(rng, N_REGIONS)
    sizes = {25: 1.2, 35: 0.8, 60: 0.4}
    groups = {n: sample_network(rng, effect, k * spread, N_FRAMES, n) for n, k in sizes.items()}
    return {"default": _rates(compare_groups(groups, model=GGM).edges("omnibus"), 0 * effect)}


def paired(rng: Generator) -> dict[str, Measures]:
    """Forty subjects who keep their own network over two sessions, but for 0.1 on ten edges."""
    effect, spread = sparse_network(rng, N_REGIONS)
    effect, change = 0.7 * effect, _change(rng, effect, 0.1)
    owns = [effect + mirror(rng.uniform(-1, 1, spread.shape) * spread) for _ in range(40)]
    sessions = {
        name: [sample_network(rng, own - shift, 0.2 * spread, N_FRAMES, 1)[0] for own in owns]
        for name, shift in {"before": 0, "after": change}.items()
    }
    return {"default": _rates(compare_groups(sessions, paired=True, model=GGM).edges(), change)}


def directed(rng: Generator) -> dict[str, Measures]:
    """The VAR, with no difference between 25 and 75 subjects whose runs differ in length."""
    effect, psi = var_network(rng, 20)
    groups = {n: sample_var(rng, effect, psi, frames, n) for n, frames in ((25, 100), (75, 150))}
    edges = compare_groups(groups, model=MixedEffectVAR(variance_components=None)).edges()
    p = edges.p[edges.source != edges.target].to_numpy()
    return {"default": error_rates(p, np.zeros(len(p), dtype=bool))}


def _change(rng: Generator, effect: Floats, size: float) -> Floats:
    """What to subtract to weaken ten of the edges by ``size``."""
    chosen = tuple(rng.permutation(np.argwhere(np.triu(effect)))[:10].T)
    change = np.zeros_like(effect)
    change[chosen] = size * np.sign(effect[chosen])
    return mirror(change)


def _rates(edges: pd.DataFrame, change: Floats) -> Measures:
    return error_rates(edges.p.to_numpy(), edge_values(change[None], False)[0] != 0)


def _two_groups(first: list[Floats], second: list[Floats], change: Floats) -> dict[str, Measures]:
    measured = {"default": _rates(compare_groups({1: first, 2: second}, model=GGM).edges(), change)}
    for ridge in (0.01, 0.1):
        values = (edge_values(ridge_partial_correlations(g, ridge), False) for g in (first, second))
        p = stats.ttest_ind(*values, equal_var=False).pvalue
        measured[f"ridge {ridge}"] = _rates(pd.DataFrame({"p": p}), change)
    return measured
