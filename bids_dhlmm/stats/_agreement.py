"""Estimate how much each edge varies between people, from the agreement of their separate
stretches.

Noise is independent between a subject's stretches, so the product of two stretches' deviations has
the variance between people as its mean.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.linalg import orth

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._clusters import EXACT, Clusters
from bids_dhlmm.stats._cohort import Cohort
from bids_dhlmm.stats._inference import edge_indices
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import empty
from bids_dhlmm.stats._stretches import (
    GAP,
    KINDS,
    MIN_FRAMES,
    Layout,
    Population,
    Stretch,
    as_if_shorter,
    cut,
)

#: Values that are worked on at once.
CHUNK_VALUES = 2**17
_OCCASIONS = "tasks", "conditions", "occasions"
_INCLUDES = {
    "sessions": "Measured between sessions, so it is what lasts from one visit to the next.",
    "runs": "Measured between runs of one session, so it includes states that last for the visit, "
    "such as drowsiness, and the head's position.",
    "parts": "Measured between parts of one run, so it includes passing states and a floor that "
    "denoising leaves on every edge. It is an upper bound on lasting differences.",
    **{
        kind: f"Measured between {kind}, with their mean effects removed. Those of one visit share "
        "states such as drowsiness, so it is an upper bound on lasting differences."
        for kind in _OCCASIONS
    },
}
_NEEDS = {
    "sessions": "two sessions",
    "runs": "two runs in one session",
    "parts": f"a run of at least {2 * MIN_FRAMES + GAP} usable frames",
    **{kind: f"two {kind}" for kind in _OCCASIONS},
}


class Variances(NamedTuple):
    """These variances between people come from one kind of stretch. None is clipped at zero."""

    kind: str
    #: The positions of the subjects who have such stretches, and those subjects' clusters.
    subjects: Ints
    clusters: Ints
    #: (edges,): the variance and its standard error, the variance of whole subjects' values, and
    #: the p-value for varying more than the typical edge.
    variance: Floats
    se: Floats
    total: Floats
    p: Floats
    #: (subjects, sets): each subject's products, summed over each set of edges that was asked for.
    products: np.ndarray
    #: Means over edges: the variance between people, and that between a person's stretches.
    between: float
    within: float
    #: The frames of a typical stretch.
    frames: float


class Stretches:
    """This cuts a cohort into stretches. ``rows`` turns a run into its centred design and
    responses.

    ``transition`` is the fitted matrix of a VAR, and None for a GGM. Where the design has
    occasions, ``occasions`` has each run's, like ``sessions``, and ``repeats`` says what they are.
    """

    def __init__(
        self,
        cohort: Cohort,
        rows: Callable[[Floats], tuple[Floats, Floats]],
        transition: Floats | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
        workers: Workers = Workers(),  # noqa: B008 - frozen
        occasions: Sequence[Sequence[Hashable]] | None = None,
        repeats: str = "sessions",
    ) -> None:
        self.cohort, self.directed, self._rows = cohort, transition is not None, rows
        self._workers = workers
        self._lengths: list[list[int]] = []
        self._population = Population(self._designs(), transition)
        self._sessions: Sequence = [None] * len(self._lengths) if sessions is None else sessions
        self._occasions = occasions
        self._kinds = KINDS if repeats == "sessions" else (repeats, *KINDS[1:])

    def _designs(self) -> Iterator[Floats]:
        for runs in Workers(1, self._workers.progress).imap(list, self.cohort.subjects, "pooling"):
            designs = [self._rows(run)[0] for run in runs]
            self._lengths.append(list(map(len, designs)))
            yield from designs

    def layout(self, kind: str, longest: int | None = None) -> Layout:
        by_subject = [self._cut(kind, subject, longest) for subject in range(len(self._lengths))]
        return Layout(kind, by_subject, longest is not None)

    def value(self, runs: Sequence[Floats]) -> Floats:
        """Return every edge's value, in any runs taken as one stretch."""
        rows = [self._rows(run) for run in runs]
        whole = Stretch(None, [(k, 0, len(design)) for k, (design, _) in enumerate(rows)])
        return self._population.values(rows, [whole])[0]

    def _cut(self, kind: str, subject: int, longest: int | None) -> list[Stretch]:
        lengths, sessions = self._lengths[subject], self._sessions[subject]
        if self._occasions is None:
            return cut(kind, lengths, sessions, longest)
        occasions = self._occasions[subject]
        if kind not in KINDS:
            return cut("sessions", lengths, occasions, longest)
        labels = sessions if kind == "sessions" else list(zip(sessions, occasions, strict=True))
        return [
            stretch._replace(
                label=(stretch.label, frozenset(occasions[run] for run, *_ in stretch.pieces))
            )
            for stretch in cut(kind, lengths, labels, longest)
        ]

    def usable(self, wanted: str = "auto") -> list[Layout]:
        """Return the kinds that can be used, best first: those that half of the subjects have."""
        kinds = self._kinds if wanted == "auto" else [wanted]
        layouts = [self.layout(k) for k in kinds if not (k == "parts" and self.cohort.stands_in)]
        enough = [layout for layout in layouts if len(layout.subjects) >= MIN_SUBJECTS]
        usual = [layout for layout in enough if 2 * len(layout.subjects) >= len(self._lengths)]
        return usual or sorted(enough, key=lambda layout: -len(layout.subjects))

    def note(self, kind: str | None, wanted: str = "auto") -> str:
        """Return what a result of this ``kind`` includes; or for None, why there is no result."""
        if kind is None and self.cohort.stands_in:
            return f"Variability needs {MIN_SUBJECTS} subjects with two matrices, so it is n/a."
        if kind is None:
            need = _NEEDS["parts" if wanted == "auto" else wanted]
            short = "The runs are too short to cut. " if wanted in ("auto", "parts") else ""
            return f"{short}Variability needs {MIN_SUBJECTS} subjects with {need}, so it is n/a."
        lacking = len(self._lengths) - len(self.layout(kind).subjects)
        left_out = f" It leaves out {lacking} of {len(self._lengths)} subjects, who lack "
        return _INCLUDES[kind] + (f"{left_out}{_NEEDS[kind]}." if lacking else "")

    def estimate(
        self,
        layout: Layout,
        design: Floats | None = None,
        clusters: Ints | None = None,
        sets: sparse.csc_array | None = None,
    ) -> Variances:
        """Return the variance that ``design`` (subjects, columns) leaves.

        By default an edge is a set.
        """
        sources, targets = edge_indices(len(self.cohort.regions), self.directed)
        values = empty((layout.counts.sum(), len(sources)), np.float32, self._workers.scratch)
        ends = np.cumsum(layout.counts)

        def fill(k: int) -> None:
            rows = [self._rows(run) for run in self.cohort.subjects[layout.subjects[k]]]
            rows = as_if_shorter(rows, layout.stretches[k]) if layout.shortened else rows
            of_subject = self._population.values(rows, layout.stretches[k])
            values[ends[k] - len(of_subject) : ends[k]] = of_subject

        list(self._workers.imap(fill, range(len(ends)), "stretches"))
        design = np.ones((len(ends), 1)) if design is None else design[layout.subjects]
        if self._occasions is not None and layout.kind in KINDS[1:]:
            # All of a person's stretches are then of one occasion, whose effect is removed here.
            labels = [first.label[1] for first, *_ in layout.stretches]  # type: ignore[index]
            occasions = pd.factorize(pd.Series(labels))[0]
            design = np.column_stack([design, occasions[:, None] == np.unique(occasions)[1:]])
        codes = layout.subjects if clusters is None else clusters[layout.subjects]
        moments = _Moments(layout, design, np.unique(codes, return_inverse=True)[1])
        if moments.informative.sum() < 2:
            raise BadData(
                f"The design fits the {len(ends)} subjects who have repeated {layout.kind} "
                "exactly, so nothing is left to vary. Choose other stretches, or fewer covariates."
            )
        return moments.estimate(values, sources != targets, sets, self._workers)


def mean_and_error(products: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
    """Return the mean over subjects, and its standard error over clusters."""
    mean, count = products.mean(axis=0), len(clusters)
    totals = clusters.sum(products - mean)
    return mean, np.sqrt(np.sum(totals**2, axis=0) * count / max(count - 1, 1)) / len(products)


class _Moments:
    def __init__(self, layout: Layout, design: Floats, clusters: Ints) -> None:
        self.layout, self.clusters = layout, Clusters(clusters)
        self.counts, self.owners = layout.counts[:, None], Clusters(layout.owners)
        self.basis = orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), 1e-9)
        free = 1 - np.sum(self.basis**2, axis=1, keepdims=True)
        #: A subject who is fitted exactly, such as a site's only one, has no deviation.
        self.informative = free[:, 0] > EXACT
        self.inflation = np.where(free > EXACT, 1 / np.maximum(free, EXACT), 0.0)
        self.indicators = layout.indicators()
        centred = self.indicators - (self.owners.sum(self.indicators) / self.counts)[layout.owners]
        #: Gives each session's offset, from the subjects who also have another.
        self.offsets = np.linalg.pinv(centred, rcond=1e-9)
        self.df_within = np.sum(layout.counts - 1) - round(np.trace(self.offsets @ centred))

    def split(self, values: np.ndarray) -> tuple[Floats, Floats]:
        """Return each subject's mean and sum of squares, without the sessions' offsets."""
        values = values.astype(float)
        values -= self.indicators @ (self.offsets @ values)
        means = self.owners.sum(values) / self.counts
        values -= means[self.layout.owners]
        return means, self.owners.sum(np.square(values, out=values))

    def squares(self, means: Floats) -> Floats:
        """Return squared deviations from the design, with what fitting it took put back."""
        return (means - self.basis @ (self.basis.T @ means)) ** 2 * self.inflation

    def estimate(
        self,
        values: np.ndarray,
        family: np.ndarray,
        sets: sparse.csc_array | None,
        workers: Workers,
    ) -> Variances:
        step = max(16, CHUNK_VALUES // len(values))
        chunks = [slice(start, start + step) for start in range(0, len(family), step)]
        counts, kept = self.counts, self.informative
        restored = np.sum(counts - 1) / self.df_within
        codes = np.unique(self.clusters.codes[kept], return_inverse=True)[1]
        clusters = Clusters(codes)
        products = np.zeros(
            (kept.sum(), len(family) if sets is None else sets.shape[0]),
            dtype=np.float32 if sets is None else float,
        )
        variance, se, total, ratio = np.empty((4, len(family)))
        sizes, scatter = np.zeros((2, len(counts)))

        def first_pass(chunk: slice) -> tuple[Floats, Floats, Ints, Floats]:
            means, within = self.split(values[:, chunk])
            squares = self.squares(means)
            between = (squares - within * (restored / counts / (counts - 1)))[kept]
            variance[chunk], se[chunk] = mean_and_error(between, clusters)
            total[chunk] = squares[kept].mean(axis=0)
            if sets is None:
                products[:, chunk] = between
            members = (
                sparse.csr_array((0, between.shape[1])) if sets is None else sets[:, chunk].tocsr()
            )
            touched = np.flatnonzero(np.diff(members.indptr))
            return (
                squares @ family[chunk],
                within @ family[chunk],
                touched,
                between @ members[touched].T,
            )

        for squares, within, touched, summed in workers.imap(first_pass, chunks, "variability"):
            sizes += squares + within / counts[:, 0]
            scatter += restored * within / (counts[:, 0] - 1)
            products[:, touched] += summed

        # On one scale, noisy subjects count no more than others, as the F distribution assumes.
        precision = 1 / np.where(sizes > 0, sizes, np.inf)
        roots = np.sqrt(counts * precision[:, None])
        basis = orth(roots * self.basis, 1e-9)
        df_between = len(counts) - basis.shape[1]

        def second_pass(chunk: slice) -> None:
            means, within = self.split(values[:, chunk])
            means *= roots
            between = np.sum((means - basis @ (basis.T @ means)) ** 2, axis=0) / df_between
            ratio[chunk] = between / np.maximum(precision @ within / self.df_within, 1e-300)

        list(workers.imap(second_pass, chunks, "test of variability"))
        null = stats.f(df_between * len(self.clusters) / len(counts), self.df_within)
        typical = max(1.0, np.median(ratio[family]) / null.median())
        return Variances(
            kind=self.layout.kind,
            subjects=self.layout.subjects[kept],
            clusters=codes,
            variance=variance,
            se=se,
            total=total,
            p=null.sf(ratio / typical),
            products=products,
            between=float(variance[family].mean()),
            within=float(scatter.mean() / family.sum()),
            frames=float(stats.hmean(self.layout.frames / self.layout.counts)),
        )
