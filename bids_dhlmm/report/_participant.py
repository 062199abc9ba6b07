"""A participant's page. It is drawn without Matplotlib, which would take longer than the run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._names import entities_of, label, without_prefix
from bids_dhlmm.io.read._timeseries import TimeSeries, read_output
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.report._pages import inline_png, render
from bids_dhlmm.signal.serial import zscore

#: The carpet has at most this many pixels each way.
MAX_PIXELS = 1200
GREYS = 32
CENSORED, MISSING = (230, 159, 0), (86, 180, 233)
DIVERGING = ((33, 102, 172), (255, 255, 255), (178, 24, 43))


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
            runs.append(_describe(file, *(known | read)[file]) | {"link": link})
        except (AppError, KeyError, FileNotFoundError):  # Another job is still writing it.
            continue
    write_text(
        path, render("participant.html", participant=participant, runs=runs, skipped=skipped)
    )
    return read


def page_of(participant: str) -> str:
    """The name of a participant's page, within the output folder."""
    return f"sub-{label(without_prefix(participant, 'sub'))}.html"


def _describe(file: Path, series: TimeSeries, sidecar: dict[str, Any]) -> dict[str, Any]:
    motion, coverage = sidecar.get("FramewiseDisplacement"), sidecar.get("Coverage")
    overlay = file.with_suffix(".png")
    scores = zscore(series.values)
    absent = np.isnan(scores)
    scores[absent] = 0
    top = max(0.6, np.ceil(max(motion or [0]) * 10) / 10)
    return {
        "name": _run_title(file),
        "frames": len(series.values),
        "censored": sidecar["CensoredFrames"],
        "regions": series.values.shape[1],
        "missing": sidecar["MissingRegions"],
        "tr": series.tr,
        "regressors": len(sidecar["ConfoundRegressors"]),
        "task": "TaskResponses" in sidecar and _task(sidecar),
        "warnings": sidecar["Warnings"],
        "mean_fd": sidecar.get("MeanFramewiseDisplacement"),
        "motion": motion
        and " ".join(f"{t + 0.5},{1 - fd / top:.3f}" for t, fd in enumerate(motion)),
        "motion_top": top,
        "coverage": coverage and list(zip(series.regions, coverage, strict=True)),
        "carpet": inline_png(_carpet(scores, absent), noisy=True),
        "matrix": inline_png(_correlations(scores), noisy=True),
        "overlay": inline_png(Image.open(overlay)) if overlay.exists() else None,
    }


def _run_title(file: Path) -> str:
    words = {"ses": "session", "acq": "acquisition", "dir": "direction", "rec": "reconstruction"}
    entities = {
        k: v for k, v in entities_of(file).items() if k not in ("sub", "stat") and v != "unknown"
    }
    return (
        ", ".join(f"{words.get(key, key)} {value}" for key, value in entities.items()) or "The run"
    )


def _task(sidecar: dict[str, Any]) -> dict[str, Any]:
    """For each condition: its events as a start and a width in frames, and its kept frames."""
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
                for onset, length, own in events
                if own == name
            ],
            "frames": sorted(set(frames) - censored),
        }
        for name, frames in task["ConditionFrames"].items()
    ]
    return {"cost": task["DegreesOfFreedom"], "conditions": rows}


def _correlations(scores: Floats) -> Image.Image:
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    pixels = ((scores.T @ scores + 1) / 2 * (GREYS - 2)).round().astype(np.uint8)
    missing = ~scores.any(axis=0)
    pixels[missing] = pixels[:, missing] = GREYS - 1
    scale = [
        np.interp(np.linspace(0, 2, GREYS - 1), range(3), channel)
        for channel in zip(*DIVERGING, strict=True)
    ]
    image = Image.fromarray(pixels)
    image.putpalette([*np.transpose(scale).astype(int).ravel().tolist(), 200, 200, 200])
    return image.resize((min(image.width, MAX_PIXELS // 2),) * 2)


def _carpet(scores: Floats, absent: Bools) -> Image.Image:
    shades = np.clip(scores / 5 + 0.5, 0, 1) * (GREYS - 1)
    pixels = shades.round().astype(np.uint8)
    pixels[:, absent.all(axis=0)] = GREYS + 1
    pixels[absent.all(axis=1)] = GREYS
    image = Image.fromarray(np.ascontiguousarray(pixels.T))
    image.putpalette(
        [*np.linspace(0, 255, GREYS).astype(int).repeat(3).tolist(), *CENSORED, *MISSING]
    )
    return image.resize((min(image.width, MAX_PIXELS), min(image.height, MAX_PIXELS)))
