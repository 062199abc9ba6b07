"""Keep the flags that an output folder's time series were made with, so that ``group`` can go on.

Each set of flags has a file of its own, named after its content, so jobs need no lock and their
folders can be merged. A series' sidecar says which set made it.
"""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.settings import EXTRACTION_LOG, Cleaning, Selection, Settings

#: Up to 0.4.0, ``EXTRACTION_LOG`` held the last job's flags alone.
RECORDS = EXTRACTION_LOG.with_suffix("")
#: A record's and a sidecar's digest of the flags that say what was made.
DIGEST = "FlagsDigest"
_PATHS = ("derivatives", "atlas_labels", "bids_filter_file", "participants_file")
_MADE = (
    *("derivatives", "atlas", "atlas_labels", "space", "timeseries_pattern", "regions_in_rows"),
    *("tr", "tr_column", "events_pattern", "variable", "cut_frames"),
)
#: These are on record only where they were given, so that the digests of series stay as they were.
_OF_MATRICES = ("matrix_pattern", "matrix_kind", "matrix_frames")
#: These choose runs, which several jobs may share out.
_CHOSEN = ("task_id", "session_label")
#: These only describe the inputs, so one job's value serves those that gave none.
_DESCRIBING = ("atlas_labels", "space", "events_pattern")
_DEFAULTS = asdict(Selection()) | asdict(Cleaning()) | {"participants_file": None}

Record = dict[str, Any]


def recall(output_dir: Path, given: dict[str, Any], has_file: bool = False) -> dict[str, Any]:
    """Return the recorded flags that hold for a ``group`` command with these.

    A command that names an atlas or a pattern, or that has a study file, stands on its own unless
    it follows a ``participant`` command on the same series.
    """
    folders = [output_dir.resolve(), given.get("bids_dir", output_dir).resolve()]
    records = _in_use(output_dir, given)
    named = [name for name in ("atlas", "timeseries_pattern", "matrix_pattern") if name in given]
    if named or has_file:
        records = [
            record
            for record in records
            if record.get("level") == "participant"
            and all(_may_be(record.get(name), given[name], folders) for name in named)
        ]
    settled = {*given, *(["task_responses"] if "conditions" in given else [])}
    flags = {}
    for name in (name for name in _DEFAULTS if name not in settled):
        value = _located(_added_up(name, records, output_dir), folders)
        if value not in (_DEFAULTS[name], []):
            flags[name] = Path(value) if name in _PATHS else value
    if flags:
        shown = ", ".join(f"{_flag(name)} {value}" for name, value in flags.items())
        print(f"Taken from {output_dir / RECORDS}: {shown}.", file=sys.stderr)
    return flags


def remember(settings: Settings) -> None:
    """Record a command's flags."""
    from bids_dhlmm.io.write._fingerprint import digest  # Not before NumPy may be imported.

    selection = settings.selection
    record = _making(settings) | {DIGEST: digest_of_flags(settings)}
    record["level"] = settings.analysis_level
    if settings.analysis_level == "participant":
        record |= {name: sorted(getattr(selection, name)) for name in _CHOSEN}
        record["bids_filter_file"] = _portable(selection.bids_filter_file, settings)
    elif selection.timeseries_pattern and "{task}" not in selection.timeseries_pattern:
        record["task_id"] = list(selection.task_id)  # It names the task.
    write_json(settings.output_dir / RECORDS / f"{digest(record)}.json", record)


def digest_of_flags(settings: Settings) -> str:
    """Return what is equal for commands that make their series alike, wherever their files lie."""
    from bids_dhlmm.io.write._fingerprint import digest

    return digest({name: _identity(value) for name, value in _making(settings).items()})


def _making(settings: Settings) -> Record:
    flags = {name: getattr(settings.selection, name) for name in _MADE} | asdict(settings.cleaning)
    if settings.selection.matrix_pattern:
        flags |= {name: getattr(settings.selection, name) for name in _OF_MATRICES}
    if flags["tr_column"] or flags.get("matrix_pattern"):
        flags["participants_file"] = settings.question.participants_file
    if flags["atlas"] and Path(flags["atlas"]).is_absolute():
        flags["atlas"] = Path(flags["atlas"])
    return {name: _portable(value, settings) for name, value in flags.items()}


def _portable(value: Any, settings: Settings) -> Any:
    """Give a path as seen from the output and from the input, since either may be moved."""
    from bids_dhlmm.io.write._fingerprint import checksum

    if not isinstance(value, Path):
        return value
    path = value.parent.resolve() / value.name
    places = [os.path.relpath(path, folder) for folder in (settings.output_dir, settings.bids_dir)]
    return {"Places": places, "Identity": checksum(path) if path.is_file() else places[1]}


def _identity(value: Any) -> Any:
    return value["Identity"] if isinstance(value, dict) else value


def _located(value: Any, folders: Sequence[Path]) -> Any:
    if not isinstance(value, dict):
        return value
    places = zip(folders, value["Places"], strict=True)
    paths = [os.path.normpath(folder / place) for folder, place in places]
    return next(filter(os.path.lexists, reversed(paths)), paths[0])


def _may_be(recorded: Any, given: str, folders: Sequence[Path]) -> bool:
    """Say whether a record leaves an atlas or a pattern open, or has this one."""
    if not isinstance(recorded, dict):
        return recorded in (None, given)
    path = Path(_located(recorded, folders))
    return (
        path.resolve() == Path(given).resolve() if path.exists() else path.name == Path(given).name
    )


def _added_up(name: str, records: Sequence[Record], output_dir: Path) -> Any:
    """Return the value of a flag that holds for all the jobs."""
    if name in (*_CHOSEN, "bids_filter_file"):
        records = [record for record in records if record.get("level") == "participant"] or records
        if not all(record.get(name) for record in records):
            return _DEFAULTS[name]
    values = [record.get(name, _DEFAULTS[name]) for record in records]
    if name in _CHOSEN:
        return sorted({label for labels in values for label in labels or ()})
    if name in _DESCRIBING:
        values = [value for value in values if value is not None]
    distinct = list({_identity(value): value for value in values}.values())
    if len(distinct) > 1:
        raise UsageError(
            f"The series in {output_dir} were made by jobs with different settings: "
            f"{' and '.join(sorted(_as_typed(name, value) for value in distinct))}. Give "
            f"{_flag(name)}, and all are made so; or choose those of one with --participant-label "
            "or --task-id; or, to take each as it is, give this folder as BIDS_DIR."
        )
    return distinct[0] if distinct else _DEFAULTS[name]


def _as_typed(name: str, value: Any) -> str:
    if value is None or value is False:
        return f"no {_flag(name)}"
    return f"{_flag(name)} {value['Places'][1] if isinstance(value, dict) else value}"


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _in_use(output_dir: Path, given: dict[str, Any]) -> list[Record]:
    """Return the records, but for those that made none of the series which are now wanted."""
    paths = [output_dir / EXTRACTION_LOG, *sorted((output_dir / RECORDS).glob("*.json"))]
    records = list(filter(None, map(_read, paths)))
    if len({record.get(DIGEST) for record in records}) < 2:
        return records
    used = {sidecar.get(DIGEST) for sidecar in map(_read, _sidecars(output_dir, given)) if sidecar}
    return [record for record in records if record.get(DIGEST) in used] or records


def _sidecars(output_dir: Path, given: dict[str, Any]) -> Iterator[Path]:
    chosen = {"sub": "participant_label", "ses": "session_label", "task": "task_id"}
    wanted = [
        {f"{key}-{label.removeprefix(f'{key}-')}" for label in given[name]}
        for key, name in chosen.items()
        if name in given
    ]
    for path in output_dir.glob("sub-*/**/*.json"):
        if all(labels.intersection(path.name.split("_")) for labels in wanted):
            yield path


def _read(path: Path) -> Record:
    try:
        recorded = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return recorded if isinstance(recorded, dict) else {}
