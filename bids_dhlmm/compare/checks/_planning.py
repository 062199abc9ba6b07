"""Estimate what a new study could detect, from how much of a value's variance is a scan's own
noise.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.inference._power import detectable
from bids_dhlmm.compare.inference._regression import residuals
from bids_dhlmm.compare.inference._resampling import edge_chunks
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.measures._preparation import PreparedCohort
from bids_dhlmm.signal._windows import halves
from bids_dhlmm.stats._cohort import Cohort, evenly, kept_frames
from bids_dhlmm.stats._groupings import all_levels

#: So many scans are cut in halves. All their edges together say how noisy the typical one is.
HALVED = 24
USUAL_PEOPLE, USUAL_MINUTES, USUAL_MULTIPLES = (
    (20, 40, 80, 160, 320),
    (5, 10, 20, 30),
    (0.5, 1, 2, 4),
)


def halve(measure: ConnectomeMeasure, scans: Cohort, keys: Floats) -> dict[str, Any]:
    """Return some scans' ``rows`` and ``frames``, and their ``halves`` as (2, scans, edges).

    The scans are chosen by their ``keys``, so that their order plays no part.
    """
    order = np.argsort(keys, kind="stable")
    rows, frames, parts = [], [], []
    for row in evenly(order, HALVED):
        runs = scans.subjects[row]
        if both_halves := halves(runs):
            rows.append(row)
            frames.append(sum(kept_frames(run).sum() for half in both_halves for run in half))
            parts += both_halves
    halved = {"rows": np.array(rows, dtype=int), "frames": np.array(frames)}
    if not rows:
        return halved
    if measure.model_ is None:
        values = measure.transform(PreparedCohort(parts, scans.regions))
    else:  # As for the variability, which costs far less than the fit's own values.
        values = np.array(list(map(measure.model_._cut(scans, None).value, parts)))
    return halved | {"halves": np.array([values[::2], values[1::2]], dtype=np.float32)}


def variances(sample: Sample, halved: dict[str, Any], frames: Floats) -> pd.DataFrame:
    """Return the ``lasting`` variance and the ``noise`` of a typical edge, and of a pair.

    The noise is that of the study's own scans, which have these ``frames``.
    """
    values, testing = sample.values, sample.testing
    assert isinstance(values, Connectomes)
    family, model = (
        testing.family(values.regions, values.directed),
        sample.design.linear_model(False),
    )
    means = sparse.csc_array((0, len(family)))
    if testing.networks is not None:
        means = all_levels(values.regions, values.directed, testing.networks, family)[-1].means()

    def moments(whole: Floats, cut: Floats) -> Floats:
        """Return each column's variance and noise, and some scans' spread, whole and halved."""
        gaps = (cut[0] - cut[1]) ** 2 / 4 * halved["frames"][:, None]
        return np.array(
            [
                np.sum(residuals(whole, model.basis) ** 2, axis=0) / model.n_free,
                gaps.mean(axis=0) * np.mean(1 / frames),
                whole[halved["rows"]].var(axis=0),
                cut.mean(axis=0).var(axis=0),
            ]
        )

    parts, of_networks = [], np.zeros((len(values), means.shape[0]))
    for chunk in edge_chunks(len(family), len(values)):
        whole = values.data[:, chunk]
        parts.append(moments(whole, halved["halves"][:, :, chunk]))
        of_networks += whole @ means[:, chunk].T
    levels = {"edges": np.hstack(parts)[:, family]}
    if means.shape[0]:
        levels["networks"] = moments(of_networks, np.array([h @ means.T for h in halved["halves"]]))
    rows = []
    for level, columns in levels.items():
        total, noise, whole, cut = columns[:, columns[0] > 0]
        if not len(total):
            continue
        # Tangent values shrink in a shorter scan, and their noise with them.
        shrinkage = np.sum(cut / total) / np.sum(whole / total)
        share = float(np.clip(np.mean(noise / total) / shrinkage, 0, 1))
        typical = float(np.median(total))
        rows.append(
            (values.measure, level, typical * (1 - share), typical * share, columns.shape[1])
        )
    return pd.DataFrame(rows, columns=["measure", "level", "lasting", "noise", "n_tests"])


def plan(
    basis: pd.DataFrame,
    people: Sequence[int] | int | None = None,
    minutes: Sequence[float] | float | None = None,
) -> pd.DataFrame:
    """``basis`` has the ``variances``, ``alpha``, and the scans' ``frames`` and ``minutes``."""
    sizes = np.atleast_1d(USUAL_PEOPLE if people is None else people)
    if not len(sizes) or not np.all((sizes >= 2) & (sizes % 1 == 0)):
        raise ValueError(f"people must be whole numbers from 2 up, not {people!r}.")
    if minutes is not None and not (np.size(minutes) and np.all(np.asarray(minutes) > 0)):
        raise ValueError(f"minutes must be positive, not {minutes!r}.")
    tables = []
    for entry in basis.to_dict("records"):
        timed = not np.isnan(entry["minutes"])
        lengths = np.atleast_1d(USUAL_MINUTES if minutes is None else minutes)
        n, length = np.transpose(list(product(sizes, lengths if timed else USUAL_MULTIPLES)))
        multiple = length / entry["minutes"] if timed else length
        variance = entry["lasting"] + entry["noise"] / multiple
        level = entry["alpha"] / entry["n_tests"]
        columns = {
            "measure": entry["measure"],
            "level": entry["level"],
            "people": n.astype(int),
            "minutes": length if timed else np.nan,
            "sd": np.sqrt(variance),
            "reliability": entry["lasting"] / variance,
            "detectable": detectable(np.sqrt(2 * variance / n), 2.0 * n - 2, level),
            "frames": (multiple * entry["frames"]).round().astype(int),
            "extrapolation": multiple,
        }
        tables.append(
            pd.DataFrame(columns | ({"model": entry["model"]} if "model" in entry else {}))
        )
    return pd.concat(tables, ignore_index=True)
