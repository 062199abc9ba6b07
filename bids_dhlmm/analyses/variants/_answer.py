"""Word what is said of the variants, on their page and among each one's own checks."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses.variants._joined import Joined, Variant
from bids_dhlmm.report._answer import FAILED, NOT_TRIED, PASSED, Remark
from bids_dhlmm.report._listing import linked
from bids_dhlmm.report._words import a_few, p_text

MOST_NAMED = 4


def verdict(result: Joined) -> str:
    """Return the one answer over all variants: whether some variant shows the effect."""
    if all(entry["is_hopeless"] for entry in result.entries.values()):
        return "There can be no verdict, as each variant's own report explains."
    p, among = _p(result, result.p_some), f"of the {counted(len(result.rows), 'variant')}"
    if result.p_some > result.alpha:
        return f"No evidence of that in any {among}, once all are allowed for ({p})."
    showing = result.rows.index[result.rows["p_joint"] <= result.alpha]
    rivals = [result.entries[name]["rivals"] for name in showing]
    if all(rivals):
        return f"Unclear: some {among} found something ({p}), but it may be due to {rivals[0]}."
    return f"Yes, in at least one {among} ({p})."


def remarks(result: Joined, variants: Sequence[Variant], anchor: str) -> list[Remark]:
    """Return the lines under the figure. ``anchor`` is that of the table of variants."""
    lines = {
        "Which": _which(result, anchor),
        "All of them": _all(result, variants),
        "Their sizes": _how_large(result),
        "What matters": _what_matters(result),
        "Networks": _where(result),
    }
    said = [Remark("", label, text) for label, text in lines.items() if text]
    return [*said, *_checks(result, variants)]


def checks_of(result: Joined, name: str, n_variants: int, page: str) -> dict[str, Markup]:
    """Return what passed and what failed, for the first screen of one variant's own report."""
    rows, alpha = result.rows, result.alpha
    variants = linked(counted(len(rows), "variant"), page)
    n_without = int((rows["p"] > alpha).sum())
    if rows["p"][name] > alpha:
        if result.p_some > alpha:
            return {PASSED: Markup("the same answer over all {}").format(variants)}
        n_showing = int((rows["p_joint"] <= alpha).sum())
        return {FAILED: Markup("the effect shows in {} of the {}").format(n_showing, variants)}
    corrected = Markup("correction for {} ({})").format(variants, _p(result, rows["p_joint"][name]))
    checks: dict[str, list[Markup]] = {PASSED: [], FAILED: []}
    checks[PASSED if rows["p_joint"][name] <= alpha else FAILED].append(corrected)
    if n_without:
        checks[FAILED].append(Markup("no effect shows in {} of the variants").format(n_without))
    elif len(rows) >= n_variants:
        checks[PASSED].append(Markup("every variant shows it"))
    return {outcome: Markup("; ").join(texts) for outcome, texts in checks.items() if texts}


def _p(result: Joined, p: float) -> str:
    return p_text(p, len(result.first["draws"]) - 1, result.first["side"])


def _which(result: Joined, anchor: str) -> Markup:
    rows = result.rows.sort_values("p_joint", kind="stable")
    showing = list(rows.index[rows["p_joint"] <= result.alpha])
    n_alone = int((rows["p"] <= result.alpha).sum())
    count = linked(f"{len(showing)} of {len(rows)}", f"#{anchor}")
    names = f": {a_few(showing, MOST_NAMED)}" if 0 < len(showing) < len(rows) else ""
    text = Markup("{} show it, after correction for all{}.").format(count, names)
    if n_alone > len(showing):
        text += f" Taken alone, {n_alone} would."
    return text


def _all(result: Joined, variants: Sequence[Variant]) -> str:
    p = _p(result, result.p_all)
    if result.p_all > result.alpha:
        return f"It is not shown that all have the effect: the weakest has {p}."
    if _absent(result, variants):
        return (
            f"All that were tested show it by themselves (the weakest has {p}), but not all were."
        )
    return f"Yes: each shows it by itself, and the weakest has {p}."


def _how_large(result: Joined) -> str:
    if not result.has_sizes:
        return "Some variant has too few people to hold any out, so no sizes are compared."
    ranges = [
        f"{rows['r'].min():.2f} to {rows['r'].max():.2f} for {str(title).lower()}"
        for title, rows in result.sizes.groupby("title", sort=False)
    ]
    return f"In people held out, r runs from {listed(ranges)}."


def _what_matters(result: Joined) -> str:
    if not (by_choice := result.means_by_choice()):
        return ""
    choice, means = next(iter(by_choice.items()))
    best, worst = means.idxmax(), means.idxmin()
    if np.isclose(means.max(), means.min()):
        return "No choice changes the result."
    if not result.has_sizes:
        return (
            f"The choice of {choice} matters most: a typical p is {10 ** -means[best]:.2g} with "
            f"{best}, and {10 ** -means[worst]:.2g} with {worst}."
        )
    text = (
        f"The choice of {choice} matters most: r averages {means[best]:.2f} with {best}, and "
        f"{means[worst]:.2f} with {worst}."
    )
    if means[best] - means[worst] < (result.sizes["r_high"] - result.sizes["r"]).median():
        text += " That gap is within one variant's margin of error."
    return text


def _where(result: Joined) -> str:
    if result.p_some > result.alpha:
        return ""
    if result.n_atlases < 2:
        return "Pairs of networks are compared only if two atlases have networks."
    agreeing = result.networks[result.networks["agrees"]]
    atlases = "both atlases" if result.n_atlases == 2 else f"all {result.n_atlases} atlases"
    if agreeing.empty:
        return f"No pair of networks is significant, and in the same way, under {atlases}."
    names = [f"{row.networks} ({row.measure.lower()}, {row.way})" for row in agreeing.itertuples()]
    pairs = counted(len(names), "pair of networks agrees", "pairs of networks agree")
    return f"{pairs} under {atlases}: {a_few(names, 2)}."


def _absent(result: Joined, variants: Sequence[Variant]) -> list[Variant]:
    tested = {entry["source"].name for entry in result.entries.values()}
    return [variant for variant in variants if variant.name not in tested]


def _checks(result: Joined, variants: Sequence[Variant]) -> Iterator[Remark]:
    def some(names: list[str]) -> str:
        return f"{counted(len(names), 'variant')} ({a_few(names, 2)})"

    entries, absent = result.entries, _absent(result, variants)
    if failed := [variant.name for variant in absent if variant.files is None]:
        yield Remark("", FAILED, f"{some(failed)} could not be run")
    if others := [variant.name for variant in absent if variant.files is not None]:
        yield Remark("", NOT_TRIED, f"{some(others)} without this contrast")
    if doubted := [name for name, entry in entries.items() if entry["rivals"]]:
        rivals = entries[doubted[0]]["rivals"]
        yield Remark("", FAILED, f"in {some(doubted)}, the effect may be due to {rivals}")
    if failing := [name for name, entry in entries.items() if entry["has_failed"]]:
        yield Remark("", FAILED, f"some of their own checks, in {some(failing)}")
    if warned := [name for name, entry in entries.items() if entry["source"].misleading]:
        yield Remark("", FAILED, f"warnings that results may mislead, in {some(warned)}")
    replicated = [e["replicated"] for e in entries.values() if e["replicated"] is not None]
    if replicated:
        count = f"{sum(replicated)} of {counted(len(replicated), 'variant')}"
        text = f"an earlier study's pattern replicates in {count}, each taken alone"
        yield Remark("", PASSED if all(replicated) else FAILED, text)
    elif result.p_some <= result.alpha:
        yield Remark("", NOT_TRIED, "a new sample")
