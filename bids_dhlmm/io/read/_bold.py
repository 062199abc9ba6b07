"""Open a BOLD run, whether it is a volume or a surface."""

from pathlib import Path
from typing import Any

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read import _cifti as cifti
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.io.read._gifti import Hemispheres


def open_bold(path: Path) -> tuple[Any, int]:
    """Return a run's image, unread, and its number of frames."""
    if path.name.endswith((".dtseries.nii", ".func.gii")):
        series = Hemispheres(path) if path.suffix == ".gii" else cifti.dense_series(path)
        return series, len(series.rows)
    image = nifti.load_image(path)
    if len(image.shape) != 4:
        raise BadData(f"{path} has shape {image.shape}, but a BOLD run is 4-D. Check the file.")
    return image, image.shape[3]
