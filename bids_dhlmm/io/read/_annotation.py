"""Read FreeSurfer's annotations. nibabel loses the indices of a colour table that skips some."""

import io
import struct
from pathlib import Path

import numpy as np

from bids_dhlmm._arrays import Ints
from bids_dhlmm.errors import BadData


def read_annotation(path: Path) -> tuple[Ints, dict[int, str]]:
    """Return each vertex's index in the colour table, or else −1, and each index's name."""
    stream = io.BytesIO(path.read_bytes())

    def number() -> int:
        return int(struct.unpack(">i", stream.read(4))[0])

    def word() -> str:
        return stream.read(number()).partition(b"\0")[0].decode()

    count = number()
    vertices, colours = np.frombuffer(stream.read(8 * count), ">i4").reshape(count, 2).T
    if not number():
        raise ValueError("it has no colour table")
    n_entries = number()
    if indexed := n_entries < 0:  # It was the version, and the largest index follows.
        number()
    word()  # The table's own file.
    labels, names = np.full(count, -1), {}
    for position in range(number() if indexed else n_entries):
        index = number() if indexed else position
        names[index] = word()
        red, green, blue, _ = (number() for _ in range(4))
        colour = red + (green << 8) + (blue << 16)
        inside = vertices[colours == colour] if colour else vertices[:0]
        if len(inside) and labels[inside[0]] >= 0:
            raise BadData(
                f"{path} gives {names[labels[inside[0]]]!r} and {names[index]!r} one colour, which "
                "is all that tells parcels apart. Give each its own."
            )
        labels[inside] = index
    return labels, names
