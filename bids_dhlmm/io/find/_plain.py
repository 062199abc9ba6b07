"""Find series or matrices in a plain folder, by a pattern such as ``{participant}/series.csv``."""

import glob
import re
import warnings
from dataclasses import replace
from pathlib import Path

from bids_dhlmm.errors import AppError, NoMatch, UsageError
from bids_dhlmm.io.find._atlases import IMAGE_EXTENSIONS, describe_atlas
from bids_dhlmm.io.find._clock import motion_table, read_clock, sidecars
from bids_dhlmm.io.find._layout import what_is_not_there
from bids_dhlmm.io.find._matrices import matrix_runs
from bids_dhlmm.io.find._names import (
    PIPELINE_ENTITIES,
    SOURCE_ENTITIES,
    entities_of,
    plain_label,
    without_prefix,
)
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._runs import Found, Run, Skipped
from bids_dhlmm.io.read._arrays import runs_in
from bids_dhlmm.io.read._conn import condition_of, is_position
from bids_dhlmm.io.write._tables import is_beside_its_series
from bids_dhlmm.settings import Selection

PLACEHOLDERS = {"participant": "sub", "session": "ses", "task": "task", "run": "run"}
MAX_WILDCARDS = 10
_TOKEN = r"(\{[^{}]*\}|\*)"


def find_plain(root: Path, selection: Selection, avoid: Path, table: Path | None = None) -> Found:
    """Nothing inside ``avoid``, the output folder, is taken for input.

    The participants ``table`` says whose the matrices of a stack are, if the stack does not.
    """
    of_matrices = selection.matrix_pattern is not None
    pattern = (selection.matrix_pattern or selection.timeseries_pattern or "").removeprefix("./")
    flag = "--matrix-pattern" if of_matrices else "--timeseries-pattern"
    wildcard, expression = _compile(pattern, flag)
    greedy = re.compile(expression.pattern.replace("[^/]+?)", "[^/]+)"))
    dataset, neighbours = Found(root), Neighbours(root)
    if selection.atlas and (
        selection.atlas.endswith(IMAGE_EXTENSIONS) or Path(selection.atlas).is_file()
    ):
        atlas = describe_atlas(Path(selection.atlas))
        dataset.atlas = atlas._replace(labels=selection.atlas_labels or atlas.labels)
    named = dataset.atlas.name if dataset.atlas else plain_label(selection.atlas or "")
    for name in sorted(glob.glob(wildcard, root_dir=root)):  # noqa: PTH207 - lists dangling links
        path, match = root / name, expression.fullmatch(name)
        inside_output = avoid.is_relative_to(root) and path.is_relative_to(avoid)
        if (
            match is None
            or path.is_dir()
            or path.name.endswith((".json", "_events.tsv"))
            or (is_beside_its_series(path) and not of_matrices)
            or inside_output
            or path in (root / "participants.tsv", selection.atlas_labels)
            or (path == table and "{participant}" in pattern)
        ):
            continue
        _check_one_reading(name, match, greedy, f"{flag} {pattern!r}")
        in_name = entities_of(path)
        entities = {key: in_name[key] for key in SOURCE_ENTITIES if key in in_name}
        for placeholder, text in match.groupdict().items():
            entities[PLACEHOLDERS[placeholder]] = without_prefix(text, PLACEHOLDERS[placeholder])
        entities.setdefault(
            "task", selection.task_id[0] if len(selection.task_id) == 1 else "unknown"
        )
        atlas_name = named or in_name.get("atlas") or in_name.get("seg")
        atlas_name = atlas_name or ("" if of_matrices else _atlas_in(pattern))
        entities["atlas"] = plain_label(atlas_name) or "unknown"
        participant = match.groupdict().get("participant", "")
        if participant and pattern.partition("{participant}")[0].endswith("sub-"):
            participant = f"sub-{participant}"
        variable = _filled(selection.variable, match.groupdict())
        run = Run(path, participant, entities, "plain", variable=variable)
        try:
            dataset.runs += _described(run, neighbours, selection, table)
        except AppError as error:
            if not participant or (of_matrices and isinstance(error, UsageError)):
                raise
            dataset.fault(path, participant, error)
    _pass_over_conns_whole(dataset)
    _warn_of_pipelines(dataset.runs, flag)
    if not dataset.runs and not dataset.skipped:
        examples = sorted(
            str(p.relative_to(root)) for p, _ in zip(root.rglob("*.*"), range(3), strict=False)
        )
        raise NoMatch(
            f"No file in {root} matches {flag} {pattern!r}. The pattern is a path "
            f"within that folder, which holds files such as {examples}. " + what_is_not_there(root)
        )
    return dataset


def _described(
    run: Run, neighbours: Neighbours, selection: Selection, table: Path | None
) -> list[Run]:
    """Return the runs in a file, with what its sidecars say of them."""
    path, sidecar = run.path, sidecars(run.path, neighbours)
    run = replace(
        run,
        mean_fd=sidecar.get("MeanFramewiseDisplacement"),
        by_position=is_position(run.participant, path),
    )
    if selection.matrix_pattern is not None:
        motion = motion_table(path, neighbours) if "sub" in entities_of(path) else None
        return matrix_runs(replace(run, motion=motion, tr=selection.tr), selection, sidecar, table)
    clock = read_clock(path, neighbours, selection.tr)
    motion = motion_table(path, neighbours) if clock.outliers else None
    run = replace(run, motion=motion, **clock._asdict())
    runs = []
    for part in runs_in(path):
        number = {} if part is None else {"run": f"{run.entities.get('run', '')}{part}"}
        runs.append(replace(run, entities=run.entities | number, part=part))
    return runs


def _filled(variable: str | None, parts: dict[str, str]) -> str | None:
    """Return ``--variable``, with the placeholders as this file's name has them."""

    def part(placeholder: re.Match[str]) -> str:
        if placeholder[1] not in parts:
            raise UsageError(
                f"--variable has {placeholder[0]}, but the files' pattern has only "
                f"{list(parts)}. Write * in its place."
            )
        return parts[placeholder[1]]

    return variable and re.sub(r"\{([^{}]*)\}", part, variable)


def _pass_over_conns_whole(dataset: Found) -> None:
    """CONN's Condition000 holds the frames of all the other conditions again."""
    split = {run.participant for run in dataset.runs if condition_of(run.path)}
    whole = {
        r.path: r for r in dataset.runs if r.participant in split and condition_of(r.path) == 0
    }
    if whole:
        reason = "CONN's Condition000 repeats the frames of the other conditions"
        warnings.warn(f"{reason}, so only those are used.", stacklevel=2)
        dataset.skipped += [Skipped(path, run.participant, reason) for path, run in whole.items()]
        dataset.runs = [run for run in dataset.runs if run.path not in whole]


def _warn_of_pipelines(runs: list[Run], flag: str) -> None:
    named = [entities_of(run.path) for run in runs]
    for key in (*PIPELINE_ENTITIES, "desc"):
        if len(labels := {f"{key}-{entities[key]}" for entities in named if key in entities}) > 1:
            warnings.warn(
                f"{flag} pools the files of several pipelines, {sorted(labels)[:5]}. "
                "Write one of them in it.",
                stacklevel=2,
            )


def _check_one_reading(
    name: str, match: re.Match[str], greedy: re.Pattern[str], pattern: str
) -> None:
    """A ``*`` takes all it can. Placeholders must come out the same whichever takes the most."""
    other = greedy.fullmatch(name)
    if other and other.groupdict() != match.groupdict():
        raise UsageError(
            f"{pattern} can split {name!r} in two ways, {match.groupdict()} "
            f"or {other.groupdict()}. Write out more of the name, or begin with '*_' to pass over "
            "a site's prefix."
        )


def _compile(pattern: str, flag: str = "--timeseries-pattern") -> tuple[str, re.Pattern[str]]:
    """Return the pattern as a wildcard to list files, and as an expression to read names."""
    of_events = flag == "--events-pattern"
    known = [*PLACEHOLDERS, *(["condition"] if of_events else [])]
    of_series = flag == "--timeseries-pattern"
    if (of_series and "{participant}" not in pattern) or Path(pattern).is_absolute():
        example = ""
        if of_series:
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
    """Return what the file name says besides the obvious: ``timeseries_aal.csv`` gives ``aal``."""
    words = re.sub(_TOKEN, "", Path(pattern).name).split(".")[0].split("_")
    obvious = r"(?i).*-.*|time(series|courses?)?|series|ts|rois?|bold|data|run|ses|session|sub"
    return "".join(word for word in words if not re.fullmatch(obvious, word))
