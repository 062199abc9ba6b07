"""A row of the design is a person on an occasion: a session, a task, a run, or several of these."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from bids_dhlmm.compare.designs._levels import in_time_order
from bids_dhlmm.errors import UsageError
from bids_dhlmm.io.find._names import same_scan
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.settings import Question

#: What file names call each kind of occasion.
ENTITIES = {"session": "ses", "task": "task", "run": "run", "condition": "condition"}


class Visit(NamedTuple):
    participant: str
    #: Each kind of occasion with its label, as in ``(("session", "pre"),)``.
    occasion: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, run: Run, question: Question) -> "Visit":
        known = same_scan(run.entities)
        labels = ((kind, known.get(ENTITIES[kind], "none")) for kind in question.occasions)
        return cls(run.participant, tuple(labels))

    @property
    def when(self) -> str:
        return " ".join(label for _, label in self.occasion)

    @property
    def name(self) -> str:
        """Return what the row is called in tables."""
        return "_".join(
            [self.participant, *(f"{ENTITIES[k]}-{value}" for k, value in self.occasion)]
        )


def in_order(visits: Iterable[Visit]) -> list[Visit]:
    """Sort the visits one occasion after another."""
    return sorted(set(visits), key=lambda visit: (visit.occasion, visit.participant))


def unpaired(visits: Collection[Visit], question: Question) -> set[str]:
    """Return the participants who have no change to show in a paired analysis."""
    counts = Counter(visit.participant for visit in visits)
    return {name for name, count in counts.items() if question.paired and count < 2}


def check_pairs(visits: Collection[Visit], question: Question) -> None:
    labels = in_time_order({visit.when for visit in visits})
    if (kind := question.paired) and len(labels) != 2:
        flag = "--session-label" if kind == "session" else "--task-id"
        remedy = f"Choose two with {flag}, or compare them all with --within {kind}."
        raise UsageError(
            f"--paired {kind} compares exactly two, but the data have {labels}. "
            + (remedy if len(labels) > 2 else "Drop --paired, or give data that have both.")
        )


def check_repeats(visits: Collection[Visit], question: Question) -> None:
    for kind in question.within:
        had = {(visit.participant, dict(visit.occasion)[kind]) for visit in visits}
        if len(had) == len({participant for participant, _ in had}):
            labels = in_time_order({label for _, label in had})
            raise UsageError(
                f"The term {kind} never varies within anyone: each person has only one of "
                f"{labels[:10]}. Drop {kind} from --within"
                + (
                    "; to compare those people, make it a column of the table, for --group-by."
                    if len(labels) > 1
                    else f"; or if the names have it, put {{{kind}}} in --timeseries-pattern."
                )
            )
