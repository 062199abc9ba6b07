"""The VAR under noisy measurement, which makes lagged edges of simultaneous ones: scenario P."""

import numpy as np

from benchmarks.validation.measures import Measures
from bids_dhlmm import MixedEffectVAR
from bids_dhlmm.signal.serial import zscore

N_REGIONS, N_PEOPLE, N_FRAMES = 20, 40, 300


def noisy_measurement(rng: np.random.Generator, n_true: int) -> dict[str, Measures]:
    """Slow regions with correlated inputs, of which ``n_true`` act on another."""
    transition, order = 0.7 * np.eye(N_REGIONS), rng.permutation(N_REGIONS)
    transition[order[:n_true], order[n_true : 2 * n_true]] = 0.15
    mixing = np.linalg.cholesky(
        0.4 * np.kron(np.eye(N_REGIONS // 2), np.ones((2, 2))) + 0.6 * np.eye(N_REGIONS)
    )
    series = rng.normal(size=(N_FRAMES + 50, N_PEOPLE, N_REGIONS)) @ mixing.T
    for frame in range(1, len(series)):
        series[frame] += series[frame - 1] @ transition.T
    series += rng.normal(size=series.shape) * rng.uniform(0.6, 1.2, N_REGIONS)
    scans = [zscore(scan) for scan in series[50:].swapaxes(0, 1)]
    edges = MixedEffectVAR(stretches=None).fit(scans).edges().query("source != target")
    real = transition[edges["target"], edges["source"]] != 0

    def rates(column: str) -> Measures:
        errors = {"fwer": edges[column][~real].any(), "false_edges": edges[column][~real].sum()}
        return errors | ({"power": edges[column][real].mean()} if n_true else {})

    return {"default": rates("directional"), "significant alone": rates("significant")}
