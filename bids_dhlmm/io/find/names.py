"""BIDS file names: reading their entities, and making labels from any text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from bids_dhlmm.io.write.fingerprint import digest

#: Entities that tell acquisitions apart, in BIDS order. All others describe processing.
SOURCE_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
#: Entities that tell versions of the same data apart. These are never pooled.
VARIANT_ENTITIES = ("rec", "hash", "space", "cohort", "res", "den", "feature", "denoise")


def entities_of(path: Path) -> dict[str, str]:
    """The ``key-value`` pairs in a file's name. Folders' names play no part."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def suffix_of(path: Path) -> str:
    return path.name.split(".")[0].rsplit("_", 1)[-1]


def extension_of(path: Path) -> str:
    return "." + path.name.partition(".")[2]


def stem_of(entities: Mapping[str, str], keys: Iterable[str]) -> str:
    """Those of ``keys`` that are present, as in a file name, each with a valid label."""
    return "_".join(f"{k}-{label(entities[k])}" for k in dict.fromkeys(keys) if k in entities)


def plain_label(name: str) -> str:
    """The ASCII letters and digits of ``name``."""
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:40]


def label(name: str) -> str:
    """A BIDS label that depends on ``name`` alone, and that no other name gets."""
    name = unicodedata.normalize("NFC", name)
    valid = re.fullmatch(r"[A-Za-z0-9+]{1,60}", name)
    return name if valid else f"{plain_label(name)}x{digest(name)[:8]}"


def distinct_labels(names: Iterable[str]) -> dict[str, str]:
    """Labels that are plain where they can be, and differ even where case is ignored."""
    plain = {name: plain_label(name) for name in names}
    counts = Counter(text.lower() for text in plain.values())
    return {
        name: text if text and counts[text.lower()] == 1 else f"{text}x{digest(name)[:8]}"
        for name, text in plain.items()
    }


def without_prefix(name: str, entity: str) -> str:
    return name[len(entity) + 1 :] if name.lower().startswith(f"{entity}-") else name
