"""Keep warnings with a step's result: a worker's own output may never be seen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yields a list, which holds the warnings once the block has ended."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    shown = (w for w in caught if not issubclass(w.category, DeprecationWarning | FutureWarning))
    notes.extend(dict.fromkeys(str(warning.message) for warning in shown))
