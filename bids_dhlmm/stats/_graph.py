"""Turn an edge table into a NetworkX graph."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    import networkx


def as_graph(
    edges: pd.DataFrame, regions: Iterable[Hashable], directed: bool, significant_only: bool
) -> "networkx.Graph":
    """Every region is a node. An edge has its row's columns, and its effect as ``weight``."""
    import networkx

    edges = edges[edges["source"] != edges["target"]]
    edges = edges[edges["significant"]] if significant_only else edges
    graph = networkx.DiGraph() if directed else networkx.Graph()
    graph.add_nodes_from(regions)
    for row in edges.assign(weight=edges["effect" if "effect" in edges else "F"]).to_dict(
        "records"
    ):
        graph.add_edge(row.pop("source"), row.pop("target"), **row)
    return graph
