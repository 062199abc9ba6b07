"""Read another tool's series with the frames that it censored, however it marks them."""

import numpy as np

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.io.find._other_tools import read_series
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._confounds import with_gaps
from bids_dhlmm.io.read._timeseries import TimeSeries
from bids_dhlmm.signal.serial import zscore

#: A frame is at the mean if its deviation over all regions is below this share of the usual one.
AT_THE_MEAN = 0.18


def read_censored(run: Run, regions_in_rows: bool = False) -> TimeSeries:
    """Return a row for each acquired frame, with NaN in those that are censored."""
    series = read_series(run, regions_in_rows)
    values = with_gaps(series.values, run.outliers, run.path)
    # Some tools write a censored frame as zeros.
    present = np.count_nonzero(np.nan_to_num(values), axis=1) > 0
    if run.spikes and present.any():
        present[present] = ~_regressed_out(values[present])
    return series._replace(values=np.where(present[:, None], values, np.nan))


def _regressed_out(values: Floats) -> Bools:
    """HALFpipe scrubs a frame with a regressor of its own, which leaves it at every region's mean.

    Its filter moves the frame off the mean again, but only a little.
    """
    scores = np.nan_to_num(zscore(values))
    sizes = np.linalg.norm(scores, axis=1)
    # Among few regions, a real frame can come that close.
    share = AT_THE_MEAN * min(1, np.count_nonzero(scores.any(axis=0)) / 10) ** 2
    return np.asarray(sizes < share * np.quantile(sizes, 0.6))
