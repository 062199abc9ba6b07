"""Run independent regressions on threads, with one BLAS thread each."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from bids_dhlmm._progress import tracked

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workers:
    """Workers decide how the work is done, and never change a result."""

    count: int = 1
    progress: bool = False
    #: A folder in which to hold the arrays that grow as subjects × regions², instead of memory.
    scratch: Path | None = None
    #: How many responses share each pass over the Gram matrices, if those are on disk.
    per_pass: int = 32

    def map(
        self,
        function: Callable[[_Item], _Result],
        items: Iterable[_Item],
        label: str,
        unit: str = "node",
    ) -> list[_Result]:
        items = list(items)
        return list(tracked(self.stream(function, items), label, len(items), unit, self.progress))

    def imap(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str
    ) -> Iterator[_Result]:
        """Return the results in order, as they come. Progress is shown only if they take long."""
        results = self.stream(function, items)
        return tracked(results, label, len(items), "step", self.progress, if_slow=True)

    def stream(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Yield the results in order.

        Only a few items are taken ahead, so they may be made lazily.
        """
        if self.count == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.count)
        waiting: deque[Future[_Result]] = deque()
        try:
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 4 * self.count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def single_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: sums then round alike however many workers there are."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
