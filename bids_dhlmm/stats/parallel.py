"""Run independent regressions on threads, with one BLAS thread each."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from bids_dhlmm.progress import tracked

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workers:
    """How many threads to use, and whether to show progress."""

    count: int = 1
    progress: bool = False

    def map(
        self,
        function: Callable[[_Item], _Result],
        items: Iterable[_Item],
        label: str,
        unit: str = "node",
    ) -> list[_Result]:
        items = list(items)
        pool = ThreadPoolExecutor(self.count)
        try:
            results = (pool.map if self.count > 1 else map)(function, items)
            return list(tracked(results, label, len(items), unit, self.progress))
        finally:
            pool.shutdown(cancel_futures=True)


def single_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: sums then round alike however many workers there are."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
