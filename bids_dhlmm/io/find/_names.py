"""Read the entities of BIDS file names, and make labels from any text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from bids_dhlmm.io.write._fingerprint import digest

#: Entities that tell acquisitions apart, in BIDS order. All others describe processing.
SOURCE_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
#: Entities that tell versions of the same data apart. These are never pooled.
VARIANT_ENTITIES = (
    "rec",
    "hash",
    "space",
    "cohort",
    "res",
    "den",
    "feature",
    "reg",
    "filt",
    "denoise",
)


#: Those of them that say which pipeline made a file.
PIPELINE_ENTITIES = ("hash", "feature", "reg", "filt")
#: Signs that tell groups apart, as in e4+ and e4-, or <18 and >18.
_SIGNS = {"+": "plus", "-": "minus", "−": "minus", "<": "under", ">": "over"}
_SIGN = re.compile(r"\+|[-−](?![^\W\d])(?!(?<=\w-)\d)|[<>](?==?\s*\d)")
#: Every entity that is read from a name.
KEYS = (
    *dict.fromkeys((*SOURCE_ENTITIES, *VARIANT_ENTITIES)),
    *("tpl", "atlas", "seg", "scale", "stat", "desc", "hemi", "label", "from", "to", "setting"),
)


def pattern_of(key: str) -> str:
    """Return a pattern for pybids, whose own miss other tools' labels and match folders' names.

    A label may hold dots, unless the extension follows it.
    """
    return rf"(?:^|[/\\_]){key}-([^_/\\]+(?=_[^/\\]*$)|[^_./\\]+(?=[^_/\\]*$))"


def entities_of(path: Path) -> dict[str, str]:
    """Return the ``key-value`` pairs in a file's name. Folders' names play no part."""
    return dict(_parsed(path.name))


@lru_cache(maxsize=4096)
def _parsed(name: str) -> dict[str, str]:
    """Read entities by the patterns that pybids is given, as it is too slow to import for this."""
    matches = {key: re.search(pattern_of(key), name) for key in KEYS if f"{key}-" in name}
    return {key: match[1] for key, match in matches.items() if match}


def suffix_of(path: Path) -> str:
    return path.name.rpartition("_")[2].partition(".")[0]


def extension_of(path: Path) -> str:
    return "." + path.name.rpartition("_")[2].partition(".")[2]


def without_hash(name: str) -> str:
    """Return a column's name, less what XCP-D's multiverse layout appends to every one."""
    return re.sub(r"_hash-[^_]+$", "", name)


def same_scan(entities: Mapping[str, str]) -> dict[str, str]:
    """Return entities in one spelling: ``run-01`` is ``run-1``, and no ``part`` is ``part-mag``."""
    plain = {key: value for key, value in entities.items() if (key, value) != ("part", "mag")}
    return plain | {
        key: plain[key].lstrip("0") or "0" for key in ("run", "echo", "res") if key in plain
    }


def stem_of(entities: Mapping[str, str], keys: Iterable[str]) -> str:
    """Return those of ``keys`` that are present, as in a file name, each with a valid label."""
    return "_".join(f"{k}-{label(entities[k])}" for k in dict.fromkeys(keys) if k in entities)


def stem_of_results(series: Path) -> str:
    """Return how the results of series with such a name begin: with their task and atlas."""
    entities = entities_of(series)
    atlas = entities.get("atlas") or entities.get("seg") or "unknown"
    return f"task-{label(entities.get('task', 'unknown'))}_atlas-{label(atlas)}"


def _letters(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))


def plain_label(name: str) -> str:
    """Return the ASCII letters and digits of ``name``.

    Beyond 40, a digest stands for the last ones.
    """
    text = _letters(name)
    return text if len(text) <= 40 else f"{text[:31]}x{digest(text)[:8]}"


def label(name: str) -> str:
    """Return a BIDS label that depends on ``name`` alone, and that no other name gets."""
    name = unicodedata.normalize("NFC", name)
    valid = re.fullmatch(r"[A-Za-z0-9+]{1,60}", name)
    return name if valid else f"{_letters(name)[:40]}x{digest(name)[:8]}"


def distinct_labels(names: Iterable[str]) -> dict[str, str]:
    """Return labels that are plain where they can be, and differ even where case is ignored."""
    plain = {name: plain_label(_SIGN.sub(lambda sign: _SIGNS[sign[0]], name)) for name in names}
    counts = Counter(text.lower() for text in plain.values())
    return {
        name: text if text and counts[text.lower()] == 1 else f"{text}x{digest(name)[:8]}"
        for name, text in plain.items()
    }


def without_prefix(name: str, entity: str) -> str:
    return name[len(entity) + 1 :] if name.lower().startswith(f"{entity}-") else name
