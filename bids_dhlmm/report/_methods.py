"""A methods paragraph that is true to the settings used, with its references."""

from statistics import median

from bids_dhlmm import __version__
from bids_dhlmm._model_result import ModelResult
from bids_dhlmm.report._findings import MEASURE_NAMES, coverage, listed
from bids_dhlmm.report._sample import left_out
from bids_dhlmm.settings import Cleaning, Settings
from bids_dhlmm.signal._confounds import (
    SCRUB_DVARS,
    SHORTEST_STRETCH,
    STRATEGIES,
    displacement_limit,
)
from bids_dhlmm.signal._task import AFTER_END, BASELINE, KNOT_SPACING, LONGEST_REST

#: By the words that cite them.
REFERENCES = {
    "Yue, Lila and Shojaie": "Yue, K., Lila, E. and Shojaie, A. (2024). Inference for "
    "Heterogeneous Graphical Models using Doubly High-Dimensional Linear-Mixed Models. "
    "arXiv:2403.10034.",
    "Bell and McCaffrey, 2002": "Bell and McCaffrey (2002). Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology 28:169–181.",
    "Davidson and Flachaire, 2008": "Davidson and Flachaire (2008). The wild bootstrap, tamed at "
    "last. Journal of Econometrics 146:162–169.",
    "Tipton and Pustejovsky, 2015": "Tipton and Pustejovsky (2015). Small-sample adjustments for "
    "tests of moderators and model fit using robust variance estimation in meta-regression. "
    "Journal of Educational and Behavioral Statistics 40:604–634.",
    "Cole et al., 2019": "Cole et al. (2019). Task activations produce spurious but systematic "
    "inflation of task functional connectivity estimates. NeuroImage 189:1–18.",
    "Smyth, 2004": "Smyth (2004). Linear models and empirical Bayes methods for assessing "
    "differential expression in microarray experiments. Statistical Applications in Genetics and "
    "Molecular Biology 3:3.",
    "Winkler et al., 2016": "Winkler et al. (2016). Non-parametric combination and related "
    "permutation tests for neuroimaging. Human Brain Mapping 37:1486–1511.",
    "Zalesky et al., 2010": "Zalesky et al. (2010). Network-based statistic: identifying "
    "differences in brain networks. NeuroImage 53:1197–1207.",
    "Varoquaux et al., 2010": "Varoquaux et al. (2010). Detection of brain functional-connectivity "
    "difference in post-stroke patients using group-level covariance modeling. MICCAI 2010, "
    "Lecture Notes in Computer Science 6361:200–208.",
    "Mehta et al., 2024": "Mehta et al. (2024). XCP-D: a robust pipeline for the post-processing "
    "of fMRI data. Imaging Neuroscience 2:1–26.",
    "Waller et al., 2022": "Waller et al. (2022). ENIGMA HALFpipe: interactive, reproducible, and "
    "efficient analysis for resting-state and task-based fMRI data. Human Brain Mapping "
    "43:2727–2742.",
    "Schaefer et al., 2018": "Schaefer et al. (2018). Local-global parcellation of the human "
    "cerebral cortex from intrinsic functional connectivity MRI. Cerebral Cortex 28:3095–3114.",
    "Dadi et al., 2020": "Dadi et al. (2020). Fine-grain atlases of functional modes for fMRI "
    "analysis. NeuroImage 221:117126.",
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
_MODERATION = (
    "each edge's variance was moderated towards what its regions' other edges predict, with an "
    "empirical prior on a grid (after Smyth, 2004)."
)
_ATLASES = {"schaefer": "Schaefer et al., 2018", "difumo": "Dadi et al., 2020"}
_TOOLS = {
    "xcpd": "XCP-D (Mehta et al., 2024)",
    "giga": "giga_connectome",
    "halfpipe": "HALFpipe (Waller et al., 2022)",
    "cpac": "C-PAC",
    "bids-dhlmm": "bids-dhlmm",
}


def methods_paragraph(result: ModelResult, settings: Settings, cleaning: Cleaning) -> str:
    chosen = [f"Subjects were chosen by {settings.question.where}."] * bool(settings.question.where)
    parts = (
        _series(result, cleaning),
        [*chosen, left_out(result)],
        _model(result, settings),
        _variability(result),
        _comparisons(result, settings),
        _tests(result, settings),
    )
    return " ".join(sentence for part in parts for sentence in part)


def references_in(text: str) -> list[str]:
    return sorted(reference for citation, reference in REFERENCES.items() if citation in text)


def _series(result: ModelResult, cleaning: Cleaning) -> list[str]:
    atlas = result.stem.rpartition("atlas-")[2]
    source = f" of the {atlas} atlas" * (atlas != "unknown")
    source += "".join(f" ({cited})" for name, cited in _ATLASES.items() if name in atlas.lower())
    strategy = STRATEGIES[cleaning.denoise_strategy]
    if result.tool in ("fmriprep", "denoised"):
        images = "preprocessed with fMRIPrep (Esteban et al., 2019)"
        images = images if result.tool == "fmriprep" else "that were denoised already"
        text = [
            f"Time series of the {len(result.regions)} regions{source} were extracted from "
            f"images {images}, by least squares on the "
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
        text.append(f"We censored {listed(censored)}.")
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
        text.append(f"We regressed out {listed(removed)} with nilearn (Abraham et al., 2014).")
    if costs := result.response_costs:
        text.append(
            f"{'In the same regression, we' if removed else 'We'} removed each condition's mean "
            f"response from {len(costs):,} runs (Cole et al., 2019), as cubic B-splines in the "
            f"time since onset with knots {KNOT_SPACING:g} s apart, up to {AFTER_END:g} s after "
            f"the event, or across the typical rest if that was longer (at most {LONGEST_REST:g} "
            f"s); this took a median of {median(costs):g} degrees of freedom a run."
        )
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
        treatment = f" and downsampled by a factor of {listed(list(dict.fromkeys(factors)))}"
    model = "first-order vector autoregression" if result.directed else "Gaussian graphical model"
    cohorts = [
        f"{fit.name} (n = {len(set(fit.participants))})"
        if fit.name
        else f"{len(set(fit.participants))} subjects"
        for fit in result.fits
    ]
    weights = {
        "adaptive": "Proxy weights were adapted to each edge from a pilot fit",
        "cv": (
            "The proxy constant was cross-validated (a = "
            f"{listed([f'{fit.estimator.a_:.3g}' for fit in result.fits])})"
        ),
    }.get(str(fitting.a), f"The proxy constant was a = {fitting.a}")
    chosen = settings.question.conditions
    split = (
        f" Then {listed(chosen)} each got the frames at which only its own canonical response was "
        "above half its height"
        + ", the baseline being where all responses summed to under a quarter"
        * (BASELINE in chosen)
        + "."
    )
    text = [
        f"Each run was z-scored{treatment}.{split * bool(chosen)}",
        f"A mixed-effect {model} (Yue, Lila and Shojaie, 2024) was fitted "
        f"{'separately ' * (len(cohorts) > 1)}to {listed(cohorts)} with bids-dhlmm "
        f"{__version__}, which is built on Nipype (Gorgolewski et al., 2011).",
        f"{weights}, and lasso penalties were chosen by five-fold cross-validation over subjects "
        f"(seed {fitting.random_state}).",
    ]
    if result.directed and result.companions and serial.serial != "none":
        how = f"prewhitened with one AR({serial.ar_order}) filter"
        how = how if serial.serial == "prewhiten" else "downsampled"
        text.append(f"For the measures that need no model, each run was also {how}.")
    if len(result.fits) > 1 and result.contrasts:
        text.append("Comparisons used one further fit to everyone, without labels.")
    if fitting.inference != "paper":
        edges = result.fits[0].edges
        moderated = "p_plain" in edges and not edges["p"].equals(edges["p_plain"])
        jackknife = ", corrected by a split-half jackknife," * result.directed
        text.append(
            f"De-biased effects{jackknife} were tested with leverage-corrected sandwich standard "
            "errors over subjects" + (f"; {_MODERATION}" if moderated else ", against Student's t.")
        )
    else:
        text.append(
            "De-biased effects were tested with the original sandwich standard errors, against "
            "the normal distribution."
        )
    if fitting.variance_components == "blocked":
        text.append(
            "The model's variance components were estimated by penalised moments, from products of "
            "frames in different blocks of time."
        )
    elif fitting.variance_components == "paper":
        text.append(
            "The model's variance components were estimated by penalised moments, with a three-way "
            "split of the subjects."
        )
    return text


def _variability(result: ModelResult) -> list[str]:
    found = (result.common or result.fits[0]).variability
    if found is None or found.kind is None:
        return []
    stretches = {"parts": "parts of one run"}.get(found.kind, found.kind)
    adjusted = ", after the design was accounted for" * bool(result.contrasts)
    return [
        "Each edge's variance between people was estimated from the products of a person's "
        f"deviations in different {stretches}{adjusted}. Edges that vary more than the typical one "
        "were found by an F test scaled to the median edge (Benjamini and Hochberg, 1995)."
    ]


def _comparisons(result: ModelResult, settings: Settings) -> list[str]:
    question, measures = settings.question, {each.measure for each in result.contrasts}
    if not measures:
        return []
    values = {
        "direct": "values from one fit to everyone, weighted by their information",
        "correlation": "Fisher-transformed Pearson correlations",
        "tangent": "tangent-space values (Varoquaux et al., 2010) in windows of equal length",
    }
    terms = [f"group ({question.group_by})"] * bool(question.group_by)
    terms += [name for name in result.covariates if name != question.group_by]
    terms += [each.name for each in result.contrasts if each.kind == "interaction"]
    design = (
        f"{question.formula}, with numeric terms centred"
        if question.formula
        else listed(list(dict.fromkeys(terms)) or ["a constant"])
    )
    changes = [each.hypothesis.change for each in result.contrasts if each.hypothesis]
    change = f"the changes ({max(changes)}) in " if any(changes) else ""
    kind = (
        f"CR2 standard errors over {question.cluster_by or 'people'}"
        if question.cluster_by or question.within
        else "HC2 standard errors"
    )
    regressed = ", and their ".join(text for name, text in values.items() if name in measures)
    text = [
        f"We regressed {change}subjects' {regressed} on "
        f"{design}, with {kind} and Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002)."
    ]
    if question.within and result.scans is not None:
        text.append(
            f"Each {' and '.join(question.within)} of a person was one observation "
            f"({len(result.scans):,} in all), and nobody was left out for a missed one. Terms that "
            "vary within people were tested with each person's own level removed, jointly by "
            "Hotelling's test (Tipton and Pustejovsky, 2015), and the others between people."
        )
    if any(" within people" in each.name for each in result.contrasts):
        text.append(
            "A number that changes between visits had one slope within people and one between."
        )
    if measures != {"direct"}:
        text.append("Measures that need no model came from nilearn (Abraham et al., 2014).")
    if question.n_permutations:
        text.append(
            f"With {question.n_permutations:,} draws of a sign-flipping wild bootstrap (Davidson "
            "and Flachaire, 2008), we tested the whole connectome and, each corrected by its "
            f"maximum, {'pairs of networks, ' * (result.networks is not None)}regions, edges, and "
            f"connected components at |t| > {question.component_threshold:g} "
            "(Zalesky et al., 2010)."
        )
        names = [MEASURE_NAMES[result.desc(name)] for name in values if name in measures]
        text.append(
            f"One test for each question covered {coverage(names, question)}, by the smallest of "
            "their ranks among the same draws (Winkler et al., 2016)."
        )
    if any(each.moderated for each in result.contrasts):
        text.append(f"In these comparisons, {_MODERATION}")
    return text


def _tests(result: ModelResult, settings: Settings) -> list[str]:
    question = settings.question
    text = [f"Edges were tested against a smallest effect of {question.min_effect:g}."]
    text *= bool(question.min_effect)
    if question.test_regions:
        text.append(
            f"Only the edges among {listed(question.test_regions)} were tested, each still given "
            "all other regions."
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
