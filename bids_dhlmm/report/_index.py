"""Say what tells an output folder's questions apart, in the list of them."""

from collections.abc import Mapping
from typing import Any

#: The parts of a question's settings that shape its answer.
_PARTS = ("question", "selection", "cleaning", "serial", "fitting")
#: These say what a question is, so they are shown even where all questions agree.
_ALWAYS = ("formula", "group_by", "covariates", "where")
_FLAGS = {"a": "proxy-a", "random_state": "random-seed"}
MOST_LETTERS = 120


def telling_flags(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, list[str]]:
    """Return, by question, the flags of its design and any in which the questions differ."""
    flat = {
        name: {key: value for part in _PARTS for key, value in parts.get(part, {}).items()}
        for name, parts in settings.items()
    }

    def tells(key: str) -> bool:
        return (
            key in _ALWAYS
            or len({str(values[key]) for values in flat.values() if key in values}) > 1
        )

    return {
        name: [
            _as_flag(key, value) for key, value in values.items() if tells(key) and _is_set(value)
        ]
        for name, values in flat.items()
    }


def _is_set(value: Any) -> bool:
    return value is not None and value is not False and value != []


def _as_flag(key: str, value: Any) -> str:
    words = [] if value is True else value if isinstance(value, list) else [value]
    text = " ".join([f"--{_FLAGS.get(key, key.replace('_', '-'))}", *map(str, words)])
    return text if len(text) <= MOST_LETTERS else f"{text[:MOST_LETTERS]}…"
