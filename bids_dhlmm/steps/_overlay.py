"""Draw a run's mean image with the atlas's borders on it. It is drawn where the voxels are read."""

import io

import numpy as np
from PIL import Image

from bids_dhlmm.signal._extract import View

#: Pixels a millimetre.
ZOOM = 1.2
GREYS = 63
BORDER = (230, 159, 0)


def overlay_png(views: list[View]) -> bytes:
    """Return the ``views`` side by side."""
    values = np.concatenate([view.mean.ravel() for view in views])
    top, panels = np.quantile(values[np.isfinite(values)], 0.995) or 1.0, []
    for mean, labels, spacing in views:
        counts = zip(mean.shape, spacing, strict=True)
        at = np.ix_(
            *(np.arange(0, count - 1e-9, 1 / ZOOM / step).astype(int) for count, step in counts)
        )
        pixels = (np.clip(np.nan_to_num(mean / top), 0, 1) * (GREYS - 1))[at].astype(np.uint8)
        for axis in (0, 1):
            pixels[np.diff(labels[at], axis=axis, prepend=0) != 0] = GREYS
        panels.append(np.rot90(pixels))
    height = max(map(len, panels))
    padded = [
        np.pad(panel, (((height - len(panel)) // 2, (height - len(panel) + 1) // 2), (0, 0)))
        for panel in panels
    ]
    image, stream = Image.fromarray(np.hstack(padded)), io.BytesIO()
    image.putpalette([*np.linspace(0, 255, GREYS).astype(int).repeat(3).tolist(), *BORDER])
    image.save(stream, "png")
    return stream.getvalue()
