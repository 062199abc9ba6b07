"""What was asked and what was found, in plain sentences."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._model_result import ModelResult
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.settings import Question
from bids_dhlmm.stats._variability import Variability

MEASURE_NAMES = {
    "ggm": "Direct connections",
    "mevar": "Lagged connections",
    "correlation": "Correlation",
    "tangent": "Tangent space",
}
LEVEL_NAMES = {
    "overall": "the whole connectome",
    "networks": "pairs of networks",
    "nodes": "regions",
    "components": "components",
    "edges": "single edges",
}
_VERBS = {
    "difference": ("differs", "differ"),
    "omnibus": ("differs", "differ"),
    "change": ("differs", "differ"),
    "slope": ("varies with it", "vary with it"),
}


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}" if count else f"no {one}"


def group_name(label: str, term: str) -> str:
    """A code such as 1 does not say what it stands for."""
    return label if any(map(str.isalpha, label)) or not term else f"{term} {label}"


def sides(contrast: Contrast) -> list[str]:
    asked = contrast.hypothesis
    return [group_name(side, asked.term) for side in asked.sides] if asked else []


def question(contrast: Contrast, paired: str | None = None) -> str:
    """The contrast knows its own occasions, so ``paired`` is not needed."""
    if (asked := contrast.hypothesis) is None:
        return contrast.name
    what = f"the change in connectivity ({asked.change})" if asked.change else "connectivity"
    if not asked.term:
        first, second = asked.change.split(" minus ", 1)
        return (
            f"Does connectivity differ between {first} and {' in '.join([second, *asked.sides])}?"
        )
    if contrast.kind in ("difference", "change"):
        return f"Does {what} differ between {listed(sides(contrast))}?"
    if contrast.kind == "omnibus":
        return f"Does {what} differ by {asked.term}?"
    if contrast.kind == "slope":
        return f"Does {what} vary with {asked.term}?"
    first, *others = asked.term.split(":")
    return f"Does the effect of {first} on {what} depend on {listed(others)}?"


def shown_edges(contrast: Contrast) -> tuple[np.ndarray, str]:
    """The edges to draw, and what they are: the significant ones, or else their components'."""
    edges = contrast.edges
    found = (edges["significant"] | (edges["p_perm"] <= contrast.alpha)).to_numpy()
    if found.sum() < 5 and contrast.components is not None:
        numbers = contrast.components["component"][contrast.components["significant"]]
        if (inside := edges["component"].isin(numbers).to_numpy(dtype=bool)).any():
            return inside | found, "edges of significant components, which need not each differ"
    return found, "significant edge" + "s" * int(found.sum() != 1)


def p_text(p: float, draws: int = 0) -> str:
    """The smallest p that ``draws`` can give is only a bound."""
    return f"p {'≤' if draws and p < 1.5 / (draws + 1) else '='} {p:.2g}"


def study_verdict(contrast: Contrast, asked: Question, behind: bool = False) -> str:
    """The one answer to a question. A pair of levels stands ``behind`` its factor's."""
    if np.isnan(contrast.p_study):
        return "There is no verdict without resampling, and nothing corrects for the several tests."
    p = p_text(contrast.p_study, asked.n_permutations).replace("p", "p_study")
    if behind and contrast.hypothesis:
        found = "Something differs" if contrast.p_study <= contrast.alpha else "Nothing was found"
        text = f"{found} by {contrast.hypothesis.term} as a whole ({p})."
    else:
        text = f"{'Yes' if contrast.p_study <= contrast.alpha else 'No evidence of that'} ({p})."
    return text + " What follows is exploratory." * (contrast.p_study > contrast.alpha)


def coverage(measures: Sequence[str], asked: Question) -> str:
    """What a verdict is over."""
    levels = listed([LEVEL_NAMES[level] for level in LEVEL_NAMES if level in (asked.levels or ())])
    among = f", among {listed(asked.test_regions)}" * bool(asked.test_regions)
    return f"{listed(measures).lower()}, for {levels or 'every level'}{among}"


def answer(contrast: Contrast, asked: Question) -> tuple[str, str]:
    """A verdict on the whole connectome; and then the networks, the regions and the edges."""
    counts, rest = contrast.summary(), []
    does, do = _VERBS.get(contrast.kind, ("shows this", "show this"))
    verdict = "The whole connectome was not tested."
    if contrast.nodes is not None:
        p = p_text(contrast.overall, asked.n_permutations)
        verdict = f"No evidence that the whole connectome {does} ({p})."
        if contrast.overall <= contrast.alpha:
            verdict = f"The whole connectome {does} ({p})."

    def sentence(count: int, one: str, many: str = "") -> str:
        return f"{counted(count, one, many).capitalize()} {do if count > 1 else does}"

    if contrast.networks is not None:
        found = contrast.networks[contrast.networks["significant"]].nlargest(2, "z")
        names = [_block(row, contrast) for _, row in found.iterrows()]
        lead = ", most clearly " if counts["n_networks"] > 2 else ": "
        rest.append(sentence(counts["n_networks"], "pair of networks", "pairs of networks"))
        rest[-1] += lead + listed(names) if names else ""
    if counts["n_nodes"]:
        rest.append(sentence(counts["n_nodes"], "region"))
    if counts["n_components"] and contrast.components is not None:
        rest.append(f"A connected set of {contrast.components['n_edges'].max():,} edges {does}")
    by_table, by_draws = counts["n_edges"], counts["n_edges_perm"]
    correction = "Holm" if asked.correction == "holm" else "FDR"
    rest.append(sentence(max(by_table, by_draws or 0), "single edge"))
    if by_draws not in (None, by_table):
        rest[-1] += (
            f" by resampling ({by_table:,} by {correction})"
            if (by_draws or 0) > by_table
            else f" by {correction} ({by_draws:,} by resampling)"
        )
    if not (by_table or by_draws):
        unit = (
            f" per unit of {contrast.hypothesis.term}"
            if contrast.kind == "slope" and contrast.hypothesis
            else ""
        )
        rest[-1] += (
            f"; on a typical one, the study had 80% power to detect {contrast.detectable:.2g}{unit}"
        )
    details = " ".join(f"{text}." for text in rest)
    if asked.test_regions:
        verdict = verdict.replace("whole connectome", "chosen part of the connectome")
    findings = [
        counts[f"n_{level}"] for level in ("edges", "edges_perm", "networks", "nodes", "components")
    ]
    if contrast.p_study > contrast.alpha and (any(findings) or contrast.overall <= contrast.alpha):
        verdict = f"Exploratory: {verdict[0].lower()}{verdict[1:]}"
    elif asked.levels and (
        others := [LEVEL_NAMES[k] for k in contrast.maxima if k not in asked.levels]
    ):
        details += f" Outside the verdict, and so exploratory: {listed(others)}."
    return verdict, details


def _block(row: pd.Series, contrast: Contrast) -> str:
    link = "→" if contrast.edges.attrs["directed"] else "–"
    name = (
        f"within {row['source']}"
        if row["source"] == row["target"]
        else f"{row['source']}{link}{row['target']}"
    )
    ways = contrast.hypothesis.directions if contrast.hypothesis else ()
    return f"{name} ({ways[int(row['effect'] < 0)]})" if ways and row["p_shift"] <= 0.01 else name


def variability_answer(found: Variability, alpha: float) -> str:
    if found.estimate is None or found.growth is None:
        return found.note
    edges, curve = found.edges(alpha), found.growth.table([found.growth.frames], [1])
    sd, reliability = np.sqrt(max(found.estimate.between, 0)), curve["reliability"].iloc[0]
    count, between = int(edges["stands_out"].sum()), found.estimate.kind
    between += " of a run" * (between == "parts")
    return (
        f"Measured between {between}, a typical edge has an SD of {sd:.2g} "
        f"between people, and a reliability of {reliability:.2f}; "
        f"{counted(count, 'edge')} {'vary' if count > 1 else 'varies'} more than the typical one."
    )


def variability_difference(contrast: Contrast) -> str:
    if contrast.variability is None:
        return ""
    whole, blocks = contrast.variability.iloc[0], contrast.variability[1:]
    text = f"No evidence that the groups differ in how much people vary ({p_text(whole['p'])})."
    if whole["significant"]:
        where = (
            f"more in {sides(contrast)[int(whole['effect'] < 0)]}"
            if "effect" in whole
            else "unequally in the groups"
        )
        text = f"People vary {where} ({p_text(whole['p'])}; a test outside the verdict)."
    if count := int(blocks["significant"].sum()):
        text += f" It differs in {counted(count, 'pair of networks', 'pairs of networks')}."
    return text


def quality_answers(result: ModelResult) -> list[str]:
    found, text = result.quality, []
    if found is None or found.motion is None:
        text.append("Head motion is not known, so its effect on the edges could not be checked.")
    if found is None:
        return text
    names = {"direct": MEASURE_NAMES[result.model].lower(), "correlation": "correlations"}
    for measure, r in found.with_motion.items():
        assert found.motion is not None
        df = max(
            found.motion.count() - 1 - (1 if found.sites is None else found.sites.nunique()), 1
        )
        share = np.mean(
            np.abs(r) * np.sqrt(df / np.maximum(1 - r**2, 1e-12)) > stats.t.isf(0.025, df)
        )
        text.append(
            f"{share:.0%} of {names[measure]} go with motion at p < 0.05, where chance gives 5%."
        )
        if (distances := result.distances(len(r))) is not None and np.ptp(distances) and np.ptp(r):
            rho = stats.spearmanr(r, distances).statistic
            text[-1] += f" That association correlates {rho:.2f} with distance."
    if found.sites is not None:
        shares = [f"{max(np.mean(own), 0):.1%} in {names[m]}" for m, own in found.by_site.items()]
        modelled = result.sample is not None and found.sites.name in result.sample
        text.append(
            f"Of a typical edge's variance, {found.sites.name} accounts for {listed(shares)}. "
            f"It is {'' if modelled else 'not '}in the model."
        )
    return text
