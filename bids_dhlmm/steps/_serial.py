"""Prewhiten or downsample one time series on disk."""

from pathlib import Path

from bids_dhlmm.io.read._timeseries import TimeSeries, read_output
from bids_dhlmm.io.write._tables import write_timeseries
from bids_dhlmm.signal import serial


def prewhiten_file(in_file: Path, out_file: Path, order: int = 1) -> None:
    series, _ = read_output(in_file)
    whitened = series._replace(values=serial.prewhiten(series.values, order))
    write_timeseries(out_file, whitened, {"SerialCorrelation": f"prewhitened, AR({order})"})


def downsample_file(in_file: Path, out_file: Path, factor: int | None = None) -> int:
    """Returns the factor, which if not given comes from this run's autocorrelation."""
    (values, names, tr), _ = read_output(in_file)
    factor = factor or serial.downsampling_factor([values])
    thinned = TimeSeries(serial.downsample(values, factor), names, tr and tr * factor)
    write_timeseries(out_file, thinned, {"SerialCorrelation": f"downsampled by {factor}"})
    return factor
