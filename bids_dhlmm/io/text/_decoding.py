"""From a file's bytes to its text, or to the reason why it has none."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

import charset_normalizer

from bids_dhlmm.errors import BadData, NoInput, NotFetched, TooLarge
from bids_dhlmm.stats._limits import MAX_TEXT_MB

#: What git-annex and Git LFS leave in a file's place.
_POINTER = re.compile(rb"/annex/objects/|[./]*\.git/annex/objects/|version https://git-lfs")
_NOT_TEXT = {
    "a workbook or a zip archive": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "a compressed archive": (
        b"\x1f\x8b",
        b"BZh91",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"7z\xbc\xaf",
    ),
    "a MATLAB file": (b"MATLAB 5", b"MATLAB 7"),
    "an HDF5 file": (b"\x89HDF",),
    "an SPSS or Parquet file": (b"$FL2", b"PAR1\x15"),
}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def present(path: Path) -> bool:
    """Whether a file is there, or is a link to content that has not been fetched."""
    return path.exists() or path.is_symlink()


def is_archive(path: Path) -> bool:
    return path.name.endswith((".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".7z"))


def require_file(path: Path) -> None:
    """Say what is wrong with an input that is not there to be read."""
    if path.is_symlink() and not path.exists():
        raise NoInput(
            f"{path} is a link to a file that is absent. In a DataLad dataset, fetch it with "
            "`datalad get`; in a container, mount the link's target too."
        )
    if not path.is_file():
        cause = ", but a folder" if path.is_dir() else ": nothing has that name"
        raise NoInput(f"{path} is not a file{cause}. Check the path.")
    if not (size := path.stat().st_size):
        raise BadData(f"{path} is empty. Copy or export it again.")
    if size < 1024 and _POINTER.match(path.read_bytes()):
        raise NotFetched(
            f"{path} is a placeholder for content that was not fetched. Fetch it with "
            "`datalad get` or `git lfs pull`."
        )


def check_text_size(path: Path, limit_mb: int = MAX_TEXT_MB) -> None:
    require_file(path)
    if (size := path.stat().st_size / 1e6) > limit_mb:
        raise TooLarge(
            f"{path} has {size:.0f} MB, and the limit for such a file is {limit_mb} MB. Check that "
            "it is the right file; keep only the columns needed, or save a time series as .npy."
        )


def read_text(path: Path, limit_mb: int = MAX_TEXT_MB) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or, with a warning, a legacy code page."""
    check_text_size(path, limit_mb)
    raw = path.read_bytes()
    for kind, starts in _NOT_TEXT.items():
        if raw.startswith(starts):
            raise BadData(f"{path} is {kind}, not text. Unpack it, or save it as TSV or CSV.")
    try:
        text = raw.decode(_encoding(raw, path))
    except UnicodeDecodeError as error:
        raise BadData(f"{path} is damaged at byte {error.start}. Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise BadData(f"{path} is binary, in a format that is not supported. Save it as text.")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding(raw: bytes, path: Path) -> str:
    if marked := next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None):
        return marked
    if raw[:200].count(0) > len(raw[:200]) / 5:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        first = max(0, raw.rfind(b"\n", 0, error.start) + 1) if len(raw) > 2**20 else 0
        sample = raw[first : first + 2**20]
        partly = sample.decode(errors="replace")
        if sum(not letter.isascii() for letter in partly) > 2 * partly.count("\ufffd"):
            raise BadData(
                f"{path} mixes UTF-8 with another encoding. Save it again as UTF-8."
            ) from None
        # Few accented letters cannot tell code pages apart, so the commonest wins a tie.
        best = charset_normalizer.from_bytes(sample).best()
        western = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252"], threshold=1).best()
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
