"""Define the regressions that the engine solves, in one form for the LMM, the GGM and the VAR."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Bools, Floats, Ints
from bids_dhlmm.stats._storage import derived

N_FOLDS = 5


class Subject(NamedTuple):
    """A subject is a cluster of rows: X, the responses, and how many of the rows each run gave."""

    design: Floats
    responses: Floats
    run_lengths: tuple[int, ...]


@dataclass(frozen=True)
class Problem:
    """A problem regresses several responses on one design, all scaled to unit pooled SD."""

    #: In shuffled order, so that a fold is a slice.
    subjects: Sequence[Subject]
    #: Where each of ``subjects`` stood in the input.
    order: Ints
    design_scale: Floats
    response_scale: Floats
    #: Which columns have a random effect.
    random: Bools
    #: Which column, if any, is the intercept: it has no penalty, and no weight before the pilot.
    intercept: Bools
    #: Response j is column j of the design, and is left out of its own regression (the GGM).
    nodewise: bool
    #: The cluster of each of ``subjects``, numbered in their order; None if all are independent.
    clusters: Ints | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of responses and of columns."""
        return len(self.response_scale), len(self.design_scale)

    @property
    def folds(self) -> list[slice]:
        units = self.units_of_sampling
        n_folds = min(N_FOLDS, len(units))
        cuts = np.arange(n_folds + 1) * len(units) // n_folds
        return [slice(units[first].start, units[last - 1].stop) for first, last in pairwise(cuts)]

    @property
    def units_of_sampling(self) -> list[slice]:
        """Return the subjects of each cluster."""
        codes = np.arange(len(self.subjects)) if self.clusters is None else self.clusters
        cuts = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    @cached_property
    def n_rows(self) -> int:
        return sum(len(subject.design) for subject in self.subjects)

    @property
    def mean_rows(self) -> float:
        return self.n_rows / len(self.subjects)

    @property
    def units(self) -> Floats:
        """Return (responses, columns): what turns a coefficient back into input units."""
        return self.response_scale[:, None] / self.design_scale

    def common_weights(self, a: float) -> Floats:
        """Return the paper's proxy weights: ``a`` for every random slope."""
        return a * (self.random & ~self.intercept).astype(float)

    def penalty_factors(self, response: int | None = None) -> Floats:
        """Return the lasso's factor for each column, in the regression of ``response`` if given."""
        factors = np.where(self.intercept, 0.0, 1.0)
        if self.nodewise and response is not None:
            factors[response] = np.inf
        return factors

    def subset(self, part: slice) -> "Problem":
        clusters = None if self.clusters is None else self.clusters[part]
        return replace(
            self, subjects=self.subjects[part], order=self.order[part], clusters=clusters
        )

    def with_subjects(self, subjects: Sequence[Subject]) -> "Problem":
        """Return the same regressions, on the same scale, for other subjects in input units."""
        scaled = _scaled(subjects, self.design_scale, self.response_scale, self.nodewise)
        return replace(self, subjects=scaled, order=np.arange(len(scaled)), clusters=None)

    def with_clusters(self, clusters: Ints) -> "Problem":
        """Bring each cluster's subjects together, so that they share a fold.

        ``clusters`` are in the order of the input. Each goes where its first subject was dealt.
        """
        _, first, codes = np.unique(clusters[self.order], return_index=True, return_inverse=True)
        keys = first[codes]
        moves = np.argsort(keys, kind="stable")
        subjects = derived(self.subjects, self.subjects.__getitem__, moves)
        return replace(self, subjects=subjects, order=self.order[moves], clusters=keys[moves])


def build_problem(
    subjects: Sequence[Subject],
    seed: int,
    *,
    nodewise: bool = False,
    random: Bools | None = None,
    intercept: Bools | None = None,
) -> Problem:
    """Scale centred data and deal the subjects into folds.

    Subjects are sorted by a summary of their own data before the seeded shuffle, so the order in
    which they were given has no effect on the folds.
    """
    design_scale = _pooled_sd(subject.design for subject in subjects)
    response_scale = design_scale if nodewise else _pooled_sd(s.responses for s in subjects)
    scaled = _scaled(subjects, design_scale, response_scale, nodewise)
    keys = [np.abs(s.design).sum() + np.abs(s.responses).sum() for s in scaled]
    order = np.argsort(keys, kind="stable")[np.random.default_rng(seed).permutation(len(keys))]
    everything = np.ones(len(design_scale), dtype=bool)
    return Problem(
        subjects=derived(scaled, scaled.__getitem__, order),
        order=order,
        design_scale=design_scale,
        response_scale=response_scale,
        random=everything if random is None else random,
        intercept=~everything if intercept is None else intercept,
        nodewise=nodewise,
    )


def _scaled(
    subjects: Sequence[Subject], design_scale: Floats, response_scale: Floats, nodewise: bool
) -> Sequence[Subject]:
    def scale(position: int) -> Subject:
        subject = subjects[position]
        design = np.ascontiguousarray(subject.design / design_scale)
        responses = design if nodewise else subject.responses / response_scale
        return Subject(design, responses, subject.run_lengths)

    return derived(subjects, scale)


def _pooled_sd(blocks: Iterable[Floats]) -> Floats:
    squares, lengths = zip(*((np.einsum("ij,ij->j", b, b), len(b)) for b in blocks), strict=True)
    return np.sqrt(np.sum(squares, axis=0) / sum(lengths))
