"""Compute Gram matrices under the proxy covariance, ``M_i = W_iᵀ (I + Z_i diag(w) Z_iᵀ)⁻¹ W_i``."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.stats import _kernels as kernels
from bids_dhlmm.stats._limits import part_size, tile_width
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._problem import Problem
from bids_dhlmm.stats._storage import DiskArray, Stored, batches, empty


class Grams:
    """These are every subject's M at one set of weights, from which all responses start.

    They are on disk if ``workers`` have a scratch folder. ``arrays`` are the three below, if
    another process has made them.

    Attributes
    ----------
    design : (columns, subjects, columns)
    cross : (responses, subjects, columns)
        Subjects come second because the fit reads one row of every subject's matrix at a time.
    fold_design : (folds, columns, columns), ``design`` summed over each fold.
    frames : (subjects,), each one's number of rows.
    subjects : slice
        Whose matrices these are: everyone's, unless this is one of the ``parts``.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Floats,
        workers: Workers = Workers(),  # noqa: B008 - frozen
        dtype: type = np.float64,
        arrays: tuple[Stored, Stored, Floats] | None = None,
    ) -> None:
        self.weights, self.folds = weights, problem.folds
        self.design, self.cross, self.fold_design = arrays or self._build(problem, workers, dtype)
        self.n_subjects = self.folds[-1].stop
        self.frames = np.array([len(subject.design) for subject in problem.subjects], dtype=float)
        self.subjects = slice(0, self.n_subjects)

    @property
    def on_disk(self) -> bool:
        return isinstance(self.design, DiskArray)

    @property
    def opens(self) -> bool:
        return self.subjects.start == 0

    @property
    def closes(self) -> bool:
        return self.subjects.stop == self.n_subjects

    @property
    def n_parts(self) -> int:
        return len(self._cut(self.subjects)) if self.on_disk else 1

    def parts(self) -> Iterator["Grams"]:
        """Yield the parts of one pass over the subjects. Those in memory are a single part."""
        if not self.on_disk:
            yield self
            return
        for subjects in self._cut(self.subjects):
            part = copy(self)
            vars(part).pop("diagonals", None)
            part.subjects, part.design = subjects, self.design[:, subjects]
            part.cross = part.design if self.cross is self.design else self.cross[:, subjects]
            yield part

    def pieces(self) -> Iterator[tuple[int, slice]]:
        """Yield each fold's positions among ``subjects``, cut as parts are, to round alike."""
        start, stop = self.subjects.start, self.subjects.stop
        for k, fold in enumerate(self.folds):
            for piece in self._cut(slice(max(fold.start, start), min(fold.stop, stop))):
                yield k, slice(piece.start - start, piece.stop - start)

    def _cut(self, span: slice) -> list[slice]:
        step = part_size(len(self.weights))
        cuts = [span.start, *range((span.start // step + 1) * step, span.stop, step), span.stop]
        return [slice(start, stop) for start, stop in pairwise(cuts) if stop > start]

    @cached_property
    def diagonals(self) -> Floats:
        """Return the matrices' diagonals, as (columns, subjects)."""
        return np.array([rows[:, k].copy() for k, rows in enumerate(self.design)])

    def _build(
        self, problem: Problem, workers: Workers, dtype: type
    ) -> tuple[Stored, Stored, Floats]:
        (n_responses, size), n_subjects = problem.shape, len(problem.subjects)
        design = cross = empty((size, n_subjects, size), dtype, workers.scratch)
        if not problem.nodewise:
            cross = empty((n_responses, n_subjects, size), dtype, workers.scratch)

        def fill(part: slice) -> Floats:
            stack = []
            for rows, responses, _ in problem.subjects[part]:
                products = rows.T @ rows
                if not problem.nodewise:
                    products = np.hstack([products, rows.T @ responses])
                stack.append(_under_proxy(products, self.weights).T)
            both = np.stack(stack, axis=1)
            design[:, part] = symmetric = (both[:size] + both[:size].T) / 2
            if not problem.nodewise:
                cross[:, part] = both[size:]
            return symmetric.sum(axis=1)

        parts = [
            (k, slice(fold.start + part.start, fold.start + part.stop))
            for k, fold in enumerate(self.folds)
            for part in batches((fold.stop - fold.start, 2 * size, size))
        ]
        fold_design = np.zeros((len(self.folds), size, size))
        sums = workers.imap(fill, [part for _, part in parts], "Gram matrices")
        for (k, _), total in zip(parts, sums, strict=True):
            fold_design[k] += total
        return design, cross, fold_design.astype(dtype)


def _under_proxy(products: Floats, weights: Floats) -> Floats:
    """Turn ``XᵀW`` into ``XᵀP⁻¹W``.

    Weighted rows come from a solve with no subtraction. Woodbury's form would cancel, when the
    weights are large, the very digits that removing a weight later needs.
    """
    weighted, others = np.flatnonzero(weights), np.flatnonzero(weights == 0)
    if not len(weighted):
        return products
    root = np.sqrt(weights[weighted])[:, None]
    rows = root * products[weighted]
    system = rows[:, weighted] * root.T + np.eye(len(weighted))
    solved = cho_solve(cho_factor(system, check_finite=False), rows, check_finite=False)
    result = np.empty_like(products)
    result[weighted] = solved / root
    result[others] = products[others] - rows[:, others].T @ solved
    return result


class Reweighted:
    """One response's Gram matrices at its own weights are kept as a low-rank update of ``grams``.

    ``cross`` is the response's row of each subject's matrix in ``grams``, (subjects, columns).
    """

    def __init__(self, grams: Grams, cross: Floats, weights: Floats) -> None:
        self.grams = grams
        self.weights = weights
        changes = weights - grams.weights
        lowered, raised = np.flatnonzero(changes < 0), np.flatnonzero(changes > 0)
        columns = np.concatenate([lowered, raised])
        self._n_lowered = len(lowered)
        self._signs = np.sign(changes[columns]).astype(cross.dtype)
        self._factors = np.empty((len(cross), len(columns), len(weights)), cross.dtype)
        for r, column in enumerate(columns):
            self._factors[:, r] = grams.design[column]
        response_factors = np.empty(self._factors.shape[:2], cross.dtype)
        kernels.factor_rows(cross, columns, changes[columns], self._factors, response_factors)
        self.cross = cross - self._combine(response_factors)
        self._formed: Floats | None = None

    def fold_equations(self) -> tuple[Floats, Floats]:
        """Return each fold's summed Gram matrix and right-hand side."""
        grams = self.grams.fold_design.copy()
        self.update_folds(grams, rhs := np.zeros(grams.shape[:2]))
        return grams, rhs

    def update_folds(self, grams: Floats, rhs: Floats, before_tiles: bool = False) -> None:
        """Apply these subjects' share to ``fold_design`` and to right-hand sides of zero.

        If one part has everyone, the corrections that ``tiles`` needs next give that share too.
        """
        size = len(self.weights)
        if before_tiles and self.grams.n_subjects <= part_size(size):
            self._formed = np.empty((size, *self.cross.shape), self.cross.dtype)
        for fold, piece in self.grams.pieces():
            if self._formed is None:
                self._subtract_sum(piece, grams[fold])
            else:
                kernels.form_corrections(
                    self._factors, self._signs, piece.start, piece.stop, self._formed, grams[fold]
                )
            rhs[fold] += self.cross[piece].sum(axis=0, dtype=float)

    def _subtract_sum(self, subjects: slice, gram: Floats) -> None:
        """Raised rows are many and lowered ones few: take all off, and put those back twice."""
        every = self._factors[subjects].reshape(-1, len(gram))
        lowered = self._factors[subjects, : self._n_lowered].reshape(-1, len(gram))
        if len(lowered):
            times = 2 if len(every) > len(lowered) else 1
            gram += times * lowered.T @ lowered
        if len(every) > len(lowered):
            gram -= every.T @ every

    def residual_products(self, coef: Floats) -> Floats:
        """Return (subjects, columns): ``M_i v`` for ``v = e_y − coef``."""
        products = self.cross + self._combine(self._factors @ coef.astype(self.cross.dtype))
        for column in np.flatnonzero(coef):
            kernels.add_multiple(products.ravel(), -coef[column], self.grams.design[column].ravel())
        return products

    def tiles(
        self, columns: Ints, needed: Ints | None = None
    ) -> Iterator[tuple[slice, int, Floats, Floats]]:
        """Go through sorted ``columns``, with those rows of every subject's matrix, some at a time.

        Yields the part of ``columns``, the tile's first column, and the rows of ``grams`` and
        their corrections, both (tile, subjects, columns). The next tile overwrites the corrections.
        Tiles with none of the ``needed`` columns are skipped.
        """
        formed, self._formed = self._formed, None
        if formed is not None:
            yield slice(None), 0, self.grams.design, formed
            return
        width = tile_width(self.grams.n_subjects, len(self.weights))
        buffer = np.empty((width, *self.cross.shape), self.cross.dtype)
        for first in np.unique((columns if needed is None else needed) // width * width).tolist():
            design = self.grams.design[first : first + width]
            corrections = self.corrections(slice(first, first + width), buffer[: len(design)])
            yield (
                slice(*np.searchsorted(columns, [first, first + width])),
                first,
                design,
                corrections,
            )

    def corrections(self, columns: Ints | slice, out: Floats) -> Floats:
        """Fill ``out[c, i]`` with what the update takes off subject i's row ``columns[c]``."""
        signed = self._factors[:, :, columns] * self._signs[:, None]
        np.matmul(signed.mT, self._factors, out=out.transpose(1, 0, 2))
        return out

    def row_products(self, columns: Ints, vectors: Floats) -> Floats:
        """Return (len(columns), subjects): row ``columns[c]`` of each M times ``vectors[c]``."""
        products, vectors = (
            np.empty((2, len(columns), len(self.cross))),
            vectors.astype(self.cross.dtype),
        )
        for part, first, *both in self.tiles(columns):
            for rows, out in zip(both, products, strict=True):
                kernels.row_products(rows, columns[part] - first, vectors[part], out[part])
        return products[0] - products[1]

    def diagonal(self, columns: Ints) -> Floats:
        """Return (len(columns), subjects): those diagonal elements of each M."""
        taken = np.einsum("r,irk,irk->ki", self._signs, self._factors, self._factors)
        return (self.grams.diagonals - taken)[columns].astype(float)

    def _combine(self, amounts: Floats) -> Floats:
        return ((amounts * self._signs)[:, None, :] @ self._factors)[:, 0]
