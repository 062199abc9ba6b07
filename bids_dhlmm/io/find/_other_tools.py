"""Recognise the time series of XCP-D, giga_connectome, HALFpipe and C-PAC."""

import re
from pathlib import Path

from bids_dhlmm.errors import AppError, IOFailure, NoMatch
from bids_dhlmm.io.find._atlases import AtlasFiles, describe_atlas
from bids_dhlmm.io.find._clock import motion_table, read_clock, sidecars, tool_of
from bids_dhlmm.io.find._names import (
    SOURCE_ENTITIES,
    VARIANT_ENTITIES,
    entities_of,
    label,
    stem_of,
    without_hash,
    without_prefix,
)
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._runs import Found, Run
from bids_dhlmm.io.find._spaces import canonical, meant_by, space_of
from bids_dhlmm.io.read._timeseries import TimeSeries, read_output, read_timeseries
from bids_dhlmm.io.text import parse_number, require_file
from bids_dhlmm.settings import Selection

#: Whether each tool's tables have a header; None where it has to be worked out.
_HAS_HEADER = {"giga": True, "halfpipe": False, "cpac": None, "plain": None}


def add_series(found: Found, files: list[Path], selection: Selection, generator: str) -> None:
    """``generator`` is the tool that the dataset's description names, if any."""
    described = {file: series_entities(file) for file in files}
    atlases = sorted({entities["atlas"] for entities in described.values()})
    if selection.atlas is not None and selection.atlas.lower() not in map(str.lower, atlases):
        raise NoMatch(
            f"{found.root} holds time series of the atlases {atlases}, not of {selection.atlas}. "
            "Give --atlas one of those names."
        )
    neighbours = Neighbours(found.root)
    spaces = {space_of(entities) for entities in described.values()}
    wanted = meant_by(canonical(selection.space), spaces) if selection.space else spaces
    tables = {_identity(e, {"den"}) for file, e in described.items() if file.suffix == ".tsv"}
    for file, entities in described.items():
        if selection.atlas and selection.atlas.lower() != entities["atlas"].lower():
            found.skip(file, entities, "another atlas than --atlas")
        elif space_of(entities) not in (None, *wanted):
            found.skip(file, entities, "another space than --space")
        elif entities_of(file).get("stat", "mean") != "mean" or re.match(
            "Voxel|SpatReg|alff|reho", entities.get("denoise", "")
        ):
            found.skip(file, entities, "not a series of regional means")
        elif file.suffix == ".nii" and _identity(entities, {"den"}) in tables:
            continue  # The same series, as CIFTI.
        else:
            try:
                found.runs.append(
                    describe_series(file, entities, generator, selection.tr, neighbours)
                )
            except AppError as error:
                found.fault(file, f"sub-{entities['sub']}", error)


def read_series(run: Run, regions_in_rows: bool = False) -> TimeSeries:
    """Read a run's table as its tool wrote it."""
    try:
        if run.is_ours or run.tool == "bids-dhlmm":
            return read_output(run.path)[0]
        if run.tool != "xcpd":
            return read_timeseries(
                run.path, regions_in_rows, _HAS_HEADER[run.tool], run.variable, run.part
            )
        series = read_timeseries(run.path, regions_in_rows, has_header(run.path))
        if not series.names:
            return series
        return series._replace(names=list(map(without_hash, series.names)))
    except OSError as error:
        raise IOFailure(
            f"{run.path} cannot be read: {error.strerror}. Check its permissions."
        ) from None


def has_header(file: Path) -> bool:
    """Up to 0.3.2, XCP-D wrote none. Names may be whole numbers, but data have fractions."""
    require_file(file)
    with file.open("rb") as stream:
        cells = re.findall(r"[^\s,;]+", stream.readline(2**20).decode(errors="replace"))
    return all(map(str.isdecimal, cells)) or any(parse_number(c, False) is None for c in cells)


def find_atlas(root: Path, name: str) -> AtlasFiles | None:
    """Return the atlas's image that XCP-D keeps with its output, for the coordinates."""
    images = [file for file in _copies(root, name, "*dseg.*nii*") if file.exists()]
    atlases = (describe_atlas(image) for image in sorted(images, key=lambda f: "dlabel" in f.name))
    return next((atlas for atlas in atlases if atlas.labels), None)


def find_labels(root: Path, name: str) -> Path | None:
    """Return the table of that atlas, for the regions' networks."""
    return next(iter(_copies(root, name, "*dseg.tsv")), None)


def _copies(root: Path, name: str, pattern: str) -> list[Path]:
    files = [
        *root.glob(pattern),
        *(f for at in ("sourcedata/atlases", "atlases") for f in (root / at).rglob(pattern)),
    ]
    return sorted(file for file in files if series_entities(file)["atlas"] == name)


def series_entities(file: Path) -> dict[str, str]:
    entities = entities_of(file)
    entities["atlas"] = "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))
    if entities.get("desc", "timeseries") != "timeseries":
        entities["denoise"] = entities["desc"].removeprefix("denoise") or entities["desc"]
    return {
        k: v for k, v in entities.items() if k in (*SOURCE_ENTITIES, *VARIANT_ENTITIES, "atlas")
    }


def _identity(entities: dict[str, str], dropped: set[str]) -> str:
    return stem_of(entities, sorted(set(entities) - dropped))


def describe_series(
    file: Path,
    entities: dict[str, str],
    generator: str,
    given_tr: float | None,
    neighbours: Neighbours,
) -> Run:
    metadata = sidecars(file, neighbours)
    tool = tool_of(file, neighbours, metadata, generator) or "xcpd"
    clock = read_clock(file, neighbours, given_tr, tool)
    participant, in_full = f"sub-{entities['sub']}", str(metadata.get("Participant"))
    bare = without_prefix(in_full, "sub")
    if clock.is_ours and bare != entities["sub"] == label(bare):  # It was no BIDS label.
        participant = in_full
    return Run(
        file,
        participant,
        entities,
        tool,
        motion=motion_table(file, neighbours) if tool == "xcpd" else None,
        mean_fd=metadata.get("FDMean" if tool == "halfpipe" else "MeanFramewiseDisplacement"),
        spikes=tool == "halfpipe" and "outlier" in str(metadata.get("Setting", "outlier")),
        **clock._asdict(),
    )
