"""Say how the contrasts were tested, in the words of a methods section."""

from collections.abc import Sequence

from scipy import stats

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._sentences import coverage
from bids_dhlmm.compare import Contrast
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.report._references import MODERATION

_SIZES = {
    "d": "Cohen's d",
    "r": "partial correlations for slopes",
    "η": "multiple partial correlations for joint tests",
}


def comparison_methods(study: Study, contrasts: Sequence[Contrast]) -> list[str]:
    """Return a paragraph on the regression, and one on the resampling."""
    text = _regression(study, contrasts)
    if any(contrast.moderated for contrast in contrasts):
        text.append(f"In these comparisons, {MODERATION}")
    if widened := [contrast for contrast in contrasts if contrast.noisy_scan]:
        text.append(
            f"For {listed(list(dict.fromkeys(contrast.name for contrast in widened)))}, "
            "edges' errors and degrees of freedom allowed for noisy scans of high leverage, whose "
            "variance was "
            "estimated across edges."
        )
    return [" ".join(text), " ".join(_resampling(study, contrasts))]


def _regression(study: Study, contrasts: Sequence[Contrast]) -> list[str]:
    question, measures = study.question, dict.fromkeys(contrast.measure for contrast in contrasts)
    terms = [f"group ({question.group_by})"] if question.group_by else []
    terms += [name for name in study.covariates if name != question.group_by]
    terms += [contrast.name for contrast in contrasts if contrast.kind == "interaction"]
    design = listed(list(dict.fromkeys(terms)) or ["a constant"])
    if question.formula:
        design = f"{question.formula}, with numeric terms centred"
    changes = [contrast.hypothesis.change for contrast in contrasts if contrast.hypothesis]
    change = f"the changes ({max(changes)}) in " if any(changes) else ""
    errors = "HC2 standard errors"
    if question.cluster_by or question.within:
        errors = f"CR2 standard errors over {question.cluster_by or 'people'}"
    values = ", and their ".join(KINDS[study.desc(measure)].in_methods for measure in measures)
    text = [
        f"We regressed {change}subjects' {values} on {design}, with {errors} and Satterthwaite's "
        "degrees of freedom (Bell and McCaffrey, 2002)."
    ]
    if question.within:
        text.append(
            f"Each {' and '.join(question.within)} of a person was one observation "
            f"({len(study.table):,} in all), and nobody was left out for a missed one. Terms that "
            "vary within people were tested with each person's own level removed, jointly by "
            "Hotelling's test (Tipton and Pustejovsky, 2015), and the others between people."
        )
    if any(" within people" in contrast.name for contrast in contrasts):
        text.append(
            "A number that changes between visits had one slope within people and one between."
        )
    text += _curves(study) + _references(contrasts) + _sides(contrasts)
    used = {symbol(contrast.hypothesis) for contrast in contrasts if contrast.hypothesis}
    if sizes := [words for kind, words in _SIZES.items() if kind in used]:
        text.append(f"Standardised sizes are {listed(sizes)}.")
    if "tangent" in measures and not study.store.of_matrices:
        text.append(
            "Tangent values were taken in windows of equal length, at an origin that was found "
            "with nilearn (Abraham et al., 2014)."
        )
    return text


def _sides(contrasts: Sequence[Contrast]) -> list[str]:
    """Say what each one-sided test was of."""
    ways = [c.hypothesis.directions[c.side < 0] for c in contrasts if c.side and c.hypothesis]
    if not ways:
        return []
    return [
        f"Tests were one-sided ({'; '.join(dict.fromkeys(ways))}), except those of the whole "
        "connectome, of regions and of several contrasts jointly. Intervals are two-sided."
    ]


def _curves(study: Study) -> list[str]:
    """Describe each spline of the model."""
    return [
        f"The term {name} was a natural cubic spline, with {df} degrees of freedom and knots at "
        "quantiles."
        for name, df in study.curves.items()
    ]


def _references(contrasts: Sequence[Contrast]) -> list[str]:
    """Say which level was subtracted."""
    by_term: dict[str, dict[str, Hypothesis]] = {}
    for asked in (contrast.hypothesis for contrast in contrasts):
        if asked and asked.pair:
            by_term.setdefault(asked.term, {})[asked.name] = asked
    text = []
    for term, named in by_term.items():
        first, *others = pairs = list(named.values())
        reference = next((pair.pair[1] for pair in pairs if pair.to_reference), None)
        if not others:
            text.append(f"For {term}, effects are {first.sides[0]} minus {first.sides[1]}.")
        elif all(pair.pair[1] == first.pair[1] for pair in pairs):
            text.append(f"Each level of {term} was compared with the reference, {first.pair[1]}.")
        elif reference is not None:
            text.append(
                f"All levels of {term} were compared in pairs, with {reference} as the reference."
            )
        else:
            text.append(f"All levels of {term} were compared in pairs.")
    return text


def _pattern(contrasts: Sequence[Contrast]) -> list[str]:
    ways = {
        "correlation": "by a ridge form of Hotelling's statistic for correlations",
        "direct": "by a sum of squares in the metric of the pooled correlations for direct values",
    }
    tested = {contrast.measure for contrast in contrasts if "pattern" in contrast.maxima}
    if not (used := [words for measure, words in ways.items() if measure in tested]):
        return []
    return [f"The pattern over all edges was tested {listed(used)}, with scans weighted evenly."]


def _threshold(contrasts: Sequence[Contrast], threshold: float) -> str:
    """Say when an edge joins a connected set. A joint test has no t to compare."""
    joint = {"F" in contrast.edges for contrast in contrasts}
    sign = ", with the predicted sign" if any(contrast.side for contrast in contrasts) else ""
    rule = f"An edge joined a set if its |t| was above {threshold:g}{sign}."
    rules = [rule] if False in joint else []
    if True in joint:
        rules.append(
            "In a joint test, an edge joined a set if the sum of its contrasts' t² was past the "
            f"chi-squared quantile for p = {2 * stats.norm.sf(threshold):.2g}, which is the tail "
            f"of |z| > {threshold:g}."
        )
    return " ".join(rules)


def _resampling(study: Study, contrasts: Sequence[Contrast]) -> list[str]:
    testing, first = study.testing, contrasts[0]
    if first.nodes is None:
        return []
    paired = any(contrast.kind == "omnibus" for contrast in contrasts)
    networks = "" if first.networks is None else "pairs of networks, "
    names = list(dict.fromkeys(study.title(contrast.measure) for contrast in contrasts))
    covered = coverage(names, testing, study.graph is not None, first.side)
    return [
        f"With {testing.n_permutations:,} draws of a sign-flipping wild bootstrap (Davidson and "
        "Flachaire, 2008), we tested the whole connectome and, each corrected by its maximum, "
        f"{networks}regions, edges, and connected sets of edges (Zalesky et al., 2010).",
        _threshold(contrasts, testing.component_threshold),
        *_pattern(contrasts),
        f"One test for each question covered {covered}, by the smallest of their "
        "ranks among the same draws (Winkler et al., 2016)."
        + (
            " The pairs of a factor's levels were corrected by Holm's method (Holm, 1979)."
            if paired
            else ""
        ),
    ]
