"""Say a fault that many files share once, and then how many they were."""

import logging
import re
from collections import defaultdict
from pathlib import Path

from bids_dhlmm._cautions import Rank
from bids_dhlmm._words import counted

log = logging.getLogger(__name__)

_ONE_RUN = {"rank": Rank.SUBJECTS}
#: What differs between two messages of one kind: paths, quoted text and numbers.
_PARTICULAR = re.compile(r"\S*/\S*|'[^']*'|\[[^\]]*\]|[\d.]+")
NAMED = 5


class Tally:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._first: dict[tuple[int, str], Path] = {}
        self._others: dict[tuple[int, str], list[Path]] = defaultdict(list)

    def add(self, level: int, message: str, path: Path) -> None:
        kind = level, _PARTICULAR.sub("", message.replace(str(path), ""))
        if kind in self._first:
            self._others[kind].append(path)
        else:
            self._first[kind] = path
            log.log(level, "%s", message, extra=_ONE_RUN)

    def sum_up(self) -> None:
        """Count those that have not been shown."""
        for kind, paths in self._others.items():
            names = [self._short(path) for path in (self._first[kind], *paths[:NAMED])]
            log.log(
                kind[0],
                "What was said of %s holds for %s: %s%s. Each participant's page has the details.",
                names[0],
                counted(len(paths), "more run"),
                ", ".join(names[1:]),
                " and others" if len(paths) > NAMED else "",
                extra=_ONE_RUN,
            )
        self._others.clear()

    def _short(self, path: Path) -> str:
        return str(path.relative_to(self._root) if path.is_relative_to(self._root) else path)
