"""Real rest with planted task responses, in which no connection changes: scenario O."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.special import gamma

from benchmarks import real_data
from benchmarks.validation.measures import Measures
from benchmarks.validation.uneven import all_measures, null_rates
from bids_dhlmm import ConnectomeMeasure, SecondLevel, remove_task_responses, split_conditions
from bids_dhlmm._arrays import Floats

Generator = np.random.Generator
TR, N_FRAMES, N_REGIONS, STEP = 0.72, 600, 30, 0.12
#: By design: the range of the events' durations and of the gaps between them, in seconds.
TIMING = {
    "blocks": ((27, 27), (0.5, 16)),
    "slow events": ((2, 2), (12, 16)),
    "unequal durations": ((8, 35), (4, 14)),
    "baseline": ((20, 20), (22, 28)),
    "a rare condition": ((14, 14), (2, 10)),
    "two events to three": ((14, 14), (2, 10)),
    "a long baseline": ((16, 16), (50, 70)),
}
#: The conditions of so many events in a row, in any order.
CYCLES = {"a rare condition": "abbb", "two events to three": "aabbb"}
UNEQUAL = ("a rare condition", "two events to three", "a long baseline")


def schedule(rng: Generator, design: str) -> pd.DataFrame:
    durations, gaps = (rng.uniform(*ends, 60) for ends in TIMING[design])
    onsets = 8 + np.cumsum(durations + gaps) - durations - gaps
    cycle = list(CYCLES.get(design, "ab"))
    names = rng.permuted(np.tile(cycle, (60 // len(cycle), 1)), axis=1).ravel()
    events = pd.DataFrame({"onset": onsets, "duration": durations, "trial_type": names})
    return events[onsets + durations < TR * N_FRAMES]


def responses(events: pd.DataFrame, gains: dict[str, Floats], delays: Floats) -> Floats:
    """Activity that adapts to half, through a response whose timing is each region's own."""
    times, total = np.arange(0, TR * N_FRAMES, STEP)[:, None], 0
    lags = times[: int(32 / STEP)]
    kernels = sum(
        w * lags ** (k + delays) * np.exp(-lags) / gamma(k + 1 + delays)
        for w, k in ((6, 5), (-1, 15))
    )
    onsets, durations, names = (events[column].to_numpy() for column in events)
    for name in sorted(gains):
        since = times - onsets[names == name]
        during = (since >= 0) & (since < durations[names == name])
        activity = np.sum(during * (1 + np.exp(-np.abs(since) / 6)) / 2, axis=1, keepdims=True)
        total += gains[name] * fftconvolve(activity, kernels / kernels.sum(axis=0), axes=0)
    return total[: len(times) : round(TR / STEP)]


def _study(
    rng: Generator, design: str, remove: bool = True, change: float = 0, n_runs: int = 0
) -> tuple[list[list[Floats]], pd.DataFrame]:
    """Forty people, by default with one run, or for a baseline two. In b, region 1 gets some of
    region 0."""
    regions, scans = rng.permutation(68)[:N_REGIONS], []
    compared = ["a", "baseline" if "baseline" in design else "b"]
    n_runs = n_runs or 1 + ("baseline" in design)
    # Brief events would otherwise peak at less than half of a block's response.
    size = 2.3 if design == "slow events" else 1
    gains = {name: size * rng.normal(1, 1, N_REGIONS) for name in "ab"}
    for runs in real_data.hcp_rest():
        personal_gains = {
            name: gain * rng.normal(1, 0.3, N_REGIONS) for name, gain in gains.items()
        }
        delays, parts = rng.uniform(-1.5, 1.5, N_REGIONS), []
        for run in (runs[k] for k in np.resize(rng.permutation(4), n_runs)):
            start, events = rng.integers(len(run) - N_FRAMES), schedule(rng, design)
            series = run[start : start + N_FRAMES, regions]
            if change:
                during = responses(events, {"a": 0, "b": 1}, np.zeros(1))[:, 0] > 0.3
                series[:, 1] += change * series[:, 0] * during
            series = series + responses(events, personal_gains, delays)
            series = (
                remove_task_responses(series, events, TR, high_pass=0.008) if remove else series
            )
            parts.append(split_conditions(series, events, TR, compared))
        scans += [[part[name] for part in parts] for name in compared]
    return scans, pd.DataFrame({"condition": compared * 40, "person": np.repeat(range(40), 2)})


def planted_responses(
    rng: Generator, design: str, remove: bool = True, n_runs: int = 0
) -> dict[str, Measures]:
    scans, table = _study(rng, design, remove, n_runs=n_runs)
    values = all_measures(scans, table["person"].to_numpy())
    return null_rates(rng, values, table, np.arange(N_REGIONS) % 4)


def planted_change(rng: Generator, design: str = "blocks") -> dict[str, Measures]:
    """The true size is that of the same change made to all frames, with nothing planted."""
    seed = rng.integers(2**31)
    scans, table = _study(np.random.default_rng(seed), design, change=0.3)
    model = SecondLevel("condition", "person", n_permutations=0)
    values = ConnectomeMeasure().fit_values(scans, clusters=table["person"])
    edge = model.fit(values, table).test().edges().iloc[0]
    regions, whole = np.random.default_rng(seed).permutation(68)[:N_REGIONS], []
    for run in (runs[0][:, regions] for runs in real_data.hcp_rest()):
        changed = run + np.outer(0.3 * run[:, 0], np.arange(N_REGIONS) == 1)
        whole += [real_data.whitened(run), real_data.whitened(changed)]
    values = ConnectomeMeasure().fit_values(whole, clusters=table["person"])
    truth = model.fit(values, table).test().edges()["effect"].iloc[0]
    return {"default": {"power": edge["significant"], "size_error": edge["effect"] / truth - 1}}


REAL_NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    f"O: {design}": partial(planted_responses, design=design) for design in TIMING
}
#: Each person's four runs give 16 overlapping stretches, each with a schedule of its own.
MANY_RUNS = {
    f"O: {design}, 16 runs": partial(planted_responses, design=design, n_runs=16)
    for design in UNEQUAL
}
KEPT = {
    f"O: {design}, kept": partial(planted_responses, design=design, remove=False)
    for design in TIMING
}
