"""What a group analysis hands to the table writers and to the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._inference import edge_indices, edge_matrix
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.study._quality import Quality
from bids_dhlmm.study._understood import Understood


@dataclass(frozen=True)
class CohortFit:
    """One fitted cohort: everyone, or one group, or one session of a group."""

    name: str
    participants: list[str]
    estimator: NetworkModel
    edges: pd.DataFrame
    #: What ``load_fit`` returns beside the estimator.
    facts: dict[str, Any]
    sources: list[str]
    #: Each row's occasion, if people have several.
    conditions: Sequence[str] = ()
    #: In the common fit, what the groups and covariates leave.
    variability: Variability | None = None


@dataclass(frozen=True)
class ModelResult:
    """One model's answers for one task, atlas and denoising."""

    #: The start of the file names, such as ``task-rest_atlas-Schaefer200``.
    stem: str
    model: str
    #: Every region of the atlas: ``name``, ``network``, ``x``, ``y``, ``z``, ``included``.
    regions: pd.DataFrame
    inclusion: pd.DataFrame
    fits: list[CohortFit]
    contrasts: list[Contrast]
    #: Each covariate, and whether it was taken as "numeric" or "categorical".
    covariates: dict[str, str]
    #: The tool that wrote the input; see ``Run.tool``. "denoised" is for any tool's clean images.
    tool: str
    #: The fit to everyone, which is also the only one of ``fits`` if there are no groups.
    common: CohortFit | None = None
    #: The seconds between the frames that were fitted, if all runs agree.
    frame_seconds: float | None = None
    #: By participant: the design's columns.
    sample: pd.DataFrame | None = None
    quality: Quality | None = None
    #: A row a scan, in the order of the common fit: its person, its occasion and its columns.
    scans: pd.DataFrame | None = None
    #: Those scans' values under the measures that need no model.
    companions: Sequence[Connectomes] = ()
    #: The mean connectome's edges, by measure, kind of occasion and level.
    occasions: dict[tuple[str, str, str], pd.DataFrame] = field(default_factory=dict)
    #: What the scans' random signs were dealt by; see ``Connectomes``.
    keys: Floats | None = None
    #: The columns of ``scans`` that tell a person's rows apart.
    kinds: list[str] = field(default_factory=list)
    #: For each run whose task responses were removed, the degrees of freedom that this took.
    response_costs: Sequence[int] = ()
    understood: Understood | None = None

    @property
    def directed(self) -> bool:
        return self.model == "mevar"

    @property
    def firsts(self) -> Ints:
        """Each participant's first row of the design, in the order of ``sample``."""
        return np.flatnonzero(~pd.Index((self.common or self.fits[0]).participants).duplicated())

    @property
    def used_regions(self) -> pd.DataFrame:
        return self.regions[self.regions["included"]].reset_index(drop=True)

    @cached_property
    def networks(self) -> pd.Series | None:
        """Each used region's network; None if none is known."""
        labels = self.used_regions["network"]
        return network_labels(list(labels), labels.index) if labels.notna().any() else None

    @cached_property
    def coordinates(self) -> Floats | None:
        """(used regions, 3); None unless all are known."""
        points = self.used_regions[["x", "y", "z"]].to_numpy(dtype=float)
        return points if np.isfinite(points).all() else None

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The inclusion table's rows for subjects, by name."""
        return self.inclusion[self.inclusion["level"] == "subject"].set_index("name")

    def distances(self, n_edges: int) -> Floats | None:
        """The length in mm of each edge of a table with so many rows."""
        if (points := self.coordinates) is None:
            return None
        sources, targets = edge_indices(len(points), n_edges == len(points) ** 2)
        return np.linalg.norm(points[sources] - points[targets], axis=1)

    def desc(self, contrast: Contrast | str) -> str:
        """What file names call a measure, or a contrast's."""
        measure = contrast if isinstance(contrast, str) else contrast.measure
        return self.model if measure == "direct" else measure

    def matrix(self, column: pd.Series) -> Floats:
        """A column of an edge table as [target, source], over the regions used."""
        size = len(self.used_regions)
        return edge_matrix(column, size, len(column) == size**2)
