"""Compute the mean connectome at each level of a term, adjusted for the rest of the design."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._terms import Factor
from bids_dhlmm.compare.inference._regression import residuals
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.errors import DesignError
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._clusters import Clusters
from bids_dhlmm.stats._degrees_of_freedom import degrees_of_freedom
from bids_dhlmm.stats._inference import effect_table, with_edge_names


def adjusted_means(
    values: Connectomes, design: Design, factor: Factor, testing: Testing
) -> dict[Hashable, pd.DataFrame]:
    """Each row is moved to the level by the model's effects, and the rows are averaged.

    A cluster's share of the error is its own deviation, plus its part in those effects.
    """
    model = design.linear_model(factor.varies, values.weights)
    clusters = Clusters.of(design.clusters, len(values))
    shares = values.weights / values.weights.sum()
    present, count = np.unique(clusters.codes[model.origins]), len(clusters)
    family = testing.family(values.regions, values.directed)
    df = degrees_of_freedom(clusters.sum(shares), int(family.sum()))
    tables = {}
    for position, level in enumerate(design.coding.levels[factor]):
        moves = design.coding.rows({factor: position}) - design.matrix
        if not np.allclose(shares @ moves @ model.undetermined, 0):
            raise DesignError(f"The design does not determine the mean at {factor.label} {level}.")
        loadings, parts = model.restore @ (shares @ moves @ model.solver), []
        for chunk in edge_chunks(len(family), len(values)):
            columns = values.data[:, chunk]
            weighted = model.weighted(columns)
            moved = columns + moves @ (model.solver @ weighted)
            errors = clusters.sum(moved - shares @ moved, shares) * np.sqrt(count / (count - 1))
            errors[present] += model.clusters.sum(residuals(weighted, model.basis), loadings)
            parts.append([shares @ moved, np.linalg.norm(errors, axis=0)])
        mean, se = np.hstack(parts)
        table = effect_table(
            mean,
            se,
            df,
            testing.alpha,
            testing.correction,
            family,
            testing.min_effect,
        )
        tables[level] = with_edge_names(table, values.regions, values.directed)
    return tables
