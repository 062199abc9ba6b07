"""``group.html``: one page that needs no other file and no network."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from PIL import Image

from bids_dhlmm.io.write.atomic import write_bytes
from bids_dhlmm.io.write.connectomes import Output, prefixes
from bids_dhlmm.report.methods import methods_paragraph, references_in
from bids_dhlmm.report.pages import inline_png, render
from bids_dhlmm.results import ModelResult
from bids_dhlmm.settings import Cleaning, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOP_EDGES = 100
DPI = 200
FULL_WIDTH = 1600
#: Pictures in the page are shrunk until together they take less; their files keep every pixel.
PICTURE_BYTES = 7_000_000
#: Warn when one subject has this many times an equal share of the variance.
INFLUENTIAL = 5
_MODELS = {"ggm": "Direct connections (GGM)", "mevar": "Lagged connections (VAR)"}
_TREATMENTS = {"prewhiten": "prewhitening", "downsample": "downsampling"}


class GroupReport:
    def __init__(self, settings: Settings, cleaning: Cleaning) -> None:
        self.settings, self.cleaning = settings, cleaning
        self._sections: list[dict[str, Any]] = []
        self._pictures: dict[str, bytes] = {}
        self._files: list[Output] = []

    def add(self, result: ModelResult) -> list[Output]:
        """Add a section, and return its figures as files for the group folder."""
        import matplotlib

        from bids_dhlmm.report import figures

        self._files = []
        ordering = figures.order_regions(result)
        treatment = None if result.directed else _TREATMENTS.get(self.settings.serial.serial)
        fit_prefixes, contrast_prefixes = prefixes(result)
        fits, contrasts = [], []
        with matplotlib.rc_context(figures.STYLE):
            for prefix, fit in zip(fit_prefixes, result.fits, strict=True):
                shares = figures.influence(fit)
                drawn = {
                    "matrices": figures.matrices(result, fit, ordering),
                    "brain": figures.glass_brain(result, fit.edges, ordering),
                    "diagnostics": figures.diagnostics(result, fit, shares, treatment),
                }
                if shares.max() > INFLUENTIAL:
                    warnings.warn(
                        f"{fit.participants[shares.argmax()]} has {shares.max():.1f} times an "
                        f"equal share of the variance in {prefix}. Look at that participant's "
                        "page.",
                        stacklevel=2,
                    )
                part = self._part(f"{prefix}_desc-{result.model}", fit.name, fit.edges, drawn)
                fits.append(part | {"subjects": len(fit.participants)})
            for prefix, contrast in zip(contrast_prefixes, result.contrasts, strict=True):
                drawn = {
                    "matrices": figures.contrast(result, contrast, ordering),
                    "brain": figures.glass_brain(result, contrast.edges, ordering),
                }
                part = self._part(
                    f"{prefix}_desc-{result.desc(contrast)}", contrast.name, contrast.edges, drawn
                )
                contrasts.append(part | {"description": contrast.description})
        levels = {level: rows for level, rows in result.inclusion.groupby("level")}  # noqa: C416
        self._sections.append(
            {
                "title": _MODELS[result.model],
                "stem": result.stem,
                "directed": result.directed,
                "used": {level: int(rows["included"].sum()) for level, rows in levels.items()},
                "total": {level: len(rows) for level, rows in levels.items()},
                "left_out": result.inclusion.query("not included and level != 'run'").to_dict(
                    "records"
                ),
                "ordering": ordering.description,
                "covariates": result.covariates,
                "fits": fits,
                "contrasts": contrasts,
                "max_drawn": figures.MAX_DRAWN_EDGES,
                "methods": methods_paragraph(result, self.settings, self.cleaning),
            }
        )
        return self._files

    def methods(self) -> str:
        """The methods paragraphs and their references, as Markdown."""
        text = "".join(
            f"## {s['title']}: {s['stem']}\n\n{s['methods']}\n\n" for s in self._sections
        )
        return f"# Methods\n\n{text}## References\n\n" + "".join(
            f"- {r}\n" for r in references_in(text)
        )

    def html(self, cautions: Sequence[str]) -> str:
        for width in (FULL_WIDTH, 1100, 800, 560, 400):
            pictures = {name: _inline(png, width) for name, png in self._pictures.items()}
            if sum(map(len, pictures.values())) < PICTURE_BYTES:
                break
        return render(
            "group.html",
            sections=self._sections,
            pictures=pictures,
            cautions=cautions,
            question=self.settings.question,
            references=references_in(self.methods()),
        )

    def _part(
        self, stem: str, name: str, edges: pd.DataFrame, drawn: dict[str, "Figure | None"]
    ) -> dict[str, Any]:
        names = {kind: f"figures/{stem}_{kind}" for kind, figure in drawn.items() if figure}
        for kind, file in names.items():
            for extension in ("png", "pdf"):
                content = _saved(drawn[kind], extension)
                self._files.append((f"{file}.{extension}", partial(write_bytes, content=content)))
                self._pictures.setdefault(file, content)
        tested = edges[edges["p_holm"].notna()]
        top = tested.nsmallest(TOP_EDGES, "p").assign(
            adjusted=tested[f"p_{self.settings.question.correction}"]
        )
        if "heterogeneity" in top and top["heterogeneity"].notna().any():
            top["spread"] = np.sqrt(top["heterogeneity"])
        return {
            "name": name,
            "file": f"group/{stem}_edges.tsv",
            "figures": names,
            "significant": int(tested["significant"].sum()),
            "tested": len(tested),
            "varying": int((tested["heterogeneity"] > 0).sum()) if "spread" in top else None,
            "top": top.to_dict("records"),
        }


def _saved(figure: Any, extension: str) -> bytes:
    stream = io.BytesIO()
    # Without a date, the same results give the same bytes. A missing glyph is no caution.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(
            stream,
            format=extension,
            dpi=DPI,
            metadata={"CreationDate": None} if extension == "pdf" else None,
        )
    figure.set_layout_engine("none")  # Laid out once is enough.
    return stream.getvalue()


def _inline(png: bytes, width: int) -> str:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((width, width))
    # Fewer colours would band the colour scales, so that too waits until room is short.
    return inline_png(
        image if width >= FULL_WIDTH else image.quantize(256, Image.Quantize.MAXCOVERAGE)
    )
