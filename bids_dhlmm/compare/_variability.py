"""Compute the variability that a design leaves, and whether it differs between groups."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest, residuals
from bids_dhlmm.compare.inference._skew import unskewed
from bids_dhlmm.compare.inference._testing import Testing, outcome_table
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats._agreement import Stretches
from bids_dhlmm.stats._groupings import all_levels, by_networks, stacked, whole_connectome
from bids_dhlmm.stats._inference import decisions
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._variability import Variability, measure_variability

#: Stretches are cut to one length if the tested term explains this much of their lengths' size.
UNEQUAL_LENGTHS = 0.05
WHOLE = "all"


def compare_variability(
    stretches: Stretches,
    wanted: str,
    design: Design,
    testing: Testing,
    contrasts: Sequence[Contrast],
) -> tuple[Variability, list[Contrast]]:
    """Return what ``design`` leaves, and ``contrasts`` with tests of it between groups."""
    with single_blas_thread():
        remaining = measure_variability(
            stretches, wanted, design.matrix, testing.clusters, testing.networks, summed=True
        )
        tester = _GroupVariances(stretches, wanted, design, testing, remaining)
        return remaining, [
            replace(contrast, variability=tester.table(contrast.hypothesis))
            if contrast.measure == "direct"
            and contrast.kind in ("difference", "omnibus")
            and contrast.hypothesis
            else contrast
            for contrast in contrasts
        ]


def _warn_not_compared(hypothesis: Hypothesis, cause: str) -> None:
    warnings.warn(
        f"{hypothesis.name}: {cause}, so the groups' variability is not compared.", stacklevel=3
    )


class _GroupVariances:
    def __init__(
        self,
        stretches: Stretches,
        wanted: str,
        design: Design,
        testing: Testing,
        first: Variability,
    ) -> None:
        self.stretches, self.design, self.testing, self.first = stretches, design, testing, first
        self.layouts = stretches.usable(wanted)
        self.measured = cache(self._measured)

    def table(self, hypothesis: Hypothesis) -> pd.DataFrame | None:
        """Test on the most independent stretches that all groups have, if they share any."""
        for layout in self.layouts:
            sizes = np.bincount(
                hypothesis.groups[layout.subjects], minlength=len(hypothesis.labels)
            )
            if (sizes >= np.minimum(np.bincount(hypothesis.groups), MIN_SUBJECTS)).all():
                with suppress(DesignError):
                    span = self._test(hypothesis, layout.subjects).span
                    lengths = layout.frames / layout.counts
                    tied = np.linalg.norm(span.T @ (1 / lengths)) / np.linalg.norm(1 / lengths)
                    longest = int(lengths.min()) if tied > UNEQUAL_LENGTHS else None
                    if longest and self.stretches.cohort.stands_in:
                        _warn_not_compared(hypothesis, "the groups' matrices differ in frames")
                        return None
                    return self._table(hypothesis, self.measured(layout.kind, longest), longest)
        if self.layouts:
            _warn_not_compared(
                hypothesis, "too few subjects of some group have stretches of one kind"
            )
        return None

    def _measured(self, kind: str, longest: int | None) -> Variability:
        first = self.first
        if kind == first.kind and longest is None:
            return first
        sets = stacked(all_levels(first.regions, first.directed, first.networks))
        layout = self.stretches.layout(kind, longest)
        remaining = self.stretches.estimate(layout, self.design.matrix, self.testing.clusters, sets)
        return replace(first, estimate=remaining)

    def _test(self, hypothesis: Hypothesis, subjects: Ints) -> LinearTest:
        clusters = self.testing.clusters
        if clusters is not None:
            clusters = np.unique(clusters[subjects], return_inverse=True)[1]
        model = LinearModel(self.design.matrix[subjects], clusters=clusters)
        return LinearTest(model, hypothesis.rows, hypothesis.groups[subjects])

    def _table(
        self, hypothesis: Hypothesis, variability: Variability, longest: int | None
    ) -> pd.DataFrame:
        """The whole connectome's row comes first, and is a family of its own."""
        assert variability.estimate is not None
        test = self._test(hypothesis, variability.estimate.subjects)
        groups = hypothesis.groups[variability.estimate.subjects]
        groupings = {0: whole_connectome(len(variability.regions), variability.directed)}
        if variability.networks is not None:
            groupings[2] = by_networks(
                variability.networks, variability.regions, variability.directed
            )
        tables = []
        for position, grouping in groupings.items():
            sizes = grouping.names["n_edges"].to_numpy()
            means: Floats = variability.subject_sums(grouping, position) / sizes
            table, _ = outcome_table(test, means, np.ones(len(sizes), dtype=bool), self.testing)
            if test.rank == 1:
                p = np.maximum(
                    table["p"], _allowing_for_skew(test, groups, means, table)
                ).to_numpy()
                table = table.assign(**decisions(p, self.testing.alpha, self.testing.correction))
            names = grouping.names.reindex(
                columns=["source", "target", "n_edges"], fill_value=WHOLE
            )
            tables.append(
                names.assign(variance_per_edge=means.mean(axis=0)).join(
                    table.drop(columns="p_plain")
                )
            )
        if longest:
            warnings.warn(
                f"{hypothesis.name}: the groups' scans differ in length, so their variability is "
                f"compared on {longest} frames a stretch. What denoising leaves can still differ.",
                stacklevel=2,
            )
        return pd.concat(tables, ignore_index=True).assign(stretches=variability.kind)


def _allowing_for_skew(
    test: LinearTest, groups: Ints, values: Floats, table: pd.DataFrame
) -> Floats:
    """Return p from Hall's (1992) transform of t.

    A few people are very unusual, so a small group that happens to have none of them would look
    both less variable and precisely measured.
    """
    left = residuals(values, test.model.basis)
    spreads = np.sqrt(pd.DataFrame(left**2).groupby(groups).transform("mean").to_numpy()) + 1e-100
    terms = test.loadings[0][:, None] * spreads
    terms /= np.linalg.norm(terms, axis=0)
    skew, t = np.mean((left / spreads) ** 3, axis=0) * np.sum(terms**3, axis=0), table["t"]
    return 2 * stats.t.sf(np.abs(unskewed(t, skew)), table["df"])
