"""People's own networks beside other estimators: their error, likelihood, coverage and speed.

This is scenario R. The settings were tuned on the first 20 of HCP's people and the first 6 of the
patients, so only the others are scored.
"""

import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import fractional_matrix_power
from sklearn.covariance import GraphicalLassoCV, graphical_lasso, ledoit_wolf
from threadpoolctl import threadpool_limits

from benchmarks import real_data
from bids_dhlmm import IndividualNetworks, MixedEffectGGM
from bids_dhlmm._arrays import Floats
from bids_dhlmm.individuals._posterior import partial_correlations
from bids_dhlmm.simulate.cohorts import sparse_network

SCORED_HCP, SCORED_PATIENTS, SEED = slice(20, None), slice(6, None), 2027


def _frames(run: Floats) -> Floats:
    return run[~np.isnan(run[:, 0])]


def _edges(precisions: Sequence[Floats]) -> Floats:
    return np.array([partial_correlations(p)[np.triu_indices(len(p), 1)] for p in precisions])


def _inverse(run: Floats, ridge: float = 0.0) -> Floats:
    return np.linalg.inv(np.corrcoef(_frames(run).T) + ridge * np.eye(run.shape[1]))


def _of_eigenvalues(function: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def _edgewise(scans: list[Floats], ridge: float) -> Floats:
    """After Mejia et al. (2018): each edge is shrunk by its noise, from the halves of scans."""
    whole = _edges([_inverse(scan, ridge) for scan in scans])
    first, second = (
        _edges([_inverse(np.array_split(s, 2)[k], ridge) for s in scans]) for k in (0, 1)
    )
    noise = np.clip(np.var(first - second, axis=0) / 4 / whole.var(axis=0), 0, 1)
    return noise * whole.mean(axis=0) + (1 - noise) * whole


def _posce(scans: list[Floats], noise: float) -> list[Floats]:
    """After Rahim et al. (2019): shrinkage in the tangent space, under a prior of low rank.

    That has the components with 70% of the variance, and the rest spread evenly. ``noise`` is over
    a value's mean variance. A person's own scan is left out of their prior.
    """
    covariances = [ledoit_wolf(_frames(scan))[0] for scan in scans]
    root = fractional_matrix_power(np.mean(covariances, axis=0), 0.5).real
    white = np.linalg.inv(root)
    tangents = np.array(
        [_of_eigenvalues(np.log, white @ covariance @ white).ravel() for covariance in covariances]
    )
    estimates = []
    for k, tangent in enumerate(tangents):
        others = np.delete(tangents, k, axis=0)
        _, sizes, axes = np.linalg.svd(others - others.mean(axis=0), full_matrices=False)
        variances = sizes**2 / len(others)
        rank = np.searchsorted(np.cumsum(variances), 0.7 * variances.sum()) + 1
        even, error = variances[rank:].sum() / len(tangent), noise * variances.sum() / len(tangent)
        kept = (variances[:rank] + even) / (variances[:rank] + even + error) - even / (even + error)
        gap = tangent - others.mean(axis=0)
        gap = gap * even / (even + error) + (axes[:rank] @ gap * kept) @ axes[:rank]
        shrunk = (others.mean(axis=0) + gap).reshape(root.shape)
        estimates.append(white @ _of_eigenvalues(np.exp, -shrunk) @ white)
    return estimates


def _precisions(scans: list[Floats], lasso: Sequence[float], scored: slice) -> dict[str, list]:
    model, scored_scans = IndividualNetworks(serial=None).fit(scans), scans[scored]
    estimates = {
        "IndividualNetworks": [model.precision(scan) for scan in scored_scans],
        "its population, for everyone": [model._prior.centre] * len(scored_scans),
        "the pooled population, for everyone": [_inverse(np.vstack(scans))] * len(scored_scans),
        "Ledoit-Wolf": [np.linalg.inv(ledoit_wolf(_frames(scan))[0]) for scan in scored_scans],
        **{f"PoSCE, {k}": _posce(scans, k)[scored] for k in (0.3, 1, 3, 10)},
    }
    for penalty in lasso:
        estimates[f"graphical lasso, {penalty}"] = [
            graphical_lasso(np.corrcoef(_frames(scan).T), penalty, max_iter=30)[1]
            for scan in scored_scans
        ]
    return estimates


def against_another_day(n_frames: int) -> pd.DataFrame:
    """The error is less the target's own noise, and over the covariance between days."""
    runs = [list(map(real_data.whitened, four)) for four in real_data.hcp_rest()]
    scans = [real_data.whitened(four[0][:n_frames]) for four in real_data.hcp_rest()]
    first, target = (_edges([_inverse(np.vstack(f[k : k + 2])) for f in runs]) for k in (0, 2))
    third, fourth = (_edges([_inverse(four[k]) for four in runs])[SCORED_HCP] for k in (2, 3))
    lasting = np.sum((first - first.mean(axis=0)) * (target - target.mean(axis=0)), axis=0).mean()
    estimates = {k: _edges(v) for k, v in _precisions(scans, (0.05, 0.1), SCORED_HCP).items()}
    estimates |= {
        f"edge-wise shrinkage, {k}": _edgewise(scans, k)[SCORED_HCP] for k in (0.01, 0.3, 1)
    }
    estimates["subject values"] = MixedEffectGGM().fit(scans).transform(scans)[SCORED_HCP]
    rows, target = {}, target[SCORED_HCP]
    for name, estimated in estimates.items():
        error = np.mean((estimated - target) ** 2) - np.mean((third - fourth) ** 2) / 4
        pairs = zip(estimated - estimated.mean(axis=0), target - target.mean(axis=0), strict=True)
        r = 0 if "everyone" in name else np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs])
        rows[name] = {"error": error / (lasting / (len(runs) - 1)), "r": r}
    return pd.DataFrame(rows).T


def likelihood_of_a_later_scan() -> pd.Series:
    """Minus twice the log-likelihood of a frame, but for a constant: lower is better."""
    earlier, later = map(list, zip(*real_data.retest(), strict=True))
    targets = [np.corrcoef(_frames(scan).T) for scan in later[SCORED_PATIENTS]]
    return pd.Series(
        {
            name: np.mean(
                [
                    np.vdot(S, P) - np.linalg.slogdet(P)[1]
                    for S, P in zip(targets, estimated, strict=True)
                ]
            )
            for name, estimated in _precisions(earlier, (), SCORED_PATIENTS).items()
        }
    )


def coverage(n_frames: int, everywhere: bool) -> dict[str, float]:
    """Of 95% intervals, in 40 simulated people. Few edges vary, or all do."""
    rng = np.random.default_rng(SEED)
    effect, spread = sparse_network(rng, 40)
    spread = np.full_like(spread, 0.03) if everywhere else spread
    truths: list[Floats] = []
    while len(truths) < 40:
        drawn = np.triu(effect + spread * rng.normal(size=effect.shape), 1)
        if np.linalg.eigvalsh(precision := np.eye(40) - drawn - drawn.T)[0] > 0.02:
            truths.append(precision)
    scans = [rng.multivariate_normal(np.zeros(40), np.linalg.inv(p), n_frames) for p in truths]
    model = IndividualNetworks().fit(scans)
    tables = zip(map(model.edges, scans), _edges(truths), strict=True)
    inside = np.array([(t["ci_low"] <= truth) & (truth <= t["ci_high"]) for t, truth in tables])
    varying = spread[np.triu_indices(40, 1)] > 0
    return {"all edges": float(inside.mean()), "those that vary": float(inside[:, varying].mean())}


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed() -> None:
    """On one CPU."""
    scans = real_data.abide()[0]
    model, some = IndividualNetworks(serial=None).fit(scans), scans[::60]
    ours = _seconds(lambda: model.transform(some)) / len(some)
    lasso = _seconds(lambda: [GraphicalLassoCV().fit(_frames(s)) for s in some]) / len(some)
    print(f"110 regions: {ours:.3f} s a scan, 1/{lasso / ours:.0f} of GraphicalLassoCV's time.")
    scans = [scan for pair in real_data.retest() for scan in pair]
    people = np.arange(len(scans)) // 2
    MixedEffectGGM().fit([scan[:, :64] for scan in scans[:20]])  # Load the compiled kernels.
    whole = _seconds(lambda: MixedEffectGGM().fit(scans, clusters=people))
    learning = _seconds(lambda: model.fit(scans, clusters=people))
    ours = _seconds(lambda: [model.edges(scan) for scan in scans[:8]]) / 8
    print(
        f"328 regions: {ours:.2f} s a scan with intervals, 1/{whole / ours:.0f} of the GGM's fit "
        f"({whole:.0f} s). Learning the population takes {learning:.0f} s."
    )


def main() -> None:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        lengths = {"5 minutes": 417, "14 minutes": 1200}
        print(pd.concat({k: against_another_day(n) for k, n in lengths.items()}, axis=1).round(3))
        print(likelihood_of_a_later_scan().round(1))
        for everywhere in (False, True):
            for n_frames in (30, 150, 600):
                kind = "all edges vary" if everywhere else "few edges vary"
                print(f"{kind}, {n_frames} frames:", coverage(n_frames, everywhere))
        speed()


if __name__ == "__main__":
    main()
