"""Find what ties regions together by construction: a removed global signal, or a summed column."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._cohort import Cohort, centre, check_gram, evenly, kept_frames
from bids_dhlmm.stats._global_signal import FEWEST_REGIONS, Pooled, lost_loadings, ridged_inverse

#: A region with less of its variance than this left over, in the typical run, is a sum of others.
#: Real regions keep more than ten times as much.
UNEXPLAINED = 0.005
#: So many of the best predicted regions are looked at, each with so many of its largest terms.
CANDIDATES, TERMS = 5, 6
#: A term smaller than this share of the largest is not named.
NEGLIGIBLE = 0.1
#: So many scans are enough to know the typical run.
SAMPLE = 25


def check_dependence(cohort: Cohort, warning_of_global_signal: str) -> Floats | None:
    """Warn of either fault, and return the loadings of any global signal to give back.

    Constant and duplicated regions are refused.
    """

    def centred(run: Floats) -> Floats:
        return centre(run[kept_frames(run)])

    pooled = Pooled.of(centred(run) for runs in cohort.subjects for run in runs)
    check_gram(pooled.products, cohort.regions, "region")
    scans = evenly(np.arange(len(cohort.subjects)), SAMPLE)
    sample = [centred(max(cohort.subjects[scan], key=len)) for scan in scans]
    if warning := _summed_region(pooled.correlations(), sample, cohort.regions):
        warnings.warn(warning, stacklevel=5)
        return None
    if (loadings := lost_loadings(pooled)) is not None:
        warnings.warn(warning_of_global_signal, stacklevel=5)
    return loadings


def _summed_region(correlations: Floats, runs: Sequence[Floats], names: Sequence[Hashable]) -> str:
    """Return a warning that names a nearly exact dependence, or "" if there is none.

    The pooled ``correlations`` propose it, and each of the centred ``runs`` is then fitted anew,
    because z-scoring gives a sum other weights in every run.
    """
    precision = ridged_inverse(correlations)
    runs = [rows for rows in runs if len(rows) > 4 * TERMS]
    for region in np.argsort(-precision.diagonal()).tolist()[: CANDIDATES if runs else 0]:
        coefficients = -precision[region] / precision[region, region]
        coefficients[region] = 0.0
        notable = np.abs(coefficients) > NEGLIGIBLE * np.abs(coefficients).max()
        if len(names) >= FEWEST_REGIONS and np.mean(notable & (coefficients < 0)) > 0.5:
            continue  # The global signal was removed, which has its own remedy.
        if np.median([_unexplained(rows, region, coefficients) for rows in runs]) < UNEXPLAINED:
            terms = [names[k] for k in np.flatnonzero(notable).tolist()]
            others = f" and {len(terms) - TERMS} more" if len(terms) > TERMS else ""
            return (
                f"The region {names[region]!r} is nearly a weighted sum of {terms[:TERMS]}"
                f"{others}. Their direct edges describe that sum, and not the brain. Remove the "
                "column that was made from the others."
            )
    return ""


def _unexplained(rows: Floats, region: int, coefficients: Floats) -> float:
    """Return the share of a region's variance that is left once its terms are fitted anew."""
    spread = rows.std(axis=0)
    if not spread[region]:
        return 1.0
    scaled = rows / np.where(spread > 0, spread, 1)
    largest = [k for k in np.argsort(-np.abs(coefficients))[:TERMS] if k != region]
    design = np.column_stack([scaled[:, largest], scaled @ coefficients])
    residuals = scaled[:, region] - design @ np.linalg.lstsq(design, scaled[:, region])[0]
    return float(residuals.var())
