"""Say how the series were made, in the words of a methods section."""

import re
from statistics import median

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._confounds import (
    SCRUB_DVARS,
    SHORTEST_STRETCH,
    STRATEGIES,
    displacement_limit,
)
from bids_dhlmm.signal._task import AFTER_END, KNOT_SPACING, LONGEST_REST
from bids_dhlmm.steps._history import Treatment
from bids_dhlmm.study._layout import Regions

_ATLASES = {"schaefer": "Schaefer et al., 2018", "difumo": "Dadi et al., 2020"}
_MATRIX_VALUES = {
    "correlation": "correlations",
    "fisher-z": "Fisher-transformed correlations",
    "covariance": "covariances, which we scaled to correlations,",
    "raw": "values",
}
_IMAGES = {"fmriprep": "preprocessed", "denoised": "denoised"}
#: By how their names begin, in small letters alone.
_CITED = {
    "fmriprep": "Esteban et al., 2019",
    "xcpd": "Mehta et al., 2024",
    "halfpipe": "Waller et al., 2022",
}
#: The tools whose files are known by their names, where a dataset does not say what made it.
_TOOLS = {"giga": "giga_connectome", "halfpipe": "HALFpipe", "bids-dhlmm": "bids-dhlmm"}


def series_methods(origin: Origin, regions: Regions, cleaning: Cleaning) -> list[str]:
    """Describe the series by their sidecars; or if the ``origin`` has none, by ``cleaning``."""
    if origin.matrix_kind:
        return [_matrices(origin, regions), *_dropped(regions)]
    treatments = origin.histories[0][0] if origin.histories else [Treatment(origin.tool, cleaning)]
    text = [extraction(treatments[0], origin.atlas, f"the {len(regions.table)} regions")]
    censored = [kind for treatment in treatments for kind in censoring(treatment)]
    if censored:
        text.append(f"We censored {listed(censored)}.")
    used = origin.runs[origin.runs["included"].astype(bool)]
    if lost := int((frames := used["frames"].sum()) - used["frames_kept"].sum()):
        why = "" if censored else ", because the series as provided marked them so"
        text.append(
            f"In all, {lost:,} of {frames:,} frames ({lost / frames:.1%}) were censored{why}."
        )
    for treatment in treatments:
        text += denoising(treatment.cleaning)
    text += _exceptions(origin, treatments[0])
    removed = _regressors(treatments[-1].cleaning)
    if costs := origin.response_costs:
        text.append(
            f"{'In the same regression, we' if removed else 'We'} removed each condition's mean "
            f"response from {len(costs):,} runs (Cole et al., 2019), as cubic B-splines in the "
            f"time since onset with knots {KNOT_SPACING:g} s apart, up to {AFTER_END:g} s after "
            f"the event, or across the typical rest if that was longer (at most {LONGEST_REST:g} "
            f"s); this took a median of {median(costs):g} degrees of freedom a run."
        )
    return text + _dropped(regions)


def _dropped(regions: Regions) -> list[str]:
    if not (count := len(regions.table) - len(regions.used)):
        return []
    return [
        f"We dropped {counted(count, 'region')} for being missing or constant in too many subjects."
    ]


def _matrices(origin: Origin, regions: Regions) -> str:
    atlas = f" of the {origin.atlas} atlas" if origin.atlas else ""
    text = (
        f"Matrices of {_MATRIX_VALUES[str(origin.matrix_kind)]} between the {len(regions.table)} "
        f"regions{atlas} were taken as provided."
    )
    if origin.matrix_kind == "raw":
        return text
    frames = origin.runs["frames"][origin.runs["included"].astype(bool)]
    if frames.isna().any():
        return f"{text} Their numbers of frames were not known, and were taken to be equal."
    span = " to ".join(f"{count:,}" for count in sorted({frames.min(), frames.max()}))
    return f"{text} Each came from {span} frames."


def extraction(treatment: Treatment, atlas: str, regions: str) -> str:
    """Say where the series of these ``regions`` came from."""
    source = f" of the {atlas} atlas" if atlas else ""
    source += "".join(f" ({cited})" for name, cited in _ATLASES.items() if name in atlas.lower())
    maker = treatment.generator or _TOOLS.get(treatment.tool, "")
    letters = re.sub("[^a-z]", "", maker.lower())
    maker += "".join(f" ({cited})" for name, cited in _CITED.items() if letters.startswith(name))
    if treatment.tool not in _IMAGES:
        whence = f"from {maker}" if maker else "as provided"
        return f"Time series of {regions}{source} were taken {whence}."
    images = f"images that had been {_IMAGES[treatment.tool]}{f' with {maker}' if maker else ''}"
    return (
        f"Time series of {regions}{source} were extracted from {images}, in a Nipype workflow "
        "(Gorgolewski et al., 2011). That was by least squares on the atlas, which for parcels is "
        f"their mean; a region less than {treatment.cleaning.min_coverage:.0%} covered counted as "
        "missing."
    )


def censoring(treatment: Treatment) -> list[str]:
    """Return the kinds of frame that were censored."""
    cleaning, censored = treatment.cleaning, []
    if cleaning.dummy_scans:
        censored.append(f"the first {cleaning.dummy_scans} frames")
    elif cleaning.dummy_scans is None and treatment.tool == "fmriprep":
        censored.append("frames marked as not steady")
    if threshold := displacement_limit(cleaning):
        censored.append(f"frames with framewise displacement above {threshold:g} mm")
    if STRATEGIES[cleaning.denoise_strategy].scrub:
        censored.append(f"frames with standardised DVARS above {SCRUB_DVARS:g}")
        censored.append(f"stretches of fewer than {SHORTEST_STRETCH} frames between them")
    return censored


def denoising(cleaning: Cleaning) -> list[str]:
    """Return the sentences on the filter and the regression."""
    text = []
    if cleaning.low_pass:
        text.append(
            f"Series and confounds were low-pass filtered at {cleaning.low_pass:g} Hz "
            "(Butterworth), bridging censored frames linearly."
        )
    if removed := _regressors(cleaning):
        text.append(f"We regressed out {listed(removed)} with nilearn (Abraham et al., 2014).")
    return text


def _regressors(cleaning: Cleaning) -> list[str]:
    strategy = STRATEGIES[cleaning.denoise_strategy]
    removed = ["24 motion parameters"] if strategy.expanded else []
    if "csf" in strategy.plain:
        removed.append("the white-matter and CSF signals")
    if "csf" in strategy.expanded:
        removed.append("the white-matter and CSF signals with their derivatives and squares")
    if strategy.compcor:
        removed.append("the anatomical CompCor components")
    if "global_signal" in strategy.plain:
        removed.append("the global signal")
    if cleaning.high_pass:
        removed.append(f"cosine drifts below {cleaning.high_pass:g} Hz")
    elif cleaning.high_pass is None and removed:
        removed.append("cosine drifts")
    return removed


def _exceptions(origin: Origin, usual: Treatment) -> list[str]:
    """Say how the runs of other jobs differ, in the ways that allow them to be pooled."""
    text = []
    for (first, *_), count in origin.histories[1:]:
        differences = []
        if censoring(first) != censoring(usual):
            differences.append(f"we censored {listed(censoring(first)) or 'no frames'}")
        if first.cleaning.min_coverage != usual.cleaning.min_coverage:
            differences.append(f"a region had to be {first.cleaning.min_coverage:.0%} covered")
        if first.generator != usual.generator:
            differences.append(f"the input came from {first.generator or 'an unnamed tool'}")
        if differences:
            text.append(f"In {counted(count, 'run')}, {listed(differences)} instead.")
    return text
