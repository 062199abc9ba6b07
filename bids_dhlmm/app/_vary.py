"""Make a variant of every combination of options in a study file's ``[vary]`` tables."""

import re
from collections.abc import Iterator
from dataclasses import fields
from itertools import combinations, product
from math import prod

from bids_dhlmm.app._commands import Given
from bids_dhlmm.errors import UsageError
from bids_dhlmm.settings import _FLAGS, MOST_VARIANTS, Execution

#: By choice, and then by option: the settings that it gives.
Choices = dict[str, dict[str, Given]]

#: It becomes part of a folder's name.
_NAME = re.compile(r"(?a)[A-Za-z0-9][\w+-]{0,31}")
LONGEST_NAME = 200
#: The variants must agree in these, to share their draws and their question.
_SHARED = {
    *("output_dir", "analysis_level", "random_state", "n_permutations", "alpha", "cluster_by"),
    *("direction", "draws_by_id", *(field.name for field in fields(Execution))),
}


def check_choices(choices: Choices, flags: Given) -> None:
    """Refuse choices that make too many variants, or that leave open what a variant is."""
    if (count := prod(map(len, choices.values()))) > MOST_VARIANTS:
        raise UsageError(
            f"[vary] makes {count:,} variants, and the limit is {MOST_VARIANTS}. Drop some options"
        )
    varied: dict[str, set[str]] = {}
    for choice, options in choices.items():
        if not options:
            raise UsageError(f"[vary.{choice}] has no option. Give it some, or remove it")
        if bad := [name for name in (choice, *options) if not _NAME.fullmatch(name)]:
            raise UsageError(f"In [vary], {bad[0]!r} must be up to 32 letters, digits, +, - and _")
        varied[choice] = {key for given in options.values() for key in given}
        if fixed := sorted(varied[choice] & _SHARED):
            raise UsageError(
                f"[vary.{choice}] sets {_key(fixed[0])}, which all variants must share. Move it to "
                "the top of the file"
            )
        if typed := sorted(varied[choice] & flags.keys()):
            raise UsageError(
                f"[vary.{choice}] sets {_key(typed[0])}, and so does the command line. Keep one"
            )
    for first, second in combinations(varied, 2):
        if both := sorted(varied[first] & varied[second]):
            raise UsageError(
                f"Both [vary.{first}] and [vary.{second}] set {_key(both[0])}. Put each of their "
                "combinations in one table"
            )
    names = [name_of(options).lower() for options, _ in variants_of(choices)]
    if len(set(names)) < len(names) or "figures" in names or max(map(len, names)) > LONGEST_NAME:
        raise UsageError(
            "A variant's folder is named by its options, joined by _. Rename some, so that these "
            f"names differ by more than case, are not figures, and have at most {LONGEST_NAME} "
            "letters"
        )


def variants_of(choices: Choices) -> Iterator[tuple[dict[str, str], Given]]:
    """Yield each variant's option by choice, and the settings that those give together."""
    for chosen in product(*choices.values()):
        options = dict(zip(choices, chosen, strict=True))
        parts = (choices[choice][option] for choice, option in options.items())
        yield options, {key: value for part in parts for key, value in part.items()}


def name_of(options: dict[str, str]) -> str:
    """Return what a variant and its folder are called."""
    return "_".join(options.values())


def _key(name: str) -> str:
    return _FLAGS[name].key if name in _FLAGS else name.replace("_", "-")
