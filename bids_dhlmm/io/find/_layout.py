"""Say what a run's file is called, and the entities by which pybids may choose among them."""

from pathlib import Path
from typing import Any

from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.find._names import KEYS, pattern_of
from bids_dhlmm.io.text import read_config
from bids_dhlmm.io.text._decoding import is_archive

BOLD = (
    r"(desc-preproc_bold\.nii(\.gz)?"
    r"|^(?!.*_desc-(?!preproc)).*_hemi-[LR][_.].*func\.gii"
    r"|_bold_.*preproc\.nii(\.gz)?"  # fMRIPrep before 1.2
    r"|^(?!.*_desc-(?!preproc)).*_bold\.dtseries\.nii)$"  # XCP-D's side files all have a desc.
)
DENOISED = (
    r"_desc-(?![^_]*Smoothed_)[^_]*([dD]enoised|residual|[cC]lean|AROMA)[^_]*"
    r"_bold\.(nii(\.gz)?|dtseries\.nii)$"
)
SERIES = (
    r"_(atlas|seg)-.*(_timeseries\.(tsv|1D|ptseries\.nii)"
    r"|_bold\.ptseries\.nii|_desc-timeseries_bold\.tsv)$"  # Early XCP-D
)

#: pybids's names for entities, where they differ from the keys in file names.
_LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}
_ALIASES = _LONG_NAMES | {"segmentation": "seg", "resolution": "res", "density": "den"}
#: As pybids's configuration has them.
ENTITIES: list[dict[str, str]] = [
    {"name": _LONG_NAMES.get(key, key), "pattern": pattern_of(key)}
    | (
        {"dtype": "int", "pattern": pattern_of(key).replace("-(", r"-(?=\d+_)(")}
        if key in ("run", "echo")
        else {}
    )
    for key in KEYS
] + [
    {"name": "suffix", "pattern": r"_([a-zA-Z0-9]+)\.[^_/\\]+$"},
    {"name": "extension", "pattern": r"_[a-zA-Z0-9]+(\.[^_/\\]+)$"},
]


def what_is_not_there(top: Path) -> str:
    """Say why a folder may seem to hold nothing: it is packed, or DataLad has not installed it."""
    near = [*top.glob("*"), *top.glob("derivatives/*")]
    if archive := next(filter(is_archive, sorted(near)), None):
        return f"It holds archives, such as {archive.name}. Unpack them first."
    if (top / ".gitmodules").exists() and any(p.is_dir() and not any(p.iterdir()) for p in near):
        return "It has subdatasets that are not installed. Fetch them with `datalad get`."
    return ""


def read_filters(path: Path) -> dict[str, Any]:
    """Return the ``bold`` query of an fMRIPrep-style filter file, or a bare query."""
    content = read_config(path)
    if any(isinstance(value, dict) for value in content.values()):
        if not isinstance(content.get("bold", content.get("timeseries")), dict):
            raise UsageError(f'{path} has no "bold" section, so it would filter nothing. Add one.')
        content = content.get("bold", content.get("timeseries", {}))
    known = [entity["name"] for entity in ENTITIES]
    filters = {_ALIASES.get(key.lower(), key.lower()): value for key, value in content.items()}
    filters.pop("datatype", None)
    if unknown := sorted(set(filters) - set(known)):
        raise UsageError(f"{path} filters on {unknown}, which is not among the entities {known}.")
    return filters
