"""Hold what both estimators share: they take raw series, and are saved without anyone's data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm.io.write._archives import opened_as, save_archive
from bids_dhlmm.measures import ConnectomeMeasure
from bids_dhlmm.measures._measure import from_archive, to_archive
from bids_dhlmm.measures._source import Source
from bids_dhlmm.stats._cohort import Cohort


class FromSeries(BaseEstimator):
    """Series are read and prepared by a measure that has nothing else to learn."""

    #: The version of the format that ``save`` writes.
    FORMAT_VERSION: ClassVar[int] = 2
    serial: str | None
    ar_order: int
    downsample_factor: int | None
    # The default is for a model that an earlier version pickled.
    regress_mean_signal: bool = False

    def save(self, path: str | Path) -> None:
        """Write a NumPy archive that holds no pickle, and nobody's series or values."""
        save_archive(Path(path), **self._archive())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Return what ``save`` or the command wrote, ready for new scans."""
        with opened_as(Path(path), cls.__name__, cls.FORMAT_VERSION) as stored:
            if stored["estimator"] != cls.__name__:
                raise ValueError
            return cls._restored(stored)

    def _archive(self, source: Source | None = None) -> dict[str, Any]:
        """The command adds how it read its series."""
        check_is_fitted(self)
        about = {"estimator": type(self).__name__, "format": self.FORMAT_VERSION}
        return about | {"reader": to_archive(self._reader, source)} | self._learned()

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        reader = from_archive(stored["reader"])
        self = cls()
        self.serial, self.ar_order = reader.serial, reader.ar_order
        self.downsample_factor = reader.downsample_factor
        self.regress_mean_signal = reader.regress_mean_signal
        self._reader, self.regions_ = reader, reader.regions_
        self._take(stored)
        return self

    def _fit_reader(self, scans: Sequence[Any]) -> Cohort:
        self._reader = ConnectomeMeasure(
            "correlation",
            serial=self.serial,
            ar_order=self.ar_order,
            downsample_factor=self.downsample_factor,
            regress_mean_signal=self.regress_mean_signal,
        )
        cohort = self._reader._fit(scans)
        self.regions_ = cohort.regions
        return cohort

    def _learned(self) -> dict[str, Any]:
        raise NotImplementedError

    def _take(self, stored: dict[str, Any]) -> None:
        raise NotImplementedError
