"""Define interfaces that make or change one run's time series."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from bids_dhlmm.io.find._atlases import describe_atlas
from bids_dhlmm.io.find._names import extension_of
from bids_dhlmm.io.read._events import EventsFile
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._tables import correlations_of
from bids_dhlmm.settings import STRATEGIES, Cleaning
from bids_dhlmm.steps._given import run_at, with_upstream
from bids_dhlmm.steps._participant import extract_run
from bids_dhlmm.steps._serial import downsample_file, prewhiten_file
from bids_dhlmm.steps._tasks import remove_from_file
from nipype_interfaces._base import Step, StepInputSpec, log


class _SeriesInputSpec(StepInputSpec):
    in_file = File(exists=True, mandatory=True, desc="a time series, frames × regions")
    out_file = File(hash_files=False, desc="the .tsv to write; by default named after in_file")


class _SeriesOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="frames × regions, with n/a for censored frames")
    out_json = File(exists=True, desc="the sidecar of out_file")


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


class _TaskInputSpec(_SeriesInputSpec):
    events_files = InputMultiObject(
        File(exists=True), desc="a BIDS table of events, or FSL's file for each condition"
    )
    event_names = traits.List(
        traits.Str, desc="each file's condition; by default FSL's go by their names"
    )
    condition_column = traits.Str(desc="the events' column of conditions; by default trial_type")
    start_time = traits.Float(desc="the first frame's time in seconds; by default from the sidecar")
    high_pass = traits.Float(desc="Hz; by default fMRIPrep's cosine regressors, if there are any")
    low_pass = traits.Float(desc="Hz; by default none")


class _TaskStep(_SeriesStep):
    def _events(self) -> list[EventsFile]:
        files = list(map(Path, self._get("events_files") or ()))
        names = self._get("event_names") or [None if f.suffix == ".tsv" else f.stem for f in files]
        return [(file, name or None) for file, name in zip(files, names, strict=True)]


class _ExtractInputSpec(_TaskInputSpec):
    in_file = File(
        exists=True, mandatory=True, desc="preprocessed BOLD: NIfTI, dtseries or func.gii"
    )
    atlas = File(
        exists=True, mandatory=True, desc="3-D labels, 4-D maps, dlabel, label.gii or annot"
    )
    atlas_labels = File(exists=True, desc="a table of its regions; by default the one beside it")
    confounds_file = File(exists=True, desc="fMRIPrep's confounds of this run")
    mask_file = File(exists=True, desc="the run's brain mask; by default the one beside it")
    t_r = traits.Float(desc="repetition time in seconds; by default from the image's sidecar")
    denoise_strategy = traits.Enum(
        *STRATEGIES, desc="by default 'simple' with a confounds_file, and 'none' without"
    )
    min_coverage = traits.Range(
        0.0,
        1.0,
        Cleaning.min_coverage,
        usedefault=True,
        desc="a region that is covered less is n/a",
    )
    fd_thresh = traits.Float(desc="censor frames that moved more than this many mm")
    dummy_scans = traits.Int(desc="frames to drop at the start; by default those fMRIPrep marked")
    task_responses = traits.Enum(
        "remove", "keep", desc="by default removed, if there are events_files"
    )
    min_time = traits.Float(desc="fail if fewer seconds than this are left")
    metadata = traits.Dict(desc="more entries for the sidecar")
    outliers_file = File(exists=True, desc="for BOLD that XCP-D denoised: its censored frames")
    band = traits.Tuple(
        traits.Any,
        traits.Any,
        desc="high-pass and low-pass Hz applied already; by default from the sidecar",
    )


class _ExtractOutputSpec(_SeriesOutputSpec):
    correlation_file = File(exists=True, desc="the run's Pearson correlations")


class ExtractTimeSeries(_TaskStep):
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
    output_spec = _ExtractOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        bold, outputs = Path(self.inputs.in_file), self._outputs_in(folder, "stat-mean")
        cleaning, confounds = self._settings(Cleaning), self._path("confounds_file")
        if confounds is None and self._get("denoise_strategy") is None:
            cleaning = replace(cleaning, denoise_strategy="none")
        events = [] if self._get("task_responses") == "keep" else self._events()
        cleaning = replace(cleaning, task_responses="remove") if events else cleaning
        run = run_at(bold, self._get("t_r"), self._get("start_time"), bool(events))
        if confounds is None and cleaning.denoise_strategy == "none":
            run = with_upstream(run, cleaning.dummy_scans)
            confounds = run.confounds
        atlas = Path(self.inputs.atlas)
        extract_run(
            bold,
            atlas,
            outputs["out_file"],
            labels=self._path("atlas_labels") or describe_atlas(atlas).labels,
            confounds=confounds,
            mask=self._path("mask_file") or run.mask,
            tr=run.tr,
            cleaning=cleaning,
            metadata=self._get("metadata"),
            events=events,
            start_time=run.start_time,
            outliers=self._path("outliers_file") or run.outliers,
            band=self._get("band") or run.band,
        )
        for note in read_json(outputs["out_json"])["Warnings"]:
            log.warning("%s", note)
        return outputs | {"correlation_file": correlations_of(outputs["out_file"])}


class _RemoveInputSpec(_TaskInputSpec):
    events_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="a BIDS table of events, or FSL's file for each condition",
    )
    confounds_file = File(exists=True, desc="a table, all of whose columns are removed too")
    t_r = traits.Float(desc="repetition time in seconds; by default from the sidecar")


class _RemoveOutputSpec(_SeriesOutputSpec):
    degrees_of_freedom = traits.Int(desc="what the responses' regressors cost")


class RemoveTaskResponses(_TaskStep):
    """Regress each condition's mean response out of a time series, whatever its shape.

    For an image, give ``ExtractTimeSeries`` the events instead, so that one regression does it all.

    Examples
    --------
    >>> from nipype_interfaces import RemoveTaskResponses
    >>> from nipype import MapNode
    >>> step = RemoveTaskResponses(t_r=2.0, high_pass=0.008)
    >>> MapNode(step, iterfield=["in_file", "events_files"], name="step").inputs.t_r
    2.0
    """

    input_spec = _RemoveInputSpec
    output_spec = _RemoveOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        outputs = self._outputs_in(folder, "responses-removed")
        cost = remove_from_file(
            Path(self.inputs.in_file),
            outputs["out_file"],
            self._events(),
            replace(self._settings(Cleaning), denoise_strategy="none"),
            self._get("t_r"),
            self._get("start_time"),
            self._path("confounds_file"),
        )
        return outputs | {"degrees_of_freedom": cost}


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
