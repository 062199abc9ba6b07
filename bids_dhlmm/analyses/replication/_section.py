"""Write the replication's part of the report: an answer for each finding, and a row for each
claim.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from markupsafe import Markup

from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses.confounds._analysis import Confounds
from bids_dhlmm.analyses.replication import _figures
from bids_dhlmm.compare._sizes import symbol
from bids_dhlmm.compare.replication._replicate import NOT_TESTED, REPLICATED
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.report._answer import (
    FAILED,
    HOW_LARGE,
    NOT_TRIED,
    PASSED,
    WHERE,
    Answer,
    Panel,
    Remark,
)
from bids_dhlmm.report._listing import MOST_LISTED, Listing, intervals, linked, texts
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._words import a_few, capitalised, p_text

if TYPE_CHECKING:
    from bids_dhlmm.analyses.replication._analysis import Attempt, Replication

TEMPLATE = Path(__file__).with_name("section.html")
#: The figure has the patterns, and the discovery's clearest of each other kind, up to this many.
MOST_DRAWN = 14
_NOUNS = {
    "networks": ("pair of networks", "pairs of networks"),
    "component": ("connected set", "connected sets"),
    "edges": ("edge", "edges"),
}
_HERE = ["effect_size", "effect_size_low", "effect_size_high"]
_EXPECTED = ["expected", "expected_low", "expected_high"]


def section_of(replication: "Replication", page: Page, findings: Findings) -> Section:
    """Return the section. It leads the report, unless that is one variant's among several."""
    answers, listings = [], []
    for attempt in replication.attempts:
        name = replication.name(attempt)
        titles = {claims.measure: KINDS[claims.desc].title for claims in attempt.finding.measures}
        rows = attempt.rows.assign(title=attempt.rows["measure"].map(titles))
        drawn = _drawn(rows)
        figure = page.figure(name, _figures.sizes, drawn, symbol(attempt.hypothesis))
        caption = "Each claim's size in the finding's direction, with its interval."
        if len(drawn) < len(rows):
            caption += f" These are {len(drawn)} of the {len(rows):,} claims."
        verdict, stop, detail = replication.verdict(attempt, findings).partition(". ")
        anchor = page.anchor(name)
        answer = Answer(
            attempt.question,
            verdict + stop.strip(),
            detail or _detail(attempt),
            [Panel(figure, caption)],
            [*_lines(attempt, rows, anchor), *_checks(replication, attempt, findings)],
            f"replication-{name.of}",
        )
        answers.append(answer)
        listings.append(_listing(rows, anchor, page.link(name)))
    leads = not replication.study.question.draws_by_id
    return Section(
        TEMPLATE, {"attempts": list(zip(answers, listings, strict=True))}, answers, leads
    )


def _drawn(rows: pd.DataFrame) -> pd.DataFrame:
    """Choose by the discovery's order, since choosing by the outcome would flatter it."""
    tested = rows[rows["outcome"] != NOT_TESTED]
    ranks = tested.groupby(["measure", "claim"]).cumcount().where(tested["claim"] != "pattern", -1)
    chosen = tested.loc[ranks.sort_values(kind="stable").index[:MOST_DRAWN]].sort_index()
    return chosen.sort_values("claim", key=lambda claims: claims != "pattern", kind="stable")


def _detail(attempt: "Attempt") -> str:
    text = f"The finding comes from a study of {attempt.finding.n_people:,} people."
    if not attempt.is_replicated and not attempt.is_smaller:
        text += " This study neither confirms it nor rules it out."
    return text


def _lines(attempt: "Attempt", rows: pd.DataFrame, anchor: str) -> list[Remark]:
    tested = rows[rows["outcome"] != NOT_TESTED]
    patterns = tested[tested["claim"] == "pattern"]
    outcomes = [
        f"{outcome} in {listed(list(titles.str.lower()))}"
        for outcome, titles in patterns.groupby("outcome", sort=False)["title"]
    ]
    where = Markup("The pattern is {}.").format(", and ".join(outcomes))
    counts = []
    for claim, nouns in _NOUNS.items():
        if len(claims := tested[tested["claim"] == claim]):
            names = list(claims["name"][claims["outcome"] == REPLICATED])
            count = f"{len(names):,} of {counted(len(claims), *nouns)}"
            counts.append(
                count + (f" ({a_few(names, 2)})" if names and claim != "component" else "")
            )
    if counts:
        link = linked("other claims", f"#{anchor}")
        where += Markup(" Of the {}, {} replicated.").format(link, listed(counts))
    sizes = []
    for row in patterns.itertuples():
        size = f"{row.effect_size:.2f} ({row.effect_size_low:.2f} to {row.effect_size_high:.2f})"
        expected = "" if pd.isna(row.expected) else f", where {row.expected:.2f} was expected"
        sizes.append(f"{row.title.lower()}, {symbol(attempt.hypothesis)} = {size}{expected}")
    name = attempt.hypothesis.name
    return [
        Remark(name, WHERE, where),
        Remark(name, HOW_LARGE, f"{capitalised('; '.join(sizes))}."),
    ]


def _checks(replication: "Replication", attempt: "Attempt", findings: Findings) -> list[Remark]:
    name, finding, discovery = attempt.hypothesis.name, attempt.finding, replication.study.discovery
    if discovery is not None and discovery.is_folder:
        checks = [Remark(name, PASSED, "no ID and no series is in both studies")]
    else:
        checks = [Remark(name, NOT_TRIED, "whether anyone was in both studies")]
    if finding.p_study > finding.alpha:
        text = f"the discovery's own verdict was not yes ({p_text(finding.p_study)})"
        checks.append(Remark(name, FAILED, text))
    if n_untested := int((attempt.rows["outcome"] == NOT_TESTED).sum()):
        text = f"{counted(n_untested, 'claim')} whose measure or regions this study lacks"
        checks.append(Remark(name, NOT_TRIED, text))
    if (confounds := findings.get(Confounds)) is not None:
        checks += confounds.remarks_on_replication(name)
    return checks


def _listing(rows: pd.DataFrame, anchor: str, link: str) -> Listing:
    shown = rows.sort_values("p_corrected", kind="stable")[:MOST_LISTED].sort_index()
    words = {"Claim": shown["name"].mask(shown["claim"] == "pattern", "the pattern")}
    words |= {"Measure": shown["title"], "Outcome": shown["outcome"]}
    return Listing(
        anchor,
        "The finding's claims",
        {heading: list(column) for heading, column in words.items()},
        {
            "Expected": intervals(shown, _EXPECTED, ".2f"),
            "Here": intervals(shown, _HERE, ".2f"),
            "p, corrected, one-sided": texts(shown["p_corrected"], ".2g"),
        },
        len(rows),
        link,
    )
