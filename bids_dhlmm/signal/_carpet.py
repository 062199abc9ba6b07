"""Draw what a run looks like before and after cleaning: its carpet, and two signs of noise."""

import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bids_dhlmm._arrays import Floats
from bids_dhlmm.signal.serial import zscore

#: The carpet has at most this many pixels each way.
MAX_PIXELS = 1200
GREYS = 32
CENSORED, MISSING = (230, 159, 0), (86, 180, 233)


def before_cleaning_of(series_file: Path) -> Path:
    """Return where the carpet of a series lies, as it was before it was cleaned."""
    return series_file.with_name(f"{series_file.stem.removesuffix('_timeseries')}_carpet.png")


def carpet_png(values: Floats) -> bytes:
    """Draw a row for each region, with censored frames and missing regions in colour."""
    scores = zscore(values)
    absent = np.isnan(scores)
    shades = np.clip(np.nan_to_num(scores) / 5 + 0.5, 0, 1) * (GREYS - 1)
    pixels = shades.round().astype(np.uint8)
    pixels[:, absent.all(axis=0)] = GREYS + 1
    pixels[absent.all(axis=1)] = GREYS
    image = Image.fromarray(np.ascontiguousarray(pixels.T))
    image.putpalette(
        [*np.linspace(0, 255, GREYS).astype(int).repeat(3).tolist(), *CENSORED, *MISSING]
    )
    stream, size = io.BytesIO(), (min(image.width, MAX_PIXELS), min(image.height, MAX_PIXELS))
    image.resize(size).save(stream, "png", compress_level=4, compress_type=zlib.Z_RLE)
    return stream.getvalue()


def signs_of_noise(values: Floats, motion: Floats | None) -> dict[str, Any]:
    """Return what cleaning should lower: the mean correlation, and how the signal follows motion.

    The second is the correlation of framewise displacement with the root mean square change of
    the z-scored regions from one frame to the next (DVARS).
    """
    scores = zscore(values)
    scores = scores[:, np.nan_to_num(scores).any(axis=0)]
    kept, n_regions = ~np.isnan(scores).any(axis=1), scores.shape[1]
    if n_regions < 2 or kept.sum() < 3:
        return {}
    units = scores[kept] / np.linalg.norm(scores[kept], axis=0)
    mean = (np.sum(units.sum(axis=1) ** 2) - n_regions) / (n_regions * (n_regions - 1))
    signs = {"MeanCorrelation": round(float(mean), 3)}
    if motion is not None and len(motion) == len(values):
        pairs = np.array([np.linalg.norm(np.diff(scores, axis=0), axis=1), motion[1:]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] > 2 and np.ptp(pairs, axis=1).all():
            signs["MotionCorrelation"] = round(float(np.corrcoef(pairs)[0, 1]), 3)
    return signs
