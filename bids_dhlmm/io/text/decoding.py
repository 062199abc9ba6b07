"""From a file's bytes to its text, or to the reason why it has none."""

import codecs
import unicodedata
import warnings
from pathlib import Path

import charset_normalizer

from bids_dhlmm.errors import BadData, NoInput

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path) -> None:
    """Say what is wrong with an input that is not there to be read."""
    if path.is_symlink() and not path.exists():
        raise NoInput(
            f"{path} is a link to a file that is absent. In a DataLad dataset, fetch it with "
            "`datalad get`; in a container, mount the link's target too."
        )
    if not path.is_file():
        raise NoInput(f"{path} is not a file. Check the path.")
    if not path.stat().st_size:
        raise BadData(f"{path} is empty. Copy or export it again.")


def read_text(path: Path) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or, with a warning, a legacy code page."""
    require_file(path)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadData(f"{path} is a workbook or an archive, not text. Save it as TSV or CSV.")
    try:
        text = raw.decode(_encoding(raw, path))
    except UnicodeDecodeError as error:
        raise BadData(f"{path} is damaged at byte {error.start}. Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or text.startswith(("/annex/objects/", "version https://git-lfs")):
        raise BadData(
            f"{path} is binary, or a placeholder for content that was not fetched. "
            "Fetch it, or save it as text."
        )
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding(raw: bytes, path: Path) -> str:
    if marked := next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None):
        return marked
    if raw[:200].count(0) > len(raw[:200]) / 5:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        partly = raw.decode(errors="replace")
        if sum(not letter.isascii() for letter in partly) > 2 * partly.count("\ufffd"):
            raise BadData(
                f"{path} mixes UTF-8 with another encoding. Save it again as UTF-8."
            ) from None
        # Few accented letters cannot tell code pages apart, so the commonest wins a tie.
        best = charset_normalizer.from_bytes(raw).best()
        western = charset_normalizer.from_bytes(raw, cp_isolation=["cp1252"], threshold=1).best()
        if western and (best is None or western.chaos <= best.chaos + 0.1):
            best = western
        if best is None or (best is not western and best.coherence < 0.1):
            raise BadData(
                f"{path} is not UTF-8, and its encoding cannot be told. Save it as UTF-8."
            ) from None
        warnings.warn(
            f"{path} is not UTF-8 and was read as {best.encoding}. If names look wrong, save it "
            "as UTF-8.",
            stacklevel=3,
        )
        return best.encoding
    return "utf-8"
