"""Work out from a tool's records when a run's frames were taken, and how they were filtered.

Every route asks here: images and series, by a dataset or a pattern, and Nipype's interfaces.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, entities_of, suffix_of, without_hash
from bids_dhlmm.io.find._neighbours import Neighbours, recorded_tr, repetition_time
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import Sheet, present, read_json
from bids_dhlmm.io.text._tables import filled_rows

#: The cut-offs of a high-pass and a low-pass filter, in Hz.
Band = tuple[float | None, float | None]
#: These versions of HALFpipe record dummy scans, but keep them.
_KEEPING_DUMMIES = re.compile(r"1\.2\.[0-2](?!\d)")
_OF_PIPELINE = (*SOURCE_ENTITIES, "hash")
_SCRUBBED = "NumberOfVolumesDiscardedByMotionScrubbing"
_NOT_STEADY = "NumberOfVolumesDiscardedByNonsteadyStatesDetector"


class Clock(NamedTuple):
    """These are fields of a ``Run``, which describes them."""

    tr: float | None
    start_time: float
    cut_frames: int | None
    cut_doubt: str
    band: Band | None
    responses_removed: bool
    deleted_frames: int
    outliers: Path | None
    is_ours: bool


def read_clock(
    path: Path, neighbours: Neighbours, given_tr: float | None = None, generator: str = ""
) -> Clock:
    """``generator`` is the tool that the dataset's description names, if any."""
    metadata = sidecars(path, neighbours)
    tool = tool_of(path, neighbours, metadata, generator)
    outliers = None
    if tool == "xcpd":
        outliers = neighbours.companion(path, r"_outliers\.tsv$", _OF_PIPELINE)
        if (image := _denoised_sidecar(path, neighbours)) and not is_image(path):
            metadata = neighbours.metadata(image) | metadata
    recorded = recorded_tr(metadata)
    if tool == "halfpipe":  # Its SamplingFrequency holds the TR in seconds.
        recorded = metadata.get("RepetitionTime") or metadata.get("SamplingFrequency")
    tr = repetition_time(recorded, given_tr, path)
    start = _number(metadata.get("StartTime")) or 0.0
    cut, doubt = _cut_frames(path, neighbours, metadata, tool)
    if tool in ("xcpd", "cpac") and tr and start >= tr:
        cut, doubt = 0, ""  # Slice timing shifts by less than a frame, so this counts the cut.
    deleted = metadata.get("FramesDeleted" if tool == "bids-dhlmm" else _SCRUBBED)
    if deleted is None:  # With no count, a scrubbing strategy must be taken to have deleted some.
        deleted = tool == "giga" and "scrub" in entities_of(path).get("desc", "").lower()
    return Clock(
        tr=tr,
        start_time=start + (cut or 0) * (tr or 0),
        cut_frames=cut,
        cut_doubt=doubt,
        band=_band(metadata),
        responses_removed="TaskResponses" in metadata,
        deleted_frames=int(_number(deleted) or 0),
        outliers=outliers,
        is_ours=tool == "bids-dhlmm",
    )


def sidecars(path: Path, neighbours: Neighbours) -> dict[str, Any]:
    """Return what a BIDS name inherits; and for any series, the JSON file of the same name."""
    if is_image(path):
        return neighbours.metadata(path, "bold")
    beside = sidecar_of(path)
    if beside.is_file() and not beside.stat().st_size:
        warnings.warn(f"{beside} is empty, and is not used. Copy it again.", stacklevel=2)
        return {}
    in_bids = "sub" in entities_of(path) and "_" in path.name and "-" not in suffix_of(path)
    inherited = neighbours.metadata(path) if in_bids else {}
    return inherited | (read_json(beside) if present(beside) else {})


def tool_of(
    path: Path, neighbours: Neighbours, metadata: Mapping[str, Any], generator: str = ""
) -> str:
    """Say whose file it is, by what is in its sidecar or beside it. "" if nothing tells."""
    generator, entities = generator.lower(), entities_of(path)
    if "RegionsNamed" in metadata:
        return "bids-dhlmm"
    if is_image(path) and is_preprocessed(path):
        return "cpac" if re.search("c-?pac", generator) else "fmriprep"
    of_halfpipe = "feature" in entities or "DummyScans" in metadata
    if "halfpipe" in generator or (of_halfpipe and "xcp" not in generator):
        return "halfpipe"
    if re.search("c-?pac", generator) or (path.suffix == ".1D" and "sub" in entities):
        return "cpac"
    if "giga" in generator or _SCRUBBED in metadata or _NOT_STEADY in metadata:
        return "giga"
    its_own = r"(_outliers\.tsv|_desc-linc_qc\.[ct]sv)$"
    if "xcp" in generator or ("sub" in entities and neighbours.companion(path, its_own)):
        return "xcpd"
    return "xcpd" if "sub" in entities and _denoised_sidecar(path, neighbours) else ""


def motion_table(path: Path, neighbours: Neighbours) -> Path | None:
    """Return XCP-D's table of motion, and the filtered one if it has both."""
    tables = (
        neighbours.companion(path, rf"{d}_motion\.tsv$", _OF_PIPELINE) for d in ("filtered", "")
    )
    return next(filter(None, tables), None)


def is_preprocessed(image: Path) -> bool:
    """Say whether an image's name leaves it to be denoised."""
    return entities_of(image).get("desc", "preproc") == "preproc"


def is_image(path: Path) -> bool:
    is_parcellated = ".ptseries" in path.name or ".pconn" in path.name
    return path.name.endswith((".nii", ".nii.gz", ".gii")) and not is_parcellated


def _denoised_sidecar(path: Path, neighbours: Neighbours) -> Path | None:
    pattern = r"desc-(denoised|residual)_bold(\.dtseries)?\.json$"
    return neighbours.companion(path, pattern, _OF_PIPELINE)


def _cut_frames(
    path: Path, neighbours: Neighbours, metadata: Mapping[str, Any], tool: str
) -> tuple[int | None, str]:
    """Return how many frames are gone from the start, if that is known, and any doubt."""
    if tool in ("fmriprep", "bids-dhlmm"):
        return 0, ""
    if tool == "halfpipe":
        return _cut_by_halfpipe(path, int(_number(metadata.get("DummyScans")) or 0))
    if tool == "xcpd":
        if (count := _cut_by_xcpd(path, neighbours)) is not None:
            return count, ""
        return None, "XCP-D counts its dummy scans only in *_desc-linc_qc.tsv, and none has them"
    if (steadying := _number(metadata.get(_NOT_STEADY))) is not None:
        return int(steadying), ""
    return None, "C-PAC does not record its dummy scans" if tool == "cpac" else ""


def _cut_by_halfpipe(path: Path, dummies: int) -> tuple[int, str]:
    if not dummies:
        return 0, ""
    for spec in (folder / "spec.json" for folder in path.absolute().parents[:7]):
        with suppress(AppError, OSError, KeyError):
            version = str(read_json(spec)["halfpipe_version"])
            return 0 if _KEEPING_DUMMIES.match(version) else dummies, ""
    return dummies, (
        "HALFpipe 1.2.0 to 1.2.2 record DummyScans but keep them, and no spec.json gives the "
        "version"
    )


def _cut_by_xcpd(path: Path, neighbours: Neighbours) -> int | None:
    if table := neighbours.companion(path, r"_desc-linc_qc\.[ct]sv$", _OF_PIPELINE):
        with suppress(AppError, OSError, KeyError, ValueError, OverflowError):
            names, values = (row.cells for row in filled_rows(Sheet(table)))
            row = dict(zip(map(without_hash, names), values, strict=True))
            return max(int(float(row["num_dummy_volumes"])), 0)
    return None


def _band(metadata: Mapping[str, Any]) -> Band | None:
    """Return what all the filters on record let pass."""
    ours = _within(metadata, "Settings") if "RegionsNamed" in metadata else {}
    earlier = _within(metadata, "InputFilter")
    both, high, low = (
        _within(metadata, "SoftwareFilters", f"{kind} filter")
        for kind in ("Bandpass", "High-pass", "Low-pass")
    )
    halfpipe = _within(metadata, "Setting", "BandpassFilter")
    widths = [_number(halfpipe.get(key)) for key in ("HighPassWidth", "LowPassWidth")]
    recorded = [
        (ours.get("high_pass"), ours.get("low_pass")),
        (earlier.get("HighPass"), earlier.get("LowPass")),
        (high.get("cutoff (Hz)"), low.get("cutoff (Hz)")),
        *(
            (removed.get("High-pass cutoff (Hz)"), removed.get("Low-pass cutoff (Hz)"))
            for removed in (both, high | low)
        ),
        (halfpipe.get("Low"), halfpipe.get("High")),
        tuple(1 / width if width else None for width in widths),
    ]
    highs, lows = ([*filter(None, map(_number, side))] for side in zip(*recorded, strict=True))
    return (max(highs, default=None), min(lows, default=None)) if highs or lows else None


def _within(content: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        content = content.get(key) if isinstance(content, Mapping) else None
    return dict(content) if isinstance(content, Mapping) else {}


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e9 else None
