"""Tests' results, kept in the work folder so that a report can be added without repeating them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from bids_dhlmm.compare import Comparison, Contrast
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.io.write._structures import flattened, rebuilt
from bids_dhlmm.stats._agreement import Variances
from bids_dhlmm.stats._variability import Growth, Variability

_Result = TypeVar("_Result")
#: The classes that a result may hold, beside tables, arrays and plain values.
_CLASSES = (Comparison, Contrast, Hypothesis, Variability, Variances, Growth)


@dataclass(frozen=True)
class Memory:
    cache: Cache | None = None
    #: A digest of all that the results depend on.
    key: str = ""
    #: Whether new results are kept. Those that were are always used.
    keeps: bool = False

    def result(self, name: str, compute: Callable[[], _Result]) -> _Result:
        name = f"{name}_{self.key}"
        if self.cache is None or not (self.keeps or self.cache.has(name)):
            return compute()
        return rebuilt(self.cache.get(name, lambda: flattened(compute())), _CLASSES)
