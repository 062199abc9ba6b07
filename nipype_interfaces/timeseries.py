"""Interfaces that make or change one run's time series."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_dhlmm.io.find.names import extension_of
from bids_dhlmm.io.find.neighbours import Neighbours, repetition_time
from bids_dhlmm.io.read.timeseries import sidecar_of
from bids_dhlmm.settings import STRATEGIES, Cleaning
from bids_dhlmm.steps.participant import extract_run
from bids_dhlmm.steps.serial import downsample_file, prewhiten_file
from nipype_interfaces.base import Step, StepInputSpec, code_of


class _SeriesInputSpec(StepInputSpec):
    code_version = code_of("steps.participant", "steps.serial")
    in_file = File(exists=True, mandatory=True, desc="a time series, frames × regions")
    out_file = File(hash_files=False, desc="the .tsv to write; by default named after in_file")


class _SeriesOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="frames × regions, with n/a for censored frames")
    out_json = File(exists=True, desc="its sidecar")


class _SeriesStep(Step):
    output_spec: type[TraitedSpec] = _SeriesOutputSpec

    def _outputs_in(self, folder: Path, ending: str) -> dict[str, Any]:
        stem = (
            Path(self.inputs.in_file)
            .name.removesuffix(extension_of(Path(self.inputs.in_file)))
            .removesuffix("_timeseries")
            .removesuffix("_bold")
        )
        out_file = folder / (self._get("out_file") or f"{stem}_{ending}_timeseries.tsv")
        return {"out_file": out_file, "out_json": sidecar_of(out_file)}


class _ExtractInputSpec(_SeriesInputSpec):
    in_file = File(exists=True, mandatory=True, desc="preprocessed BOLD: NIfTI, or CIFTI dtseries")
    atlas = File(exists=True, mandatory=True, desc="3-D labels, 4-D maps, or a CIFTI dlabel")
    atlas_labels = File(exists=True, desc="a table of the atlas's regions")
    confounds_file = File(exists=True, desc="fMRIPrep's confounds of this run")
    mask_file = File(exists=True, desc="the run's brain mask")
    t_r = traits.Float(desc="repetition time in seconds; by default from the image's sidecar")
    denoise_strategy = traits.Enum(
        *STRATEGIES, desc="by default 'simple' with a confounds_file, and 'none' without"
    )
    min_coverage = traits.Range(
        0.0, 1.0, Cleaning.min_coverage, usedefault=True, desc="n/a below this"
    )
    fd_thresh = traits.Float(desc="censor frames that moved more than this many mm")
    dummy_scans = traits.Int(desc="frames to drop at the start; by default those fMRIPrep marked")
    high_pass = traits.Float(desc="Hz; by default fMRIPrep's cosine regressors")
    low_pass = traits.Float(desc="Hz; by default none")
    min_time = traits.Float(desc="fail if fewer seconds than this are left")
    metadata = traits.Dict(desc="more entries for the sidecar")


class ExtractTimeSeries(_SeriesStep):
    """Extract an atlas's regional time series from a BOLD run, and denoise them.

    Examples
    --------
    >>> from nipype_interfaces import ExtractTimeSeries
    >>> from nipype import MapNode
    >>> node = MapNode(ExtractTimeSeries(fd_thresh=0.3), iterfield=["in_file"], name="step")
    >>> node.inputs.min_coverage
    0.5
    """

    input_spec = _ExtractInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        bold, outputs = Path(self.inputs.in_file), self._outputs_in(folder, "stat-mean")
        cleaning, confounds = self._settings(Cleaning), self._path("confounds_file")
        if confounds is None and self._get("denoise_strategy") is None:
            cleaning = replace(cleaning, denoise_strategy="none")
        tr = self._get("t_r") or repetition_time(
            Neighbours(bold.parent).metadata(bold, "bold").get("RepetitionTime"), None, bold
        )
        extract_run(
            bold,
            Path(self.inputs.atlas),
            outputs["out_file"],
            labels=self._path("atlas_labels"),
            confounds=confounds,
            mask=self._path("mask_file"),
            tr=tr,
            cleaning=cleaning,
            metadata=self._get("metadata"),
        )
        return outputs


class _PrewhitenInputSpec(_SeriesInputSpec):
    ar_order = traits.Range(low=1, value=1, usedefault=True, desc="order of the autoregression")


class Prewhiten(_SeriesStep):
    """Apply one autoregressive filter to all of a run's regions. For the GGM only.

    Examples
    --------
    >>> from nipype_interfaces import Prewhiten
    >>> from nipype import MapNode
    >>> node = MapNode(Prewhiten(), iterfield=["in_file"], name="step")
    >>> node.inputs.ar_order
    1
    """

    input_spec = _PrewhitenInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        outputs = self._outputs_in(folder, "serial-prewhitened")
        prewhiten_file(Path(self.inputs.in_file), outputs["out_file"], self.inputs.ar_order)
        return outputs


class _DownsampleInputSpec(_SeriesInputSpec):
    factor = traits.Range(
        low=1, desc="keep every factor-th frame; by default from the autocorrelation"
    )


class _DownsampleOutputSpec(_SeriesOutputSpec):
    factor = traits.Int(desc="the factor used")


class Downsample(_SeriesStep):
    """Thin a run until its frames are nearly independent, as the paper does. For the GGM only.

    Examples
    --------
    >>> from nipype_interfaces import Downsample
    >>> from nipype import MapNode
    >>> node = MapNode(Downsample(factor=3), iterfield=["in_file"], name="step")
    >>> node.inputs.factor
    3
    """

    input_spec = _DownsampleInputSpec
    output_spec = _DownsampleOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        outputs = self._outputs_in(folder, "serial-downsampled")
        factor = downsample_file(
            Path(self.inputs.in_file), outputs["out_file"], self._get("factor")
        )
        return outputs | {"factor": factor}
