"""The fast engine against the literal formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.simulate.cohorts import sample_network, sparse_network, var_cohort
from bids_dhlmm.stats._debias import rescore
from bids_dhlmm.stats._lasso import cross_validated_lasso
from bids_dhlmm.stats._network import StagedFit
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._passes import Regression, run_passes
from bids_dhlmm.stats._proxy import Grams, Reweighted
from bids_dhlmm.stats._variance import blocked_components, moment_equations, time_blocks
from tests import literal

pytestmark = pytest.mark.filterwarnings("ignore:Only .* subjects")
SHAPES = pytest.mark.parametrize(("m", "p"), [(6, 9), (40, 6)], ids=["m<p", "m>p"])


def cohort(rng, m, p, n=12):
    effect, spread = sparse_network(rng, p)
    subjects = sample_network(rng, effect, 2 * spread, m + 1, n)
    return [s[: m + i % 2] * np.arange(1, p + 1) for i, s in enumerate(subjects)]


def close(fast, slow):
    assert_allclose(fast, slow, rtol=1e-6, atol=1e-6 * np.abs(slow).max())


def chosen_strength(problem, plan, j):
    """The penalty that cross-validation picks: the one thing that the literal version borrows."""
    grams = Grams(problem, problem.common_weights(plan.a))
    equations = Reweighted(grams, grams.cross[j], plan.weights[j]).fold_equations()
    fit = cross_validated_lasso(*equations, problem.penalty_factors(j))
    return fit.strength * (1 if fit.coef.any() else 2)


@SHAPES
@pytest.mark.parametrize("a", [1e-4, 0.05, 1.0, 1e3])
def test_scores_and_information_match_the_literal_formulas(rng, m, p, a):
    problem = StagedFit(MixedEffectGGM(), cohort(rng, m, p)).problem
    weights = np.array([0, a, 4 * a + 0.5, *[a] * (p - 4), 2 * a])
    grams = Grams(problem, np.full(p, a))
    reweighted = Reweighted(grams, grams.cross[0], weights)
    columns, starts, strengths = np.arange(1, p), np.zeros((p - 1, p)), np.full(p - 1, 0.02)
    regression = Regression(
        grams, 0, weights, problem.penalty_factors(0), columns, starts, strengths, 1e-10
    )
    run_passes([regression], grams, [], Workers())
    beta, (fast,) = regression.fit.coef, regression.scores()
    again = rescore(reweighted, beta, columns, fast.projections)
    Xs, ys = [s.design[:, 1:] for s in problem.subjects], [s.design[:, 0] for s in problem.subjects]
    assert fast.failures == 0
    for k in range(p - 1):
        kappa = literal.projection(Xs, weights[1:], k, 0.02)
        s, d = literal.scores(Xs, ys, weights[1:], beta[1:], k, kappa)
        assert_allclose(fast.projections[k, 1:], kappa, atol=1e-6)
        for scored in (fast, again):
            close(scored.scores[k], s)
            close(scored.information[k], d)


@SHAPES
@pytest.mark.parametrize("a", ["adaptive", 1e-4, 1.0, 1e3])
def test_the_ggms_effects_and_errors_match_the_literal_formulas(rng, m, p, a):
    subjects = cohort(rng, m, p)
    robust = MixedEffectGGM(a=a, tol=1e-10).fit(subjects)
    paper = MixedEffectGGM(a=a, inference="paper", tol=1e-10).fit(subjects)
    stages = StagedFit(robust, subjects)
    plan = stages.plan()

    centred = [s - s.mean(axis=0) for s in subjects]
    sd, n = np.vstack(centred).std(axis=0), len(subjects)
    effect, variance = np.zeros((2, p, p))
    influence, corrected = np.zeros((2, p, p, n))
    for j in range(p):
        others = np.delete(np.arange(p), j)
        Xs, ys = [(s / sd)[:, others] for s in centred], [s[:, j] / sd[j] for s in centred]
        weights = plan.weights[j, others]
        beta = literal.regression(Xs, ys, weights, chosen_strength(stages.problem, plan, j))
        for k, region in enumerate(others):
            kappa = literal.projection(Xs, weights, k, plan.strengths[region])
            s, d = literal.scores(Xs, ys, weights, beta, k, kappa)
            e, i, c, v = literal.estimate(s, d, beta, kappa, k, sum(map(len, ys)))
            unit, at = sd[j] / sd[region], (j, region)
            effect[at], variance[at] = e * unit, v * unit**2
            influence[at], corrected[at] = i * unit, c * unit

    def both_ways(values):
        return (values + values.swapaxes(0, 1)) / 2

    close(robust.effect_, both_ways(effect))
    close(paper.effect_, both_ways(effect))
    close(robust.se_, np.linalg.norm(both_ways(corrected), axis=2))
    close(paper.se_, np.sqrt(both_ways(variance)))
    close(robust.subject_effects_, both_ways(effect) + n * both_ways(influence).T)


@pytest.mark.parametrize(("m", "p"), [(9, 10), (41, 5)], ids=["m<p", "m>p"])
def test_var_effects_and_errors_with_the_jackknife(rng, m, p):
    subjects = var_cohort(rng, p, m, 12).subjects
    model = MixedEffectVAR(tol=1e-10).fit(subjects)
    stages = StagedFit(model, subjects)
    plan = stages.plan()

    def rows(part):
        pairs = (s[:-1][part] for s in subjects), (s[1:][part] for s in subjects)
        return [[x - x.mean(axis=0) for x in side] for side in pairs]

    sd_x, sd_y = (np.vstack(side).std(axis=0) for side in rows(slice(None)))
    parts = [(slice(None), 1, 2), (slice(m // 2), 2, -0.5), (slice(m // 2, None), 2, -0.5)]
    effect, corrected = np.zeros((p, p)), np.zeros((p, p, 12))
    for j in range(p):
        for part, gain, share in parts:
            past, present = rows(part)
            Xs, ys = [x / sd_x for x in past], [y[:, j] / sd_y[j] for y in present]
            if gain == 1:
                strength = chosen_strength(stages.problem, plan, j)
                beta = literal.regression(Xs, ys, plan.weights[j], strength)
                kappas = [
                    literal.projection(Xs, plan.weights[j], k, plan.strengths[k]) for k in range(p)
                ]
            for k in range(p):
                s, d = literal.scores(Xs, ys, gain * plan.weights[j], beta, k, kappas[k])
                if k == j:  # Scans are equally long, so people's own estimates count equally.
                    s, d = s / np.maximum(d, 0.2 * d.mean()), np.ones(12)
                e, _, c, _ = literal.estimate(s, d, beta, kappas[k], k, 12 * (m - 1))
                effect[j, k] += share * e * sd_y[j] / sd_x[k]
                corrected[j, k] += share * c * sd_y[j] / sd_x[k]
    close(model.effect_, effect)
    close(model.se_, np.linalg.norm(corrected, axis=2))


@SHAPES
@pytest.mark.parametrize("blocked", [True, False])
def test_the_variance_components_system_matches_the_literal_one(rng, m, p, blocked):
    problem = StagedFit(MixedEffectGGM(), cohort(rng, m, p)).problem
    coef = rng.normal(0, 0.1, (p, p))
    grams, rhs = moment_equations(problem, coef, blocked)
    for gram, right, fold in zip(grams, rhs, problem.folds, strict=True):
        Zs = [subject.design for subject in problem.subjects[fold]]
        labels = [
            (4 * np.arange(len(Z)) + 3) // len(Z) if blocked else np.arange(len(Z)) for Z in Zs
        ]
        for j in range(p):
            B, c = literal.moment_system(Zs, [Z[:, j] - Z @ coef[j] for Z in Zs], labels)
            close(gram, B)
            close(right[j], c)


def test_noise_variance_is_what_heterogeneity_leaves(rng):
    problem = StagedFit(MixedEffectGGM(), cohort(rng, 80, 6, 30)).problem
    psi, noise, floored = blocked_components(problem, np.zeros((6, 6)), Workers())
    assert psi.any()
    assert (psi >= 0).all()
    assert not psi.diagonal().any()
    assert not floored.any()
    close(noise, 1 - psi.sum(axis=1))  # Scaled columns and residuals all have mean square 1.


@pytest.mark.parametrize(
    ("runs", "sizes"),
    [((100,), [25] * 4), ((40, 40), [20] * 4), ((90, 10), [22, 23, 22, 23, 10]), ((2,), [1, 1])],
)
def test_blocks_end_at_run_boundaries(runs, sizes):
    assert [block.stop - block.start for block in time_blocks(runs)] == sizes
