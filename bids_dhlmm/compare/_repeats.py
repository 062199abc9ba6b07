"""Variability between people whose scans are rows of a design."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bids_dhlmm._arrays import Ints
from bids_dhlmm.compare._comparison import Comparison
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare._variability import compare_variability
from bids_dhlmm.stats._agreement import Stretches
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import derived


class Repeats(NamedTuple):
    """This gives each row's person and occasion.

    ``kind`` names the occasions, such as "sessions".
    """

    people: Ints
    occasions: Sequence[Hashable]
    kind: str


def cut_by_person(
    fit: NetworkModel, cohort: Cohort, sessions: Any, repeats: Repeats | None, workers: Workers
) -> Stretches:
    """``sessions`` has a label for each run of each row, or is None."""
    if repeats is None or len(set(repeats.people)) == len(repeats.people):
        return fit._cut(cohort, sessions, workers)
    people, visits, occasions = by_person(cohort, sessions, repeats)
    labels = occasions if repeats.kind == "sessions" else visits
    return fit._cut(people, labels, workers, occasions, repeats.kind)


def by_person(cohort: Cohort, sessions: Any, repeats: Repeats) -> tuple[Cohort, Any, Any]:
    """Return a cohort with one subject a person, and each run's session and occasion."""
    scans, order = cohort.subjects, np.argsort(repeats.people, kind="stable")
    rows = np.split(order, np.flatnonzero(np.diff(repeats.people[order])) + 1)
    people = derived(scans, lambda k: [run for i in rows[k] for run in scans[i]], range(len(rows)))
    sessions = [[None] * len(runs) for runs in scans] if sessions is None else sessions
    visits = [[label for i in scans for label in sessions[i]] for scans in rows]
    occasions = [[repeats.occasions[i] for i in scans for _ in sessions[i]] for scans in rows]
    return Cohort(people, cohort.regions, cohort.stands_in), visits, occasions


@contextmanager
def unless_it_fails() -> Iterator[None]:
    """Variability comes last, and must not take a finished comparison with it."""
    try:
        yield
    except (ValueError, ArithmeticError, LookupError, MemoryError) as error:
        warnings.warn(
            f"The variability could not be measured, but all else stands: {error}", stacklevel=3
        )


def with_variability(
    result: Comparison, model: SecondLevel, stretches: Stretches, wanted: str
) -> Comparison:
    """Add what the design leaves, and to each contrast between groups a test of that."""
    people = model.design_.of_people()
    plain = {(h.term, h.kind, h.sides): h for h in people.hypotheses}
    between = {
        name: replace(contrast, hypothesis=plain[key])
        for name, contrast in result.contrasts.items()
        if contrast.features is None
        and (h := contrast.hypothesis)
        and (key := (h.term, h.kind, h.sides)) in plain
    }
    testing = replace(model.testing_, clusters=people.clusters)
    left, tested = compare_variability(stretches, wanted, people, testing, list(between.values()))
    contrasts = {
        name: replace(result.contrasts[name], variability=hypothesis.variability)
        for name, hypothesis in zip(between, tested, strict=True)
    }
    return replace(result, contrasts=result.contrasts | contrasts, remaining=left)
