"""Take direct values from a fitted GGM or VAR, and keep the part of it that can be shared."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.measures._connectomes import Connectomes
from bids_dhlmm.measures._covariance import scan_keys
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._scoring import Scorer, Scoring
from bids_dhlmm.stats._var import MixedEffectVAR


def fitted_values(fit: NetworkModel, cohort: Cohort, scratch: Path | None = None) -> Connectomes:
    """Return the values of the scans that were fitted, which need not be scored again."""
    data, keys = fit.subject_values(scratch), scan_keys(cohort)
    gaps = fit._reversal_gaps(cohort, scratch)
    return Connectomes(
        data,
        fit.subject_weights_,
        fit.regions_,
        fit.directed,
        keys=keys,
        reversal_gaps=gaps,
        pooled=pooled_of(fit),
    )


def pooled_of(fit: NetworkModel | None) -> Floats | None:
    """Return a GGM's pooled correlations, if it is a GGM and has them."""
    return getattr(fit, "pooled_correlations_", None)


def to_archive(fit: NetworkModel) -> dict[str, Any]:
    """Return what values new scans. All of it is summed over people."""
    seed = fit.random_state if isinstance(fit.random_state, int) else None
    loadings = getattr(fit, "global_loadings_", None)
    return {
        "directed": fit.directed,
        "parameters": fit.get_params() | {"n_jobs": 1, "verbose": False, "random_state": seed},
        "a": float(fit.a_),
        "effect": fit.effect_,
        "precision": getattr(fit, "precision_", None),
        **({} if loadings is None else {"global_loadings": loadings}),
        **({} if pooled_of(fit) is None else {"pooled": pooled_of(fit)}),
        "n_fitted": fit._n_fitted or len(fit.subject_weights_),
        **Scoring(*fit._scoring).to_archive(),
    }


def from_archive(stored: dict[str, Any]) -> NetworkModel:
    """Return a model that can do nothing but ``transform``."""
    fit: MixedEffectVAR | MixedEffectGGM
    fit = (MixedEffectVAR if stored["directed"] else MixedEffectGGM)(**stored["parameters"])
    fit.regions_, fit.a_, fit.effect_ = stored["regions"], stored["a"], stored["effect"]
    if isinstance(fit, MixedEffectVAR):
        fit.precision_ = stored.get("precision")
    else:  # Formats 1 and 2 never gave the global signal back.
        fit.global_loadings_ = stored.get("global_loadings")
        fit.pooled_correlations_ = stored.get("pooled")
    fit._scoring = Scoring.from_archive(stored, fit.directed)
    fit._n_fitted = stored.get("n_fitted") or _n_fitted_in_format_1(fit, fit._scoring.scorers[0])
    return fit


def _n_fitted_in_format_1(fit: NetworkModel, scorer: Scorer) -> float:
    """That format did not record it, but under the default settings it follows from two formulas.

    Under others, the weights are only on another scale, which changes no test.
    """
    if fit.a != "adaptive" or fit.inference == "paper":
        return 1.0
    chosen = np.count_nonzero((scorer.coef != 0) | (scorer.projections.toarray() != 0), axis=1)
    if not chosen.any():
        return 1.0
    squared = scorer.factors[chosen.argmax(), 0] ** 2
    n_rows = chosen.max() * squared / (squared - 1)  # See fitted_variance_factor.
    product = fit.a_ * n_rows  # n · min(√(n / 500), 1); see pilot_weight.
    return float(round(product if product >= 500 else (500 * product**2) ** (1 / 3)))
