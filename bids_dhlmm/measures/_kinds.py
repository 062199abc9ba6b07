"""Define the kinds of measure: how each is computed, and what it is called."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bids_dhlmm._arrays import Floats
from bids_dhlmm.measures._covariance import Runs, fisher_z, tangent_at, tangent_origin
from bids_dhlmm.settings import GRAPH_FAMILIES


class Kind(NamedTuple):
    #: In headings; on an axis; in a contrast's description; in sidecars; and in the methods.
    title: str
    axis: str
    outcome: str
    definition: str
    in_methods: str
    #: Without a model: from what was learned of the cohort, what gives a scan's matrix.
    matrix: Callable[..., Callable[[Runs], Floats]] | None = None
    learn: Callable[[Sequence[Runs]], dict[str, Any]] | None = None
    #: The names of what ``learn`` returns.
    learned: tuple[str, ...] = ()

    @property
    def plural(self) -> str:
        """Return what a sentence calls its values."""
        plurals = {"Correlation": "correlations", "Tangent space": "tangent values"}
        return plurals.get(self.title, self.title.lower())


_FROM_ONE_FIT = "values from one fit to everyone, weighted by their information"
_NOT_DIRECT = "It does not say that a link is direct."
_OF_GRAPHS = "on the strongest correlations, averaged over densities and windows of equal length"
#: By what file names have after ``desc-``. The measure "direct" is that of either model.
KINDS = {
    "ggm": Kind(
        title="Direct connections",
        axis="direct connection",
        outcome="the effect",
        definition="Mixed-effect Gaussian graphical model: the mean of a pair's two partial "
        "regression coefficients",
        in_methods=_FROM_ONE_FIT,
    ),
    "mevar": Kind(
        title="Lagged connections",
        axis="lagged connection",
        outcome="the effect",
        definition="Mixed-effect vector autoregression: the lag-one coefficient of the source on "
        "the target",
        in_methods=_FROM_ONE_FIT,
    ),
    "correlation": Kind(
        title="Correlation",
        axis="correlation (Fisher's z)",
        outcome="the correlation (Fisher's z)",
        definition=f"Fisher's z of Pearson's correlation. {_NOT_DIRECT}",
        in_methods="Fisher-transformed Pearson correlations",
        matrix=lambda: fisher_z,
    ),
    "tangent": Kind(
        title="Tangent space",
        axis="tangent value",
        outcome="the tangent-space value",
        definition=f"Covariance in the tangent space at the cohort's mean. {_NOT_DIRECT}",
        in_methods="tangent-space values (Varoquaux et al., 2010)",
        matrix=tangent_at,
        learn=tangent_origin,
        learned=("mean", "whitening", "length"),
    ),
    "raw": Kind(
        title="Raw values",
        axis="value",
        outcome="the value",
        definition="The matrices' own values, as they were given.",
        in_methods="values as they were given",
        learned=("present",),
    ),
    "graph": Kind("Graph measures", "", "", f"Measures of the whole graph, {_OF_GRAPHS}", ""),
    **{
        name: Kind(f"Regions' {name}", "", "", f"Each region's {name}, {_OF_GRAPHS}", "")
        for name in GRAPH_FAMILIES[1:]
    },
}


def desc_of(measure: str, directed: bool) -> str:
    """Return a measure's key in ``KINDS``."""
    if measure != "direct":
        return measure
    return "mevar" if directed else "ggm"
