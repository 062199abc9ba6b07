"""Find a finding's term in another study's design, and say whether its sign is the same there."""

import warnings
from collections.abc import Collection, Sequence
from itertools import permutations
from math import prod

from bids_dhlmm._words import listed
from bids_dhlmm.compare.designs._design import Design, named_apart, term_key
from bids_dhlmm.compare.designs._hypotheses import Axis, Hypothesis
from bids_dhlmm.compare.designs._questions import are_vague
from bids_dhlmm.errors import DesignError
from bids_dhlmm.io.read._people import session_key


def same_term(
    axes: Sequence[Axis], design: Design, named: Collection[str]
) -> tuple[Hypothesis, int]:
    """Return the design's hypothesis about these ``axes``, and −1 if it subtracts the other way.

    Levels that are words identify a factor, whatever its column is called. Otherwise the names
    must agree, unless the user has ``named`` just one term.
    """
    signed = [test for test in named_apart(design.hypotheses) if test.directions]
    chosen = [test for test in signed if _is_among(test, named)] if len(named) == 1 else []
    for candidates, by_name in ((signed, True), (chosen, False)):
        matches = [(test, _sign(axes, test.axes, by_name)) for test in candidates]
        matches = [(test, sign) for test, sign in matches if sign]
        alike = [match for match in matches if _names(match[0].axes) == _names(axes)]
        if len(matches := alike or matches) == 1:
            hypothesis = matches[0][0]
            with warnings.catch_warnings(action="ignore"):  # Testing gives them.
                design.asked([hypothesis.term] if hypothesis.term else None)  # It may be too small.
            _warn_of_codes(axes, hypothesis)
            return matches[0]
    offered = "; ".join(described(test.axes) for test in signed[:6]) or "no term with a sign"
    raise DesignError(
        f"The finding is about {described(axes)}, and this study has {offered}. Give the levels "
        "the same names, as by --group-labels; name the one term that stands for it, as by --test; "
        "and if a factor has more than two levels, give it a reference."
    )


def described(axes: Sequence[Axis]) -> str:
    """Say what a contrast compares, such as "autism minus control (diagnosis)"."""
    phrases = [
        f"{' minus '.join(levels)} ({name})" if levels else f"the slope of {name}"
        for name, levels in axes
    ]
    return " by ".join(phrases)


def _is_among(hypothesis: Hypothesis, names: Collection[str]) -> bool:
    return hypothesis.name in names or term_key(hypothesis.term) in set(map(term_key, names))


def _names(axes: Sequence[Axis]) -> set[frozenset[str]]:
    return {term_key(axis.name) for axis in axes}


def _sign(there: Sequence[Axis], here: Sequence[Axis], by_name: bool) -> int:
    """Return 1 if the axes are the same, −1 if their product is reversed, and 0 if they differ."""
    if len(there) != len(here):
        return 0
    for order in permutations(here):
        if sign := prod(_axis_sign(*pair, by_name) for pair in zip(there, order, strict=True)):
            return sign
    return 0


def _axis_sign(there: Axis, here: Axis, by_name: bool) -> int:
    if by_name and are_vague(there.levels) and term_key(there.name) != term_key(here.name):
        return 0
    # A number that changes within people has two slopes, which are different questions.
    if there.name.endswith("within people") != here.name.endswith("within people"):
        return 0
    levels_there, levels_here = (list(map(session_key, axis.levels)) for axis in (there, here))
    if levels_there == levels_here:
        return 1
    return -1 if levels_there == levels_here[::-1] else 0


def _warn_of_codes(axes: Sequence[Axis], hypothesis: Hypothesis) -> None:
    """Two studies may use 1 and 2 for groups the other way round, and nothing would show it."""
    if hypothesis.kind == "change":
        return
    for name, levels in axes:
        if levels and not any(map(str.isalpha, "".join(levels))):
            warnings.warn(
                f"The levels of {name} are only the codes {listed(levels)}, which are taken to "
                "mean in this study what they did in the finding. Check that they do.",
                stacklevel=2,
            )
