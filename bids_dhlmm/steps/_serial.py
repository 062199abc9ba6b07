"""Prewhiten or downsample one time series on disk."""

from pathlib import Path
from typing import Any

from bids_dhlmm.io.read._timeseries import TimeSeries
from bids_dhlmm.io.write._tables import write_timeseries
from bids_dhlmm.signal import serial
from bids_dhlmm.steps._given import read_given

#: What later steps need to know of a run, and does not depend on its frames' positions.
_LASTING = (
    *("Participant", "MeanFramewiseDisplacement", "FramesDeleted"),
    *("Settings", "InputTool", "InputGeneratedBy", "InputFilter", "Earlier"),
)


def prewhiten_file(in_file: Path, out_file: Path, order: int = 1) -> None:
    series, sidecar = read_given(in_file)
    whitened = series._replace(values=serial.prewhiten(series.values, order))
    write_timeseries(out_file, whitened, _passed_on(sidecar, f"prewhitened, AR({order})"))


def downsample_file(in_file: Path, out_file: Path, factor: int | None = None) -> int:
    """Downsample, and return the factor. If none is given, it comes from the autocorrelation."""
    (values, names, tr), sidecar = read_given(in_file)
    factor = factor or serial.downsampling_factor([values])
    thinned = TimeSeries(serial.downsample(values, factor), names, tr * factor if tr else None)
    write_timeseries(out_file, thinned, _passed_on(sidecar, f"downsampled by {factor}"))
    return factor


def _passed_on(sidecar: dict[str, Any], treatment: str) -> dict[str, Any]:
    lasting = {key: sidecar[key] for key in _LASTING if key in sidecar}
    return lasting | {"SerialCorrelation": treatment}
