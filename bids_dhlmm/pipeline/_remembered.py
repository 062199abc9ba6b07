"""The flags that an output folder's time series were made with, so that ``group`` can go on."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._locks import BRIEF_WAIT, in_turn
from bids_dhlmm.settings import EXTRACTION_LOG, Cleaning, Selection, Settings

_PATHS = ("derivatives", "atlas_labels", "bids_filter_file", "participants_file")
#: Those that say what was made; and those that choose runs, which several jobs may share out.
_MADE = (
    *_PATHS[:2],
    "space",
    "timeseries_pattern",
    "regions_in_rows",
    "tr",
    "tr_column",
    "atlas",
    "events_pattern",
    "variable",
    "cut_frames",
)
_CHOSEN = ("task_id", "session_label")
_DEFAULTS = asdict(Selection()) | asdict(Cleaning()) | {"participants_file": None}


def recall(output_dir: Path, given: dict[str, Any], has_file: bool = False) -> dict[str, Any]:
    """The recorded flags that hold for a ``group`` command with these.

    A command that names an atlas or a pattern, or that has a study file, stands on its own unless
    it follows a ``participant`` command on the same series.
    """
    recorded = _read(output_dir)
    named = [name for name in ("atlas", "timeseries_pattern") if name in given]
    if named or has_file:
        same = all(recorded.get(name) in (None, given[name]) for name in named)
        if not (same and recorded.get("level") == "participant"):
            return {}
    flags = {
        name: Path(value) if name in _PATHS else value
        for name, value in recorded.items()
        if name in _DEFAULTS and name not in given and value not in (_DEFAULTS[name], [])
    }
    if flags:
        shown = ", ".join(f"--{name.replace('_', '-')} {value}" for name, value in flags.items())
        print(f"Taken from {output_dir / EXTRACTION_LOG}: {shown}.", file=sys.stderr)
    return flags


def remember(settings: Settings) -> None:
    """Jobs that differ only in their tasks or sessions add up."""
    selection, path = asdict(settings.selection), settings.output_dir / EXTRACTION_LOG
    flags = {name: selection[name] for name in _MADE} | asdict(settings.cleaning)
    if selection["tr_column"]:
        flags["participants_file"] = settings.question.participants_file
    flags = json.loads(json.dumps(flags, default=str))
    with in_turn(path.parent, ["flags"], BRIEF_WAIT):
        earlier = _read(settings.output_dir)
        same = bool(earlier) and all(
            earlier.get(name, _DEFAULTS[name]) == value for name, value in flags.items()
        )
        if settings.analysis_level == "participant":
            for name in _CHOSEN:
                lists = [selection[name], *([earlier.get(name, ())] if same else [])]
                flags[name] = sorted(set().union(*lists)) if all(lists) else []
            flags |= {"bids_filter_file": selection["bids_filter_file"], "level": "participant"}
        elif same:
            return
        elif settings.selection.timeseries_pattern and "{task}" not in flags["timeseries_pattern"]:
            flags["task_id"] = selection["task_id"]  # It names the task.
        write_json(path, flags)


def _read(output_dir: Path) -> dict[str, Any]:
    try:
        recorded = json.loads((output_dir / EXTRACTION_LOG).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return recorded if isinstance(recorded, dict) else {}
