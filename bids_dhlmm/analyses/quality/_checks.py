"""Checks of a cohort's quality: do its edges follow motion or site, and who stands apart?"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearModel, residuals
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._clusters import Clusters


@dataclass
class Quality:
    """``motion`` and ``sites`` have a value or a gap for each subject.

    Other fields are by measure.
    """

    motion: pd.Series | None = None
    sites: pd.Series | None = None
    #: Each edge's correlation with motion, within sites.
    with_motion: dict[str, Floats] = field(default_factory=dict)
    #: The share of each edge's variance that lies between sites, less what chance gives.
    by_site: dict[str, Floats] = field(default_factory=dict)
    #: Each subject's share of the first measure's sampling variance, where an equal share is 1.
    influence: Floats | None = None
    #: The subject of each row of values, if some have several. Their rows are averaged.
    people: Ints | None = None

    def __post_init__(self) -> None:
        if self.motion is not None and self.motion.nunique() < 5:
            self.motion = None
        if self.sites is not None and not 1 < self.sites.nunique() <= self.sites.count() / 3:
            self.sites = None

    @property
    def has_nuisance(self) -> bool:
        return self.motion is not None or self.sites is not None

    def add(self, outcome: Connectomes) -> None:
        people = Clusters.of(self.people, len(outcome))
        n_subjects = len(people)
        n_edges = outcome.data.shape[1]
        totals = people.sum(outcome.weights)
        sites = (
            np.zeros(n_subjects, dtype=int) if self.sites is None else pd.factorize(self.sites)[0]
        )
        known = np.ones(n_subjects) if self.motion is None else self.motion.notna().to_numpy()
        weights, indicators = totals * known, (sites[:, None] == np.unique(sites)) * 1.0
        mean, within = (LinearModel(x, weights) for x in (np.ones((n_subjects, 1)), indicators))
        motion = np.zeros(n_subjects) if self.motion is None else self.motion.fillna(0).to_numpy()
        motion = residuals(within.weighted(motion[:, None]), within.basis)[:, 0]
        motion /= np.linalg.norm(motion) + 1e-300
        (along, left, total), shares = np.empty((3, n_edges)), np.zeros(n_subjects)
        for chunk in edge_chunks(n_edges, len(outcome)):
            values = people.sum(outcome.data[:, chunk], outcome.weights / totals[people.codes])
            squares = (totals[:, None] * (values - np.average(values, 0, totals))) ** 2
            shares += squares @ (1 / np.maximum(squares.sum(axis=0), 1e-300))
            if self.has_nuisance:
                spread = residuals(mean.weighted(values), mean.basis)
                inside = residuals(spread, within.basis)
                along[chunk] = motion @ inside
                left[chunk], total[chunk] = (
                    np.sum(x**2, axis=0) + 1e-300 for x in (inside, spread)
                )
        if self.influence is None:
            self.influence = shares * n_subjects / n_edges
        if self.motion is not None:
            self.with_motion[outcome.measure] = along / np.sqrt(left)
        if self.sites is not None:
            chance = (known.sum() - 1) / (known.sum() - indicators.shape[1])
            self.by_site[outcome.measure] = 1 - chance * left / total
