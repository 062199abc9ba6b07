"""Write a network as the two files that BrainNet Viewer opens (Xia et al., 2013)."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.report._tables import Name, Output
from bids_dhlmm.study._layout import Regions


def brainnet_files(
    name: Name, values: pd.Series, meaning: str, regions: Regions, sidecar: dict[str, Any]
) -> Iterator[Output]:
    """Yield the files, if the regions are placed and any edge is to be drawn.

    ``values`` has a number for each row of an edge table, which is 0 for an edge that is left out.
    """
    if regions.coordinates is None or not values.any():
        return
    matrix = np.nan_to_num(regions.matrix(values)).T
    np.fill_diagonal(matrix, 0)
    networks = pd.Series("", regions.used.index) if regions.networks is None else regions.networks
    colours, network_names = pd.factorize(networks)
    sidecar = sidecar | {
        "Description": f"For BrainNet Viewer: {meaning}.",
        "NodeColumns": ["x", "y", "z", "network, from 1", "number of edges", "name"],
        "Networks": [str(network) for network in network_names if network != ""],
        "DirectionRule": "In the .edge file, rows are sources and columns are targets.",
    }
    name = name._replace(kind="brainnet")
    write_nodes = partial(_write_nodes, regions.used, colours + 1, matrix)
    yield Output(name, "node", write_nodes, sidecar)
    yield Output(name, "edge", partial(_write_edges, matrix), sidecar)


def _write_nodes(regions: pd.DataFrame, colours: Floats, matrix: Floats, path: Path) -> None:
    """The viewer splits a line at any space and reads # as a comment, so names have neither."""
    degrees = np.count_nonzero((matrix != 0) | (matrix.T != 0), axis=1)
    lines = [
        "\t".join([*(f"{number:g}" for number in (*place, colour, degree)), label])
        for place, colour, degree, label in zip(
            regions[["x", "y", "z"]].to_numpy(dtype=float).round(2),
            colours,
            degrees,
            (re.sub(r"[\s#]+", ".", str(name)) for name in regions["name"]),
            strict=True,
        )
    ]
    write_text(path, "\n".join(lines) + "\n")


def _write_edges(matrix: Floats, path: Path) -> None:
    rows = ("\t".join(f"{value:.4g}" if value else "0" for value in row) for row in matrix.tolist())
    write_text(path, "\n".join(rows) + "\n")
