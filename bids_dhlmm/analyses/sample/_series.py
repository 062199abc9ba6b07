"""How the series were made, in the words of a methods section."""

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
from bids_dhlmm.study._layout import Regions

_ATLASES = {"schaefer": "Schaefer et al., 2018", "difumo": "Dadi et al., 2020"}
_TOOLS = {
    "xcpd": "XCP-D (Mehta et al., 2024)",
    "giga": "giga_connectome",
    "halfpipe": "HALFpipe (Waller et al., 2022)",
    "cpac": "C-PAC",
    "bids-dhlmm": "bids-dhlmm",
}


def series_methods(origin: Origin, regions: Regions, cleaning: Cleaning) -> list[str]:
    atlas = origin.atlas
    source = f" of the {atlas} atlas" if atlas else ""
    source += "".join(f" ({cited})" for name, cited in _ATLASES.items() if name in atlas.lower())
    strategy = STRATEGIES[cleaning.denoise_strategy]
    if origin.tool in ("fmriprep", "denoised"):
        images = "preprocessed with fMRIPrep (Esteban et al., 2019)"
        images = images if origin.tool == "fmriprep" else "that were denoised already"
        text = [
            f"Time series of the {len(regions.table)} regions{source} were extracted from "
            f"images {images}, by least squares on the "
            "atlas, which for parcels is their mean; a region less than "
            f"{cleaning.min_coverage:.0%} covered counted as missing."
        ]
    else:
        tool = f" from {_TOOLS[origin.tool]}" if origin.tool in _TOOLS else " as provided"
        text = [f"Time series of the {len(regions.table)} regions{source} were taken{tool}."]

    censored = []
    if cleaning.dummy_scans:
        censored.append(f"the first {cleaning.dummy_scans} frames")
    elif cleaning.dummy_scans is None and origin.tool == "fmriprep":
        censored.append("frames marked as not steady")
    if threshold := displacement_limit(cleaning):
        censored.append(f"frames with framewise displacement above {threshold:g} mm")
    if strategy.scrub:
        censored.append(f"frames with standardised DVARS above {SCRUB_DVARS:g}")
        censored.append(f"stretches of fewer than {SHORTEST_STRETCH} frames between them")
    if censored:
        text.append(f"We censored {listed(censored)}.")
    used = origin.runs[origin.runs["included"].astype(bool)]
    if lost := int((frames := used["frames"].sum()) - used["frames_kept"].sum()):
        why = "" if censored else ", because the series as provided marked them so"
        text.append(
            f"In all, {lost:,} of {frames:,} frames ({lost / frames:.1%}) were censored{why}."
        )
    if cleaning.low_pass:
        text.append(
            f"Series and confounds were low-pass filtered at {cleaning.low_pass:g} Hz "
            "(Butterworth), bridging censored frames linearly."
        )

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
    if removed:
        text.append(f"We regressed out {listed(removed)} with nilearn (Abraham et al., 2014).")
    if costs := origin.response_costs:
        text.append(
            f"{'In the same regression, we' if removed else 'We'} removed each condition's mean "
            f"response from {len(costs):,} runs (Cole et al., 2019), as cubic B-splines in the "
            f"time since onset with knots {KNOT_SPACING:g} s apart, up to {AFTER_END:g} s after "
            f"the event, or across the typical rest if that was longer (at most {LONGEST_REST:g} "
            f"s); this took a median of {median(costs):g} degrees of freedom a run."
        )
    if dropped := len(regions.table) - len(regions.used):
        text.append(
            f"We dropped {counted(dropped, 'region')} for being missing or constant in too many "
            "subjects."
        )
    return text
