"""Estimate the difference that a new study could detect, by people and by length of scan."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.compare.checks._planning import HALVED, halve, plan, variances
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, SharedTable
from bids_dhlmm.stats._cohort import kept_frames
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.study._store import Measured, Store

TEMPLATE = Path(__file__).with_name("section.html")
_LEVEL = "edges, or networks for the means of their pairs' edges."
_PLAN = {
    "level": _LEVEL,
    "people": "The size of each of two groups.",
    "minutes": "Each person's usable scanning; n/a if this study's repetition time is not known.",
    "sd": "The typical one's SD between people, noise included, that the model leaves.",
    "reliability": "The share of that variance that is not the noise within a scan.",
    "detectable": (
        "The difference that has 80% power, after Bonferroni's correction over the level."
    ),
    "frames": "The same length in this study's frames.",
    "extrapolation": "That length over this study's own.",
}
_BASIS = {
    "level": _LEVEL,
    "lasting": "The typical one's variance between people that both halves of a scan share.",
    "noise": "The rest of its variance, in scans as long as this study's.",
    "n_tests": "How many are corrected for.",
    "alpha": "The level of the test.",
    "frames": "The harmonic mean of the scans' frames that were not censored.",
    "minutes": "The same in minutes.",
}


@dataclass(frozen=True)
class Planning(Analysis):
    needs = ("series", "values")

    basis: pd.DataFrame

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        with single_blas_thread():
            bases = [
                basis for tested in study.tested if (basis := _basis(study, tested)) is not None
            ]
        return cls(study, pd.concat(bases, ignore_index=True)) if bases else None

    def tables(self) -> Iterator[SharedTable]:
        about = "What a new study of two groups could detect."
        yield self.study.shared("plan", plan(self.basis), about, _PLAN)
        yield self.study.shared("planbasis", self.basis, "What the plan is made from.", _BASIS)

    def section(self, page: Page, findings: Findings) -> Section:
        from bids_dhlmm.analyses.planning import _figures

        study, rows, first = self.study, plan(self.basis), self.basis.iloc[0]
        rows = rows.assign(title=rows["measure"].map(study.title))
        values = {
            "figure": page.figure(Name("plan", study.desc()), _figures.detectable, rows),
            "frames": first["frames"],
            "minutes": None if np.isnan(first["minutes"]) else first["minutes"],
            "furthest": rows["extrapolation"].max(),
            "has_networks": (rows["level"] == "networks").any(),
            "alpha": study.testing.alpha,
            "link": page.link(Name("plan")),
        }
        return Section(TEMPLATE, values)

    def methods(self, page: Page) -> list[str]:
        return [
            f"For planning, the noise within a scan was taken from the halves of up to {HALVED} "
            "scans, and assumed to fall in proportion to a scan's length."
        ]


def _basis(study: Study, measured: Measured) -> pd.DataFrame | None:
    store, values = study.store, measured.values
    halved = store.cache.call(_halves, store, values.measure)
    if len(halved["rows"]) < MIN_SUBJECTS:
        return None
    assert values.keys is not None
    sample = Sample(values, study.second_level.design_, study.testing, values.keys)
    typical = {
        name: 1 / np.mean(1 / store.scans[name].to_numpy()) for name in ("frames", "minutes")
    }
    rows = variances(sample, halved, halved["all_frames"])
    return rows.assign(alpha=study.testing.alpha, **typical)


def _halves(store: Store, kind: str) -> dict[str, Any]:
    """Return the values of some scans' halves, and the frames that each scan was measured on."""
    (measure, values), cohort = store.measured(kind), store.frames(kind)
    frames = [sum(kept_frames(run).sum() for run in runs) for runs in cohort.subjects]
    assert values.keys is not None
    with warnings.catch_warnings(action="ignore"):  # That halves are short is allowed for.
        return halve(measure, cohort, values.keys) | {"all_frames": np.array(frames)}
