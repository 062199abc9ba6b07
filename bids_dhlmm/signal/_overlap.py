"""Give an atlas's regions the networks of a reference atlas, by their overlap."""

import numpy as np
import pandas as pd

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.signal._atlas import Atlas
from bids_dhlmm.stats._groupings import UNASSIGNED

#: A region gets no network unless the reference covers this share of it.
COVERED = 0.3


def with_networks(atlas: Atlas, reference: Atlas) -> pd.DataFrame:
    """Return the atlas's regions, each with the ``network`` that has most of it, and that share."""
    networks = pd.get_dummies(reference.regions["network"], dtype=float)
    if networks.columns.empty:
        raise BadData(
            f"The regions of {reference.path} have no networks. Put a table with the columns "
            "index, name and network beside it, or use a Schaefer atlas."
        )
    grid = nifti.load_image(reference.path)
    weights = abs(atlas.footprint(grid).weights)
    by_voxel = abs(reference.footprint(grid).weights).T @ networks.to_numpy()
    by_voxel /= np.maximum(by_voxel.sum(axis=1, keepdims=True), 1e-300)
    shares = weights @ by_voxel / np.maximum(weights.sum(axis=1), 1e-300)[:, None]
    is_covered = shares.sum(axis=1) >= COVERED
    if not is_covered.any():
        raise BadData(
            f"No region of {atlas.path} overlaps {reference.path}. Both must be in one template."
        )
    return atlas.regions.assign(
        network=np.where(is_covered, networks.columns[shares.argmax(axis=1)], UNASSIGNED),
        overlap=np.where(is_covered, shares.max(axis=1), np.nan),
    )
