"""Keep the clean time series of one command, each parsed once and checked against its record."""

from pathlib import Path
from typing import Any

from bids_dhlmm.errors import Unfinished
from bids_dhlmm.io.read._timeseries import MATRIX_KIND, TimeSeries, read_verified
from bids_dhlmm.stats._storage import ArrayList
from bids_dhlmm.steps._given import read_given

#: What a fit needs to know of a series, beside its values.
_FACTS = (
    "SerialCorrelation",
    "FramesDeleted",
    "TaskResponses",
    "StartTime",
    MATRIX_KIND,
    "NumberOfFrames",
)


class SeriesStore:
    """The store holds up to ``memory_mb`` in memory and the rest in ``folder``.

    With no folder it holds nothing.
    """

    def __init__(self, folder: Path | None = None, memory_mb: float = 0) -> None:
        self._arrays = ArrayList(folder, memory_mb) if folder else None
        self._held: dict[tuple[Path, str | None], tuple[int, Any, Any, dict[str, Any]]] = {}
        self._names: dict[tuple[str, ...], list[str]] = {}

    def add(self, path: Path, series: TimeSeries, sidecar: dict[str, Any]) -> None:
        if self._arrays is not None:
            names = series.names and self._names.setdefault(tuple(series.names), series.names)
            facts = {key: sidecar[key] for key in _FACTS if key in sidecar}
            self._held[path, sidecar.get("Checksum")] = len(self._arrays), names, series.tr, facts
            self._arrays.append(series.values)

    def read(self, path: Path, checksum: str | None = None) -> tuple[TimeSeries, dict[str, Any]]:
        """With a ``checksum``, this is that very table, whatever another job has written since."""
        if self._arrays is not None and (path, checksum) in self._held:
            position, names, tr, facts = self._held[path, checksum]
            return TimeSeries(self._arrays[position], names, tr), facts
        loaded = read_verified(path, checksum) if checksum else read_given(path)
        if loaded is None:
            raise Unfinished(
                f"{path} was changed while this job was running, perhaps by one with other flags. "
                "Give each set of flags its own output folder, and run the command again."
            )
        self.add(path, *loaded)
        return loaded
