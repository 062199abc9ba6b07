"""Define the interface that takes connectivity matrices into a workflow."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from bids_dhlmm.settings import MATRIX_KINDS
from bids_dhlmm.stats._limits import FEWEST_MATRIX_FRAMES, MAX_FRAMES
from bids_dhlmm.steps._given_matrices import import_matrices
from nipype_interfaces._base import Step, StepInputSpec

_FRAMES = traits.Range(FEWEST_MATRIX_FRAMES, MAX_FRAMES)


class _MatricesInputSpec(StepInputSpec):
    in_files = InputMultiObject(
        File(exists=True), mandatory=True, desc="a matrix for each scan, or stacks of them"
    )
    kind = traits.Enum(*MATRIX_KINDS, desc="what the values are, as for --matrix-kind")
    frames = traits.Either(
        _FRAMES, traits.List(_FRAMES), desc="how many frames each matrix came from"
    )
    variable = traits.Str(desc="the array to read from a .mat, .npz or HDF5 file")


class _MatricesOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="a checked matrix for each scan, in order")


class ImportMatrices(Step):
    """Check matrices, and store them so that other interfaces take them in place of time series.

    Examples
    --------
    >>> from nipype_interfaces import ImportMatrices
    >>> ImportMatrices(kind="fisher-z", frames=150).inputs.frames
    150
    """

    input_spec = _MatricesInputSpec
    output_spec = _MatricesOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        options = {name: self._get(name) for name in ("kind", "frames", "variable")}
        files = import_matrices(list(map(Path, self.inputs.in_files)), folder, **options)
        return {"out_files": list(map(str, files))}
