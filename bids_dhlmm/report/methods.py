"""A methods paragraph that is true to the settings used, with its references."""

from bids_dhlmm import __version__
from bids_dhlmm.results import ModelResult
from bids_dhlmm.settings import Cleaning, Settings
from bids_dhlmm.signal.confounds import (
    SCRUB_DVARS,
    SHORTEST_STRETCH,
    STRATEGIES,
    displacement_limit,
)

#: By the words that cite them.
REFERENCES = {
    "Yue, Lila and Shojaie": "Yue, Lila and Shojaie. Inference for Heterogeneous Graphical Models "
    "using Doubly High-Dimensional Linear-Mixed Models.",
    "Abraham et al., 2014": "Abraham et al. (2014). Machine learning for neuroimaging with "
    "scikit-learn. Frontiers in Neuroinformatics 8:14.",
    "Benjamini and Hochberg, 1995": (
        "Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and "
        "powerful approach to multiple testing. Journal of the Royal Statistical Society B "
        "57:289–300."
    ),
    "Esteban et al., 2019": "Esteban et al. (2019). fMRIPrep: a robust preprocessing pipeline for "
    "functional MRI. Nature Methods 16:111–116.",
    "Gorgolewski et al., 2011": (
        "Gorgolewski et al. (2011). Nipype: a flexible, lightweight and extensible neuroimaging "
        "data processing framework in Python. Frontiers in Neuroinformatics 5:13."
    ),
    "Holm, 1979": "Holm (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6:65–70.",
}
_TOOLS = {
    "xcpd": "XCP-D",
    "giga": "giga_connectome",
    "halfpipe": "HALFpipe",
    "cpac": "C-PAC",
    "bids-dhlmm": "bids-dhlmm",
}


def methods_paragraph(result: ModelResult, settings: Settings, cleaning: Cleaning) -> str:
    parts = (_series(result, cleaning), _model(result, settings), _tests(result, settings))
    return " ".join(sentence for part in parts for sentence in part)


def references_in(text: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in text]


def _series(result: ModelResult, cleaning: Cleaning) -> list[str]:
    atlas = result.stem.rpartition("atlas-")[2]
    source = f" of the {atlas} atlas" * (atlas != "unknown")
    strategy = STRATEGIES[cleaning.denoise_strategy]
    if result.tool == "fmriprep":
        text = [
            f"Time series of the {len(result.regions)} regions{source} were extracted from "
            "images preprocessed with fMRIPrep (Esteban et al., 2019), by least squares on the "
            "atlas, which for parcels is their mean; a region less than "
            f"{cleaning.min_coverage:.0%} covered counted as missing."
        ]
    else:
        tool = f" from {_TOOLS[result.tool]}" if result.tool in _TOOLS else " as provided"
        text = [f"Time series of the {len(result.regions)} regions{source} were taken{tool}."]

    censored = []
    if cleaning.dummy_scans:
        censored.append(f"the first {cleaning.dummy_scans} frames")
    elif cleaning.dummy_scans is None and result.tool == "fmriprep":
        censored.append("frames marked as not steady")
    if threshold := displacement_limit(cleaning):
        censored.append(f"frames with framewise displacement above {threshold:g} mm")
    if strategy.scrub:
        censored.append(f"frames with standardised DVARS above {SCRUB_DVARS:g}")
        censored.append(f"stretches of fewer than {SHORTEST_STRETCH} frames between them")
    if censored:
        text.append(f"We censored {_listed(censored)}.")
    if cleaning.low_pass:
        text.append(
            f"Series and confounds were low-pass filtered at {cleaning.low_pass:g} Hz "
            "(Butterworth), bridging censored frames linearly."
        )

    removed = ["24 motion parameters"] * bool(strategy.expanded)
    removed += ["the white-matter and CSF signals"] * ("csf" in strategy.plain)
    removed += ["the white-matter and CSF signals with their derivatives and squares"] * (
        "csf" in strategy.expanded
    )
    removed += ["the anatomical CompCor components"] * strategy.compcor
    removed += ["the global signal"] * ("global_signal" in strategy.plain)
    if cleaning.high_pass:
        removed.append(f"cosine drifts below {cleaning.high_pass:g} Hz")
    elif cleaning.high_pass is None and removed:
        removed.append("cosine drifts")
    if removed:
        text.append(f"We regressed out {_listed(removed)} with nilearn (Abraham et al., 2014).")
    if dropped := len(result.regions) - len(result.used_regions):
        text.append(
            f"We dropped {dropped} region(s) that were missing or constant in too many subjects."
        )
    return text


def _model(result: ModelResult, settings: Settings) -> list[str]:
    serial, fitting = settings.serial, settings.fitting
    treatment = ""
    if not result.directed and serial.serial == "prewhiten":
        treatment = f" and prewhitened with one AR({serial.ar_order}) filter for all its regions"
    elif not result.directed and serial.serial == "downsample":
        factors = [str(fit.facts["downsample_factor"]) for fit in result.fits]
        treatment = f" and downsampled by a factor of {_listed(list(dict.fromkeys(factors)))}"
    model = "first-order vector autoregression" if result.directed else "Gaussian graphical model"
    cohorts = [
        f"{fit.name} (n = {len(fit.participants)})"
        if fit.name
        else f"{len(fit.participants)} subjects"
        for fit in result.fits
    ]
    weights = {
        "adaptive": "Proxy weights were adapted to each edge from a pilot fit",
        "cv": (
            "The proxy constant was cross-validated (a = "
            f"{_listed([f'{fit.estimator.a_:.3g}' for fit in result.fits])})"
        ),
    }.get(str(fitting.a), f"The proxy constant was a = {fitting.a}")
    text = [
        f"Each run was z-scored{treatment}.",
        f"A mixed-effect {model} (Yue, Lila and Shojaie) was fitted "
        f"{'separately ' * (len(cohorts) > 1)}to {_listed(cohorts)} with bids-dhlmm "
        f"{__version__}, which runs on Nipype (Gorgolewski et al., 2011).",
        f"{weights}, and lasso penalties were chosen by five-fold cross-validation over subjects "
        f"(seed {fitting.random_state}).",
    ]
    if fitting.inference == "robust":
        jackknife = ", corrected by a split-half jackknife," * result.directed
        text.append(
            f"De-biased effects{jackknife} were tested with leverage-corrected sandwich standard "
            "errors over subjects, against Student's t."
        )
    else:
        text.append(
            "De-biased effects were tested with the original sandwich standard errors, against "
            "the normal distribution."
        )
    if fitting.variance_components == "blocked":
        text.append(
            "Variances between subjects were estimated by penalised moments, from products of "
            "frames in different blocks of time."
        )
    elif fitting.variance_components == "paper":
        text.append(
            "Variances between subjects were estimated by penalised moments, with a three-way "
            "split of the subjects."
        )
    return text


def _tests(result: ModelResult, settings: Settings) -> list[str]:
    question, text = settings.question, []
    if result.contrasts:
        outcome = "Subjects' pseudo-values"
        if question.paired:
            outcome = (
                f"Within-subject differences in pseudo-values between the two {question.paired}s"
            )
        terms = [f"group ({question.group_by})"] * bool(question.group_by) + list(result.covariates)
        text.append(
            f"{outcome} were regressed on {_listed(terms or ['a constant'])}, with HC2 standard "
            "errors and Welch–Satterthwaite degrees of freedom."
        )
    tested = result.fits[0].edges["p_holm"].count()
    family = f"over the {tested:,} edges" + " of each fit and each contrast" * bool(
        result.contrasts
    )
    if question.correction == "holm":
        return [
            *text,
            f"The family-wise error rate was controlled at {question.alpha:g} {family} (Holm, "
            "1979).",
        ]
    return [
        *text,
        f"The false discovery rate was controlled at {question.alpha:g} {family} (Benjamini and "
        "Hochberg, 1995).",
    ]


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
