"""Cut subjects' frames into stretches whose noise is independent, and value every edge in each.

An edge's value is taken from the two regions' residuals under the population's coefficients. That
needs no inverse of a subject's own covariance, so a stretch may be far shorter than the atlas.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._kernels import kernel
from bids_dhlmm.stats._limits import MIN_SUBJECTS

#: From the most independent to the least.
KINDS = ("sessions", "runs", "parts")
#: A run is cut into this many parts, or fewer if they would be too short, with frames between.
PARTS, GAP = 4, 2
MIN_FRAMES = 10


class Stretch(NamedTuple):
    """A stretch shares its ``label``, which is its session or its position, with other
    subjects' stretches.
    """

    label: Hashable
    #: Each piece's run, its first row, and the row after its last.
    pieces: list[tuple[int, int, int]]

    @property
    def frames(self) -> int:
        return sum(stop - start for _, start, stop in self.pieces)


def cut(
    kind: str,
    lengths: Sequence[int],
    sessions: Sequence[Hashable] | None = None,
    longest: int | None = None,
) -> list[Stretch]:
    """Return one subject's stretches of a ``kind``, or none if there are not two.

    Runs are those of one session, and parts those of one run, so that a kind means the same for
    everyone. No stretch gets more than ``longest`` rows.
    """
    by_session = defaultdict(list)
    for run, length in enumerate(lengths):
        if length >= MIN_FRAMES:
            by_session[None if sessions is None else sessions[run]].append(run)
    if kind == "sessions":
        stretches = [
            Stretch(s, [(r, 0, lengths[r]) for r in runs]) for s, runs in by_session.items()
        ]
    elif kind == "runs":
        runs = max(by_session.values(), key=len, default=[])
        stretches = [Stretch(k, [(run, 0, lengths[run])]) for k, run in enumerate(runs)]
    else:
        run = int(np.argmax(lengths))
        count = min(PARTS, (lengths[run] + GAP) // (MIN_FRAMES + GAP))
        step = min((lengths[run] + GAP) // max(count, 1), (longest or lengths[run]) + GAP)
        stretches = [Stretch(k, [(run, k * step, (k + 1) * step - GAP)]) for k in range(count)]
    return [_shortened(stretch, longest) for stretch in stretches] if len(stretches) > 1 else []


def _shortened(stretch: Stretch, longest: int | None) -> Stretch:
    left, pieces = longest or stretch.frames, []
    for run, start, stop in stretch.pieces:
        if left > 0:
            pieces.append((run, start, min(stop, start + left)))
        left -= stop - start
    return Stretch(stretch.label, pieces)


def as_if_shorter(
    runs: Sequence[tuple[Floats, Floats]], stretches: list[Stretch]
) -> list[tuple[Floats, Floats]]:
    """Return the runs up to the last row in use, centred anew and given the whole run's spread.

    A short scan is z-scored on its own frames. Without this, the start of a long one would also
    differ between people in its regions' amplitudes, and so seem more variable.
    """
    ends = {run: stop for stretch in stretches for run, _, stop in stretch.pieces}

    def start_of(rows: Floats, end: int) -> Floats:
        kept = rows[:end] - rows[:end].mean(axis=0)
        spread = kept.std(axis=0)
        return kept * (rows.std(axis=0) / np.where(spread > 0, spread, 1))

    return [
        (start_of(design, ends[k]), start_of(responses, ends[k]))
        if k in ends
        else (design, responses)
        for k, (design, responses) in enumerate(runs)
    ]


class Layout:
    """A layout has a cohort's stretches of one kind, in the order of their subjects."""

    def __init__(self, kind: str, stretches: list[list[Stretch]], shortened: bool = False) -> None:
        self.kind, self.shortened = kind, shortened
        #: The subjects who have any, and each one's stretches.
        self.subjects = np.flatnonzero([bool(pieces) for pieces in stretches])
        self.stretches = [pieces for pieces in stretches if pieces]
        self.counts = np.array([len(pieces) for pieces in self.stretches], dtype=np.intp)
        self.frames = np.array([sum(piece.frames for piece in pieces) for pieces in self.stretches])

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def indicators(self) -> Floats:
        """Return (stretches, labels), for the labels that enough subjects share to have a mean."""
        labels = [stretch.label for pieces in self.stretches for stretch in pieces]
        shared = [label for label, count in Counter(labels).items() if count >= MIN_SUBJECTS]
        return np.array([[label == other for other in shared] for label in labels], dtype=float)


class Population:
    """This fits the pooled regressions to every run's centred design.

    ``transition`` is a VAR's effects, [target, source]. Pooled least squares would not do for
    those: it overstates own lags, and a tenth of each edge's variance would then be lost.
    """

    def __init__(self, designs: Iterable[Floats], transition: Floats | None = None) -> None:
        gram, n_rows = np.zeros(()), 0
        for design in designs:
            gram, n_rows = gram + design.T @ design, n_rows + len(design)
        spread = np.sqrt(gram.diagonal())
        # None at ten rows a region or more; below that, the inverse would be mostly noise.
        ridge = min(max(len(gram) / n_rows - 0.1, 0) ** 2, 0.5) + 1e-10
        shrunk = (1 - ridge) * gram / spread / spread[:, None] + ridge * np.eye(len(gram))
        precision = np.linalg.inv(shrunk) / spread / spread[:, None]
        root = np.sqrt(precision.diagonal())
        #: Turns rows into each region's residual on all the others.
        self._to_residuals = precision / (root if transition is None else root**2)
        self._transition = transition
        self._partial = -precision / root / root[:, None]
        #: An effect is the mean of two slopes, which is the partial correlation times this.
        self._units = (root / root[:, None] + root[:, None] / root) / 2

    def values(self, runs: Sequence[tuple[Floats, Floats]], stretches: list[Stretch]) -> np.ndarray:
        """Return (stretches, edges), in the order of an edge table."""
        size = len(self._partial)
        sources = {run for stretch in stretches for run, _, _ in stretch.pieces}
        residuals = {run: runs[run][0] @ self._to_residuals for run in sources}
        if self._transition is None:
            values = np.empty((len(stretches), size * (size - 1) // 2), dtype=np.float32)
            for stretch, out in zip(stretches, values, strict=True):
                rows = np.vstack([residuals[run][a:b] for run, a, b in stretch.pieces])
                _residual_correlations(rows.T @ rows, self._partial, self._units, out)
            return values
        left = {run: runs[run][1] - runs[run][0] @ self._transition.T for run in sources}
        variance = np.mean(np.vstack(list(residuals.values())) ** 2, axis=0)
        products = [
            sum(residuals[run][a:b].T @ left[run][a:b] for run, a, b in stretch.pieces)
            / stretch.frames
            for stretch in stretches
        ]
        slopes = np.array(products) / np.where(variance > 0, variance, np.inf)[:, None]
        return slopes.reshape(len(stretches), -1).astype(np.float32)


@kernel
def _residual_correlations(gram: Floats, partial: Floats, units: Floats, out: np.ndarray) -> None:
    """Compute each pair's correlation once both are regressed on all regions but these two.

    ``gram`` is that of residuals on all other regions; adding ``partial`` times its partner's
    takes the partner back out of a region's regression.
    """
    diagonal, edge = np.diag(gram).copy(), 0
    for j in range(len(gram)):
        for k in range(j + 1, len(gram)):
            p, cross = partial[j, k], gram[j, k]
            first = diagonal[j] + 2 * p * cross + p * p * diagonal[k]
            second = diagonal[k] + 2 * p * cross + p * p * diagonal[j]
            covariance = cross * (1 + p * p) + p * (diagonal[j] + diagonal[k])
            out[edge + k - j - 1] = units[j, k] * covariance / np.sqrt(max(first * second, 1e-300))
        edge += len(gram) - j - 1
