"""Turn scans into labelled values: direct edges, correlations or tangent-space values."""

from bids_dhlmm.measures._connectomes import Connectomes
from bids_dhlmm.measures._graph_measures import graph_measures
from bids_dhlmm.measures._measure import ConnectomeMeasure

__all__ = ["ConnectomeMeasure", "Connectomes", "graph_measures"]
