"""``graph_measures`` works out many scans' graph measures on equal terms."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._features import Features
from bids_dhlmm.measures._graphs import BY_REGION, DENSITIES, WHOLE, Curves, curves_of, of_matrix
from bids_dhlmm.measures._measure import ConnectomeMeasure
from bids_dhlmm.measures._of_matrices import as_fisher_z
from bids_dhlmm.signal._windows import constant_regions, part_length, window_length
from bids_dhlmm.stats._base import workers_from
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._matching import index_of, scan_names
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._parallel import Workers, single_blas_thread

#: Matrices count as equally long if the logarithms of their frames differ by less than this.
UNEQUAL_FRAMES = 0.1
WITHOUT_NETWORKS = (
    "Modularity, segregation and participation are left out: they need the regions' networks, of "
    "which there must be several."
)


class GraphValues(NamedTuple):
    """The first axis has each scan's ``Curves``.

    ``length`` is the frames of a window, or 0 for none.
    """

    whole: Floats
    by_region: Floats
    length: int

    def families(
        self, regions: list[Hashable], density: int | None = None
    ) -> dict[str, pd.DataFrame]:
        """Return scans × columns of each family that is known: at one density, or else the mean."""
        whole, by_region = (
            curves.mean(axis=1, dtype=float)
            if density is None
            else curves[:, density].astype(float)
            for curves in (self.whole, self.by_region)
        )
        tables = {"graph": pd.DataFrame(whole, columns=WHOLE)}
        for k, name in enumerate(BY_REGION):
            tables[name] = pd.DataFrame(
                by_region[:, k], columns=pd.Index(regions, tupleize_cols=False)
            )
        known = {name: table.dropna(axis=1) for name, table in tables.items()}
        return {name: table for name, table in known.items() if table.shape[1]}

    def features(self, regions: list[Hashable]) -> list[Features]:
        """Return the families that can be tested."""
        tables = self.families(regions).items()
        return [Features.of(table, name) for name, table in tables if table.std().max() > 1e-12]


def graph_measures(
    scans: Sequence[Any] | Matrices,
    networks: Any = None,
    *,
    by_region: bool = False,
    densities: Sequence[float] = DENSITIES,
    window: int | None = None,
    serial: str | None = "prewhiten",
    n_jobs: int | None = 1,
) -> pd.DataFrame:
    """Return each scan's graph measures, averaged over densities and over windows of one length.

    A graph has a scan's strongest correlations as its edges. Its measures depend on the number of
    frames, so give all the scans that are to be compared in one call, or the same ``window``.

    Parameters
    ----------
    scans : list, Series or Matrices
        Each a frames × regions array or DataFrame, or a list of such runs. ``Matrices`` have no
        windows, so compare only those that came from about as many frames.
    networks : array of shape (p,) or dict, optional
        Each region's network, which modularity, segregation and participation need.
    by_region : bool, default=False
        Give each region's degree, clustering, participation and betweenness instead.
    densities : list of float, default=(0.1, 0.15, 0.2, 0.25, 0.3)
        The shares of all pairs that are edges.
    window : int, optional
        The frames of a window; by default the shortest scan's.
    serial : {"prewhiten", "downsample", "none"}, default="prewhiten"
        How each run is prepared, as by the command's ``--serial``.
    n_jobs : int, default=1
        Threads; -1 uses every CPU allowed. The result does not depend on it.

    Returns
    -------
    DataFrame
        A row a scan, ready for ``SecondLevel``. With ``by_region`` its columns are pairs of a
        measure and a region. ``attrs["window"]`` is the window that was used.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import graph_measures
    >>> scans = list(np.random.default_rng(0).normal(size=(3, 80, 12)))
    >>> list(graph_measures(scans, list("abc") * 4))[:4]
    ['global_efficiency', 'local_efficiency', 'clustering', 'modularity']
    >>> graph_measures(scans, list("abc") * 4, by_region=True)["degree"].shape
    (3, 12)
    """
    shares = np.atleast_1d(densities).astype(float)
    if not len(shares) or not np.all((shares > 0) & (shares <= 1)):
        raise ValueError(f"densities must be shares above 0 and up to 1, not {densities!r}.")
    cohort = ConnectomeMeasure("correlation", serial=serial)._fit(scans)
    if isinstance(scans, Matrices) and not np.ptp(np.log(scans.scan_frames)) < UNEQUAL_FRAMES:
        warnings.warn(
            "The matrices' numbers of frames differ, or are not known. Graph measures depend on "
            "them, so compare only scans that are alike in that.",
            stacklevel=2,
        )
    kinds = ["by_region" if by_region else "whole"]
    names, workers = scan_names(scans, len(scans)), workers_from(n_jobs, False)
    measured = graph_values(cohort, names, networks, workers, list(shares), window, kinds)
    families = measured.families(cohort.regions)
    table = (
        pd.concat(families, axis=1, names=["measure", "region"]) if by_region else families["graph"]
    )
    if (index := index_of(scans)) is not None:
        table.index = index
    table.attrs["window"] = measured.length
    return table


def graph_values(
    cohort: Cohort | Matrices,
    names: Sequence[str],
    networks: Any,
    workers: Workers,
    densities: Sequence[float] = DENSITIES,
    window: int | None = None,
    kinds: Sequence[str] = Curves._fields,
) -> GraphValues:
    """Return the graph measures of prepared scans, which messages call by these ``names``."""
    size = len(cohort.regions)
    if size < 3:
        raise BadData(f"A graph's measures need 3 regions, but there are {size}.")
    if isinstance(cohort, Matrices) and window is not None:
        raise ValueError("A window needs frames, which matrices do not have. Leave it out.")
    length = 0 if isinstance(cohort, Matrices) else _window(cohort, names, window)
    codes = None if networks is None else pd.factorize(network_labels(networks, cohort.regions))[0]
    if codes is None or not 0 < codes.max() < size - 1:
        warnings.warn(WITHOUT_NETWORKS, stacklevel=3)
        codes = None
    whole = np.empty((len(names), len(densities), len(WHOLE)))
    by_region = np.empty((len(names), len(densities), len(BY_REGION), size))

    def fill(k: int) -> None:
        if isinstance(cohort, Matrices):
            z = as_fisher_z(cohort.pooled(k))
            whole[k], by_region[k] = of_matrix(z, codes, densities, kinds)
            return
        try:
            whole[k], by_region[k] = curves_of(cohort.subjects[k], length, codes, densities, kinds)
        except BadData as error:
            raise BadData(f"In {names[k]}, {error}. Leave out the scan or the region.") from None

    with single_blas_thread():
        workers.map(fill, range(len(names)), "graphs", "scan")
    return GraphValues(whole, by_region, length)


def _window(cohort: Cohort, names: Sequence[str], window: int | None) -> int:
    """Return the frames of a window that every scan can fill."""
    lengths = []
    for name, runs in zip(names, cohort.subjects, strict=True):
        if constant := [cohort.regions[k] for k in np.flatnonzero(constant_regions(runs).all(0))]:
            raise BadData(f"{name} has constant regions: {constant[:5]}. Leave out it, or those.")
        lengths.append(part_length(runs))
    if window is not None and not (
        isinstance(window, int | np.integer) and 2 < window <= min(lengths)
    ):
        raise ValueError(
            f"window must be a whole number from 3 up to the shortest scan's {min(lengths)} usable "
            f"frames, not {window!r}."
        )
    return int(window or window_length(lengths, "Graph measures"))
