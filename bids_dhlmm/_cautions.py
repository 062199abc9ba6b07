"""Rank warnings by how much they change a result."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum


class Rank(IntEnum):
    #: The results may be wrong or mean something else.
    INVALIDATING = 0
    #: It bears on every edge.
    EVERY_EDGE = 1
    #: It is about single runs or subjects.
    SUBJECTS = 2


_INVALIDATING = re.compile(
    "mostly reflect the filter|orientation of the time series|one lag is not"
    "|can pass for a difference|nearly confounded|code for a missing value|did not converge"
    "|counts as two|task responses are kept|events may be misplaced|CONN's numbers"
    "|several pipelines|lie far from the rest|are spikes|too liberal|matches nobody"
    "|is taken to name the values|mean of both sides|false negative lagged|nearly a weighted sum"
)


class Caution(str):
    """A caution is a warning's text with a ``rank``. Only a minor one may be folded away."""

    rank: Rank

    def __new__(cls, text: str, rank: Rank | None = None) -> "Caution":
        caution = super().__new__(cls, text)
        if rank is not None:
            caution.rank = rank
        elif isinstance(text, Caution):
            caution.rank = text.rank
        else:
            caution.rank = Rank.INVALIDATING if _INVALIDATING.search(text) else Rank.EVERY_EDGE
        return caution


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list, which holds the warnings once the block has ended.

    They are kept with a step's result, since a worker's own output may never be seen.
    """
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    shown = (w for w in caught if not issubclass(w.category, DeprecationWarning | FutureWarning))
    notes.extend(dict.fromkeys(str(warning.message) for warning in shown))
