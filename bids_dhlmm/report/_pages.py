"""Render the HTML templates. Every value is escaped, so that names stay text."""

import base64
import io
import zlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from PIL import Image

from bids_dhlmm import __version__
from bids_dhlmm.io.write._atomic import write_text


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


@cache
def template_in(path: Path) -> Template:
    """Return a template that lies beside the code that fills it."""
    return _environment().from_string(path.read_text(encoding="utf-8"))


def is_whole(page: Path) -> bool:
    """Say whether a page is there, and was not cut short."""
    try:
        with page.open("rb") as stream:
            stream.seek(-20, 2)
            return b"</html>" in stream.read()
    except OSError:
        return False


def fill_slot(page: Path, slot: str, **values: Any) -> None:
    """Put the template ``slot`` between a page's two comments of that name, unless it is there."""
    replace_slots(page, {slot: render(f"{slot}_slot.html", **values)})


def replace_slots(page: Path, contents: Mapping[str, str]) -> None:
    """Give a page's slots these ``contents``, unless it has them already."""
    if not is_whole(page):
        return
    text = page.read_text(encoding="utf-8")
    if (filled := with_slots(text, contents)) != text:
        write_text(page, filled)


def with_slots(text: str, contents: Mapping[str, str]) -> str:
    """Put each of the ``contents`` between the two comments of its name, if the text has them."""
    for slot, content in contents.items():
        before, mark, rest = text.partition(f"<!--{slot}-->")
        if mark:
            text = f"{before}{mark}{content}{rest[rest.find(mark) :]}"
    return text


def inline_png(image: Image.Image, noisy: bool = False) -> str:
    """Return an image as a ``data:`` address, so that a page needs no other file.

    A ``noisy`` one has no patterns, so it packs faster and smaller if none are sought.
    """
    stream = io.BytesIO()
    image.save(stream, "png", compress_level=4, compress_type=zlib.Z_RLE if noisy else -1)
    return png_address(stream.getvalue())


def png_address(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("bids_dhlmm.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
