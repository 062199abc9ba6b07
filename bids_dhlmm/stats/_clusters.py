"""Group a sample into its independent units: families, or else single subjects."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bids_dhlmm._arrays import Floats, Ints

#: A residual with less of its variance than this left is fitted exactly.
EXACT = 1e-9


class Clusters:
    """``codes`` number the subjects' clusters from 0, without gaps."""

    def __init__(self, codes: Ints) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        subjects = np.arange(len(codes))
        self._members = sparse.csr_array((np.ones(len(codes)), (codes, subjects)))
        order = np.argsort(codes, kind="stable")
        #: For each size, the rows of the clusters that have it, as (clusters, size).
        self.by_size = [
            order[self.sizes[codes[order]] == size].reshape(-1, size)
            for size in np.unique(self.sizes)
        ]

    @classmethod
    def of(cls, codes: Ints | None, n_subjects: int) -> "Clusters":
        return cls(np.arange(n_subjects) if codes is None else codes)

    def __len__(self) -> int:
        return len(self.sizes)

    def sum(self, values: Floats, loadings: Floats | None = None) -> Floats:
        """Add up each cluster's rows of ``values``, each multiplied by its loading."""
        members = self._members
        weights = members.data if loadings is None else loadings[members.indices]
        layout = (weights.astype(values.dtype), members.indices, members.indptr)
        return sparse.csr_array(layout, members.shape) @ values

    def products(self, rows: Floats) -> sparse.csr_array:
        """Return ``rows @ rows.T``, but only within clusters."""
        return self._assemble(list(self._products(rows)))

    def within(self, matrix: Floats) -> sparse.csr_array:
        """Return the entries of a square matrix whose row and column are of one cluster."""
        return self._assemble([matrix[m[:, :, None], m[:, None, :]] for m in self.by_size])

    def restoring(self, basis: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return what gives a ``basis``'s residuals their variance back (HC2, or CR2).

        The second matrix projects on the directions that are fitted exactly, such as a site's
        only subject, for which no residual is left to restore.
        """
        roots, exact = [], []
        for hat in self._products(basis):
            free, vectors = np.linalg.eigh(np.eye(hat.shape[1]) - hat)
            scales = np.where(free > EXACT, np.maximum(free, EXACT) ** -0.5, 0.0)
            roots.append(vectors * scales[:, None] @ vectors.mT)
            exact.append(vectors * (free <= EXACT)[:, None] @ vectors.mT)
        return self._assemble(roots), self._assemble(exact)

    def _products(self, rows: Floats) -> Iterator[Floats]:
        return (part @ part.mT for part in (rows[members] for members in self.by_size))

    def _assemble(self, blocks: list[Floats]) -> sparse.csr_array:
        rows = np.concatenate([m.repeat(m.shape[1], axis=1).ravel() for m in self.by_size])
        columns = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in self.by_size])
        entries = np.concatenate([block.ravel() for block in blocks])
        return sparse.csr_array((entries, (rows, columns)), (len(self.codes),) * 2)
