"""Studies of comparisons: between groups, along a covariate and within subjects."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_data import children
from benchmarks.validation.baselines import ridge_partial_correlations
from benchmarks.validation.measures import Measures, error_rates
from bids_dhlmm import (
    ConnectomeMeasure,
    Connectomes,
    MixedEffectGGM,
    MixedEffectVAR,
    SecondLevel,
    compare_groups,
)
from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.simulate.cohorts import (
    mirror,
    sample_network,
    sample_var,
    sparse_network,
    var_network,
)
from bids_dhlmm.stats._inference import edge_values

Generator = np.random.Generator
N_REGIONS, N_FRAMES = 30, 120
GGM = MixedEffectGGM(variance_components=None, stretches=None)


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
    halves = rng.permutation(200) < 100
    values = _children()
    measured = {"default": _rates(_edges(values[0], halves), np.zeros((116, 116)))}
    return measured | _ridge_tests(values[1], halves, np.zeros((116, 116)))


@cache
def _children() -> tuple[Connectomes, dict[float, Floats]]:
    """The common fit sees no label, so one serves for every split."""
    return _values(children("aal")), _ridges(children("aal"))


def confounded(rng: Generator) -> dict[str, Measures]:
    """Age changes ten edges, and is one SD higher in one group of 50. Group itself does nothing."""
    effect, spread = sparse_network(rng, N_REGIONS)
    change, groups = _change(rng, effect, 0.05), np.repeat([0, 1], 50)
    ages = np.clip(rng.normal(groups - 0.5), -2.5, 2.5)
    subjects = [sample_network(rng, effect - age * change, spread, N_FRAMES, 1)[0] for age in ages]
    values = _values(subjects)
    adjusted, slope = _contrasts(values, groups, pd.DataFrame({"age": ages}))
    return {
        "default": _rates(adjusted.edges, 0 * change),
        "unadjusted": _rates(_edges(values, groups), 0 * change),
        "slope of age": _rates(slope.edges, change),
    }


def three_groups(rng: Generator) -> dict[str, Measures]:
    """The omnibus test, with no difference between groups of 25, 35 and 60 that vary unequally."""
    effect, spread = sparse_network(rng, N_REGIONS)
    sizes = {25: 1.2, 35: 0.8, 60: 0.4}
    subjects = [
        s for n, k in sizes.items() for s in sample_network(rng, effect, k * spread, N_FRAMES, n)
    ]
    omnibus = _contrasts(_values(subjects), np.repeat(range(3), list(sizes)))[-1]
    return {"default": _rates(omnibus.edges, 0 * effect)}


def paired(rng: Generator) -> dict[str, Measures]:
    """Forty subjects who keep their own network over two sessions, but for 0.1 on ten edges."""
    effect, spread = sparse_network(rng, N_REGIONS)
    effect, change = 0.7 * effect, _change(rng, effect, 0.1)
    personal_effects = [
        effect + mirror(rng.uniform(-1, 1, spread.shape) * spread) for _ in range(40)
    ]
    sessions = {
        name: [
            sample_network(rng, personal - shift, 0.2 * spread, N_FRAMES, 1)[0]
            for personal in personal_effects
        ]
        for name, shift in {"before": 0, "after": change}.items()
    }
    return {
        "default": _rates(
            compare_groups(sessions, paired=True, model=GGM, n_permutations=0).edges(), change
        )
    }


def directed(rng: Generator) -> dict[str, Measures]:
    """The VAR, with no difference between 25 and 75 subjects whose runs differ in length."""
    effect, psi = var_network(rng, 20)
    subjects = sample_var(rng, effect, psi, 100, 25) + sample_var(rng, effect, psi, 150, 75)
    measure = ConnectomeMeasure(model=MixedEffectVAR(variance_components=None, stretches=None))
    edges = _edges(measure.fit_values(subjects), np.arange(100) < 25)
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


def _values(subjects: list[Floats]) -> Connectomes:
    """What ``compare_groups`` tests, without the groups' own fits, which play no part in it."""
    return ConnectomeMeasure(model=GGM).fit_values(subjects)


def _contrasts(
    values: Connectomes, groups: np.ndarray, covariates: pd.DataFrame | None = None
) -> list[Contrast]:
    table = pd.DataFrame({"group": pd.Categorical(groups)}).assign(
        **{} if covariates is None else covariates
    )
    model = SecondLevel(" + ".join(table), n_permutations=0).fit(values, table)
    return list(model.test().contrasts.values())


def _edges(values: Connectomes, groups: np.ndarray) -> pd.DataFrame:
    return _contrasts(values, groups)[0].edges


def _ridges(subjects: list[Floats]) -> dict[float, Floats]:
    return {r: edge_values(ridge_partial_correlations(subjects, r), False) for r in (0.01, 0.1)}


def _ridge_tests(
    ridges: dict[float, Floats], first: np.ndarray, change: Floats
) -> dict[str, Measures]:
    tests = {r: stats.ttest_ind(v[first], v[~first], equal_var=False) for r, v in ridges.items()}
    return {f"ridge {r}": _rates(pd.DataFrame({"p": t.pvalue}), change) for r, t in tests.items()}


def _two_groups(first: list[Floats], second: list[Floats], change: Floats) -> dict[str, Measures]:
    groups = np.arange(len(first) + len(second)) < len(first)
    measured = {"default": _rates(_edges(_values(first + second), groups), change)}
    return measured | _ridge_tests(_ridges(first + second), groups, change)
