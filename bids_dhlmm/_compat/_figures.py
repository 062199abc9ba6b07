"""Keep the report's figures as they were released: they take a ``ModelResult``."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._compat._results import CohortFit, ModelResult, as_findings
from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses.population._analysis import Population
from bids_dhlmm.analyses.population._figures import shared_limit
from bids_dhlmm.analyses.quality import _figures as of_quality
from bids_dhlmm.analyses.quality._checks import Quality
from bids_dhlmm.compare import Contrast
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.study._layout import Layout, Regions


class Ordering(NamedTuple):
    """Every matrix of a result has its regions in this order."""

    order: Ints
    names: list[str]
    #: Each network's name and size, in that order; empty if the networks are unknown.
    networks: list[tuple[str, int]]
    description: str


def influence(fit: CohortFit) -> Floats:
    """Return each subject's mean share of the sampling variance, where an equal share is 1."""
    quality, model = Quality(people=pd.factorize(np.array(fit.participants))[0]), fit.estimator
    quality.add(
        Connectomes(model.subject_values(), model.subject_weights_, model.regions_, model.directed)
    )
    assert quality.influence is not None
    return quality.influence


def order_regions(result: ModelResult) -> Ordering:
    layout = Regions(result.regions).layout([fit.estimator.effect_ for fit in result.fits])
    networks = [] if layout.networks is None else layout.networks[layout.order]
    sizes = [(str(name), len(list(members))) for name, members in groupby(networks)]
    names = list(result.used_regions["name"][layout.order])
    return Ordering(layout.order, names, sizes, layout.description)


def matrices(result: ModelResult, fit: CohortFit, ordering: Ordering) -> Figure | None:
    population = as_findings(result).get(Population)
    assert population is not None
    limit, edges = shared_limit(list(population.edges.values())), population.edges[fit.name]
    cells = edges.assign(value=edges["effect"], strong=edges["significant"])
    return shared.matrix(cells, [], "effect", limit, _layout(result, ordering))


def contrast(
    result: ModelResult, tested: Contrast | Sequence[Contrast], ordering: Ordering
) -> Figure | None:
    edges = (tested if isinstance(tested, Contrast) else tested[0]).edges
    label = "t" if "t" in edges else "F"
    cells = edges.assign(value=edges[label], strong=edges["significant"])
    return shared.matrix(
        cells, [], label, max(4.0, edges[label].abs().max()), _layout(result, ordering)
    )


def glass_brain(result: ModelResult, edges: pd.DataFrame, ordering: Ordering) -> Figure | None:
    if not edges["significant"].any():
        return None
    draw = shared.circle if result.coordinates is None else shared.brain
    lines = shared.lines_of(edges, edges["significant"])
    lines.attrs = {"directed": result.model == "mevar"}
    return draw(lines, [], "effect", _layout(result, ordering))


def diagnostics(
    result: ModelResult, fit: CohortFit, influences: Floats, treatment: str | None
) -> Figure | None:
    subjects = result.subjects.loc[list(dict.fromkeys(fit.participants))]
    return of_quality.diagnostics(fit.facts["autocorrelation"], treatment, subjects, influences)


def _layout(result: ModelResult, ordering: Ordering) -> Layout:
    names = list(result.used_regions["name"])
    return Layout(ordering.order, ordering.description, result.networks, result.coordinates, names)
