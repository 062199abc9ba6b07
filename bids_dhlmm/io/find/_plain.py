"""Find time series in a plain folder, by a pattern such as ``{participant}/timeseries.csv``."""

import glob
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError, NoMatch, UsageError
from bids_dhlmm.io.find._atlases import IMAGE_EXTENSIONS, describe_atlas
from bids_dhlmm.io.find._clock import clock
from bids_dhlmm.io.find._layout import what_is_not_there
from bids_dhlmm.io.find._names import (
    SOURCE_ENTITIES,
    entities_of,
    plain_label,
    suffix_of,
    without_prefix,
)
from bids_dhlmm.io.find._neighbours import Neighbours, recorded_tr, repetition_time
from bids_dhlmm.io.find._runs import Found, Run
from bids_dhlmm.io.read._arrays import runs_in
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import present, read_json
from bids_dhlmm.settings import Selection

PLACEHOLDERS = {"participant": "sub", "session": "ses", "task": "task", "run": "run"}
MAX_WILDCARDS = 10
_TOKEN = r"(\{[^{}]*\}|\*)"


def find_plain(root: Path, selection: Selection, avoid: Path) -> Found:
    """Nothing inside ``avoid``, the output folder, is taken for input."""
    pattern = (selection.timeseries_pattern or "").removeprefix("./")
    wildcard, expression = _compile(pattern)
    greedy = re.compile(expression.pattern.replace("[^/]+?)", "[^/]+)"))
    found, neighbours = Found(root), Neighbours(root)
    if selection.atlas and (
        selection.atlas.endswith(IMAGE_EXTENSIONS) or Path(selection.atlas).is_file()
    ):
        atlas = describe_atlas(Path(selection.atlas))
        found.atlas = atlas._replace(labels=selection.atlas_labels or atlas.labels)
    named = found.atlas.name if found.atlas else plain_label(selection.atlas or "")
    for name in sorted(glob.glob(wildcard, root_dir=root)):  # noqa: PTH207 - lists dangling links
        path, match = root / name, expression.fullmatch(name)
        inside_output = avoid.is_relative_to(root) and path.is_relative_to(avoid)
        if (
            match is None
            or path.is_dir()
            or path.name.endswith((".json", "_events.tsv"))
            or inside_output
        ):
            continue
        _check_one_reading(name, match, greedy, pattern)
        in_name = entities_of(path)
        entities = {key: in_name[key] for key in SOURCE_ENTITIES if key in in_name}
        for placeholder, text in match.groupdict().items():
            entities[PLACEHOLDERS[placeholder]] = without_prefix(text, PLACEHOLDERS[placeholder])
        entities.setdefault(
            "task", selection.task_id[0] if len(selection.task_id) == 1 else "unknown"
        )
        atlas_name = named or in_name.get("atlas") or in_name.get("seg") or _atlas_in(pattern)
        entities["atlas"] = plain_label(atlas_name) or "unknown"
        participant = match["participant"]
        if pattern[: pattern.index("{participant}")].endswith("sub-"):
            participant = f"sub-{participant}"
        try:
            recorded = _sidecar(path, neighbours)
            tr = repetition_time(recorded_tr(recorded), selection.tr, path)
            parts = runs_in(path)
        except AppError as error:
            found.fault(path, participant, error)
            continue
        motion = recorded.get("MeanFramewiseDisplacement")
        run = Run(path, participant, entities, "plain", tr, mean_fd=motion, **clock(recorded, tr))
        for part in parts:
            own = {"run": f"{entities.get('run', '')}{part}"} if part is not None else {}
            found.runs.append(
                replace(run, entities=entities | own, variable=selection.variable, part=part)
            )
    if not found.runs and not found.skipped:
        examples = sorted(
            str(p.relative_to(root)) for p, _ in zip(root.rglob("*.*"), range(3), strict=False)
        )
        raise NoMatch(
            f"No file in {root} matches --timeseries-pattern {pattern!r}. The pattern is a path "
            f"within that folder, which holds files such as {examples}. " + what_is_not_there(root)
        )
    return found


def _check_one_reading(
    name: str, match: re.Match[str], greedy: re.Pattern[str], pattern: str
) -> None:
    """A ``*`` takes all it can. Placeholders must come out the same whichever takes the most."""
    other = greedy.fullmatch(name)
    if other and other.groupdict() != match.groupdict():
        raise UsageError(
            f"--timeseries-pattern {pattern!r} can split {name!r} in two ways, {match.groupdict()} "
            f"or {other.groupdict()}. Write out more of the name, or begin with '*_' to pass over "
            "a site's prefix."
        )


def _sidecar(path: Path, neighbours: Neighbours) -> dict[str, Any]:
    """The JSON file of the same name; or for a BIDS name, those that it inherits."""
    if present(sidecar := sidecar_of(path)):
        return read_json(sidecar)
    own = entities_of(path)
    return (
        neighbours.metadata(path)
        if "sub" in own and "_" in path.name and "-" not in suffix_of(path)
        else {}
    )


def _compile(pattern: str, flag: str = "--timeseries-pattern") -> tuple[str, re.Pattern[str]]:
    """The pattern as a wildcard for listing files, and as an expression for reading their names."""
    of_events = flag == "--events-pattern"
    known = [*PLACEHOLDERS, *(["condition"] if of_events else [])]
    if not (of_events or "{participant}" in pattern) or Path(pattern).is_absolute():
        example = ""
        if not of_events:
            example = " that holds {participant}, such as '{participant}/timeseries.csv'"
        raise UsageError(f"{flag} {pattern!r} must be a path within BIDS_DIR{example}.")
    if (
        pattern.count("*") + pattern.count("{") > MAX_WILDCARDS
        or "}{" in pattern
        or "\0" in pattern
    ):
        raise UsageError(
            f"{flag} {pattern!r} may have up to {MAX_WILDCARDS} placeholders and "
            "stars, and needs some text between two placeholders."
        )
    wildcard, expression, pattern = "", "", re.sub(r"\*+", "*", pattern)
    for position, piece in enumerate(re.split(_TOKEN, pattern)):
        name = piece.strip("{}")
        if position % 2 == 0:
            wildcard, expression = wildcard + glob.escape(piece), expression + re.escape(piece)
            continue
        wildcard += "*"
        if piece == "*":
            expression += "[^/]*"
        elif name not in known:
            raise UsageError(f"{flag} has {piece}; the placeholders are {known}.")
        else:
            expression += f"(?P={name})" if f"(?P<{name}>" in expression else f"(?P<{name}>[^/]+?)"
    return wildcard, re.compile(expression)


def _atlas_in(pattern: str) -> str:
    """What the file name says besides the obvious: ``timeseries_aal.csv`` gives ``aal``."""
    words = re.sub(_TOKEN, "", Path(pattern).name).split(".")[0].split("_")
    obvious = r"(?i).*-.*|time(series|courses?)?|series|ts|rois?|bold|data|run|ses|session|sub"
    return "".join(word for word in words if not re.fullmatch(obvious, word))
