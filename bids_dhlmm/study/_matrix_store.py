"""Store a cohort whose scans are matrices in files."""

from dataclasses import dataclass, replace
from typing import Any

from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._measure import from_archive, of_matrices, to_archive
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Computed
from bids_dhlmm.study._file_store import FileStore
from bids_dhlmm.study._scan_files import ScanFiles
from bids_dhlmm.study._store import Measured


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixStore(FileStore):
    """The GGM is fitted to rows that stand in for the frames. Other measures take the matrices."""

    @property
    def of_matrices(self) -> bool:
        return True

    def frames(self, kind: str = "correlation") -> Any:
        return super().frames(kind) if kind == "direct" else self._matrices

    def autocorrelation(self) -> None:
        return None

    @property
    def _matrices(self) -> Matrices:
        return replace(self.series.matrices, regions=self._names)

    def _measure(self, kind: str) -> Measured:
        if kind == "direct":
            measure, values = super()._measure(kind)
            return Measured(measure, of_matrices(values, self._matrices))
        arguments = self.series, kind, self.min_presence
        on_disk = self.workers.scratch is not None
        stored = self.cache.call(_values, *arguments, on_disk=on_disk, workers=self.workers)
        values = Connectomes(
            stored["data"],
            stored["weights"],
            self._names,
            measure=kind,
            keys=stored["keys"],
            frames=self._matrices.scan_frames,
            present=stored.get("present"),
        )
        return Measured(from_archive(stored | {"regions": self._names}), values)


def _values(files: ScanFiles, kind: str, min_presence: float, workers: Workers) -> dict[str, Any]:
    """Fit a measure that needs no model, and return it with the scans' values."""
    measure = ConnectomeMeasure(
        kind, n_jobs=workers.count, verbose=True, scratch=workers.scratch, min_presence=min_presence
    )
    values = measure.fit_values(files.matrices)
    data = Computed(values.data.shape, float, values.data.__getitem__)
    return to_archive(measure) | {"data": data, "weights": values.weights, "keys": values.keys}
