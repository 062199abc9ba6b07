"""A ``Finding`` holds what a study found, in a form that another study can test."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._hypotheses import Axis
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.text import require_file
from bids_dhlmm.io.write._archives import is_intact, opened_as, save_archive
from bids_dhlmm.measures._kinds import desc_of
from bids_dhlmm.stats._inference import edge_indices

FORMAT_VERSION = 1
LIMIT_MB = 200
CLAIMS = ("pattern", "networks", "component", "edges")
#: What is said of a claim in words, and its sizes in the discovery.
NAMES = ["claim", "name"]
SIZES = ["picked", "expected", "expected_low", "expected_high"]


class Claims(NamedTuple):
    """Each of one measure's claims says that a weighted sum of edges is higher, or rises."""

    measure: str
    directed: bool
    #: A row a claim, with its ``NAMES`` and ``SIZES``.
    table: pd.DataFrame
    #: (claims, edges)
    weights: sparse.csr_array
    #: Everyone's mean on each edge, by which an atlas is recognised; empty if it is only noise.
    mean: Floats

    @property
    def desc(self) -> str:
        """Return what file names call the measure, which tells a GGM from a VAR."""
        return desc_of(self.measure, self.directed)


@dataclass(frozen=True, eq=False)
class Finding:
    """A finding holds what one contrast found, for ``SecondLevel.replicate`` in another study.

    It holds weights on edges and their effect sizes, and no ID, path or value of any one person.
    Even so, someone who has a person's scan might tell from any summary whether it took part.

    Parameters
    ----------
    contrast : str
        The contrast's name in the discovery.
    axes : tuple
        Each factor of the term, with the levels that are compared: the first minus the second.
    regions : list of str
        The regions' names.
    n_people : int
        The size of the discovery.
    p_study : float
        Its verdict on this contrast.
    alpha : float
        The level at which its networks, components and edges were significant.
    measures : list
        Each measure's claims; see ``claims``.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bids_dhlmm import ConnectomeMeasure, SecondLevel
    >>> scans = np.random.default_rng(0).normal(size=(2, 40, 100, 6))
    >>> scans[:, :20, :, 0] += 0.3 * scans[:, :20, :, 1]
    >>> table = pd.DataFrame({"arm": ["drug"] * 20 + ["placebo"] * 20})
    >>> discovery, new = (
    ...     SecondLevel("arm").fit(ConnectomeMeasure("correlation").fit_values(list(study)), table)
    ...     for study in scans
    ... )
    >>> new.replicate(discovery.finding("arm"))[["claim", "outcome"]].to_numpy().tolist()
    [['pattern', 'replicated'], ['edges', 'replicated']]
    """

    contrast: str
    axes: tuple[Axis, ...]
    regions: list[str] = field(repr=False)
    n_people: int
    p_study: float
    alpha: float
    measures: Sequence[Claims] = field(repr=False)

    @property
    def claims(self) -> pd.DataFrame:
        """Return a row per claim, with its size as ``picked``, and as ``expected`` in others."""
        tables = {claims.measure: claims.table for claims in self.measures}
        return pd.concat(tables, names=["measure"]).reset_index(level=0).reset_index(drop=True)

    def save(self, path: str | Path) -> None:
        """Write a NumPy archive that holds no pickle, and only the attributes above."""
        save_archive(Path(path), **to_archive(self))

    @classmethod
    def load(cls, path: str | Path) -> "Finding":
        """Read what ``save`` or ``--share`` wrote."""
        path = Path(path)
        require_file(path)
        if path.stat().st_size > LIMIT_MB * 1e6:
            raise TooLarge(
                f"{path} is over {LIMIT_MB} MB, so it is no finding. Give the right file."
            )
        if not is_intact(path):
            raise BadData(f"{path} is damaged, or is no finding. Ask for another copy of it.")
        with opened_as(path, "Finding", FORMAT_VERSION) as stored:
            if stored["content"] != "finding":
                raise ValueError
            regions = list(map(str, stored["regions"]))
            return cls(
                str(stored["contrast"]),
                tuple(Axis(str(name), tuple(map(str, levels))) for name, levels in stored["axes"]),
                regions,
                int(stored["n_people"]),
                float(stored["p_study"] or np.nan),
                float(stored["alpha"]),
                [_claims_in(stored, k, len(regions)) for k in range(len(stored["measures"]))],
            )


def to_archive(finding: Finding) -> dict[str, Any]:
    """Return all that the file holds. This is the list of allowed fields: add nothing personal."""
    content: dict[str, Any] = {
        "content": "finding",
        "format": FORMAT_VERSION,
        "contrast": finding.contrast,
        "axes": finding.axes,
        "regions": finding.regions,
        "n_people": finding.n_people,
        "p_study": None if np.isnan(finding.p_study) else finding.p_study,
        "alpha": finding.alpha,
        "measures": [
            {"measure": claims.measure, "directed": claims.directed}
            | claims.table[NAMES].to_dict("list")
            for claims in finding.measures
        ],
    }
    for k, claims in enumerate(finding.measures):
        content |= {
            f"sizes_{k}": claims.table[SIZES].to_numpy(dtype=float),
            f"weights_{k}": claims.weights.data.astype(np.float32),
            f"edges_{k}": claims.weights.indices.astype(np.int32),
            f"starts_{k}": claims.weights.indptr.astype(np.int32),
            f"mean_{k}": claims.mean.astype(np.float16),
        }
    return content


def _claims_in(stored: dict[str, Any], k: int, n_regions: int) -> Claims:
    """Return one measure's claims, or raise ValueError if its parts do not fit together."""
    about = stored["measures"][k]
    table = pd.DataFrame({name: list(map(str, about[name])) for name in NAMES})
    table[SIZES] = stored[f"sizes_{k}"]
    n_edges = len(edge_indices(n_regions, about["directed"])[0])
    parts = stored[f"weights_{k}"].astype(float), stored[f"edges_{k}"], stored[f"starts_{k}"]
    weights = sparse.csr_array(parts, (len(table), n_edges))
    weights.check_format()
    mean = stored[f"mean_{k}"].astype(float)
    is_finite = np.isfinite(weights.data).all() and np.isfinite(mean).all()
    if not (is_finite and table["claim"].isin(CLAIMS).all() and len(mean) in (0, n_edges)):
        raise ValueError
    return Claims(str(about["measure"]), bool(about["directed"]), table, weights, mean)
