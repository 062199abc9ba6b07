"""What controls' scans of one length are like, and how far anyone's lies from them.

Each family of tests reduces a person to one score, which is compared with the controls' scores.
A control is scored by the others' norm, as a case is by everyone's.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._inference import edge_matrix

#: An edge's or a region's variance is pooled with the typical one's, as if from so many people.
POOLED = 6
#: The share of an edge's variance that its region's other edges do not have in common.
OWN_TO_EDGE = 0.6
FAMILIES = ("person", "regions", "networks", "edges")


class Deviation(NamedTuple):
    """One scan's. Missing regions make NaN."""

    #: For each edge, and then each pair of networks: what the covariates predict, and a z.
    expected: Floats
    z: Floats
    #: For each region, how unlike the controls' its connections are.
    unlikeness: Floats


@dataclass(frozen=True)
class Shape:
    """What is measured: every edge, and the means of some sets of them."""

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
    """Sums over the controls, and nothing of any one of them."""

    #: (columns, edges); the inverse of the columns' products; and their means.
    coefficients: Floats
    inverse: Floats
    centre: Floats
    #: The residuals' squares, for each edge and pair of networks.
    squares: Floats
    #: The controls who count, and the degrees of freedom that the covariates leave.
    sizes: Floats
    #: (2, regions) and (2, families): the mean and the variance of the controls' scores.
    regions: Floats
    families: Floats

    def deviation(self, shape: Shape, rows: Floats, edges: Floats, own: bool = False) -> Deviation:
        """``own`` says that these are a control's, who is then left out of the norm.

        ``rows`` has the covariates, and perhaps the nearest that are in the controls' range. Beyond
        that range an effect may stop or go on, so whatever lies between is expected.
        """
        row, ends = rows[0], rows @ self.coefficients
        leverage, predicted = row @ self.inverse @ row, ends[0]
        if len(rows) > 1:
            predicted = np.fmin(np.fmax(edges, ends.min(axis=0)), ends.max(axis=0))
        mean, squares, df = self.centre @ self.coefficients, self.squares, self.sizes[1]
        gaps, present = edges - predicted, ~np.isnan(edges)
        if own:
            mean = mean - self.centre @ self.inverse @ row * gaps / (1 - leverage)
        gaps = gaps / np.sqrt(1 - leverage if own else 1 + leverage)
        # The mean of fewer edges is at most so much more variable.
        shares = np.where((shares := shape.means @ present) > 0, shares, np.nan)
        all_gaps = np.concatenate([gaps, shape.means @ np.nan_to_num(gaps) / np.sqrt(shares)])
        if own:
            squares, df = np.maximum(squares - all_gaps**2, 0), df - 1
        pooled = np.where(np.arange(len(squares)) < shape.n_edges, POOLED, 0)
        variances = (squares + pooled * squares[: shape.n_edges].mean() / df) / (df + pooled)
        z = _as_normal(all_gaps / np.sqrt(np.maximum(variances, 1e-30)), df + pooled)
        if shape.of_change:
            unlikeness = np.log(_row_means(shape.square(z[: shape.n_edges] ** 2)) + 1e-30)
        else:
            unlikeness = _unlikeness(*map(shape.square, (mean, gaps, variances[: shape.n_edges])))
        expected = np.concatenate([predicted, shape.means @ (predicted * present) / shares])
        return Deviation(expected, z, unlikeness)

    def region_z(self, unlikeness: Floats, own: bool = False) -> Floats:
        (mean, variance), count = self.regions, self.sizes[0]
        gaps = (unlikeness - mean) * np.sqrt(count / (count - 1 if own else count + 1))
        squares, df = variance * (count - 1), count - 1
        if own:
            squares, df = np.maximum(squares - gaps**2, 0), df - 1
        variances = (squares + POOLED * squares.mean() / df) / (df + POOLED)
        return _as_normal(gaps / np.sqrt(np.maximum(variances, 1e-30)), df + POOLED)

    def t(self, family: str, scores: Floats) -> Floats:
        """Crawford's, against the controls' scores for a whole family."""
        mean, variance = self.families[:, FAMILIES.index(family)]
        scores = _unskewed(scores) if family == "edges" else scores
        return (scores - mean) / np.sqrt(max(variance, 1e-30) * (1 + 1 / self.sizes[0]))

    def p(self, family: str, scores: Floats) -> Floats:
        return np.asarray(stats.t.sf(self.t(family, scores), self.sizes[1]))


def learn_reference(
    shape: Shape, design: Floats, values: Callable[[], Iterable[Floats]]
) -> tuple[Reference, Floats]:
    """And each control's score as a person. ``values`` gives each one's edges, twice over."""
    inverse: Floats = np.linalg.pinv(design.T @ design, rcond=1e-10, hermitian=True).astype(float)
    leverages = np.sum(design @ inverse * design, axis=1)
    # One who alone has a level is fitted exactly, and says nothing of how people vary.
    counted = leverages < 1 - 1e-6
    products, squares = np.zeros(()), np.zeros(())
    for row, edges in zip(design, values(), strict=True):
        own = shape.with_means(edges)
        products, squares = products + np.outer(row, own), squares + own**2
    coefficients = inverse @ products
    reference = Reference(
        coefficients=coefficients[:, : shape.n_edges].astype(np.float32),
        inverse=inverse,
        centre=design.mean(axis=0),
        squares=np.maximum(squares - np.sum(coefficients * products, axis=0), 0).astype(np.float32),
        sizes=np.array([counted.sum(), len(design) - round(leverages.sum())], dtype=float),
        regions=np.zeros(0),
        families=np.zeros(0),
    )
    unlikeness, largest = [], []
    for row, edges, counts in zip(design, values(), counted, strict=True):
        if counts:
            found = reference.deviation(shape, row[None], edges, own=True)
            unlikeness.append(found.unlikeness)
            parts = np.split(np.abs(found.z), [shape.n_edges])[::-1]
            largest.append([part.max(initial=0) for part in parts])
    reference = replace(reference, regions=_moments(np.array(unlikeness)))
    z = np.array([reference.region_z(own, own=True) for own in unlikeness])
    scores = np.column_stack([z.mean(axis=1), z.max(axis=1), largest])
    scores[:, -1] = _unskewed(scores[:, -1])
    people = np.full(len(design), np.nan)
    people[counted] = scores[:, 0]
    return replace(reference, families=_moments(scores)), people


def _moments(rows: Floats) -> Floats:
    return np.array([rows.mean(axis=0), rows.var(axis=0, ddof=1)])


def _unskewed(largest: Floats) -> Floats:
    """The largest of many z has a long upper tail, which Crawford's t does not allow for."""
    return -1 / np.maximum(largest, 1e-3) ** 2


def _as_normal(t: Floats, df: Floats | float) -> Floats:
    """The z that is as rare as this t, by Wallace's approximation."""
    return np.sign(t) * np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)


def _row_means(matrix: Floats) -> Floats:
    counts = np.sum(~np.isnan(matrix), axis=1)
    return np.nansum(matrix, axis=1) / np.where(counts > 0, counts, np.nan)


def _unlikeness(mean: Floats, gaps: Floats, variances: Floats) -> Floats:
    """Minus Fisher's z of each row's correlation with the controls' mean row.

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
