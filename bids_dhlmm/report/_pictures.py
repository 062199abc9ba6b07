"""Save figures as files, and put them in a page with the values behind their matrices."""

import base64
import io
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from bids_dhlmm.io.write._atomic import write_bytes
from bids_dhlmm.report._pages import inline_png, png_address
from bids_dhlmm.report._tables import File

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
#: The page is so many inches of a figure wide, and at best has so many pixels across them.
PAGE_INCHES, FULL_WIDTH = 10.4, 1600
#: What a page's pictures and the values behind them may take together. Pictures are shrunk to
#: fit, while their files keep every pixel.
PAGE_BYTES, VALUES_BYTES = 7_000_000, 3_500_000


@dataclass(frozen=True)
class Picture:
    png: bytes
    pdf: bytes
    inches: float
    #: For each matrix in it: where it lies, its names, and its values.
    matrices: list[dict[str, Any]]
    #: For each named thing in it, such as a region: where it lies, its name, and if it is marked.
    spots: Sequence[Sequence[Any]] = ()

    @classmethod
    def of(cls, figure: "Figure", with_pdf: bool = True) -> "Picture":
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        png, pdf, canvas = io.BytesIO(), io.BytesIO(), FigureCanvasAgg(figure)
        figure.set_dpi(DPI)
        with warnings.catch_warnings(action="ignore"):  # A missing glyph is no caution.
            canvas.draw()
            image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            image.save(png, "png", dpi=(DPI, DPI), compress_level=3)
            matrices = [_behind(ax) for ax in figure.axes if hasattr(ax, "cells")]
            spots = [spot for ax in figure.axes if hasattr(ax, "spots") for spot in _spots(ax)]
            figure.set_layout_engine(None)  # Laid out once is enough.
            if with_pdf:  # Without a date, the same results give the same bytes.
                figure.savefig(pdf, format="pdf", dpi=DPI, metadata={"CreationDate": None})
        return cls(png.getvalue(), pdf.getvalue(), figure.get_figwidth(), matrices, spots)

    def inline(self, width: int) -> str:
        """Return it as an address. ``width`` is the pixels across a figure as wide as the page."""
        image = Image.open(io.BytesIO(self.png))
        image.thumbnail((round(width * self.inches / PAGE_INCHES), 10 * width))
        return inline_png(image.quantize(palette=_palette(), dither=Image.Dither.NONE))


@cache
def _palette() -> Image.Image:
    """Return the figures' own colours.

    One taken from a picture would lose its narrow colour scales.
    """
    from matplotlib import colormaps, colors

    from bids_dhlmm.plotting._colours import YEO
    from bids_dhlmm.plotting._style import COLOURS, SIGNED, UNSIGNED

    scales = ((SIGNED, 91), (UNSIGNED, 45), (colormaps["viridis"], 38), (colormaps["gray"], 24))
    shades = [scale(np.linspace(0, 1, count))[:, :3] for scale, count in scales]
    shades += [1 - k / 5 * (1 - colors.to_rgba_array(COLOURS)[:, :3]) for k in range(1, 6)]
    shades += [colors.to_rgba_array(sorted(set(YEO.values())))[:, :3]]
    levels = np.vstack(shades) * 255
    levels[levels.min(axis=1) > 248] = 255  # Pillow would take white for one of these.
    palette = Image.new("P", (1, 1))
    palette.putpalette(levels.round().astype(np.uint8).tobytes())
    return palette


def _behind(ax: Any) -> dict[str, Any]:
    """Values are half-precision numbers, deflated; of a symmetric matrix, the lower triangle."""
    (values, names, directed), marked, label, faint = ax.cells
    marks = (2 * marked + (0 if faint is None else faint)).astype(np.uint8)
    kept = np.ones(values.shape, dtype=bool) if directed else np.tri(len(values), dtype=bool)
    scale = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    halves = (values[kept] / scale).astype("<f2").view(np.uint8).reshape(-1, 2)
    content = halves.T.tobytes() + marks[kept].tobytes()
    box = ax.get_position()
    return {
        "box": [round(float(x), 5) for x in (box.x0, 1 - box.y1, box.width, box.height)],
        "names": list(map(str, names)),
        "directed": directed,
        "label": label,
        "scale": scale,
        "data": base64.b64encode(zlib.compress(content)).decode(),
    }


def _spots(ax: Any) -> list[list[Any]]:
    """Places are shares of the figure's width and height, from its top left corner."""
    inner, places, names, marked = ax.spots
    to_figure = inner.transData + ax.figure.transFigure.inverted()
    return [
        [round(x, 4), round(1 - y, 4), str(name), int(is_marked)]
        for view in places
        for (x, y), name, is_marked in zip(
            to_figure.transform(view).tolist(), names, marked, strict=True
        )
    ]


def picture_files(pictures: dict[str, Picture]) -> list[File]:
    """Return each picture's PNG and PDF, to be written under its name."""
    return [
        (f"{name}.{kind}", partial(write_bytes, content=getattr(picture, kind)))
        for name, picture in pictures.items()
        for kind in ("png", "pdf")
    ]


def for_page(pictures: dict[str, Picture]) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the pictures as addresses, and the values behind as many matrices as fit."""
    behind, room = {}, VALUES_BYTES
    for name, picture in pictures.items():
        size = sum(len(m["data"]) + sum(map(len, m["names"])) for m in picture.matrices)
        size += sum(len(str(spot)) for spot in picture.spots)
        if 0 < size <= room:
            behind[name] = {"matrices": picture.matrices, "spots": picture.spots}
            room -= size
    inlined = {name: png_address(picture.png) for name, picture in pictures.items()}
    for width in (FULL_WIDTH, 1200, 900, 650, 450):
        for name in sorted(inlined, key=lambda name: -len(inlined[name])):
            if sum(map(len, inlined.values())) + VALUES_BYTES - room > PAGE_BYTES:
                inlined[name] = min(inlined[name], pictures[name].inline(width), key=len)
    return inlined, behind
