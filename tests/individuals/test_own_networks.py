import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from bids_dhlmm import ConnectomeMeasure, IndividualNetworks, Norms
from bids_dhlmm.individuals import _posterior
from bids_dhlmm.individuals._posterior import most_probable, partial_correlations, posterior
from bids_dhlmm.individuals._prior import Evidence

UPPER = np.triu_indices(12, 1)


def problem(rng, size, n_frames):
    mixing = np.eye(size) + 0.25 * rng.normal(size=(size, size))
    centre = np.linalg.inv(np.corrcoef((rng.normal(size=(500, size)) @ mixing).T))
    correlations = np.corrcoef((rng.normal(size=(n_frames, size)) @ mixing).T)
    spread = rng.uniform(0.1, 0.2, (size, size)) * np.outer(*[np.diag(centre) ** 0.5] * 2)
    return correlations, centre, 1 / (n_frames * (spread + spread.T) ** 2 / 4)


def people(rng, count=24, n_frames=150):
    """Their scans, and their true partial correlations."""
    population = np.eye(12) - 0.25 * (np.eye(12, k=1) + np.eye(12, k=-1))
    departures = np.triu(0.04 * rng.normal(size=(count, 12, 12)), 1)
    truths = population + departures + departures.mT
    scans = [rng.multivariate_normal(np.zeros(12), np.linalg.inv(t), n_frames) for t in truths]
    return scans, -truths[:, *UPPER]


@pytest.mark.parametrize("n_frames", [4, 60])
def test_the_solver_agrees_with_a_general_optimiser(rng, n_frames):
    S, centre, penalties = problem(rng, 6, n_frames)

    def matrix(entries):
        root = np.zeros((6, 6))
        root[np.tril_indices(6)] = entries
        return root @ root.T

    def objective(entries):
        candidate = matrix(entries)
        fit = np.trace(S @ candidate) - np.linalg.slogdet(candidate)[1]
        return fit + np.sum(penalties * (candidate - centre) ** 2) / 2

    best = optimize.minimize(objective, np.eye(6)[np.tril_indices(6)], tol=1e-9)
    assert_allclose(most_probable(S, centre, penalties), matrix(best.x), rtol=1e-3, atol=1e-3)


def test_errors_are_close_to_those_of_the_whole_hessian(rng):
    S, centre, penalties = problem(rng, 12, 80)
    solution = most_probable(S, centre, penalties)
    units = np.zeros((78, 12, 12))
    units[range(78), *np.triu_indices(12)] = units[range(78), *np.triu_indices(12)[::-1]] = 1
    W, flat = np.linalg.inv(solution), units.reshape(78, -1)
    hessian = 80 / 2 * flat @ (np.kron(W, W) + np.diag(penalties.ravel())) @ flat.T
    moved = [
        partial_correlations(solution + 1e-6 * u) - partial_correlations(solution) for u in units
    ]
    slopes = np.array(moved)[:, *UPPER] / 1e-6
    expected = np.sqrt(np.diag(slopes.T @ np.linalg.solve(hessian, slopes)))
    assert_allclose(posterior(solution, penalties, 80).se[UPPER], expected, rtol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_the_solution_is_positive_definite_however_hard_the_problem(seed):
    rng = np.random.default_rng(seed)
    S, centre, penalties = problem(rng, 30, 3 + 5 * seed)
    wild = np.exp(rng.normal(size=(30, 30)))
    penalties = penalties * wild * wild.T * 10.0 ** (seed - 3)
    solution = most_probable(S, centre, penalties)
    assert np.linalg.eigvalsh(solution)[0] > 0
    gradient = S - np.linalg.inv(solution) + penalties * (solution - centre)
    assert np.abs(gradient / (1 + penalties)).max() < 0.02


def test_it_beats_both_the_scan_alone_and_the_population(rng):
    scans, truths = people(rng, 40, 400)
    model = IndividualNetworks().fit(scans)
    alone = [partial_correlations(np.linalg.inv(np.cov(scan.T)))[UPPER] for scan in scans]
    errors = [np.mean((e - truths) ** 2) for e in (model.transform(scans), alone, truths.mean(0))]
    assert errors[0] < 0.85 * min(errors[1:])
    long, short = model.edges(scans[0]), model.edges(scans[0][:8])
    assert (short.own_share < long.own_share).all()
    assert (short.se > long.se).all()
    assert_allclose(short.effect, short.population, atol=0.05)
    assert_allclose(long.effect, model.transform(scans[:1])[0])


def test_order_scale_and_workers_change_nothing(rng):
    scans, regions = people(rng)[0], rng.permutation(12)
    first = IndividualNetworks().fit(scans).precision(scans[0])
    changed = [5 + scan[:, regions] * np.arange(1, 13) for scan in scans]
    second = IndividualNetworks(n_jobs=2).fit(changed[::-1]).precision(changed[0])
    assert_allclose(second, first[np.ix_(regions, regions)], atol=1e-4)


def test_smooth_censored_and_split_scans_count_for_their_independent_frames(rng):
    run = rng.normal(size=(900, 20))
    assert Evidence.of([run]).n_frames == pytest.approx(900, rel=0.02)
    assert Evidence.of([np.repeat(run[:450], 2, axis=0)]).n_frames == pytest.approx(600, rel=0.05)
    run[100:400] = np.nan
    assert Evidence.of([run[:500], run[500:]]).n_frames == pytest.approx(600, rel=0.02)


def test_it_is_a_transformer_that_is_saved_without_anyone(rng, tmp_path):
    scans, truths = people(rng)
    scans = [pd.DataFrame(scan).add_prefix("r") for scan in scans]
    model = make_pipeline(clone(IndividualNetworks()), Ridge()).fit(scans, truths[:, 0])[0]
    model.save(tmp_path / "own.npz")
    with np.load(tmp_path / "own.npz") as stored:
        assert {stored[name].shape for name in stored} == {(), (12, 12)}
    again = IndividualNetworks.load(tmp_path / "own.npz")
    assert_allclose(again.transform([scans[3].iloc[:, ::-1]]), model.transform([scans[3]]))
    assert again.get_feature_names_out()[0] == "r0 -- r1"
    for other in (Norms, ConnectomeMeasure):
        with pytest.raises(ValueError, match=f"not a file that {other.__name__}.save"):
            other.load(tmp_path / "own.npz")


def test_faults_name_the_scan(rng, monkeypatch):
    scans = people(rng)[0]
    model = IndividualNetworks().fit(scans)
    with pytest.raises(ValueError, match=r"Scan bob has constant regions: \[0\]"):
        model.transform(pd.Series({"bob": scans[0] * np.arange(12)}))
    with pytest.raises(ValueError, match="have 11 regions and the first have 12"):
        model.transform([scans[0][:, 1:]])
    with pytest.raises(ValueError, match="needs 5 people"):
        IndividualNetworks().fit(scans[:3])
    with pytest.raises(ValueError, match="too short to cut"):
        IndividualNetworks().fit([scan[:15] for scan in scans])
    monkeypatch.setattr(_posterior, "MOST_STEPS", 0)
    with pytest.raises(ValueError, match="Scan 0 has no network"):
        model.transform(scans)
