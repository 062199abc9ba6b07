"""Turn one run, an image or another tool's time series, into a clean time series on disk."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm import __version__
from bids_dhlmm._arrays import Floats
from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError, BadData, Excluded, NoInput
from bids_dhlmm.io.find._atlases import kind_of
from bids_dhlmm.io.find._clock import Band, is_preprocessed
from bids_dhlmm.io.find._other_tools import read_series
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.find._spaces import check_same_mesh
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.io.read._bold import open_bold
from bids_dhlmm.io.read._confounds import read_confounds, uncensored
from bids_dhlmm.io.read._events import EventsFile
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries, sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_bytes
from bids_dhlmm.io.write._fingerprint import checksum, digest
from bids_dhlmm.io.write._tables import with_facts, write_clean, write_correlations
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._atlas import atlas_images, load_atlas
from bids_dhlmm.signal._carpet import before_cleaning_of, carpet_png, signs_of_noise
from bids_dhlmm.signal._denoise import MIN_DEGREES, Recipe, denoise, make_recipe, passband
from bids_dhlmm.signal._extract import View, extract
from bids_dhlmm.signal._spikes import warn_of_spikes
from bids_dhlmm.signal.serial import autocorrelation
from bids_dhlmm.stats._cohort import centre, duplicate_columns, kept_frames
from bids_dhlmm.steps._censoring import read_censored
from bids_dhlmm.steps._history import BEFORE, continued
from bids_dhlmm.steps._matrices import clean_matrix
from bids_dhlmm.steps._overlay import overlay_png
from bids_dhlmm.steps._tasks import KEY, filter_facts, task_facts, task_of, task_of_series


def check_image(
    bold: Path,
    confounds: Path | None,
    mask: Path | None,
    tr: float | None,
    cleaning: Cleaning,
    events: Sequence[EventsFile] = (),
    start_time: float = 0.0,
    outliers: Path | None = None,
    band: Band | None = None,
) -> tuple[Recipe, pd.DataFrame]:
    """Return all that can be known of a run without reading its voxels, and its confounds."""
    _, n_frames = open_bold(bold)
    present = None if outliers is None else uncensored(outliers, bold, n_frames)
    n_frames = n_frames if present is None else len(present)
    surface = bold.name.endswith((".dtseries.nii", ".gii"))
    for image in filter(None, (mask, None if surface else bold)):
        nifti.check_complete(image)
    if tr is None:
        raise BadData(
            f"{bold} has no sidecar with a RepetitionTime, and an image's header is not trusted "
            "for it. Add the sidecar, or give --tr."
        )
    if confounds is None and (cleaning.denoise_strategy != "none" or cleaning.fd_thresh):
        raise NoInput(
            f"{bold} has no *_desc-confounds_timeseries.tsv beside it. Restore that file, or use "
            "--denoise-strategy none."
        )
    table = pd.DataFrame(index=range(n_frames))
    if confounds is not None:
        table = read_confounds(confounds, cleaning.denoise_strategy == "compcor")
    if len(table) != n_frames:
        raise BadData(
            f"{confounds} has {len(table)} rows, but {bold} has {n_frames} frames. Use both as "
            "fMRIPrep wrote them, and drop frames with --dummy-scans."
        )
    if task := task_of(events, tr, cleaning, start_time, band or (None, None)):
        task.check(n_frames)
    try:
        return make_recipe(table, tr, cleaning, present, task), table
    except BadData as error:
        raise BadData(f"{confounds}: {error}") from None


def extract_run(
    bold: Path,
    atlas: Path,
    out_file: Path,
    *,
    labels: Path | None = None,
    confounds: Path | None = None,
    mask: Path | None = None,
    tr: float | None = None,
    cleaning: Cleaning = Cleaning(),  # noqa: B008 - frozen
    metadata: dict[str, Any] | None = None,
    events: Sequence[EventsFile] = (),
    start_time: float = 0.0,
    outliers: Path | None = None,
    band: Band | None = None,
) -> None:
    """Extract and denoise, with the responses to any ``events``. ``metadata`` joins the sidecar.

    ``outliers`` is XCP-D's table of the frames that it censored, and ``band`` has the cut-offs of
    any filters that the image has been through.
    """
    check_same_mesh(atlas, bold)
    with collected_warnings() as notes:
        recipe, table = check_image(
            bold, confounds, mask, tr, cleaning, events, start_time, outliers, band
        )
        regions = load_atlas(atlas, labels)
        views: list[View] = []
        stored = np.ones(len(recipe.keep), dtype=bool)
        if outliers is not None and (count := open_bold(bold)[1]) < len(stored):
            stored = uncensored(outliers, bold, count)
        values, keep = np.full((len(stored), len(regions.regions)), np.nan), recipe.keep[stored]
        values[stored], coverage = extract(bold, regions, mask, keep, cleaning.min_coverage, views)
        if np.isnan(values).all():
            raise BadData(
                f"No region of {atlas} has enough coverage in {bold}. Check that both are in the "
                "same space, and --min-coverage."
            )
        if (blank := recipe.keep & ~kept_frames(values)).any():
            warnings.warn(
                f"{bold} has {counted(int(blank.sum()), 'blank frame')}, from frame "
                f"{blank.argmax() + 1} on. Such frames are censored.",
                stacklevel=2,
            )
            recipe = make_recipe(table, tr, cleaning, recipe.keep & ~blank, recipe.task)
        if mask is None and outliers is None and kind_of(bold) == "NIfTI":  # XCP-D's are masked.
            warnings.warn(
                f"{bold} has no brain mask, so voxels outside the brain count as covered. Restore "
                "its *_desc-brain_mask.nii.gz.",
                stacklevel=2,
            )
        if recipe.task and tr and band is None and cleaning.denoise_strategy == "none":
            filtered = replace(recipe.task, band=passband(values, tr))
            recipe = make_recipe(table, tr, cleaning, recipe.keep, filtered)
        series = TimeSeries(_clean(values, recipe), list(regions.regions["name"]), tr)
        warn_of_spikes(series.values, bold)
    if views:
        write_bytes(out_file.with_suffix(".png"), overlay_png(views))
    notes = _without_folders(notes, bold, atlas, labels, confounds, *(file for file, _ in events))
    facts = {
        "InputTool": "fmriprep" if is_preprocessed(bold) else "denoised",
        "AtlasChecksum": digest(*map(checksum, atlas_images(atlas))),
        "Coverage": coverage.tolist(),
        "StartTime": start_time,
        **filter_facts(band),
        **_motion(table),
        **(metadata or {}),
    }
    facts |= _before_cleaning(values, recipe, facts, before_cleaning_of(out_file))
    write_run(out_file, series, _sidecar(series, recipe, cleaning, notes, facts))


def _before_cleaning(
    values: Floats, recipe: Recipe, facts: dict[str, Any], carpet_file: Path | None
) -> dict[str, Any]:
    """Keep what a participant's page shows of the raw series, if cleaning changes it."""
    if not recipe.changes_values:
        return {}
    if carpet_file is not None:
        write_bytes(carpet_file, carpet_png(values))
    kept = np.where(recipe.keep[:, None], values, np.nan)
    motion = facts.get("FramewiseDisplacement")
    return {BEFORE: signs_of_noise(kept, None if motion is None else np.array(motion))}


def write_run(out_file: Path, series: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Write a run's correlations and its series. Return the sidecar, which is written last."""
    if MATRIX_KIND not in sidecar:
        write_correlations(out_file, series)
    return write_clean(out_file, series, sidecar)


def import_run(
    run: Run, out_file: Path, cleaning: Cleaning, regions_in_rows: bool, metadata: dict[str, Any]
) -> None:
    """Bring a time series to this app's form, with censored frames back in their places."""
    write_run(out_file, *clean_run(run, cleaning, regions_in_rows, metadata, out_file))


def clean_run(
    run: Run,
    cleaning: Cleaning,
    regions_in_rows: bool,
    metadata: dict[str, Any],
    out_file: Path | None = None,
) -> tuple[TimeSeries, dict[str, Any]]:
    """Return what ``import_run`` writes: the series, and its sidecar but for the checksum.

    If the series is to be written to an ``out_file``, its raw carpet is put beside that.
    """
    if run.matrix is not None:
        return clean_matrix(run, _motion_of(run) | metadata)
    with collected_warnings() as notes:
        series = read_censored(run, regions_in_rows)
        values, present = series.values, kept_frames(series.values)
        if not present.any():
            raise Excluded("it holds only zeros or n/a")
        tr = run.tr or series.tr
        if run.tool == "plain" and tr and abs(tr - (series.tr or tr)) > 1e-3:
            warnings.warn(
                f"{run.path} holds a repetition time of {series.tr:g} s, but {tr:g} s is used, "
                "from --tr or a sidecar. Check which is right.",
                stacklevel=2,
            )
        task = task_of_series(replace(run, tr=tr), values, cleaning)
        if run.tool == "plain" and len(values) < MIN_DEGREES < values.shape[1]:
            raise Excluded(f"too few frames: {len(values)}; add or drop --regions-in-rows")
        recipe = make_recipe(pd.DataFrame(index=range(len(values))), tr, cleaning, present, task)
        series = TimeSeries(_clean(values, recipe), series.names, tr)
        _warn_of_duplicates(series, recipe, run.path)
        warn_of_spikes(series.values, run.path)
        motion = _motion_of(run)
    notes = _without_folders(notes, run.path, run.motion, *(file for file, _ in run.events))
    facts = {
        "InputTool": run.tool,
        "FramesDeleted": run.deleted_frames,
        "StartTime": run.start_time,
        **filter_facts(run.band),
        **motion,
        **metadata,
    }
    if run.responses_removed and not run.is_ours:
        facts[KEY] = read_json(sidecar_of(run.path))[KEY]
    if run.tool == "plain":
        facts["LooksTransposed"] = _looks_transposed(values[recipe.keep])
    uncleaned_file = before_cleaning_of(out_file) if out_file else None
    facts |= _before_cleaning(values, recipe, facts, uncleaned_file)
    sidecar = _sidecar(series, recipe, cleaning, notes, facts)
    return series, continued(read_json(sidecar_of(run.path)), sidecar) if run.is_ours else sidecar


def _without_folders(notes: list[str], *files: Path | None) -> list[str]:
    """Name the files in warnings by their names alone, so that the output can be moved."""
    folders = {f"{file.absolute().parent}/" for file in files if file is not None} - {"//"}
    for folder in sorted(folders, key=len, reverse=True):
        notes = [note.replace(folder, "") for note in notes]
    return notes


def peek_shape(runs: Sequence[Run], regions_in_rows: bool) -> tuple[int, int]:
    """Return the frames and regions of the smallest of the first few runs.

    An image has 0 regions.
    """
    shapes = []
    for run in runs[:3]:
        with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
            if run.tool == "fmriprep":
                shapes.append((open_bold(run.path)[1], 0))
            else:
                shapes.append(read_series(run, regions_in_rows).values.shape)
    return min(shapes, default=(0, 0))


def _clean(values: Floats, recipe: Recipe) -> Floats:
    """A constant region is marked missing first: denoising would turn it into rounding noise."""
    kept = values[recipe.keep]
    constant = np.ptp(kept, axis=0) <= 1e-12 * np.abs(kept).max(axis=0)
    return denoise(np.where(constant, np.nan, values), recipe)


def _warn_of_duplicates(series: TimeSeries, recipe: Recipe, path: Path) -> None:
    rows = np.nan_to_num(centre(series.values[recipe.keep]))
    for pair in duplicate_columns(rows.T @ rows)[:1]:
        first, second = (series.regions[k] for k in pair)
        warnings.warn(
            f"{path}: regions {first!r} and {second!r} are duplicates. Check the file.",
            stacklevel=2,
        )


def _motion_of(run: Run) -> dict[str, Any]:
    """Return what a run's own table of motion, and then its sidecar, say of it."""
    motion = _motion_beside(run)
    if isinstance(run.mean_fd, int | float) and np.isfinite(run.mean_fd):
        motion["MeanFramewiseDisplacement"] = run.mean_fd
    return motion


def _motion_beside(run: Run) -> dict[str, Any]:
    """The series does not need it, so a fault in it costs only the motion."""
    try:
        return _motion(read_confounds(run.motion, False)) if run.motion else {}
    except AppError as error:
        warnings.warn(f"{error} The run is used, without its motion.", stacklevel=2)
        return {}


def _motion(table: pd.DataFrame) -> dict[str, Any]:
    displacement = table.get("framewise_displacement_filtered", table.get("framewise_displacement"))
    if displacement is None or not np.isfinite(displacement).any():
        return {}
    finite = displacement.where(np.isfinite(displacement))
    return {
        "MeanFramewiseDisplacement": float(finite.mean()),
        "FramewiseDisplacement": finite.fillna(0).round(3).tolist(),
    }


def _looks_transposed(values: Floats) -> bool:
    """Say whether neighbouring columns resemble each other clearly more than neighbouring rows do;
    or there are hardly any rows."""
    if len(values) < 20 and values.shape[1] > 4 * len(values):
        return True
    if min(values.shape) < 10:
        return False
    down, across = (autocorrelation(table, 1)[1] for table in (values, values.T))
    return bool(across > down + 0.25)


def _sidecar(
    series: TimeSeries,
    recipe: Recipe,
    cleaning: Cleaning,
    notes: list[str],
    facts: dict[str, Any],
) -> dict[str, Any]:
    missing = np.flatnonzero(np.isnan(series.values).all(axis=0))
    metadata = {
        "Description": "One column per region and one row per acquired frame. A row of n/a is a "
        "censored frame, and a column of n/a a missing or constant region.",
        "GeneratedBy": {"Name": "bids-dhlmm", "Version": __version__},
        "Settings": asdict(cleaning),
        "ConfoundRegressors": [*recipe.nuisance, *recipe.drift],
        "NumberOfFrames": len(recipe.keep),
        "CensoredFrames": np.flatnonzero(~recipe.keep).tolist(),
        "CensoringReasons": {
            reason: np.flatnonzero(frames).tolist()
            for reason, frames in (recipe.reasons or {}).items()
            if frames.any()
        },
        "Columns": series.regions,
        "MissingRegions": np.take(series.regions, missing).tolist(),
        "Warnings": notes,
    }
    return with_facts(series, metadata | task_facts(recipe) | facts)
