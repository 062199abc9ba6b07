"""The report's figures as they were released: they take a ``ModelResult``."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._compat._results import CohortFit, ModelResult, as_findings
from bids_dhlmm.analyses import _figures as shared
from bids_dhlmm.analyses.contrasts import _figures as of_contrasts
from bids_dhlmm.analyses.population import _figures as of_population
from bids_dhlmm.analyses.population._analysis import Population
from bids_dhlmm.analyses.quality import _figures as of_quality
from bids_dhlmm.analyses.quality._checks import Quality
from bids_dhlmm.compare import Contrast
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.study._layout import Layout, Regions


class Ordering(NamedTuple):
    """The order of the regions in every matrix of a result."""

    order: Ints
    names: list[str]
    #: Each network's name and size, in that order; empty if the networks are unknown.
    networks: list[tuple[str, int]]
    description: str


def influence(fit: CohortFit) -> Floats:
    """Each subject's mean share of the edges' sampling variance, where an equal share is 1."""
    found, model = Quality(people=pd.factorize(np.array(fit.participants))[0]), fit.estimator
    found.add(
        Connectomes(model.subject_values(), model.subject_weights_, model.regions_, model.directed)
    )
    assert found.influence is not None
    return found.influence


def order_regions(result: ModelResult) -> Ordering:
    layout = Regions(result.regions).layout([fit.estimator.effect_ for fit in result.fits])
    networks = [] if layout.networks is None else layout.networks[layout.order]
    sizes = [(str(name), len(list(own))) for name, own in groupby(networks)]
    names = list(result.used_regions["name"][layout.order])
    return Ordering(layout.order, names, sizes, layout.description)


def matrices(result: ModelResult, fit: CohortFit, ordering: Ordering) -> Figure | None:
    findings = as_findings(result)
    population = findings.get(Population)
    assert population is not None
    return of_population.matrices(population.panels(findings)[fit.name], _layout(result, ordering))


def contrast(
    result: ModelResult, tested: Contrast | Sequence[Contrast], ordering: Ordering
) -> Figure | None:
    measures = [tested] if isinstance(tested, Contrast) else tested
    titled = {KINDS[result.desc(each)].title: each for each in measures}
    return of_contrasts.maps(of_contrasts.choose_maps(titled), _layout(result, ordering))


def glass_brain(result: ModelResult, edges: pd.DataFrame, ordering: Ordering) -> Figure | None:
    return shared.glass_brain(edges, _layout(result, ordering))


def diagnostics(
    result: ModelResult, fit: CohortFit, influences: Floats, treatment: str | None
) -> Figure | None:
    subjects = result.subjects.loc[list(dict.fromkeys(fit.participants))]
    return of_quality.diagnostics(fit.facts["autocorrelation"], treatment, subjects, influences)


def _layout(result: ModelResult, ordering: Ordering) -> Layout:
    return Layout(ordering.order, ordering.description, result.networks, result.coordinates)
