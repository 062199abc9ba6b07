"""Write the variants' tables, and their page."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm import __version__
from bids_dhlmm._words import counted, listed
from bids_dhlmm.analyses.variants import _answer
from bids_dhlmm.analyses.variants._joined import NETWORK_COLUMNS, Joined, Variant
from bids_dhlmm.compare.variants._joint import MEANINGS
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.report._answer import Answer, Panel
from bids_dhlmm.report._drawing import draw
from bids_dhlmm.report._listing import Listing, intervals, linked, texts
from bids_dhlmm.report._pages import template_in
from bids_dhlmm.report._pictures import Picture, for_page, picture_files
from bids_dhlmm.report._references import references_in
from bids_dhlmm.report._section import Drawing
from bids_dhlmm.report._tables import File, Name, Output, files_of, table
from bids_dhlmm.report._words import sided

TEMPLATE = Path(__file__).with_name("page.html")
_OF = {"of": "The task and the model, where there are several."}
_NETWORKS = {
    "measure": "What was compared.",
    "networks": "The pair of networks.",
    "way": "Which way it went.",
    "n_variants": "In how many variants it was significant that way, each taken alone.",
    "n_atlases": "Under how many atlases it was.",
    "n_reversed": "In how many variants it was significant the other way.",
    "agrees": "Whether it was under every atlas, of at least two, and never the other way.",
}


def table_files(question: str, results: Sequence[Joined]) -> Iterator[File]:
    """Yield the table of variants and that of their pairs of networks, with their sidecars."""
    yield from files_of([_variants_table(results), _networks_table(results)], question)


def _variants_table(results: Sequence[Joined]) -> Output:
    parts, meanings = [], MEANINGS | _OF
    for result in results:
        rows = result.rows.assign(of=result.title or None)
        rows.insert(0, "contrast", result.first["contrast"])
        for choice, options in result.options.items():
            rows[f"choice_{choice}"] = options
            meanings[f"choice_{choice}"] = f"Its option in [vary.{choice}]."
        for measure, sizes in result.sizes.set_index("variant").groupby("measure", sort=False):
            for column, what in (
                ("r", ""),
                ("r_low", "lower end of "),
                ("r_high", "upper end of "),
            ):
                rows[f"{column}_{measure}"] = sizes[column]
                meanings[f"{column}_{measure}"] = f"The {what}r in people held out, for {measure}."
        parts.append(rows)
    about = "Each contrast in each variant. A factor's pairs are not corrected for one another."
    return table(Name("variants"), pd.concat(parts), {"Description": about}, meanings)


def _networks_table(results: Sequence[Joined]) -> Output:
    parts = [r.networks.assign(contrast=r.first["contrast"], of=r.title or None) for r in results]
    rows = pd.concat(parts)[["contrast", *NETWORK_COLUMNS, "of"]]
    about = "The pairs of networks that any variant found. Nothing here is corrected over variants."
    return table(Name("agreement"), rows, {"Description": about}, _NETWORKS | _OF)


def page_files(question: str, results: Sequence[Joined], variants: Sequence[Variant]) -> list[File]:
    """Return the page and its figures. A factor's pairs of levels are only in the table."""
    parts, pictures = [], {}
    for number, result in enumerate((r for r in results if not r.first["is_pair"]), 1):
        name = f"figures/{question}_{number}_variants"
        if picture := _picture(result):
            pictures[name] = picture
        parts.append(_part(question, result, variants, name, f"variants-{number}"))
    inlined, behind = for_page(pictures)
    methods = _methods(results[0])
    text = template_in(TEMPLATE).render(
        questions=parts,
        name=question,
        folder=".",
        shown=set(),
        pictures=inlined,
        inches={name: picture.inches for name, picture in pictures.items()},
        behind=behind,
        methods=methods,
        references=references_in(methods),
        version=__version__,
    )
    figures = picture_files(pictures)
    return [*figures, (f"{question}.html", partial(write_text, text=text))]


def _picture(result: Joined) -> Picture | None:
    from bids_dhlmm.analyses.variants._figures import curve

    verdicts = {"p_joint": "shows it, corrected", "p": "shows it, taken alone"}
    shows = result.rows[list(verdicts)].rename(columns=verdicts) <= result.alpha
    sizes = result.sizes if result.has_sizes else None
    return draw(Drawing(curve, (result.strength, sizes, result.options, shows)))


def _part(
    question: str, result: Joined, variants: Sequence[Variant], figure: str, anchor: str
) -> dict[str, Any]:
    """Return what the page shows of one contrast."""
    caption = "how well each variant predicts the term in people held out, with its interval"
    caption = caption if result.has_sizes else "each variant's own evidence"
    answer = Answer(
        result.first["question"] + (f" ({result.title})" if result.title else ""),
        _answer.verdict(result),
        panels=[Panel(figure, f"Above: {caption}. Below: its verdict and its choices.")],
        remarks=_answer.remarks(result, variants, anchor),
    )
    listings = [_variants_listing(question, result, anchor)]
    if len(result.networks):
        listings.append(_networks_listing(question, result, f"{anchor}-networks"))
    fewest, most = result.rows["n"].min(), result.rows["n"].max()
    people = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    who = f"{people} people, under each choice of {listed(list(map(str, result.options)))}."
    return {"answer": answer, "who": who, "listings": listings}


def _variants_listing(question: str, result: Joined, anchor: str) -> Listing:
    rows, side = result.rows, sided(result.first["side"])
    links = [
        linked(name, f"{entry['source'].name}/{question}.html")
        for name, entry in result.entries.items()
    ]
    numbers = {"People": texts(rows["n"])}
    for title, sizes in result.sizes.set_index("variant").groupby("title", sort=False):
        numbers[f"r, {str(title).lower()}"] = intervals(
            sizes.reindex(rows.index), ["r", "r_low", "r_high"], ".2f"
        )
    numbers[f"p, alone{side}"] = texts(rows["p"], ".2g")
    numbers[f"p, corrected{side}"] = texts(rows["p_joint"], ".2g")
    shows = ["yes" if p <= result.alpha else "no" for p in rows["p_joint"]]
    words: dict[str, Sequence[str]] = {"Variant": links, "Shows it": shows}
    return Listing(anchor, "The variants", words, numbers, len(rows), f"{question}_variants.tsv")


def _networks_listing(question: str, result: Joined, anchor: str) -> Listing:
    rows = result.networks
    words = {"Networks": rows["networks"], "Measure": rows["measure"], "Which way": rows["way"]}
    words["Atlases agree"] = rows["agrees"].map({True: "yes", False: "no"})
    numbers = {"Variants": "n_variants", "Atlases": "n_atlases", "The other way": "n_reversed"}
    return Listing(
        anchor,
        "Pairs of networks that any variant found",
        {heading: list(column) for heading, column in words.items()},
        {heading: texts(rows[column]) for heading, column in numbers.items()},
        len(rows),
        f"{question}_agreement.tsv",
        note="These counts are not corrected over the variants.",
    )


def _methods(result: Joined) -> str:
    choices = [
        f"{name} ({listed(list(options.unique()))})" for name, options in result.options.items()
    ]
    return (
        f"The analysis was run in {counted(len(result.rows), 'variant')}, under the choices of "
        f"{listed(choices)}. All used the same {len(result.first['draws']) - 1:,} random signs "
        "for each person or family. Each variant's verdict was ranked among its own draws, and the "
        "ranks were corrected together by a step-down procedure (Westfall and Young, 1993; Girardi "
        "et al., 2024). The test that all variants show the effect was the largest of their own "
        "p-values. Each variant's report has its own methods."
    )
