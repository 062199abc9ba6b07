"""Choose fMRIPrep's preprocessed images, and pair each with its confounds, mask and TR."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from bids_dhlmm.errors import AppError, UsageError
from bids_dhlmm.io.find._atlases import kind_of, resolve_atlas
from bids_dhlmm.io.find._clock import motion_table, read_clock
from bids_dhlmm.io.find._names import PIPELINE_ENTITIES, SOURCE_ENTITIES, entities_of, stem_of
from bids_dhlmm.io.find._neighbours import Neighbours, repetition_time
from bids_dhlmm.io.find._runs import Found, Run, Skipped
from bids_dhlmm.io.find._spaces import space_of
from bids_dhlmm.settings import Selection

CONFOUNDS = r"(desc-confounds_(timeseries|regressors)|_bold_confounds)\.tsv$"
MASK = r"(desc-brain_mask|_brainmask)\.nii(\.gz)?$"
#: The entities on which an image and its mask agree.
OF_MASK = (*SOURCE_ENTITIES, "space", "cohort", "res")


def add_images(
    found: Found, images: list[Path], selection: Selection, raw_root: Path, denoised: bool = False
) -> None:
    """Add one image of each acquisition: the combined magnitude image in the atlas's space."""
    if selection.atlas is None:
        raise UsageError(
            f"{found.root} holds images, so an atlas is needed. Give --atlas a file, a BIDS "
            "atlas dataset, or a name such as Schaefer200."
        )
    spaces: dict[str, set[str | None]] = defaultdict(set)
    acquisitions = defaultdict(list)
    for image in images:
        entities = entities_of(image)
        if entities.get("part", "mag") != "mag":
            found.skip(image, entities, "not a magnitude image")
            continue
        if "echo" not in entities or "space" in entities:
            spaces[kind_of(image)].add(space_of(entities))
        keys = [
            *(key for key in SOURCE_ENTITIES if key != "echo"),
            *PIPELINE_ENTITIES,
            *(["desc"] if denoised else []),
        ]
        acquisitions[stem_of(entities, keys)].append(image)
    atlas = found.atlas = resolve_atlas(
        selection.atlas,
        selection.atlas_labels,
        spaces["NIfTI"],
        spaces["CIFTI"],
        selection.space,
        spaces["GIFTI"],
    )
    neighbours, raw = Neighbours(found.root), Neighbours(raw_root)
    for found_versions in acquisitions.values():
        # A left hemisphere stands for both, and beside other formats only for a GIFTI atlas.
        versions = [
            image
            for image in found_versions
            if kind_of(image) != "GIFTI" or (atlas.kind == "GIFTI" and "_hemi-L" in image.name)
        ] or found_versions
        fitting = [
            image
            for image in versions
            if space_of(entities_of(image)) == atlas.space and kind_of(image) == atlas.kind
        ]
        combined = [image for image in fitting if "echo" not in entities_of(image)]
        candidates = combined or (
            fitting if len({entities_of(i)["echo"] for i in fitting}) == 1 else []
        )
        chosen = min(candidates, key=lambda image: _preference(image, atlas.image), default=None)
        for image in versions:
            if image in candidates and image != chosen:
                found.skip(image, entities_of(image), "the same run is used at another resolution")
            elif image != chosen:
                echo = "echo" in entities_of(image)
                reason = "a single echo" if echo else f"not in the atlas's space, {atlas.space}"
                found.skip(image, entities_of(image), reason)
        participant = f"sub-{entities_of(versions[0])['sub']}"
        if chosen is None:
            reason = (
                f"this run has no combined image in {atlas.space}. Preprocess it into that space."
            )
            found.skipped.append(Skipped(versions[0], participant, f"{versions[0]}: {reason}", 66))
            continue
        try:
            run = _describe(chosen, atlas.name, selection, neighbours, raw)
            found.runs.append(as_denoised(run, neighbours) if denoised else run)
        except AppError as error:
            found.fault(chosen, participant, error)


def mask_of(image: Path, neighbours: Neighbours) -> Path | None:
    return neighbours.companion(image, MASK, OF_MASK)


def as_denoised(run: Run, neighbours: Neighbours) -> Run:
    """Each kind of denoising is a variant. XCP-D's table of motion stands in for the confounds."""
    return replace(
        run,
        entities=run.entities | {"denoise": entities_of(run.path)["desc"]},
        confounds=motion_table(run.path, neighbours) or run.confounds,
        denoised=True,
    )


def _preference(image: Path, atlas: Path) -> tuple[bool, bool, str]:
    """Rank the atlas's own resolution first, and then 2 mm or 91k."""
    resolution, wanted = (
        entities_of(path).get("res", entities_of(path).get("den", "")).lstrip("0")
        for path in (image, atlas)
    )
    return resolution != wanted, resolution not in ("2", "91k"), image.name


def _describe(
    image: Path, atlas: str, selection: Selection, neighbours: Neighbours, raw: Neighbours
) -> Run:
    entities, tr = entities_of(image), selection.tr
    in_raw = raw.root / image.relative_to(neighbours.root)
    if neighbours.metadata(image, "bold").get("RepetitionTime") is None and in_raw.parent.is_dir():
        tr = repetition_time(raw.metadata(in_raw, "bold").get("RepetitionTime"), tr, image)
    named = (*SOURCE_ENTITIES, *PIPELINE_ENTITIES, "space", "cohort")
    return Run(
        image,
        f"sub-{entities['sub']}",
        {key: entities[key] for key in named if key in entities} | {"atlas": atlas},
        "fmriprep",
        confounds=neighbours.companion(image, CONFOUNDS),
        mask=None if kind_of(image) != "NIfTI" else mask_of(image, neighbours),
        **read_clock(image, neighbours, tr)._asdict(),
    )
