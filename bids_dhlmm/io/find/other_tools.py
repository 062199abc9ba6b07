"""Recognise the time series of XCP-D, giga_connectome and HALFpipe, and undo their quirks."""

from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError, NoMatch
from bids_dhlmm.io.find.atlases import AtlasFiles, describe_atlas, space_of
from bids_dhlmm.io.find.names import SOURCE_ENTITIES, VARIANT_ENTITIES, entities_of, stem_of
from bids_dhlmm.io.find.neighbours import Neighbours, repetition_time
from bids_dhlmm.io.find.runs import Found, Run, Skipped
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
    # XCP-D's concatenated files lack the run, and in some versions the direction as well.
    wholes = {
        _identity(entities, dropped)
        for entities in described.values()
        for dropped in ({"run"}, {"dir"}, {"run", "dir"})
        if dropped <= set(entities)
    }
    neighbours = Neighbours(found.root)
    for file, entities in described.items():
        if selection.atlas and selection.atlas.lower() != entities["atlas"].lower():
            found.skip(file, entities, "another atlas than --atlas")
        elif selection.space and selection.space != (space_of(entities) or selection.space):
            found.skip(file, entities, "another space than --space")
        elif entities_of(file).get("stat", "mean") != "mean":
            found.skip(file, entities, "not a series of regional means")
        elif "run" not in entities and _identity(entities, set()) in wholes:
            found.skip(file, entities, "a concatenation of runs that are used one by one")
        else:
            try:
                found.runs.append(_describe(file, entities, generator, selection.tr, neighbours))
            except AppError as error:
                found.skipped.append(
                    Skipped(file, f"sub-{entities['sub']}", str(error), error.exit_code)
                )


def find_atlas(root: Path, name: str) -> AtlasFiles | None:
    """The image of an atlas that XCP-D keeps with its output, for the regions' coordinates."""
    for folder in ("sourcedata/atlases", "atlases"):
        for image in sorted((root / folder).rglob(f"*atlas-{name}_*dseg.nii*")):
            if image.exists() and (atlas := describe_atlas(image)).labels:
                return atlas
    return None


def _entities(file: Path) -> dict[str, str]:
    entities = entities_of(file)
    entities["atlas"] = "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))
    if "desc" in entities:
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
    metadata = neighbours.metadata(file)
    frequency = metadata.get("SamplingFrequency")
    recorded = metadata.get("RepetitionTime")
    extras: dict[str, Any] = {"mean_fd": metadata.get("MeanFramewiseDisplacement")}
    if "RegionsNamed" in metadata:
        tool = "bids-dhlmm"
        extras["deleted_frames"] = metadata.get("FramesDeleted", 0)
    elif "halfpipe" in generator.lower() or (
        "feature" in entities and "xcp" not in generator.lower()
    ):
        tool = "halfpipe"
        recorded = recorded or frequency  # HALFpipe's SamplingFrequency holds the TR in seconds.
        extras["mean_fd"] = metadata.get("FDMean")
    elif "giga" in generator.lower() or "NumberOfVolumesDiscardedByMotionScrubbing" in metadata:
        tool = "giga"
        # With no count on record, a scrubbing strategy must be taken to have deleted frames.
        unknown = int("scrub" in entities.get("denoise", "").lower())
        extras["deleted_frames"] = metadata.get(
            "NumberOfVolumesDiscardedByMotionScrubbing", unknown
        )
    else:
        tool = "xcpd"
        keys = (*SOURCE_ENTITIES, "hash")
        bold = neighbours.companion(file, r"desc-denoised_bold(\.dtseries)?\.json$", keys)
        recorded = recorded or (bold and neighbours.metadata(bold).get("RepetitionTime"))
        extras["outliers"] = neighbours.companion(file, r"_outliers\.tsv$", keys)
        extras["motion"] = neighbours.companion(file, r"_motion\.tsv$", keys)
    if recorded is None and isinstance(frequency, int | float) and frequency > 0:
        recorded = 1 / frequency
    tr = repetition_time(recorded, given_tr, file)
    return Run(file, f"sub-{entities['sub']}", entities, tool, tr, **extras)
