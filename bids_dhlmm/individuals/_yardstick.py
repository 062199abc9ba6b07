"""Fit the norm of one occasion, or of one change, at a ladder of lengths of scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.individuals._reference import Reference, Shape, learn_reference
from bids_dhlmm.measures._covariance import fisher_z
from bids_dhlmm.signal._windows import Runs, constant_regions, equal_windows, scored
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.stats._inference import edge_indices
from bids_dhlmm.stats._parallel import Workers

#: Each length is this share of the last. There are at most so many, and none is shorter than this.
SHORTER, MOST_LENGTHS, FEWEST_FRAMES = 0.8, 9, 20
FEWEST_FREE = 5
#: The share of alpha that a person's overall strength gets. The pattern has the rest.
FOR_STRENGTH = 0.2
#: In place of a length, for matrices, which are compared whole.
WHOLE = -1
#: One scan; or two, of which the first is subtracted.
Scans = Sequence[Runs]


class Judged(NamedTuple):
    """This holds one scan's row of ``people``, and its columns of the other tables."""

    person: dict[str, Any]
    #: What the person's p is made of.
    parts: dict[str, Any]
    regions: dict[str, Any]
    networks: dict[str, Any]
    edges: dict[str, Any]


@dataclass(frozen=True)
class Yardstick:
    """A yardstick measures everyone on exactly as many frames as it did the controls."""

    shape: Shape
    references: dict[int, Reference]

    @classmethod
    def fit(
        cls,
        shape: Shape,
        design: Floats,
        controls: Sequence[Scans],
        clusters: Ints,
        workers: Workers,
        of_matrices: bool = False,
    ) -> tuple[Self, dict[int, Floats]]:
        """Return it, and by length the controls' own scores. ``clusters`` number their families."""
        count = len(np.unique(clusters))
        if (free := count - np.linalg.matrix_rank(design, 1e-6)) < FEWEST_FREE:
            who = "controls" if count == len(design) else "families of controls"
            raise DesignError(
                f"The covariates leave {count} {who} {free} degrees of freedom, and a "
                f"norm needs {FEWEST_FREE}. Adjust for less, or add controls."
            )
        if (longest := min(map(n_frames, controls))) < FEWEST_FRAMES and not of_matrices:
            raise BadData(
                f"A control has {longest} usable frames, and a norm needs {FEWEST_FRAMES}. Leave "
                "out the shortest scans."
            )
        lengths = [round(longest * SHORTER**k) for k in range(MOST_LENGTHS)]
        lengths = [WHOLE] if of_matrices else [k for k in lengths if k >= FEWEST_FRAMES]

        def learn(length: int) -> tuple[Reference, Floats]:
            return learn_reference(shape, design, lambda k: _values(controls[k], length), clusters)

        references, scores = zip(*workers.imap(learn, lengths, "norm"), strict=True)
        return (
            cls(shape, dict(zip(lengths, references, strict=True))),
            dict(zip(lengths, scores, strict=True)),
        )

    @property
    def sees_strength(self) -> bool:
        """Say whether it knows the controls' overall strength, which format 1 did not record."""
        return next(iter(self.references.values())).strengths is not None

    def length_for(self, scans: Scans) -> int | None:
        available = n_frames(scans)
        return max((length for length in self.references if length <= available), default=None)

    def judge(self, row: Floats, scans: Scans, alpha: float, in_reach: bool = True) -> Judged:
        """Judge a scan at a ``row`` of covariates. If it is too short, or not ``in_reach`` of the
        controls, it gets NaN."""
        shape, length = self.shape, self.length_for(scans) if in_reach else None
        reference = self.references[length or min(self.references)]
        values = _values(scans, length) if length else np.full(shape.n_edges, np.nan)
        deviation = reference.deviation(shape, row, values)
        z, present = reference.region_z(deviation.unlikeness), ~np.isnan(values)
        score = z[~np.isnan(z)].mean() if present.any() else np.nan
        shares = np.where((shares := shape.means @ present) > 0, shares, np.nan)
        means = shape.means @ np.nan_to_num(values) / shares

        def decided(family: str, z: Floats, size: Floats) -> dict[str, Any]:
            p = reference.p(family, size)
            return {"z": z, "p": p, "significant": p <= alpha}

        def columns(family: str, values: Floats, part: slice) -> dict[str, Any]:
            columns = {"value": values, "expected": deviation.expected[part]}
            return columns | decided(family, deviation.z[part], np.abs(deviation.z[part]))

        strength = reference.strength_z(deviation.strengths)
        missing = np.any([constant_regions(runs).any(axis=0) for runs in scans], axis=0)
        regions = decided("regions", z, z) | {"missing": missing, "strength": strength[:-1]}
        networks = columns("networks", means, slice(shape.n_edges, None))
        edges = columns("edges", values, slice(shape.n_edges))
        p = p_pattern = float(reference.p("person", np.array(score)))
        p_strength = float(2 * stats.norm.sf(abs(strength[-1])))
        # The score of a change is of squares, and so sees a change of strength already.
        if not shape.of_change and not np.isnan(p_strength):
            p = min(p_pattern / (1 - FOR_STRENGTH), p_strength / FOR_STRENGTH, 1.0)
        person = {
            "score": score,
            "z": float(reference.t("person", np.array(score))),
            "p": p,
            "atypical": p <= alpha,
            "n_regions": int(regions["significant"].sum()),
            "n_networks": int(networks["significant"].sum()),
            "n_edges": int(edges["significant"].sum()),
            "n_missing": int(missing.sum()),
            "frames": length or 0,
            "n_controls": int(reference.sizes[0]),
        }
        parts = {"p_pattern": p_pattern, "strength": strength[-1], "p_strength": p_strength}
        return Judged(person, parts, regions, networks, edges)

    def to_archive(self, prefix: str) -> dict[str, Floats]:
        return {
            f"{prefix}.{length}.{name}": array
            for length, reference in self.references.items()
            for name, array in vars(reference).items()
            if array is not None
        }

    @classmethod
    def from_archive(cls, shape: Shape, stored: dict[str, Any], prefix: str) -> Self:
        arrays: dict[int, dict[str, Floats]] = {}
        for key in (key for key in stored if key.startswith(f"{prefix}.")):
            _, length, name = key.split(".")
            arrays.setdefault(int(length), {})[name] = stored[key]
        return cls(shape, {length: Reference(**fields) for length, fields in arrays.items()})


def n_frames(scans: Scans) -> int:
    return min(sum(int(kept_frames(run).sum()) for run in _usable(runs)) for runs in scans)


def _usable(runs: Runs) -> Runs:
    return [run for run in runs if kept_frames(run).sum() > 1]


def _values(scans: Scans, length: int) -> Floats:
    """Return Fisher's z of the first so many frames, or all; NaN for a region that is missing."""
    results = []
    for runs in map(_usable, scans):
        with np.errstate(invalid="ignore"):
            kept = scored(runs)
            matrix = fisher_z(kept if length == WHOLE else equal_windows(kept, length)[:1])
        missing = constant_regions(runs).any(axis=0)
        matrix[missing] = matrix[:, missing] = np.nan
        results.append(matrix[edge_indices(len(matrix), False)])
    return results[0] if len(results) == 1 else results[1] - results[0]
