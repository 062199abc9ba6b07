"""Turn a file's bytes into text, or say why it has none."""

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
#: The commonest come first. A table has too few letters to choose among all encodings, and an
#: encoding is passed over only for a later one whose text is clearly less chaotic.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "cp1251", "utf_16_le", "utf_16_be"]


def present(path: Path) -> bool:
    """Say whether a file is there, or is a link to content that has not been fetched."""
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
    decoded = min(
        charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1),
        key=lambda match: match.chaos + 0.1 * _ENCODINGS.index(match.encoding),
        default=None,
    )
    if decoded is None or "\0" in str(decoded):
        raise BadData(f"{path} is binary or damaged. Save it as text, in UTF-8.")
    if decoded.encoding.startswith("cp"):
        warnings.warn(
            f"{path} was read as {decoded.encoding}. If names look wrong, save it as UTF-8.",
            stacklevel=2,
        )
    text = str(decoded).lstrip("\ufeff").rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
