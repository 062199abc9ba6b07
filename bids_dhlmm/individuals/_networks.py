"""``IndividualNetworks`` shrinks each scan's partial correlations towards the population's."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.individuals._from_series import FromSeries
from bids_dhlmm.individuals._posterior import NoSolution, partial_correlations, posterior
from bids_dhlmm.individuals._prior import LASTING, Evidence, Prior, learn_prior
from bids_dhlmm.measures._covariance import scan_keys
from bids_dhlmm.signal._windows import Runs, constant_regions
from bids_dhlmm.stats._base import workers_from
from bids_dhlmm.stats._cohort import cluster_codes
from bids_dhlmm.stats._dependence import check_dependence
from bids_dhlmm.stats._global_signal import RESTORED
from bids_dhlmm.stats._inference import edge_indices, edge_names, with_edge_names
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._matching import index_of, matched, scan_names
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._parallel import single_blas_thread


class IndividualNetworks(TransformerMixin, FromSeries):
    """Estimate each scan's own partial correlations, shrunk towards the population's.

    An edge follows the scan the more, the more it varies between people and the longer the scan
    is. So these values are for describing a person, and not for testing groups.

    Parameters
    ----------
    serial : {"prewhiten", "downsample", "none"}, default="prewhiten"
        How each run is prepared, as by the command's ``--serial``.
    ar_order : int, default=1
        The order of the prewhitening filter.
    downsample_factor : int, optional
        Keep one frame in so many; by default from the fitted scans' autocorrelation.
    n_jobs : int, default=1
        Threads; -1 uses every CPU allowed. The result does not depend on it.
    verbose : bool, default=False
        Show progress.
    regress_mean_signal : bool, default=False
        Regress the mean of the regions out of each run, as ``--regress-mean-signal`` does.

    Attributes
    ----------
    regions_ : list
        The DataFrames' column names, or positions.
    population_ : array of shape (p, p)
        The population's partial correlations.
    scale_ : float
        What the edges' variability was multiplied by.
    global_loadings_ : array of shape (p,), or None
        What was given back in place of a removed global signal, as in ``MixedEffectGGM``.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import IndividualNetworks
    >>> scans = np.random.default_rng(0).normal(size=(20, 200, 4))
    >>> scans[:, :, 1] += np.linspace(0, 1, 20)[:, None] * scans[:, :, 0]
    >>> model = IndividualNetworks().fit(list(scans))
    >>> model.transform(list(scans[:3])).shape
    (3, 6)
    >>> edge = model.edges(scans[0]).iloc[0]
    >>> bool(edge.ci_high < edge.population)
    True
    """

    # The default is for a model that 0.4.0 pickled.
    global_loadings_: Floats | None = None

    def __init__(
        self,
        serial: str | None = "prewhiten",
        ar_order: int = 1,
        downsample_factor: int | None = None,
        n_jobs: int | None = 1,
        verbose: bool = False,
        regress_mean_signal: bool = False,
    ) -> None:
        self.serial = serial
        self.ar_order = ar_order
        self.downsample_factor = downsample_factor
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.regress_mean_signal = regress_mean_signal

    def fit(
        self, X: Sequence[Any], y: Any = None, *, clusters: Sequence[Hashable] | None = None
    ) -> Self:
        """Learn the population's network, and how much each edge varies.

        Parameters
        ----------
        X : list or Series
            The scans: each a frames × regions array or DataFrame, or a list of such runs.
        y : ignored
            No label is ever used.
        clusters : array of shape (scans,), optional
            Each scan's person, if people have several.

        Returns
        -------
        self
        """
        if isinstance(X, Matrices):
            raise BadData("Own networks need frames, which matrices do not have. Give time series.")
        cohort = self._fit_reader(X)
        if (count := len(cohort.subjects)) < MIN_SUBJECTS:
            raise BadData(
                f"A population needs {MIN_SUBJECTS} people, but there are {count}. Fit to more, "
                "or load what was fitted to others."
            )
        for name, runs in zip(scan_names(X, count), cohort.subjects, strict=True):
            self._check(runs, name)
        (clusters,) = matched(index_of(X), clusters=clusters)
        people = np.arange(count) if clusters is None else cluster_codes(clusters, count)
        order = np.argsort(scan_keys(cohort), kind="stable")
        self.global_loadings_ = check_dependence(cohort, RESTORED.format(what="own networks"))
        try:
            with single_blas_thread():
                workers = workers_from(self.n_jobs, self.verbose)
                self._prior, self.scale_ = learn_prior(
                    cohort, people, order, workers, self.global_loadings_
                )
        except NoSolution:
            raise BadData(
                "No network was found for the population. Some regions may be copies or sums of "
                "others: remove them."
            ) from None
        self.population_ = partial_correlations(self._prior.centre)
        return self

    def transform(self, X: Sequence[Any]) -> Floats:
        """Return any scans' partial correlations, as (scans, edges) in an edge table's order."""
        check_is_fitted(self)
        scans, edges = self._reader.prepare(X).subjects, edge_indices(len(self.regions_), False)
        names, values = scan_names(X, len(scans)), np.empty((len(scans), len(edges[0])))

        def fill(k: int) -> None:
            values[k] = partial_correlations(self._solved(scans[k], names[k])[0])[edges]

        with single_blas_thread():
            workers_from(self.n_jobs, self.verbose).map(fill, range(len(scans)), "networks", "scan")
        return values

    def edges(self, scan: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return one scan's edges, with intervals.

        Parameters
        ----------
        scan : array, DataFrame or list of those
            Frames × regions, or several such runs.
        alpha : float, default=0.05
            The intervals' level is 1 − alpha.

        Returns
        -------
        DataFrame
            A row an edge: ``effect``, ``se``, ``ci_low``, ``ci_high``, the ``population``'s value,
            and ``own_share``, which is how much of the estimate comes from the scan itself.
        """
        check_is_fitted(self)
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        with single_blas_thread():
            columns = self._columns(self._reader.prepare([scan]).subjects[0], "The scan", alpha)
        table = pd.DataFrame(columns)
        table.insert(4, "population", self.population_[edge_indices(len(self.regions_), False)])
        return with_edge_names(table, self.regions_, False)

    def precision(self, scan: Any) -> Floats:
        """Return one scan's precision matrix, of z-scored regions. It is positive definite."""
        check_is_fitted(self)
        with single_blas_thread():
            return self._solved(self._reader.prepare([scan]).subjects[0], "The scan")[0]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the edges' names, such as ``"A -- B"``."""
        check_is_fitted(self)
        return np.array(edge_names(self.regions_, False), dtype=object)

    def _columns(self, runs: Runs, name: str, alpha: float) -> dict[str, Floats]:
        """Return the estimates for runs that are prepared already."""
        precision, n_frames = self._solved(runs, name)
        estimates = posterior(precision, self._prior.penalties(n_frames), n_frames)
        effect, se, own_share = (
            matrix[edge_indices(len(precision), False)] for matrix in estimates
        )
        # The prior is narrower than halves of scans ask for, and the error allows for the wider.
        se = se * np.sqrt(own_share + (1 - own_share) / LASTING)
        half = stats.norm.isf(alpha / 2) * se / (1 - effect**2)
        low, high = np.tanh(np.arctanh(effect) + np.array([-half, half]))
        return {"effect": effect, "se": se, "ci_low": low, "ci_high": high, "own_share": own_share}

    def _solved(self, runs: Runs, name: str) -> tuple[Floats, float]:
        self._check(runs, name)
        evidence = Evidence.of(runs, self.global_loadings_)
        try:
            return self._prior.precision(evidence), evidence.n_frames
        except NoSolution:
            raise BadData(
                f"{name} has no network that could be found. Look at its series, or leave it out."
            ) from None

    def _check(self, runs: Runs, name: str) -> None:
        if constant := [self.regions_[k] for k in np.flatnonzero(constant_regions(runs).all(0))]:
            raise BadData(
                f"{name} has constant regions: {constant[:5]}. Every edge depends on all regions, "
                "so leave out the scan, or fit without those regions."
            )

    def _learned(self) -> dict[str, Any]:
        return self._prior._asdict() | {
            "scale": self.scale_,
            "global_loadings": self.global_loadings_,
        }

    def _take(self, stored: dict[str, Any]) -> None:
        self._prior, self.scale_ = Prior(stored["centre"], stored["variances"]), stored["scale"]
        self.global_loadings_ = stored.get("global_loadings")  # Format 1 has none.
        self.population_ = partial_correlations(self._prior.centre)
