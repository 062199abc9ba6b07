"""The norm of one occasion, or of one change, at a ladder of lengths of scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bids_dhlmm._arrays import Floats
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
#: One scan; or two, of which the first is subtracted.
Scans = Sequence[Runs]


class Judged(NamedTuple):
    """One scan's row of ``people``, and its columns of the other tables."""

    person: dict[str, Any]
    regions: dict[str, Any]
    networks: dict[str, Any]
    edges: dict[str, Any]


@dataclass(frozen=True)
class Yardstick:
    """Everyone is measured on exactly as many frames as the controls were."""

    shape: Shape
    references: dict[int, Reference]

    @classmethod
    def fit(
        cls, shape: Shape, design: Floats, controls: Sequence[Scans], workers: Workers
    ) -> tuple[Self, dict[int, Floats]]:
        """And by length, the controls' own scores."""
        if (free := len(design) - np.linalg.matrix_rank(design, 1e-6)) < FEWEST_FREE:
            raise DesignError(
                f"The covariates leave {len(design)} controls {free} degrees of freedom, and a "
                f"norm needs {FEWEST_FREE}. Adjust for less, or add controls."
            )
        if (longest := min(map(n_frames, controls))) < FEWEST_FRAMES:
            raise BadData(
                f"A control has {longest} usable frames, and a norm needs {FEWEST_FRAMES}. Leave "
                "out the shortest scans."
            )
        lengths = [round(longest * SHORTER**k) for k in range(MOST_LENGTHS)]
        lengths = [length for length in lengths if length >= FEWEST_FRAMES]

        def learn(length: int) -> tuple[Reference, Floats]:
            return learn_reference(shape, design, lambda: (_values(c, length) for c in controls))

        references, scores = zip(*workers.imap(learn, lengths, "norm"), strict=True)
        return (
            cls(shape, dict(zip(lengths, references, strict=True))),
            dict(zip(lengths, scores, strict=True)),
        )

    def length_for(self, scans: Scans) -> int | None:
        available = n_frames(scans)
        return max((own for own in self.references if own <= available), default=None)

    def judge(self, rows: Floats, scans: Scans, alpha: float) -> Judged:
        """``rows`` are as for ``Reference.deviation``. A scan that is too short gets NaN."""
        shape, length = self.shape, self.length_for(scans)
        reference = self.references[length or min(self.references)]
        values = _values(scans, length) if length else np.full(shape.n_edges, np.nan)
        found = reference.deviation(shape, rows, values)
        z, present = reference.region_z(found.unlikeness), ~np.isnan(values)
        score = z[~np.isnan(z)].mean() if present.any() else np.nan
        shares = np.where((shares := shape.means @ present) > 0, shares, np.nan)
        means = shape.means @ np.nan_to_num(values) / shares

        def decided(family: str, z: Floats, size: Floats) -> dict[str, Any]:
            p = reference.p(family, size)
            return {"z": z, "p": p, "significant": p <= alpha}

        def columns(family: str, values: Floats, part: slice) -> dict[str, Any]:
            own = {"value": values, "expected": found.expected[part]}
            return own | decided(family, found.z[part], np.abs(found.z[part]))

        missing = np.any([constant_regions(runs).any(axis=0) for runs in scans], axis=0)
        regions = decided("regions", z, z) | {"missing": missing}
        networks = columns("networks", means, slice(shape.n_edges, None))
        edges = columns("edges", values, slice(shape.n_edges))
        p = float(reference.p("person", np.array(score)))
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
        return Judged(person, regions, networks, edges)

    def to_archive(self, prefix: str) -> dict[str, Floats]:
        return {
            f"{prefix}.{length}.{name}": array
            for length, reference in self.references.items()
            for name, array in vars(reference).items()
        }

    @classmethod
    def from_archive(cls, shape: Shape, stored: dict[str, Any], prefix: str) -> Self:
        arrays: dict[int, dict[str, Floats]] = {}
        for key in (key for key in stored if key.startswith(f"{prefix}.")):
            _, length, name = key.split(".")
            arrays.setdefault(int(length), {})[name] = stored[key]
        return cls(shape, {length: Reference(**own) for length, own in arrays.items()})


def n_frames(scans: Scans) -> int:
    return min(sum(int(kept_frames(run).sum()) for run in _usable(runs)) for runs in scans)


def _usable(runs: Runs) -> Runs:
    return [run for run in runs if kept_frames(run).sum() > 1]


def _values(scans: Scans, length: int) -> Floats:
    """Fisher's z of the first so many frames; NaN for a region that any run lacks."""
    found = []
    for runs in map(_usable, scans):
        with np.errstate(invalid="ignore"):
            matrix = fisher_z(equal_windows(scored(runs), length)[:1])
        missing = constant_regions(runs).any(axis=0)
        matrix[missing] = matrix[:, missing] = np.nan
        found.append(matrix[edge_indices(len(matrix), False)])
    return found[0] if len(found) == 1 else found[1] - found[0]
