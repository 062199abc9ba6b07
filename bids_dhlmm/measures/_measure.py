"""``ConnectomeMeasure`` fits a measure to some scans, and applies it to any."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.write._archives import opened_as, save_archive
from bids_dhlmm.measures import _covariance, _direct, _of_matrices
from bids_dhlmm.measures._connectomes import Connectomes
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.measures._preparation import Preparation, PreparedCohort, all_runs
from bids_dhlmm.measures._source import Source
from bids_dhlmm.settings import MEASURES, Serial
from bids_dhlmm.signal._spikes import warn_of_spikes
from bids_dhlmm.stats._base import workers_from
from bids_dhlmm.stats._cohort import Cohort, as_cohort, with_regions
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._inference import edge_names
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._matrices import Matrices, in_order_of
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._parallel import single_blas_thread

#: Of a saved measure's file. Format 2 will do, unless it removes the global signal or gives it
#: back, is a VAR, or takes only matrices.
FORMAT_VERSION = 3


class ConnectomeMeasure(TransformerMixin, BaseEstimator):
    """Turn each scan into a value for every edge. No label is ever used.

    Parameters
    ----------
    kind : {"direct", "correlation", "tangent", "raw"}, default="direct"
        Only direct values say that a link itself differs. Tangent values predict traits best.
        Raw values are those of ``Matrices`` of that kind.
    model : MixedEffectGGM or MixedEffectVAR, optional
        What is cloned and fitted for direct values; by default a GGM. One that is fitted already
        may be given within scikit-learn's ``FrozenEstimator``.
    n_jobs : int, default=1
        Threads, unless ``model`` has its own. The result does not depend on it.
    verbose : bool, default=False
        Show progress.
    scratch : Path, optional
        A folder in which to hold the values, instead of memory.
    serial : {"prewhiten", "downsample", "none"}, optional
        Prepare each run as the command's ``--serial`` does, whose default is "prewhiten": censor
        frames of zeros, z-score, and treat serial correlation. A VAR's runs are only z-scored. By
        default, runs are taken as they are.
    ar_order : int, default=1
        The order of the prewhitening filter.
    downsample_factor : int, optional
        Keep one frame in so many; by default from the fitted scans' autocorrelation.
    min_presence : float, default=0.5
        Of raw values, only the edges are tested that are not zero in this share of the scans.
    regress_mean_signal : bool, default=False
        Regress the mean of the regions out of each run, as ``--regress-mean-signal`` does.

    Attributes
    ----------
    regions_ : list
        The DataFrames' column names, or positions.
    model_ : MixedEffectGGM, MixedEffectVAR or None
        The fit behind direct values. That of a loaded measure can only ``transform``.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import ConnectomeMeasure
    >>> scans = list(np.random.default_rng(0).normal(size=(25, 60, 4)))
    >>> measure = ConnectomeMeasure("tangent", serial="prewhiten").fit(scans[:20])
    >>> measure.transform(scans[20:]).shape
    (5, 6)
    >>> measure.values(scans).regions
    [0, 1, 2, 3]
    """

    # Defaults for a measure that an earlier version pickled.
    serial: str | None = None
    ar_order: int = 1
    downsample_factor: int | None = None
    min_presence: float = 0.5
    regress_mean_signal: bool = False
    _preparation: Preparation | None = None
    #: Set in a measure that the command stored.
    _source: Source | None = None

    def __init__(
        self,
        kind: str = "direct",
        model: NetworkModel | None = None,
        n_jobs: int | None = 1,
        verbose: bool = False,
        scratch: Path | None = None,
        serial: str | None = None,
        ar_order: int = 1,
        downsample_factor: int | None = None,
        min_presence: float = 0.5,
        regress_mean_signal: bool = False,
    ) -> None:
        self.kind = kind
        self.model = model
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.scratch = scratch
        self.serial = serial
        self.ar_order = ar_order
        self.downsample_factor = downsample_factor
        self.min_presence = min_presence
        self.regress_mean_signal = regress_mean_signal

    def fit(
        self,
        X: Sequence[Any] | Matrices,
        y: Any = None,
        *,
        clusters: Sequence[Hashable] | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
    ) -> Self:
        """Learn what the measure needs of the population.

        Parameters
        ----------
        X : list, Series or Matrices
            The scans, as for ``MixedEffectGGM``: each a frames × regions array or DataFrame, or a
            list of such runs.
        y : ignored
            No label is ever used.
        clusters : array of shape (scans,), optional
            Each scan's person, or family. Direct values cross-validate over these.
        sessions : list of lists, optional
            Passed on to the ``model``, for its variability.

        Returns
        -------
        self
        """
        self._fit(X, clusters=clusters, sessions=sessions)
        return self

    def values(self, X: Sequence[Any] | Matrices) -> Connectomes:
        """Return the labelled values of any scans, prepared as the fitted ones were.

        Neither a scan's values nor its weight depend on the others'.
        """
        check_is_fitted(self)
        return of_matrices(self._values(self.prepare(X), index_of(X)), X)

    def fit_values(self, X: Sequence[Any] | Matrices, **options: Any) -> Connectomes:
        """Do ``fit`` and then ``values`` of the same scans, but faster."""
        options.pop("y", None)
        cohort = self._fit(X, **options)
        # A frozen model may have been fitted to other scans; but the command's were these.
        unseen = isinstance(self.model, FrozenEstimator) and not isinstance(X, PreparedCohort)
        if self.model_ is None or unseen:
            return of_matrices(self._values(cohort, index_of(X)), X)
        values = _direct.fitted_values(self.model_, cohort, self.scratch)
        return of_matrices(replace(values, index=index_of(X)), X)

    def prepare(self, X: Any) -> Any:
        """Return the frames that are measured: ``subjects`` has each scan's runs, in ``regions``.

        ``Matrices`` stay what they are, unless the measure is the direct one.
        """
        check_is_fitted(self)
        if isinstance(X, PreparedCohort):
            return X
        if isinstance(X, Matrices):
            self._check_takes(X)
            matrices = in_order_of(X, self.regions_)
            return as_cohort(matrices) if self.kind == "direct" else matrices
        cohort = as_cohort(X) if self._source is None else self._source.cohort(X, self.regions_)
        cohort = with_regions(cohort, self.regions_)
        return cohort if self._preparation is None else self._preparation.cohort(cohort)

    def transform(self, X: Sequence[Any] | Matrices) -> Floats:
        """Return the values as an array of shape (scans, edges)."""
        return np.asarray(self.values(X))

    def fit_transform(self, X: Sequence[Any] | Matrices, y: Any = None, **options: Any) -> Floats:
        """Fit, and return the values that ``transform`` would give the same scans."""
        return np.asarray(self.fit_values(X, **options))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the edges' names, such as ``"A -- B"``, or ``"A -> B"`` in a VAR."""
        check_is_fitted(self)
        return np.array(edge_names(self.regions_, self._directed), dtype=object)

    def save(self, path: str | Path) -> None:
        """Write a NumPy archive that holds no pickle, and nothing of any one person."""
        check_is_fitted(self)
        save_archive(Path(path), **to_archive(self))

    @classmethod
    def load(cls, path: str | Path) -> "ConnectomeMeasure":
        """Return a measure that ``save`` wrote, ready for ``transform`` and ``values``."""
        with opened_as(Path(path), "ConnectomeMeasure", FORMAT_VERSION) as stored:
            return from_archive(stored, cls)

    def _fit(self, X: Any, clusters: Any = None, sessions: Any = None) -> Any:
        """Fit, and return the scans as ``prepare`` would."""
        if self.kind not in MEASURES:
            raise ValueError(f"measure must be one of {list(MEASURES)}, not {self.kind!r}.")
        if isinstance(X, Matrices):
            self._check_takes(X)
            if self.kind != "direct":
                return self._fit_matrices(X)
        elif self.kind == "raw":
            raise BadData("The measure 'raw' needs Matrices of the kind 'raw', and no time series.")
        cohort = X if isinstance(X, PreparedCohort) else _checked(X)
        model: Any = self.model if self.kind == "direct" else None
        if isinstance(model, FrozenEstimator):
            cohort = cohort if cohort is X else with_regions(cohort, model.regions_)
        self.regions_, self.model_, self._origin = cohort.regions, None, {}
        self._preparation = self._source = None
        if (self.serial is not None or self.regress_mean_signal) and not cohort.stands_in:
            serial = "none" if self.serial is None else self.serial
            settings = Serial(
                serial, self.ar_order, self.downsample_factor, self.regress_mean_signal
            )
            directed = model is not None and model.directed
            self._preparation = Preparation.of(settings, directed, all_runs(cohort))
            if not isinstance(cohort, PreparedCohort):
                cohort = self._preparation.cohort(cohort)
        if isinstance(model, FrozenEstimator):
            self.model_ = model.estimator
        elif self.kind == "direct":
            usual = MixedEffectGGM(n_jobs=self.n_jobs, verbose=self.verbose, stretches=None)
            clusters, sessions = matched(index_of(X), clusters=clusters, sessions=sessions)
            model = clone(usual if model is None else model)
            self.model_ = model.fit(cohort, clusters=clusters, sessions=sessions)
        elif learn := KINDS[self.kind].learn:
            with single_blas_thread():
                self._origin = learn(cohort.subjects)
        return cohort

    def _fit_matrices(self, matrices: Matrices) -> Matrices:
        self.regions_, self.model_ = matrices.regions, None
        self._preparation = self._source = None
        with single_blas_thread():
            self._origin = _of_matrices.learn(matrices, self.kind, self.min_presence)
        return matrices

    def _check_takes(self, matrices: Matrices) -> None:
        _of_matrices.check_kinds(matrices, self.kind)
        if self.regress_mean_signal:
            raise BadData("regress_mean_signal acts on frames, which matrices do not have.")

    def _check_same_input(self, are_matrices: bool) -> None:
        """Tangent values of series and of matrices are different estimates."""
        fitted_to_matrices = self.kind == "raw" or self._origin.get("length") == 0
        if self.kind in ("tangent", "raw") and fitted_to_matrices != are_matrices:
            what = "matrices" if fitted_to_matrices else "time series"
            raise BadData(f"This {self.kind} measure was fitted to {what}, and takes only those.")

    def _values(self, cohort: Cohort | Matrices, index: pd.Index | None) -> Connectomes:
        self._check_same_input(isinstance(cohort, Matrices))
        workers = replace(workers_from(self.n_jobs, self.verbose), scratch=self.scratch)
        if isinstance(cohort, Matrices):
            with single_blas_thread():
                data = _of_matrices.edge_data(cohort, self.kind, self._origin, workers)
            present = self._origin.get("present")
            return Connectomes(
                data, np.ones(len(data)), self.regions_, False, self.kind, index, present=present
            )
        if self.model_ is not None:
            data, weights = self.model_._scored(cohort)
        else:
            matrix = KINDS[self.kind].matrix
            assert matrix is not None
            with single_blas_thread():
                data = _covariance.edge_data(cohort, matrix(**self._origin), self.kind, workers)
            weights = np.ones(len(data))
        keys = _covariance.scan_keys(cohort)
        gaps = None if self.model_ is None else self.model_._reversal_gaps(cohort)
        return Connectomes(
            data,
            weights,
            self.regions_,
            self._directed,
            self.kind,
            index,
            keys,
            gaps,
            _direct.pooled_of(self.model_),
        )

    @property
    def _directed(self) -> bool:
        return self.model_ is not None and self.model_.directed


def of_matrices(values: Connectomes, X: Any) -> Connectomes:
    """Give the values of ``Matrices`` their frames, and keys that are alike under any measure."""
    if not isinstance(X, Matrices):
        return values
    return replace(values, keys=_of_matrices.matrix_keys(X), frames=X.scan_frames)


def _checked(X: Sequence[Any] | Matrices) -> Cohort:
    cohort, index = as_cohort(X), index_of(X)
    for k, runs in enumerate(() if cohort.stands_in else cohort.subjects):
        for run in runs:
            warn_of_spikes(run, f"scan {k if index is None else index[k]}")
    return cohort


def to_archive(measure: ConnectomeMeasure, source: Source | None = None) -> dict[str, Any]:
    """Return a fitted measure as arrays and plain values, with any ``source`` of its series."""
    source, preparation = source or measure._source, measure._preparation
    learned = measure._origin if measure.model_ is None else _direct.to_archive(measure.model_)
    only_matrices = "present" in learned or learned.get("length") == 0
    is_newer = "global_loadings" in learned or np.any(learned.get("own_rates", 0)) or only_matrices
    steps = None if preparation is None else asdict(preparation)
    if steps is not None and steps["regress_mean_signal"]:
        is_newer = True
    elif steps is not None:
        del steps["regress_mean_signal"]
    return {
        "format": FORMAT_VERSION if is_newer else 2,
        "kind": measure.kind,
        "regions": pd.Index(measure.regions_, tupleize_cols=False).tolist(),
        "preparation": steps,
        "source": None if source is None else asdict(source),
        **learned,
    }


def from_archive(
    stored: dict[str, Any], kind: type[ConnectomeMeasure] = ConnectomeMeasure
) -> ConnectomeMeasure:
    """Format 1 had no preparation, and took runs as they were."""
    preparation, source = stored.get("preparation"), stored.get("source")
    measure = kind(stored["kind"], **(preparation or {}))
    measure._preparation = None if preparation is None else Preparation(**preparation)
    measure._source = None if source is None else Source(**source)
    regions = [tuple(name) if isinstance(name, list) else name for name in stored["regions"]]
    measure.regions_, measure.model_, measure._origin = regions, None, {}
    if measure.kind == "direct":
        measure.model_ = _direct.from_archive(stored | {"regions": regions})
        measure.model = clone(measure.model_)
    else:
        measure._origin = {name: stored[name] for name in KINDS[measure.kind].learned}
    return measure
