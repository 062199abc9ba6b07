"""Choose a run's nuisance regressors and the frames to censor.

The strategies are nilearn's presets, and the tests hold them to ``load_confounds_strategy``. That
function itself finds the confounds file by guessing, and needs memory for frames² when scrubbing.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import Cleaning

MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
TISSUE = ("csf", "white_matter")
#: Scrubbing's limits: framewise displacement in mm, standardised DVARS, and frames in a stretch.
SCRUB_FD, SCRUB_DVARS, SHORTEST_STRETCH = 0.5, 1.5, 5


class Strategy(NamedTuple):
    #: Columns used as they are.
    plain: tuple[str, ...] = ()
    #: Columns used with their derivative and the squares of both.
    expanded: tuple[str, ...] = ()
    compcor: bool = False
    scrub: bool = False


STRATEGIES = {
    "simple": Strategy(TISSUE, MOTION),
    "simple+gsr": Strategy((*TISSUE, "global_signal"), MOTION),
    "scrubbing": Strategy((), MOTION + TISSUE, scrub=True),
    "scrubbing+gsr": Strategy(("global_signal",), MOTION + TISSUE, scrub=True),
    "compcor": Strategy((), MOTION, compcor=True),
    "none": Strategy(),
}


def regressors(confounds: pd.DataFrame, settings: Cleaning) -> pd.DataFrame:
    """Return the strategy's columns, without those for drift."""
    strategy = STRATEGIES[settings.denoise_strategy]
    columns = {name: _column(confounds, name) for name in strategy.plain + strategy.expanded}
    for name in strategy.expanded:
        derivative = columns[name].diff().bfill()
        columns[f"{name}_derivative1"], columns[f"{name}_power2"] = derivative, columns[name] ** 2
        columns[f"{name}_derivative1_power2"] = derivative**2
    if strategy.compcor:
        names = [name for name in confounds if name.startswith("a_comp_cor")] or ["a_comp_cor_00"]
        columns |= {name: _column(confounds, name) for name in names}
    return pd.DataFrame(columns, index=confounds.index)


def displacement_limit(settings: Cleaning) -> float | None:
    """Return the displacement in mm above which a frame is censored; None or 0 for no limit."""
    scrub = STRATEGIES[settings.denoise_strategy].scrub
    return SCRUB_FD if scrub and settings.fd_thresh is None else settings.fd_thresh


def reasons_to_censor(confounds: pd.DataFrame, settings: Cleaning) -> dict[str, Bools]:
    """Return the frames that each rule censors, by the words for it. A frame may have several."""
    reasons = {}
    if threshold := displacement_limit(settings):
        moved = _column(confounds, "framewise_displacement") > threshold
        reasons[f"framewise displacement above {threshold:g} mm"] = moved.to_numpy()
    if STRATEGIES[settings.denoise_strategy].scrub:
        jumped = _column(confounds, "std_dvars") > SCRUB_DVARS
        reasons[f"standardised DVARS above {SCRUB_DVARS:g}"] = jumped.to_numpy()
        still = ~np.any(list(reasons.values()), axis=0)
        stretches = [list(stretch) for _, stretch in groupby(still)]
        short = np.concatenate([np.array(s) & (len(s) < SHORTEST_STRETCH) for s in stretches])
        reasons[f"in a stretch of fewer than {SHORTEST_STRETCH} frames"] = short
    if settings.dummy_scans is None:
        unsteady = (confounds.filter(like="non_steady_state") > 0).to_numpy().any(axis=1)
        reasons["marked as not steady"] = unsteady
    else:
        reasons["dummy scans"] = np.arange(len(confounds)) < settings.dummy_scans
    return reasons


def _column(confounds: pd.DataFrame, name: str) -> pd.Series:
    if name not in confounds or confounds[name].isna().all():
        raise BadData(
            f"column {name!r} is {'all n/a' if name in confounds else 'absent'}. Choose a "
            "--denoise-strategy that does without it, or preprocess the run again."
        )
    return confounds[name]
