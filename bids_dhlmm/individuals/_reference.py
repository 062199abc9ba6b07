"""Say what controls' scans of one length are like, and how far anyone's lies from them.

Each family of tests reduces a person to one score, which is compared with the controls' scores.
A control is scored by the norm of those who are not their relatives, as a case is by everyone's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats._inference import edge_matrix

#: An edge's or a region's variance is pooled with the typical one's, as if from so many people.
POOLED = 6
#: The share of an edge's variance that its region's other edges do not have in common.
OWN_TO_EDGE = 0.6
#: Beyond this many times the controls' typical largest z, an edge's score rises in a straight line.
KNEE = 1.3
FAMILIES = ("person", "regions", "networks", "edges")


class Deviation(NamedTuple):
    """This says how far one scan lies from the controls. Missing regions give NaN."""

    #: For each edge, and then each pair of networks: what the covariates predict, and a z.
    expected: Floats
    z: Floats
    #: For each region, how unlike the controls' its connections are.
    unlikeness: Floats
    #: For each region, and last for all: its edges' mean, less what was expected.
    strengths: Floats


@dataclass(frozen=True)
class Shape:
    """The shape says what is measured: every edge, and the means of some sets of edges."""

    n_regions: int
    means: sparse.csc_array
    #: Whether values are changes between two scans.
    of_change: bool

    @property
    def n_edges(self) -> int:
        return int(self.means.shape[1])

    def with_means(self, edges: Floats) -> Floats:
        return np.concatenate([edges, self.means @ edges])

    def square(self, edges: Floats) -> Floats:
        return edge_matrix(edges, self.n_regions, False)


@dataclass(frozen=True)
class Reference:
    """A reference holds sums over the controls, and nothing of any one of them."""

    #: (columns, edges); the inverse of the columns' products; and their means.
    coefficients: Floats
    inverse: Floats
    centre: Floats
    #: The residuals' squares, for each edge and pair of networks.
    squares: Floats
    #: The controls who count, the degrees of freedom that the covariates leave, and how many of
    #: the controls are relatives of an earlier one. Format 1 lacks the last.
    sizes: Floats
    #: (2, regions) and (2, families): the mean and the variance of the controls' scores.
    regions: Floats
    families: Floats
    #: The variance of each of the controls' ``strengths``. Format 1 has none.
    strengths: Floats | None = None

    def deviation(self, shape: Shape, row: Floats, edges: Floats) -> Deviation:
        """Measure how far the ``edges`` lie from what is expected at a ``row`` of covariates."""
        predicted, present = row @ self.coefficients, ~np.isnan(edges)
        mean, squares, df = self.centre @ self.coefficients, self.squares, self.sizes[1]
        gaps = (edges - predicted) / np.sqrt(1 + row @ self.inverse @ row)
        # The mean of fewer edges is at most so much more variable.
        shares = np.where((shares := shape.means @ present) > 0, shares, np.nan)
        all_gaps = np.concatenate([gaps, shape.means @ np.nan_to_num(gaps) / np.sqrt(shares)])
        pooled = np.where(np.arange(len(squares)) < shape.n_edges, POOLED, 0)
        variances = (squares + pooled * squares[: shape.n_edges].mean() / df) / (df + pooled)
        z = _as_normal(all_gaps / np.sqrt(np.maximum(variances, 1e-30)), df + pooled)
        if shape.of_change:
            unlikeness = np.log(_row_means(shape.square(z[: shape.n_edges] ** 2)) + 1e-30)
        else:
            unlikeness = _unlikeness(*map(shape.square, (mean, gaps, variances[: shape.n_edges])))
        expected = np.concatenate([predicted, shape.means @ (predicted * present) / shares])
        strengths = np.append(_row_means(shape.square(gaps)), _row_means(gaps[None]))
        return Deviation(expected, z, unlikeness, strengths)

    def region_z(self, unlikeness: Floats) -> Floats:
        """Standardise each region's ``unlikeness`` by the controls'."""
        (mean, variance), count = self.regions, self.sizes[0]
        gaps, df = (unlikeness - mean) * np.sqrt(count / (count + 1)), count - 1
        variances = (variance * df + POOLED * variance.mean()) / (df + POOLED)
        return _as_normal(gaps / np.sqrt(np.maximum(variances, 1e-30)), df + POOLED)

    def strength_z(self, strengths: Floats) -> Floats:
        """Return each strength as a signed normal deviate; NaN if the norm has no strengths."""
        if self.strengths is None:
            return np.full(len(strengths), np.nan)
        t = strengths / np.sqrt(np.maximum(self.strengths, 1e-30))
        return _as_normal(t, self.sizes[1] - self._n_relatives)

    def t(self, family: str, scores: Floats) -> Floats:
        """Return Crawford's t, against the controls' scores for a whole family of tests."""
        mean, variance = self.families[:, FAMILIES.index(family)]
        if family == "edges":
            # A norm of format 1 goes on giving what it gave, with a warning.
            scores = _unskewed(scores, np.inf if self.strengths is None else KNEE / np.sqrt(-mean))
        n_independent = self.sizes[0] - self._n_relatives
        return (scores - mean) / np.sqrt(max(variance, 1e-30) * (1 + 1 / n_independent))

    def p(self, family: str, scores: Floats) -> Floats:
        return np.asarray(stats.t.sf(self.t(family, scores), self.sizes[1] - self._n_relatives))

    @property
    def _n_relatives(self) -> float:
        return float(self.sizes[2:].sum())


class _Sums(NamedTuple):
    """These are some controls' products of the design with itself and with the values."""

    n_controls: int
    gram: Floats
    products: Floats
    squares: Floats

    @classmethod
    def of(cls, design: Floats, values: Floats) -> "_Sums":
        return cls(len(design), design.T @ design, design.T @ values, np.sum(values**2, axis=0))

    def plus(self, other: "_Sums", sign: int = 1) -> "_Sums":
        """Add the ``other`` controls, or with a ``sign`` of −1 take them out."""
        return _Sums(
            self.n_controls + sign * other.n_controls,
            self.gram + sign * other.gram,
            self.products + sign * other.products,
            self.squares + sign * other.squares,
        )

    def fitted(self, shape: Shape, centre: Floats) -> Reference:
        """Return the regression, without the controls' scores."""
        inverse = np.linalg.pinv(self.gram, rcond=1e-10, hermitian=True).astype(float)
        coefficients = inverse @ self.products
        return Reference(
            coefficients=coefficients[:, : shape.n_edges],
            inverse=inverse,
            centre=centre,
            squares=np.maximum(self.squares - np.sum(coefficients * self.products, axis=0), 0),
            sizes=np.array(
                [self.n_controls, self.n_controls - round(np.trace(inverse @ self.gram))], float
            ),
            regions=np.zeros(0),
            families=np.zeros(0),
        )


def learn_reference(
    shape: Shape, design: Floats, values: Callable[[int], Floats], clusters: Ints
) -> tuple[Reference, Floats]:
    """Return the norm, and each control's score as a person.

    ``values`` gives a control's edges, and is asked twice. Relatives share one of ``clusters``.
    """
    centre = design.mean(axis=0)
    relatives = [np.flatnonzero(clusters == cluster) for cluster in np.unique(clusters)]

    def read(members: Ints) -> Floats:
        return np.array([shape.with_means(values(member)) for member in members])

    everyone = reduce(
        _Sums.plus, (_Sums.of(design[members], read(members)) for members in relatives)
    )
    scored, unlikeness, strengths, largest = [], [], [], []
    for members in relatives:
        theirs = read(members)
        others = everyone.plus(_Sums.of(design[members], theirs), -1)
        norm = others.fitted(shape, centre)
        for member, edges in zip(members, theirs[:, : shape.n_edges], strict=True):
            # One whose level nobody else has says nothing of how people vary.
            if np.allclose(others.gram @ norm.inverse @ design[member], design[member], atol=1e-6):
                deviation = norm.deviation(shape, design[member], edges)
                by_edge, by_networks = np.split(np.abs(deviation.z), [shape.n_edges])
                scored.append(member)
                unlikeness.append(deviation.unlikeness)
                strengths.append(deviation.strengths)
                largest.append([by_networks.max(initial=0), _unskewed(by_edge.max())])
    reference = everyone.fitted(shape, centre)
    z = _against_the_others(reference, np.array(unlikeness), clusters[scored])
    people = np.full(len(design), np.nan)
    people[scored] = z.mean(axis=1)
    n_relatives = len(scored) - len(np.unique(clusters[scored]))
    reference = replace(
        reference,
        coefficients=reference.coefficients.astype(np.float32),
        squares=reference.squares.astype(np.float32),
        sizes=np.array([len(scored), reference.sizes[1], n_relatives]),
        regions=_moments(np.array(unlikeness)),
        families=_moments(np.column_stack([z.mean(axis=1), z.max(axis=1), largest])),
        strengths=np.mean(np.square(strengths), axis=0),
    )
    return reference, people


def _against_the_others(reference: Reference, unlikeness: Floats, clusters: Ints) -> Floats:
    """Return each control's regions' z, among the controls who are not their relatives."""
    z = np.empty(unlikeness.shape)
    for cluster in np.unique(clusters):
        others = unlikeness[clusters != cluster]
        norm = replace(reference, regions=_moments(others), sizes=np.array([len(others)]))
        z[clusters == cluster] = norm.region_z(unlikeness[clusters == cluster])
    return z


def _moments(rows: Floats) -> Floats:
    return np.array([rows.mean(axis=0), rows.var(axis=0, ddof=1)])


def _unskewed(largest: Floats, knee: float = np.inf) -> Floats:
    """Shorten the long upper tail of the largest of many z, which Crawford's t does not allow for.

    That curve is bounded, so beyond the ``knee`` its tangent takes over, and p keeps falling.
    """
    curved = np.clip(largest, 1e-3, knee)
    return -1 / curved**2 + 2 * np.maximum(largest - curved, 0) / curved**3


def _as_normal(t: Floats, df: Floats | float) -> Floats:
    """Return the z that is as rare as this t, by Wallace's approximation."""
    return np.sign(t) * np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)


def _row_means(matrix: Floats) -> Floats:
    counts = np.sum(~np.isnan(matrix), axis=1)
    return np.nansum(matrix, axis=1) / np.where(counts > 0, counts, np.nan)


def _unlikeness(mean: Floats, gaps: Floats, variances: Floats) -> Floats:
    """Return minus Fisher's z of each row's correlation with the controls' mean row.

    A missing edge counts as an ordinary one would, so that a lesion's neighbours are not unlike.
    """
    lacking = np.isnan(gaps) & ~np.isnan(mean)
    typical = mean - _row_means(mean)[:, None]
    row = typical + np.where(lacking, 0, gaps - _row_means(gaps)[:, None])
    spread = np.nansum(row**2, axis=1) + np.sum(variances, axis=1, where=lacking) * OWN_TO_EDGE
    r = np.nansum(row * typical, axis=1) / np.sqrt(spread * np.nansum(typical**2, axis=1) + 1e-300)
    return np.where(
        np.isnan(gaps).all(axis=1), np.nan, -np.arctanh(np.clip(r, -0.999999, 0.999999))
    )
