"""Pack sparse matrices tightly, as a fit has one of regions² entries for each region."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._storage import Computed, Stored

#: Entries keep single precision up to this many columns. Beyond, they are rounded to about the
#: tolerance that they were fitted to, which halves their size.
FINE_COLUMNS, FINE_STEP, COARSE_STEP = 128, 2.0**-26, 2.0**-13


class Packed(NamedTuple):
    """This keeps which entries are not zero, and those as multiples of ``step``, both
    compressed.
    """

    shape: tuple[int, int]
    step: float
    #: Bytes, in memory or on disk, of which this matrix has those in ``span``.
    content: Stored
    span: slice

    @classmethod
    def of(cls, matrix: Floats) -> "Packed":
        step = FINE_STEP if matrix.shape[1] <= FINE_COLUMNS else COARSE_STEP
        present = np.abs(matrix) > step / 2
        levels = np.rint(matrix[present] / step).astype("<i8")
        unsigned = (levels << 1) ^ (levels >> 63)  # The sign is the lowest bit.
        width = -(-int(unsigned.max(initial=1)).bit_length() // 8)
        planes = unsigned.view(np.uint8).reshape(-1, 8)[:, :width].T
        deflater = zlib_ng.compressobj(strategy=zlib_ng.Z_HUFFMAN_ONLY)
        content = b"".join(
            deflater.compress(part.tobytes()) + deflater.flush(zlib_ng.Z_SYNC_FLUSH)
            for part in (np.packbits(present), *planes)
        )
        content += deflater.flush()
        return cls(matrix.shape, step, np.frombuffer(content, np.uint8), slice(0, len(content)))

    def toarray(self) -> Floats:
        content = np.frombuffer(zlib_ng.decompress(self.content[self.span]), np.uint8)
        matrix = np.zeros(self.shape)
        mask, planes = np.split(content, [-(-matrix.size // 8)])
        present = np.unpackbits(mask, count=matrix.size).reshape(self.shape).astype(bool)
        if count := int(present.sum()):
            digits = np.zeros((count, 8), np.uint8)
            digits[:, : len(planes) // count] = planes.reshape(-1, count).T
            unsigned = digits.view("<i8")[:, 0]
            matrix[present] = ((unsigned >> 1) ^ -(unsigned & 1)) * self.step
        return matrix


def packed_to_archive(matrices: Sequence[Packed]) -> dict[str, Any]:
    """Return their bytes in one array, which is never held whole."""
    starts = np.cumsum([0, *(matrix.span.stop - matrix.span.start for matrix in matrices)])

    def read(part: slice) -> np.ndarray:
        first, last = np.searchsorted(starts, [part.start, part.stop - 1], "right") - 1
        joined = np.concatenate(
            [matrix.content[matrix.span] for matrix in matrices[first : last + 1]]
        )
        return joined[part.start - starts[first] : part.stop - starts[first]]

    return {
        "packed": Computed((int(starts[-1]),), np.uint8, read),
        "packed_starts": starts,
        "packed_shape": list(matrices[0].shape),
        "packed_step": matrices[0].step,
    }


def packed_from_archive(stored: dict[str, Any]) -> list[Packed]:
    starts, (rows, columns) = stored["packed_starts"].tolist(), stored["packed_shape"]
    return [
        Packed((rows, columns), stored["packed_step"], stored["packed"], slice(start, stop))
        for start, stop in pairwise(starts)
    ]
