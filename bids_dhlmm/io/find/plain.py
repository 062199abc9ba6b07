"""Find time series in a plain folder, by a pattern such as ``{participant}/timeseries.csv``."""

import glob
import re
from pathlib import Path

from bids_dhlmm.errors import NoMatch, UsageError
from bids_dhlmm.io.find.atlases import IMAGE_EXTENSIONS, describe_atlas
from bids_dhlmm.io.find.names import SOURCE_ENTITIES, entities_of, plain_label, without_prefix
from bids_dhlmm.io.find.runs import Found, Run
from bids_dhlmm.settings import Selection

PLACEHOLDERS = {"participant": "sub", "session": "ses", "task": "task", "run": "run"}
_TOKEN = r"(\{[^{}]*\}|\*)"


def find_plain(root: Path, selection: Selection, avoid: Path) -> Found:
    """Nothing inside ``avoid``, the output folder, is taken for input."""
    pattern = (selection.timeseries_pattern or "").removeprefix("./")
    wildcard, expression = _compile(pattern)
    found = Found(root)
    if selection.atlas and (
        selection.atlas.endswith(IMAGE_EXTENSIONS) or Path(selection.atlas).is_file()
    ):
        atlas = describe_atlas(Path(selection.atlas))
        found.atlas = atlas._replace(labels=selection.atlas_labels or atlas.labels)
    named = found.atlas.name if found.atlas else plain_label(selection.atlas or "")
    for name in sorted(glob.glob(wildcard, root_dir=root)):  # noqa: PTH207 - lists dangling links
        path, match = root / name, expression.fullmatch(name)
        inside_output = avoid.is_relative_to(root) and path.is_relative_to(avoid)
        if match is None or path.is_dir() or path.suffix == ".json" or inside_output:
            continue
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
        found.runs.append(Run(path, participant, entities, "plain", selection.tr))
    if not found.runs:
        present = sorted(
            str(p.relative_to(root)) for p, _ in zip(root.rglob("*.*"), range(3), strict=False)
        )
        raise NoMatch(
            f"No file in {root} matches --timeseries-pattern {pattern!r}. The pattern is a path "
            f"within that folder, which holds files such as {present}."
        )
    return found


def _compile(pattern: str) -> tuple[str, re.Pattern[str]]:
    """The pattern as a wildcard for listing files, and as an expression for reading their names."""
    if "{participant}" not in pattern or Path(pattern).is_absolute():
        raise UsageError(
            f"--timeseries-pattern {pattern!r} must be a path within BIDS_DIR that holds "
            "{participant}, such as '{participant}/timeseries.csv'."
        )
    wildcard, expression = "", ""
    for position, piece in enumerate(re.split(_TOKEN, pattern)):
        name = piece.strip("{}")
        if position % 2 == 0:
            wildcard, expression = wildcard + glob.escape(piece), expression + re.escape(piece)
            continue
        wildcard += "*"
        if piece == "*":
            expression += "[^/]*"
        elif name not in PLACEHOLDERS:
            raise UsageError(
                f"--timeseries-pattern has {piece}; the placeholders are {list(PLACEHOLDERS)}."
            )
        else:
            expression += f"(?P={name})" if f"(?P<{name}>" in expression else f"(?P<{name}>[^/]+?)"
    return wildcard, re.compile(expression)


def _atlas_in(pattern: str) -> str:
    """What the file name says besides the obvious: ``timeseries_aal.csv`` gives ``aal``."""
    words = re.sub(_TOKEN, "", Path(pattern).name).split(".")[0].split("_")
    obvious = r"(?i).*-.*|time(series|courses?)?|series|ts|rois?|bold|data|run|ses|session|sub"
    return "".join(word for word in words if not re.fullmatch(obvious, word))
