"""``group.html``: one page that needs no other file and no network."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._cautions import Caution, Rank
from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.io.write._atomic import write_bytes
from bids_dhlmm.report import _findings as findings
from bids_dhlmm.report import _sample as sample
from bids_dhlmm.report._methods import methods_paragraph, references_in
from bids_dhlmm.report._pages import render
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._pictures import DPI as DPI
from bids_dhlmm.report._pictures import FULL_WIDTH as FULL_WIDTH
from bids_dhlmm.report._pictures import PAGE_BYTES, Picture, for_page
from bids_dhlmm.report._studio import Order, Studio
from bids_dhlmm.report._tables import Output, prefixes
from bids_dhlmm.settings import Cleaning, Settings
from bids_dhlmm.steps._cache import Cache
from bids_dhlmm.steps._helpers import Helpers

TOP_EDGES, TOP_FINDINGS = 100, 25
PICTURE_BYTES = PAGE_BYTES
#: A subject with this many times an equal share of the variance is listed; and warned of.
OUTLYING, INFLUENTIAL = 2, 5
_TREATMENTS = {"prewhiten": "prewhitening", "downsample": "downsampling"}


class GroupReport:
    def __init__(
        self, settings: Settings, cleaning: Cleaning, helpers: Helpers | None = None
    ) -> None:
        self._studio = Studio(Cache(settings.work_dir), helpers or Helpers())
        self.settings, self.cleaning, self.question = settings, cleaning, settings.question
        self._folder = "/".join(filter(None, ("group", settings.execution.question)))
        self._sections: list[dict[str, Any]] = []
        self._pictures: dict[str, Picture] = {}
        #: The figures still to draw, by file name.
        self._wanted: dict[str, Order] = {}

    def add(self, result: ModelResult) -> list[Output]:
        """Add a section, and return its figures as files for the group folder."""
        return self._begin([result])()

    def _begin(self, results: Sequence[ModelResult]) -> Callable[[], list[Output]]:
        """Add sections, and have helpers start on their figures. Call the result for the files."""
        self._wanted = {}
        for result in results:
            self._add_section(result)
        finish = self._studio.begin(self._wanted)

        def files() -> list[Output]:
            self._pictures |= (pictures := finish())
            return [
                (f"{name}.{kind}", partial(write_bytes, content=getattr(picture, kind)))
                for name, picture in pictures.items()
                for kind in ("png", "pdf")
            ]

        return files

    def _add_section(self, result: ModelResult) -> None:
        from bids_dhlmm.report import _figures as figures

        ordering = figures.order_regions(result)
        fit_prefixes, contrast_prefixes = prefixes(result)
        by_prefix: dict[str, list[Contrast]] = {}
        for prefix, contrast in zip(contrast_prefixes, result.contrasts, strict=True):
            by_prefix.setdefault(prefix, []).append(contrast)
        contrasts = [self._contrast(result, *item, ordering) for item in by_prefix.items()]
        # Of three levels or more, the question is whether any differ; the pairs stand behind it.
        terms = list(dict.fromkeys(part["term"] for part in contrasts))
        contrasts.sort(key=lambda part: (terms.index(part["term"]), not part["joint"]))
        fits = zip(fit_prefixes, result.fits, strict=True)
        common = f"{result.stem}_desc-{result.model}"
        short_name = "VAR" if result.directed else "GGM"
        self._sections.append(
            {
                "title": f"{findings.MEASURE_NAMES[result.model]} ({short_name})",
                "stem": result.stem,
                "directed": result.directed,
                "who": sample.who(result),
                "visits": sample.visits(result),
                "attendance": self._figure(common, "visits", "visits", result),
                "occasions": self._figure(common, "occasions", "occasions", result, ordering),
                "sample": sample.sample_table(result),
                "understood": result.understood,
                "left_out": sample.left_out(result),
                "excluded": result.inclusion.query("not included and level != 'run'").to_dict(
                    "records"
                ),
                "ordering": ordering.description,
                "has_networks": result.networks is not None,
                "covariates": result.covariates,
                "contrasts": contrasts,
                "variability": self._variability(result),
                "fits": [self._fit(result, prefix, fit, ordering) for prefix, fit in fits],
                "quality": self._quality(result),
                "max_drawn": figures.MAX_DRAWN_EDGES,
                "methods": methods_paragraph(result, self.settings, self.cleaning),
            }
        )

    def about(self) -> dict[str, Any]:
        """The first question, and of whom and what it is asked."""
        first = self._sections[0] if self._sections else {}
        usual = "Which regions are connected, and which connections vary between people?"
        return {
            "Question": first["contrasts"][0]["question"] if first.get("contrasts") else usual,
            "Who": first.get("who", ""),
            "Model": list(first.get("covariates", ())),
        }

    def methods(self) -> str:
        """The methods paragraphs and their references, as Markdown."""
        text = "".join(
            f"## {s['title']}: {s['stem']}\n\n{s['methods']}\n\n" for s in self._sections
        )
        return f"# Methods\n\n{text}## References\n\n" + "".join(
            f"- {r}\n" for r in references_in(text)
        )

    def html(self, cautions: Sequence[str]) -> str:
        ranked = [each if isinstance(each, Caution) else Caution(each) for each in cautions]
        ranked = [each for each in ranked if not _said_of_everyone(each, cautions)]
        pictures, behind = for_page(self._pictures)
        return render(
            "group.html",
            sections=self._sections,
            folder=self._folder,
            lead=self.about()["Question"],
            pictures=pictures,
            inches={name: picture.inches for name, picture in self._pictures.items()},
            behind=behind,
            cautions={rank.name: [c for c in ranked if c.rank == rank] for rank in Rank},
            question=self.question,
            references=references_in(self.methods()),
        )

    def _figure(self, stem: str, kind: str, draw: str, *arguments: Any) -> str:
        self._wanted[name := f"figures/{stem}_{kind}"] = Order.of(draw, *arguments)
        return name

    def _contrast(
        self, result: ModelResult, prefix: str, measures: list[Contrast], ordering: Any
    ) -> dict[str, Any]:
        first, parts = measures[0], []
        for each in measures:
            stem, (shown, meaning) = (
                f"{prefix}_desc-{result.desc(each)}",
                findings.shown_edges(each),
            )
            verdict, details = findings.answer(each, self.question)
            edges = each.edges.assign(significant=shown)
            parts.append(
                {
                    "name": findings.MEASURE_NAMES[result.desc(each)],
                    "verdict": verdict,
                    "details": details,
                    "counts": each.summary(),
                    "stem": f"{self._folder}/{stem}",
                    "brain": self._figure(stem, "brain", "glass_brain", result, edges, ordering),
                    "drawn": (int(shown.sum()), meaning),
                    "top": self._top(each.edges, TOP_FINDINGS),
                    "networks": _significant(each.networks),
                    "nodes": _significant(each.nodes),
                    "levels": [
                        k
                        for k in ("networks", "nodes", "components")
                        if getattr(each, k) is not None
                    ],
                }
            )
        stem, term = (
            f"{prefix}_desc-{result.desc(first)}",
            first.hypothesis and first.hypothesis.term,
        )
        joint = [
            c.hypothesis.term for c in result.contrasts if c.hypothesis and c.kind == "omnibus"
        ]
        behind = first.kind != "omnibus" and term in joint
        return {
            "name": first.name,
            "term": term,
            "joint": first.kind == "omnibus",
            "within": first.hypothesis and first.hypothesis.within,
            "question": findings.question(first),
            "tested": first.hypothesis.describe("connectivity")
            if first.hypothesis
            else first.description,
            "positive": first.direction,
            "people": first.n_subjects,
            "behind": behind,
            "verdict": findings.study_verdict(first, self.question, behind),
            "exploratory": first.p_study > first.alpha,
            "covers": findings.coverage([str(part["name"]) for part in parts], self.question)
            * bool(first.maxima),
            "measures": parts,
            "variability": findings.variability_difference(first),
            "maps": self._figure(stem, "matrices", "contrast", result, measures, ordering),
            "subjects": self._figure(stem, "subjects", "subjects", result, measures),
        }

    def _fit(
        self, result: ModelResult, prefix: str, fit: CohortFit, ordering: Any
    ) -> dict[str, Any]:
        stem = f"{prefix}_desc-{result.model}"
        term = self.question.group_by or self.question.paired or ""
        return {
            "name": fit.name and findings.group_name(fit.name, term),
            "subjects": len(set(fit.participants)),
            "stem": f"{self._folder}/{stem}",
            "matrices": self._figure(stem, "matrices", "matrices", result, fit, ordering),
            "brain": self._figure(stem, "brain", "glass_brain", result, fit.edges, ordering),
            "significant": int(fit.edges["significant"].sum()),
            "tested": int(fit.edges["p_holm"].count()),
            "top": self._top(fit.edges, TOP_EDGES),
        }

    def _variability(self, result: ModelResult) -> dict[str, Any] | None:
        fit, stem = result.common or result.fits[0], f"{result.stem}_desc-{result.model}"
        if (found := fit.variability) is None:
            return None
        edges = found.edges(self.question.alpha).query("stands_out")
        return {
            "answer": findings.variability_answer(found, self.question.alpha),
            "note": found.note * bool(found.kind),
            "stem": f"{self._folder}/{stem}",
            "figure": self._figure(stem, "variability", "variability", result, fit),
            "top": edges.nlargest(TOP_FINDINGS, "variance").to_dict("records"),
        }

    def _quality(self, result: ModelResult) -> dict[str, Any]:
        from bids_dhlmm.report import _figures as figures

        fit, stem, found = (
            result.common or result.fits[0],
            f"{result.stem}_desc-{result.model}",
            result.quality,
        )
        influence = (
            figures.influence(fit) if found is None or found.influence is None else found.influence
        )
        shares = pd.Series(influence, list(dict.fromkeys(fit.participants))).nlargest(10)
        if shares.iloc[0] > INFLUENTIAL:
            warnings.warn(
                f"{shares.index[0]} has {shares.iloc[0]:.1f} times an equal share of the variance "
                f"in {result.stem}. Look at that participant's page.",
                stacklevel=2,
            )
        treatment = None if result.directed else _TREATMENTS.get(self.settings.serial.serial)
        listed = shares[(shares > OUTLYING) | (np.arange(len(shares)) < 3)]
        return {
            "answers": findings.quality_answers(result),
            "figure": found and self._figure(stem, "quality", "quality", result, found),
            "diagnostics": self._figure(
                stem, "diagnostics", "diagnostics", result, fit, influence, treatment
            ),
            "outlying": [(name, page_of(name), share) for name, share in listed.items()],
        }

    def _top(self, edges: pd.DataFrame, count: int) -> list[dict[Any, Any]]:
        top = edges[edges["p_holm"].notna()].nsmallest(count, "p")
        return top.assign(adjusted=top[f"p_{self.question.correction}"]).to_dict("records")


def _said_of_everyone(caution: str, cautions: Sequence[str]) -> bool:
    """Whether one group's fit only repeats a warning about its whole analysis."""
    where, _, text = caution.partition(": ")
    return f"{where.rpartition(', ')[0]}: {text}" in cautions


def _significant(table: pd.DataFrame | None) -> list[dict[Any, Any]]:
    rows = (
        []
        if table is None
        else table[table["significant"]].nlargest(TOP_FINDINGS, "z").to_dict("records")
    )
    return rows
