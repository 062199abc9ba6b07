"""Define how a field of the settings declares its flag. This module imports nothing heavy."""

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import field
from pathlib import Path
from typing import Any, NamedTuple


def absolute_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


class Number:
    """This argument type reads a finite number in a range, or one of some words."""

    def __init__(
        self, kind: type, expected: str, valid: Callable[[float], bool], **words: Any
    ) -> None:
        self.kind, self.expected, self.valid, self.words = kind, expected, valid, words

    def __call__(self, text: str) -> Any:
        if text in self.words:
            return self.words[text]
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self.valid(value)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {self.expected}")
        return value

    def reads(self, text: str) -> bool:
        """Say whether a study file may give this text in place of a number."""
        return text in self.words


class Memory(Number):
    """This argument type reads a size such as 16G in megabytes. A bare number is in ``unit``."""

    MEGABYTES = (("K", 1e-3), ("M", 1), ("G", 1e3), ("T", 1e6))
    _SIZE = re.compile(r"(\d{1,15}(?:\.\d+)?) ?(?:([KMGT])I?B?)?")

    def __init__(self, unit: str) -> None:
        kind = int if unit == "M" else float
        super().__init__(kind, f"a number of {unit}B, or a size such as 16G", lambda mb: mb >= 1)
        self.unit = unit

    def __call__(self, text: str) -> int:
        if size := self._SIZE.fullmatch(text.strip().upper()):
            megabytes = int(float(size[1]) * dict(self.MEGABYTES)[size[2] or self.unit])
            if self.valid(megabytes):
                return megabytes
        raise argparse.ArgumentTypeError(f"{text!r} is not {self.expected}")

    def reads(self, text: str) -> bool:
        return True


COUNT = Number(int, "a whole number from 1 up", lambda n: n >= 1)
WHOLE = Number(int, "a whole number from 0 up", lambda n: n >= 0)
POSITIVE = Number(float, "a positive number", lambda x: x > 0)
NOT_NEGATIVE = Number(float, "a number from 0 up", lambda x: x >= 0)
SHARE = Number(float, "a share from 0 to 1", lambda x: 0 <= x <= 1)


class Flag(NamedTuple):
    """A flag holds all that the parser, the study file, Boutiques and the manual know of a
    setting.
    """

    #: The heading under which it is listed, and its help.
    topic: str
    meaning: str
    #: A ``Number``, a tuple of choices, ``absolute_path``, ``str``; or ``bool``, for a switch.
    takes: Any = str
    metavar: str | None = None
    #: Whether it takes several values.
    many: bool = False
    #: Whether a first study needs it, so that ``--help`` shows it.
    common: bool = False
    #: Whether it names a file or folder that has to exist.
    is_input: bool = False
    #: Its spellings, the usual one first. By default it is named after its field.
    spellings: tuple[str, ...] = ()
    #: What the manual adds, in Markdown.
    more: str = ""
    #: These come from the field.
    name: str = ""
    default: Any = None

    @property
    def key(self) -> str:
        """Return what a study file calls it."""
        return self.spellings[0].removeprefix("--")


def flag(default: Any, *declaration: Any, **options: Any) -> Any:
    """Return a dataclass's field that carries a ``Flag``."""
    return field(default=default, metadata={"flag": Flag(*declaration, **options)})
