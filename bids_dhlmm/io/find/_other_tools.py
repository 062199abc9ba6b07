"""Recognise the time series of XCP-D, giga_connectome, HALFpipe and C-PAC."""

import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from bids_dhlmm.errors import AppError, NoMatch
from bids_dhlmm.io.find._atlases import AtlasFiles, describe_atlas
from bids_dhlmm.io.find._clock import motion_table, read_clock, sidecars, tool_of
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, VARIANT_ENTITIES, entities_of, stem_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._runs import Found, Run
from bids_dhlmm.io.find._spaces import canonical, meant_by, space_of
from bids_dhlmm.io.read._timeseries import read_timeseries
from bids_dhlmm.io.text import parse_number, require_file
from bids_dhlmm.settings import Selection


def add_series(found: Found, files: list[Path], selection: Selection, generator: str) -> None:
    """``generator`` is the tool that the dataset's description names, if any."""
    described = {file: _entities(file) for file in files}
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
    # XCP-D's concatenated files lack the run, and in some versions the direction as well.
    parts = defaultdict(list)
    for file, entities in described.items():
        for dropped in ({"run"}, {"dir"}, {"run", "dir"}):
            if dropped <= set(entities):
                parts[_identity(entities, dropped), file.suffix].append(file)
    for file, entities in described.items():
        own = (
            parts.get((_identity(entities, set()), file.suffix)) if "run" not in entities else None
        )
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
                run = _describe(file, entities, generator, selection.tr, neighbours)
            except AppError as error:
                found.fault(file, f"sub-{entities['sub']}", error)
                continue
            if (
                own
                and run.tool == "xcpd"
                and re.match(r"(?i)xcp|$", generator)
                and _is_concatenation(file, own)
            ):
                found.skip(file, entities, "a concatenation of runs that are used one by one")
            else:
                found.runs.append(run)


def _is_concatenation(file: Path, parts: list[Path]) -> bool:
    """A scan can have such a name too, so it must be as long as the parts or repeat a frame."""
    try:
        with warnings.catch_warnings(action="ignore"):
            whole, *pieces = (
                read_timeseries(f, has_header=has_header(f)).values for f in (file, *parts)
            )
    except (AppError, OSError):
        return True
    if whole.shape[1] != pieces[0].shape[1]:
        return False
    frames = (piece[np.nan_to_num(piece).any(axis=1)][:1] for piece in pieces)
    repeated = any(
        len(frame) and np.isclose(whole, frame, 1e-3, equal_nan=True).all(axis=1).any()
        for frame in frames
    )
    return repeated or (len(pieces) > 1 and len(whole) == sum(map(len, pieces)))


def has_header(file: Path) -> bool:
    """Up to 0.3.2, XCP-D wrote none. Names may be whole numbers, but data have fractions."""
    require_file(file)
    with file.open("rb") as stream:
        cells = re.findall(r"[^\s,;]+", stream.readline(2**20).decode(errors="replace"))
    return all(map(str.isdecimal, cells)) or any(parse_number(c, False) is None for c in cells)


def find_atlas(root: Path, name: str) -> AtlasFiles | None:
    """The image of an atlas that XCP-D keeps with its output, for the regions' coordinates."""
    images = [file for file in _copies(root, name, "*dseg.*nii*") if file.exists()]
    atlases = (describe_atlas(image) for image in sorted(images, key=lambda f: "dlabel" in f.name))
    return next((atlas for atlas in atlases if atlas.labels), None)


def find_labels(root: Path, name: str) -> Path | None:
    """The table of that atlas, for the regions' networks."""
    return next(iter(_copies(root, name, "*dseg.tsv")), None)


def _copies(root: Path, name: str, pattern: str) -> list[Path]:
    files = [
        *root.glob(pattern),
        *(f for at in ("sourcedata/atlases", "atlases") for f in (root / at).rglob(pattern)),
    ]
    return sorted(file for file in files if _entities(file)["atlas"] == name)


def _entities(file: Path) -> dict[str, str]:
    entities = entities_of(file)
    entities["atlas"] = "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))
    if entities.get("desc", "timeseries") != "timeseries":
        entities["denoise"] = entities["desc"].removeprefix("denoise") or entities["desc"]
    return {
        k: v for k, v in entities.items() if k in (*SOURCE_ENTITIES, *VARIANT_ENTITIES, "atlas")
    }


def _identity(entities: dict[str, str], dropped: set[str]) -> str:
    return stem_of(entities, sorted(set(entities) - dropped))


def _describe(
    file: Path,
    entities: dict[str, str],
    generator: str,
    given_tr: float | None,
    neighbours: Neighbours,
) -> Run:
    metadata = sidecars(file, neighbours)
    tool = tool_of(file, neighbours, metadata, generator) or "xcpd"
    clock = read_clock(file, neighbours, given_tr, tool)
    return Run(
        file,
        f"sub-{entities['sub']}",
        entities,
        tool,
        motion=motion_table(file, neighbours) if tool == "xcpd" else None,
        mean_fd=metadata.get("FDMean" if tool == "halfpipe" else "MeanFramewiseDisplacement"),
        spikes=tool == "halfpipe" and "outlier" in str(metadata.get("Setting", "outlier")),
        **clock._asdict(),
    )
