"""``ConnectomeMeasure``: fit a measure to some scans, and apply it to any."""

import zipfile
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.measures import _covariance, _direct
from bids_dhlmm.measures._connectomes import Connectomes
from bids_dhlmm.settings import MEASURES
from bids_dhlmm.stats._base import workers_from
from bids_dhlmm.stats._cohort import as_cohort, with_regions
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._inference import edge_names
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._parallel import single_blas_thread

#: Of a saved measure's file.
FORMAT_VERSION = 1


class ConnectomeMeasure(TransformerMixin, BaseEstimator):
    """Turn each scan into a value for every edge. No label is ever used.

    Parameters
    ----------
    kind : {"direct", "correlation", "tangent"}, default="direct"
        Only direct values say that a link itself differs. Tangent values predict traits best.
    model : MixedEffectGGM or MixedEffectVAR, optional
        What is cloned and fitted for direct values; by default a GGM.
    n_jobs : int, default=1
        Threads, unless ``model`` has its own. The result does not depend on it.
    verbose : bool, default=False
        Show progress.
    scratch : Path, optional
        A folder in which to hold the values, instead of memory.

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
    >>> measure = ConnectomeMeasure("tangent").fit(scans[:20])
    >>> measure.transform(scans[20:]).shape
    (5, 6)
    >>> measure.values(scans).regions
    [0, 1, 2, 3]
    """

    def __init__(
        self,
        kind: str = "direct",
        model: NetworkModel | None = None,
        n_jobs: int | None = 1,
        verbose: bool = False,
        scratch: Path | None = None,
    ) -> None:
        self.kind = kind
        self.model = model
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.scratch = scratch

    def fit(
        self,
        X: Sequence[Any],
        y: Any = None,
        *,
        clusters: Sequence[Hashable] | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
    ) -> Self:
        """Learn what the measure needs of the population.

        Parameters
        ----------
        X : list or Series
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
        if self.kind not in MEASURES:
            raise ValueError(f"measure must be one of {list(MEASURES)}, not {self.kind!r}.")
        cohort = as_cohort(X)
        self.regions_, self.model_, self._origin = cohort.regions, None, {}
        if self.kind == "direct":
            usual = MixedEffectGGM(n_jobs=self.n_jobs, verbose=self.verbose, stretches=None)
            clusters, sessions = matched(index_of(X), clusters=clusters, sessions=sessions)
            model = clone(usual if self.model is None else self.model)
            self.model_ = model.fit(cohort, clusters=clusters, sessions=sessions)
        elif self.kind == "tangent":
            with single_blas_thread():
                self._origin = _covariance.tangent_origin(cohort.subjects)
        return self

    def values(self, X: Sequence[Any]) -> Connectomes:
        """The labelled values of any scans, prepared as the fitted ones were.

        One scan's values do not depend on the others'.
        """
        check_is_fitted(self)
        cohort = with_regions(as_cohort(X), self.regions_)
        if self.model_ is not None:
            data, weights = self.model_._scored(cohort)
        else:
            workers = replace(workers_from(self.n_jobs, self.verbose), scratch=self.scratch)
            matrix = (
                _covariance.tangent_at(**self._origin) if self._origin else _covariance.fisher_z
            )
            with single_blas_thread():
                data = _covariance.edge_data(cohort, matrix, self.kind, workers)
            weights = np.ones(len(data))
        keys = _covariance.scan_keys(cohort)
        return Connectomes(
            data, weights, self.regions_, self._directed, self.kind, index_of(X), keys
        )

    def fit_values(self, X: Sequence[Any], **options: Any) -> Connectomes:
        """``fit`` and then ``values`` of the same scans, but faster."""
        if (fit := self.fit(X, **options).model_) is None:
            return self.values(X)
        return replace(_direct.fitted_values(fit, as_cohort(X), self.scratch), index=index_of(X))

    def transform(self, X: Sequence[Any]) -> Floats:
        """The values as an array of shape (scans, edges)."""
        return np.asarray(self.values(X))

    def fit_transform(self, X: Sequence[Any], y: Any = None, **options: Any) -> Floats:
        """Fit, and return the values that ``transform`` would give the same scans."""
        return np.asarray(self.fit_values(X, **options))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The edges' names, such as ``"A -- B"``, or ``"A -> B"`` in a VAR."""
        check_is_fitted(self)
        return np.array(edge_names(self.regions_, self._directed), dtype=object)

    def save(self, path: str | Path) -> None:
        """Write a NumPy archive that holds no pickle, and nothing of any one person."""
        check_is_fitted(self)
        state = self._origin if self.model_ is None else _direct.to_archive(self.model_)
        regions = pd.Index(self.regions_, tupleize_cols=False).tolist()
        save_archive(Path(path), format=FORMAT_VERSION, kind=self.kind, regions=regions, **state)

    @classmethod
    def load(cls, path: str | Path) -> "ConnectomeMeasure":
        """A measure that ``save`` wrote, ready for ``transform`` and ``values``."""
        try:
            stored = load_archive(Path(path))
            version, measure, regions = stored["format"], cls(stored["kind"]), stored["regions"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise BadData(f"{path} is not a file that ConnectomeMeasure.save wrote.") from None
        if version > FORMAT_VERSION:
            raise BadData(f"{path} was saved by a later release. Upgrade bids-dhlmm.")
        stored["regions"] = [tuple(name) if isinstance(name, list) else name for name in regions]
        measure.regions_, measure.model_, measure._origin = stored["regions"], None, {}
        if measure.kind == "direct":
            measure.model_ = _direct.from_archive(stored)
            measure.model = clone(measure.model_)
        elif measure.kind == "tangent":
            measure._origin = {name: stored[name] for name in ("mean", "whitening", "length")}
        return measure

    @property
    def _directed(self) -> bool:
        return self.model_ is not None and self.model_.directed
