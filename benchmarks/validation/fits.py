"""Studies of one population: scenarios A to F, the paper's grid and its toy example."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.validation import baselines
from benchmarks.validation.baselines import Result
from benchmarks.validation.measures import ALPHA, Measures, covered, measure
from bids_dhlmm import DoublyHighDimLMM, MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.signal.serial import downsample, downsampling_factor, prewhiten
from bids_dhlmm.simulate import cohorts
from bids_dhlmm.simulate.regression import SimulatedRegression, mixed_regression, paper_regression
from bids_dhlmm.stats import _engine as engine
from bids_dhlmm.stats._base import MixedModel
from bids_dhlmm.stats._problem import Problem, Subject, build_problem
from bids_dhlmm.stats._staged import StagedFit

Generator = np.random.Generator
PAPER = {"a": "cv", "inference": "paper", "variance_components": "paper"}
#: The coefficients that the paper tabulates, counted from 1.
TABULATED = (1, 2, 6, 7, 9, 10, 11, 12)


def grid_cell(rng: Generator, p: int, m: int, n: int) -> dict[str, Measures]:
    return _regression(paper_regression(rng, p, m, n), TABULATED)


def fixed_constant(rng: Generator, a: float) -> dict[str, Measures]:
    """A cell in which we differ from the published rates, with a fixed a."""
    measured = _regression(paper_regression(rng, 20, 120, 30), TABULATED, a)
    return {method: measured[method] for method in ("paper", "LCL")}


def toy(rng: Generator) -> dict[str, Measures]:
    """The paper's first table. It does not describe X, which is standard normal here."""
    effect, sd = np.array([[0.5, -0.4, 0.2, 0.4, 0, 0], [1.5, 0, 0.5, 0.75, 0, 0.5]])
    data = mixed_regression(rng, list(rng.normal(size=(20, 10, 6))), effect, sd**2)
    return _regression(data, tuple(range(1, 7)))


def _regression(
    data: SimulatedRegression, tabulated: tuple[int, ...], a: float | str = "cv"
) -> dict[str, Measures]:
    X, y, groups, truth, psi = data
    default = DoublyHighDimLMM().fit(X, y, groups)
    paper = DoublyHighDimLMM(**PAPER | {"a": a}, fit_intercept=False).fit(X, y, groups)
    members = [groups == group for group in np.unique(groups)]
    problem = build_problem([Subject(X[rows], y[rows, None], (rows.sum(),)) for rows in members], 0)
    results = {
        "default": _result(default),
        "paper": _result(paper),
        **dict(_others(problem, paper.a_)),
    }
    measured = {}
    for method, result in results.items():
        everything = np.ones((1, len(truth)), dtype=bool)
        measured[method] = measure(result, truth[None], psi[None], 1.0, everything)
        for k in tabulated:
            measured[method][f"reject_{k}"] = result.p[0, k - 1] < ALPHA
            if result.effect is not None:
                measured[method][f"cover_{k}"] = covered(result, truth)[0, k - 1]
    measured["paper"]["log10_a"] = np.log10(paper.a_)
    return measured


def graph(
    rng: Generator,
    simulate: Callable[[Generator], cohorts.SimulatedCohort],
    noise: float = np.nan,
    serial: bool = False,
    others: bool = True,
) -> dict[str, Measures]:
    """A GGM scenario. Serially correlated series are prewhitened, or for the paper downsampled."""
    subjects, truth, psi = simulate(rng)
    whitened = [prewhiten(series) for series in subjects] if serial else subjects
    model = MixedEffectGGM(variance_components="blocked", stretches=None)
    stages = StagedFit(model, whitened)
    plan = stages.plan()
    blocks = list(stages.solve(plan, [range(len(truth))]))
    stages.merge(plan, blocks)
    results = {"default": _result(model)}
    if others:
        factor = downsampling_factor(subjects) if serial else 1
        paper = MixedEffectGGM(**PAPER, stretches=None).fit(
            [downsample(series, factor) for series in subjects]
        )
        results |= {"paper": _result(paper), **dict(_others(stages.problem, paper.a_))}
        results |= {f"ridge {r}": baselines.ridge_t_test(whitened, r) for r in (0.01, 0.1)}
    family = np.triu(np.ones(truth.shape, dtype=bool), 1)
    measured = {
        name: measure(result, truth, psi, noise, family) for name, result in results.items()
    }
    # Counted in each node's own regression, before the two directions are averaged.
    components = engine.variance_components(
        stages.problem, plan, blocks[0].coef, stages.options, stages.workers
    )
    measured["default"]["psi_per_node"] = np.count_nonzero(components.heterogeneity) / len(truth)
    measured["default"]["edge_correlation"] = np.corrcoef(np.vstack(subjects).T)[truth != 0].mean()
    return measured


def varying_neighbours(rng: Generator, ridge: float) -> cohorts.SimulatedCohort:
    """Scenario C's graph, but each edge's weight varies on its own (gamma, SD 0.5)."""
    adjacency = cohorts.neighbour_graph(rng, 100)
    graphs = (cohorts.mirror(adjacency * rng.gamma(4, 0.25, adjacency.shape)) for _ in range(500))
    precisions = np.array([cohorts.laplacian_precision(graph, ridge) for graph in graphs])
    coefs = -precisions / np.einsum("ijj->ij", precisions)[:, :, None] * adjacency
    subjects = [cohorts.band_passed_series(rng, precision, 156) for precision in precisions[:80]]
    mean, variance = coefs.mean(axis=0), coefs.var(axis=0)
    return cohorts.SimulatedCohort(subjects, (mean + mean.T) / 2, (variance + variance.T) / 2)


def autoregression(rng: Generator) -> dict[str, Measures]:
    subjects, truth, psi = cohorts.var_cohort(rng)
    paper = MixedEffectVAR(**PAPER).fit(subjects)
    results = {
        "default": _result(MixedEffectVAR(variance_components="blocked").fit(subjects)),
        "paper": _result(paper),
        "paper, a = 1": _result(MixedEffectVAR(**PAPER | {"a": 1.0}).fit(subjects)),
        **dict(_others(StagedFit(paper, subjects).problem, paper.a_)),
    }
    own_lags = np.eye(len(truth), dtype=bool)
    measured = {}
    for method, result in results.items():
        measured[method] = measure(result, truth, psi, 0.5, ~own_lags)
        if result.effect is not None:
            error = result.effect - truth
            measured[method]["own_bias"] = error[own_lags].mean()
            measured[method]["own_coverage"] = covered(result, truth)[own_lags].mean()
            if (own_lags & (psi > 0)).any():
                measured[method]["own_bias_varying"] = error[own_lags & (psi > 0)].mean()
    return measured


def varying_own_lags(
    rng: Generator, sizes: Sequence[tuple[int, int]] = ((150, 80),), others_vary: bool = False
) -> dict[str, Measures]:
    """F, with every own lag varying. ``sizes`` are pairs of frames and of people who have them."""
    truth, psi = cohorts.var_network(rng, 30)
    psi *= others_vary
    np.fill_diagonal(psi, 0.2 * rng.uniform(0.05, 0.15, 30))
    subjects = [run for size in sizes for run in cohorts.sample_var(rng, truth, psi, *size)]
    result = _result(MixedEffectVAR(stretches=None).fit(subjects))
    return {
        "default": {
            "own_bias": np.diag(result.effect - truth).mean(),
            "own_coverage": np.diag(covered(result, truth)).mean(),
        }
    }


OWN_LAGS = {
    "F: own lags vary": varying_own_lags,
    "F: own lags vary, 3 long scans": partial(varying_own_lags, sizes=[(1200, 3), (60, 17)]),
    "F: own lags vary, 60 frames": partial(varying_own_lags, sizes=[(60, 40)]),
    "F: own lags and other edges vary": partial(varying_own_lags, others_vary=True),
}


def _others(problem: Problem, a: float) -> Iterator[tuple[str, Result]]:
    results = {
        "LCL": baselines.li_cai_li(problem, a),
        "de-biased lasso": baselines.debiased_lasso(problem),
        "pooled": baselines.pooled(problem),
        "two-stage t": baselines.two_stage(problem, fisher=False),
        "two-stage Fisher": baselines.two_stage(problem, fisher=True),
    }
    return ((name, result) for name, result in results.items() if result is not None)


def _result(model: MixedModel) -> Result:
    p, effect, se, psi = np.atleast_2d(
        model.pvalue_, model.effect_, model.se_, model.heterogeneity_
    )
    return Result(p, effect, se, model.df_, psi, model.noise_variance_)
