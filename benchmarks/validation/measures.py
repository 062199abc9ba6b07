"""Score one method's result on one simulated dataset."""

import numpy as np
from scipy import stats

from benchmarks.validation.baselines import Result
from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.stats._inference import holm

ALPHA = 0.05
Measures = dict[str, float]


def error_rates(p: Floats, real: Bools) -> Measures:
    """Type I error of single tests; FWER, false discoveries and power after Holm's correction."""
    significant = holm(p) <= ALPHA
    rates = {"type_1": np.mean(p[~real] < ALPHA), "fwer": significant[~real].any()}
    rates["false_edges"] = significant[~real].sum()
    return rates | ({"power": significant[real].mean()} if real.any() else {})


def covered(result: Result, truth: Floats) -> Bools:
    return np.abs(result.effect - truth) <= stats.t.isf(ALPHA / 2, result.df) * result.se


def measure(result: Result, truth: Floats, psi: Floats, noise: float, family: Bools) -> Measures:
    """Everything that applies, over the coefficients in ``family``."""
    real, varying = family & (truth != 0), family & (psi > 0)
    measures = error_rates(result.p[family], real[family])
    if result.effect is not None:
        inside = covered(result, truth)
        measures["coverage"], measures["coverage_true"] = inside[family].mean(), inside[real].mean()
        if (varying & ~real).any():
            measures["coverage_varying_null"] = inside[varying & ~real].mean()
        measures["beta_error"] = np.sqrt(np.mean((result.effect - truth)[family] ** 2))
    if result.heterogeneity is not None:
        estimate = result.heterogeneity
        measures["psi_error"] = np.sqrt(np.mean((estimate - psi)[family] ** 2))
        if varying.any():
            measures["psi_ratio"] = estimate[varying].sum() / psi[varying].sum()
        if 0 < varying.sum() < family.sum():
            measures["psi_mcc"] = _matthews(estimate[family] > 0, varying[family])
            ranks = stats.mannwhitneyu(estimate[varying], estimate[family & ~varying]).statistic
            measures["psi_auc"] = ranks / varying.sum() / (family & ~varying).sum()
        if np.isfinite(noise):
            measures["noise_error"] = np.mean(np.abs(result.noise_variance - noise))
    return measures


def _matthews(selected: Bools, real: Bools) -> float:
    return (
        float(np.corrcoef(selected, real)[0, 1]) if selected.any() and not selected.all() else 0.0
    )
