"""Find the datasets that a derivative was made from, which know of frames that it cut or put
back.
"""

import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from bids_dhlmm._words import counted
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._fmriprep import CONFOUNDS, MASK, OF_MASK
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, stem_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._bold import open_bold
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.io.text import read_json

_RAW_BOLD = r"^(?!.*_(desc|space)-).*_bold\.nii(\.gz)?$"


class Upstream:
    """This class finds the datasets that lie around the derivative at ``root``."""

    def __init__(self, root: Path, bids_dir: Path) -> None:
        self.root, self._bids_dir = root, bids_dir

    @cached_property
    def raw(self) -> list[Neighbours]:
        """Return the derivatives themselves, and wherever their raw dataset may be."""
        sources = self.root / "sourcedata"
        around = [folder.parent for folder in self._derivatives_folders]
        linked = [path for name, path in self._links.items() if name == "raw"]
        return _existing([self.root, self._bids_dir, sources / "raw", sources, *around, *linked])

    @cached_property
    def sisters(self) -> list[Neighbours]:
        """Return the other derivatives of the same study; first those that this one names."""
        folders = [self.root / "sourcedata", *self._derivatives_folders]
        folders.append(self._bids_dir / "derivatives")
        beside = [
            path
            for folder in dict.fromkeys(folders)
            for pattern in ("*/", "*/fmriprep/")
            for path in sorted(folder.glob(pattern))
            if not path.name.startswith(("sub-", "."))
        ]
        return _existing(path for path in (*self._links.values(), *beside) if path != self.root)

    def frames_acquired(self, run: Run) -> int | None:
        """Return the length of the raw run, or else of fMRIPrep's confounds, if either is there."""
        for image in _companions(run, self.raw, _RAW_BOLD):
            with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
                return open_bold(image)[1]
        lengths = map(_rows, _companions(run, self.sisters, CONFOUNDS))
        return next(filter(None, lengths), None)

    def completed(self, runs: Iterable[Run], dummy_scans: int | None) -> list[Run]:
        """Give denoised images the confounds and the mask that fMRIPrep wrote for them.

        Only those confounds mark the frames that were not steady, which AROMA puts back raw.
        """
        runs = [self._completed(run) if run.denoised and not run.outliers else run for run in runs]
        unmarked = [run for run in runs if "aggr" in run.entities.get("denoise", "")]
        unmarked = [run for run in unmarked if run.denoised and run.confounds is None]
        if unmarked and dummy_scans is None:
            warnings.warn(
                "AROMA leaves the frames that were not steady as they were, and fMRIPrep's "
                f"confounds, which mark them, were not found for {counted(len(unmarked), 'run')}, "
                f"such as {unmarked[0].path.name}. Put fMRIPrep's output beside AROMA's under "
                "derivatives/, or give --dummy-scans.",
                stacklevel=2,
            )
        return runs

    def _completed(self, run: Run) -> Run:
        if run.mask is None and run.path.name.endswith(("bold.nii", "bold.nii.gz")):
            run = replace(run, mask=next(iter(_companions(run, self.sisters, MASK, OF_MASK)), None))
        for confounds in [] if run.confounds else _companions(run, self.sisters, CONFOUNDS):
            with suppress(AppError, OSError):
                if _rows(confounds) == open_bold(run.path)[1]:
                    return replace(run, confounds=confounds)
        return run

    @property
    def _derivatives_folders(self) -> list[Path]:
        return [folder for folder in self.root.parents[:2] if folder.name == "derivatives"]

    @cached_property
    def _links(self) -> dict[str, Path]:
        with suppress(AppError, OSError, KeyError, TypeError, AttributeError):
            links = read_json(self.root / "dataset_description.json")["DatasetLinks"]
            return {
                name: (self.root / link.removeprefix("file://")).resolve()
                for name, link in links.items()
            }
        return {}


def _existing(roots: Iterable[Path]) -> list[Neighbours]:
    return [Neighbours(root) for root in dict.fromkeys(roots) if os.path.isdir(root)]  # noqa: PTH112 - never raises


def _companions(
    run: Run, datasets: Iterable[Neighbours], pattern: str, keys: tuple[str, ...] = SOURCE_ENTITIES
) -> list[Path]:
    """Return each dataset's file of this kind for the same scan. One that is closed has none."""
    folders, files = [stem_of(run.entities, [key]) for key in ("sub", "ses")], []
    for dataset in datasets:
        with suppress(OSError):
            place = Path(dataset.root, *folders, "func", run.path.name)
            files.append(dataset.companion(place, pattern, keys))
    return [file for file in files if file is not None and file.exists()]


def _rows(confounds: Path) -> int | None:
    with suppress(AppError, OSError), warnings.catch_warnings(action="ignore"):
        return len(read_confounds(confounds, False))
    return None
