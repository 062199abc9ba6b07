"""Write a participant's page.

It is drawn without Matplotlib, which would take longer than the run.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import entities_of, label, without_prefix
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries, read_output
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.report._pages import inline_png, png_address, render
from bids_dhlmm.signal._carpet import (
    GREYS,
    MAX_PIXELS,
    before_cleaning_of,
    carpet_png,
    signs_of_noise,
)
from bids_dhlmm.signal._confounds import displacement_limit
from bids_dhlmm.signal.serial import zscore
from bids_dhlmm.steps._history import BEFORE, treatments_of

DIVERGING = ((33, 102, 172), (255, 255, 255), (178, 24, 43))
_SIGNS = {
    "MeanCorrelation": "Mean correlation between regions",
    "MotionCorrelation": "Correlation of motion with the signal's jumps (DVARS)",
}


def write_participant_page(
    path: Path,
    participant: str,
    series: Sequence[Path],
    skipped: Sequence[tuple[str, str, int]],
    known: dict[Path, Any] | None = None,
) -> dict[Path, Any]:
    """``skipped`` has the name, reason and exit code of each run with no time series.

    ``known`` has the series and sidecars that need not be read. Returns those that were.
    """
    runs, read, known = [], {}, known or {}
    for file in series:
        try:
            if file not in known:
                read[file] = read_output(file)
            link = Path(os.path.relpath(file, path.parent)).as_posix()
            table, sidecar = (known | read)[file]
            describe = _describe_matrix if MATRIX_KIND in sidecar else _describe
            runs.append(describe(file, table, sidecar) | {"link": link})
        except (AppError, KeyError, FileNotFoundError):  # Another job is still writing it.
            continue
    write_text(
        path, render("participant.html", participant=participant, runs=runs, skipped=skipped)
    )
    return read


def page_of(participant: str) -> str:
    """Return the name of a participant's page, within the output folder."""
    return f"sub-{label(without_prefix(participant, 'sub'))}.html"


def _describe(file: Path, series: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    motion, coverage = sidecar.get("FramewiseDisplacement"), sidecar.get("Coverage")
    overlay, raw_carpet = file.with_suffix(".png"), before_cleaning_of(file)
    treatments, before = treatments_of(sidecar), sidecar.get(BEFORE)
    after = signs_of_noise(series.values, np.array(motion) if motion else None) if before else {}
    top = max(0.6, np.ceil(max(motion or [0]) * 10) / 10)
    return {
        "name": _run_title(file),
        "frames": len(series.values),
        "censored": sidecar["CensoredFrames"],
        "regions": series.values.shape[1],
        "missing": sidecar["MissingRegions"],
        "tr": series.tr,
        "regressors": sidecar["ConfoundRegressors"],
        "low_pass": [t.cleaning.low_pass for t in treatments if t.cleaning.low_pass],
        "from_images": treatments[0].tool in ("fmriprep", "denoised"),
        "limit": displacement_limit(treatments[0].cleaning),
        "reasons": {
            reason: (len(frames), _ranges(frames))
            for reason, frames in sidecar.get("CensoringReasons", {}).items()
        },
        "signs": [
            (words, before[key], after[key])
            for key, words in _SIGNS.items()
            if before and key in before and key in after
        ],
        "raw_carpet": png_address(raw_carpet.read_bytes()) if raw_carpet.exists() else None,
        "task": "TaskResponses" in sidecar and _task(sidecar),
        "warnings": sidecar["Warnings"],
        "mean_fd": sidecar.get("MeanFramewiseDisplacement"),
        "motion": " ".join(f"{t + 0.5},{1 - fd / top:.3f}" for t, fd in enumerate(motion or [])),
        "motion_top": top,
        "coverage": list(zip(series.regions, coverage, strict=True)) if coverage else None,
        "carpet": png_address(carpet_png(series.values)),
        "matrix": inline_png(_correlations(np.nan_to_num(zscore(series.values))), noisy=True),
        "overlay": inline_png(Image.open(overlay)) if overlay.exists() else None,
    }


def _describe_matrix(file: Path, table: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    is_raw = sidecar[MATRIX_KIND] == "raw"
    largest = np.nanmax(np.abs(table.values)) if is_raw else 1.0
    return {
        "name": _run_title(file),
        "is_matrix": True,
        "frames": sidecar["NumberOfFrames"],
        "regions": len(table.values),
        "missing": sidecar["MissingRegions"],
        "warnings": sidecar["Warnings"],
        "mean_fd": sidecar.get("MeanFramewiseDisplacement"),
        "largest": largest,
        "matrix": inline_png(_coloured(table.values / (largest or 1)), noisy=True),
    }


def _ranges(frames: Sequence[int]) -> str:
    """Spell out some frames, counting from 1, as in "1–3, 17"."""
    numbers = np.array(frames) + 1
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{s[0]}–{s[-1]}" if len(s) > 1 else str(s[0]) for s in stretches)


def _run_title(file: Path) -> str:
    words = {"ses": "session", "acq": "acquisition", "dir": "direction", "rec": "reconstruction"}
    entities = {
        k: v for k, v in entities_of(file).items() if k not in ("sub", "stat") and v != "unknown"
    }
    return (
        ", ".join(f"{words.get(key, key)} {value}" for key, value in entities.items()) or "The run"
    )


def _task(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return each condition's events, as a start and a width in frames, and its kept frames."""
    task = sidecar["TaskResponses"]
    tr = sidecar["RepetitionTime"]
    censored = set(sidecar["CensoredFrames"])
    events = list(
        zip(*(task["Events"][key] for key in ("onset", "duration", "condition")), strict=True)
    )
    rows = [
        {
            "name": name,
            "events": [
                ((onset - sidecar["StartTime"]) / tr + 0.5, max(length / tr, 0.4))
                for onset, length, condition in events
                if condition == name
            ],
            "frames": sorted(set(frames) - censored),
        }
        for name, frames in task["ConditionFrames"].items()
    ]
    return {"cost": task["DegreesOfFreedom"], "conditions": rows}


def _correlations(scores: Floats) -> Image.Image:
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    matrix, missing = scores.T @ scores, ~scores.any(axis=0)
    matrix[missing] = matrix[:, missing] = np.nan
    return _coloured(matrix)


def _coloured(matrix: Floats) -> Image.Image:
    """Draw values from −1 to 1, with NaN in grey."""
    pixels = np.nan_to_num(((matrix + 1) / 2 * (GREYS - 2)).round(), nan=GREYS - 1).astype(np.uint8)
    scale = [
        np.interp(np.linspace(0, 2, GREYS - 1), range(3), channel)
        for channel in zip(*DIVERGING, strict=True)
    ]
    image = Image.fromarray(pixels)
    image.putpalette([*np.transpose(scale).astype(int).ravel().tolist(), 200, 200, 200])
    return image.resize((min(image.width, MAX_PIXELS // 2),) * 2)
