"""Does a result hold without each site, without those who moved most, and without a few people?"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.compare._sizes import COLUMNS as SIZE_COLUMNS
from bids_dhlmm.compare._sizes import with_sizes
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.compare.checks._retest import retested
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.checks._subsets import Subsets
from bids_dhlmm.compare.designs._design import linear_test
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._flips import Flips
from bids_dhlmm.compare.inference._pattern import Pattern
from bids_dhlmm.compare.inference._regression import LinearTest
from bids_dhlmm.compare.inference._resampling import keys_by_cluster
from bids_dhlmm.compare.inference._testing import outcome_table
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._groupings import all_levels
from bids_dhlmm.stats._limits import MIN_SUBJECTS
from bids_dhlmm.stats._parallel import Workers

#: A larger study is taken in parts, so that memory and time grow only with its size.
MOST_SCANS = 3000
#: Draws of each subset's test: as many as this many products allow, between these limits.
DRAWN_PRODUCTS, FEWEST_DRAWS, MOST_DRAWS = 1e9, 500, 2000
#: Random tries are made so many at a time, until so many were as weak.
TRIES, ENOUGH_AS_WEAK = 100, 10
LEANING = 0.05
#: The most influential people are this share, and at most so many.
INFLUENTIAL, MOST_INFLUENTIAL = 0.02, 5
COLUMNS = [
    *("left_out", "measure", "n", "p_overall", "leans", "p_leading", "p_weaker", "judged_by"),
    *("n_left_out", "kind", *SIZE_COLUMNS, "finding", "p_finding", "holds"),
]


class Robustness:
    """This checks a contrast under one measure, and the verdict's ``finding`` if it is of
    that measure.
    """

    def __init__(self, sample: Sample, hypothesis: Hypothesis, finding: Grounds | None) -> None:
        self._sample, self._hypothesis, self._finding = sample, hypothesis, finding
        model = sample.design.linear_model(hypothesis.within, sample.values.weights)
        self._test = test = linear_test(model, hypothesis)
        #: Of each of the model's rows.
        self._people, self._units = (
            codes[model.origins] for codes in (sample.design.people, sample.units)
        )
        self._counted = np.isin(
            self._people, sample.design.people[sample.design.scans_of(hypothesis)]
        )

        flips = Flips(test, map(model.weighted, sample.columns()))
        strongest: list[Floats] = []

        def scaled(values: Floats) -> Floats:
            left = flips.scaled(model.weighted(values))[0]
            strongest.append(left[:, np.argmax(np.sum((test.span.T @ left) ** 2, axis=0))])
            return left

        blocks = [
            np.flatnonzero(np.isin(model.origins, block)) for block in sample.blocks(MOST_SCANS)
        ]
        self._whole = Subsets(test, map(scaled, sample.columns()), blocks)
        if finding is None or finding.is_widespread:
            leading = max(strongest, key=lambda column: np.sum((test.span.T @ column) ** 2))
            self._leading = Subsets(test, [leading[:, None]], blocks)
        else:
            columns = sample.columns(_columns_of(finding, sample))
            self._leading = Subsets(test, map(scaled, columns), blocks)

        affordable = DRAWN_PRODUCTS / sum(len(block) ** 2 for block in blocks)
        n_draws = int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS))
        rng = np.random.default_rng(sample.testing.seed)
        signs = rng.choice(np.array([-1, 1], np.int8), (self._units.max() + 1, n_draws))
        self._signs = signs[self._units[np.unique(model.clusters.codes, return_index=True)[1]]]
        everyone = np.ones(len(self._people), dtype=bool)
        if finding is None:
            widespread = self._whole.p(everyone, self._signs) <= sample.testing.alpha
        else:
            widespread = finding.level == "overall"
        self._judged = self._whole if widespread else self._leading
        self._judged_by = "overall" if widespread else "leading"
        if finding is not None and finding.level == "pattern":
            self._judged = Subsets(test, _pattern_features(sample, test), blocks)
            self._judged_by = "pattern"

    def table(self, sites: pd.Series | None, motion: pd.Series | None) -> pd.DataFrame:
        """``sites`` and ``motion`` are by person's number, and may have gaps."""
        subsets: list[tuple[Hashable, str, Bools]] = []
        present = np.unique(self._people[self._counted])
        if sites is not None and sites[present].nunique() > 1:
            for site in sorted(sites[present].dropna().unique(), key=str):
                subsets.append((site, "site", np.isin(self._people, sites.index[sites == site])))
        if motion is not None and motion[present].nunique() > 1:
            moved = motion[present] >= motion[present].quantile(0.75, "higher")
            if moved.mean() > 0.5:  # Ties.
                moved = motion[present] > motion[present].quantile(0.75, "higher")
            if moved.any():
                subsets.append(("motion", "motion", np.isin(self._people, present[moved])))
        n_subsets = len(subsets)
        added = np.bincount(self._people, self._judged.influence())[present]
        count = int(np.clip(round(INFLUENTIAL * len(present)), 1, MOST_INFLUENTIAL))
        subsets.append(
            ("influence", "influence", np.isin(self._people, present[np.argsort(-added)[:count]]))
        )
        rows = self._sample.testing.workers.stream(
            lambda subset: self._row(*subset, n_subsets), subsets
        )
        table = pd.DataFrame(list(rows), columns=COLUMNS).astype({"holds": "boolean"})
        if (finding := self._finding) is None:
            return table
        if finding.level == "overall":
            p = table["p_overall"].map(finding.corrected)
        else:
            retest = partial(self._retested, finding)
            p = pd.Series(self._sample.testing.workers.stream(retest, [s[2] for s in subsets]))
        alpha = self._sample.testing.alpha
        holds = (p <= alpha) & finding.contrast.says_yes
        return table.assign(finding=finding.describe(), p_finding=p, holds=holds.astype("boolean"))

    def _retested(self, finding: Grounds, gone: Bools) -> float:
        kept = ~np.isin(self._sample.design.people, self._people[gone])
        one_thread = replace(self._sample.testing, workers=Workers())
        return retested(replace(self._sample, testing=one_thread), finding, np.flatnonzero(kept))

    def _row(self, name: Hashable, kind: str, gone: Bools, n_subsets: int) -> dict[str, Any]:
        kept = ~gone
        row: dict[str, Any] = {
            "left_out": name,
            "measure": self._sample.values.measure,
            "n": len(set(self._people[kept & self._counted])),
            "n_left_out": len(set(self._people[gone & self._counted])),
            "kind": kind,
            "judged_by": self._judged_by,
            "leans": False,
        }
        if np.sum(self._whole.loadings(kept[None]) ** 2) < 1e-9:  # They are all of one side.
            return row | {"leans": kind != "influence"}
        row["p_overall"] = self._whole.p(kept, self._signs)
        row["p_leading"] = self._leading.p(kept, self._signs)
        if kind != "influence":
            row["p_weaker"] = min(n_subsets * self._as_weak(gone, n_subsets), 1.0)
            row["leans"] = row["p_weaker"] <= LEANING
        return row | (self._size_within(gone) if kind == "site" else {})

    def _as_weak(self, gone: Bools, n_subsets: int) -> float:
        """Return the share of tries as weak, when as many people are left out at random."""
        observed = self._judged.strength(~gone[None])[0]
        rng = np.random.default_rng(self._sample.testing.seed)
        units, places = np.unique(self._units, return_inverse=True)
        firsts = np.unique(self._people, return_index=True)[1]
        sizes = np.bincount(places[firsts], self._counted[firsts], len(units))
        count, weak, tries = np.sum((gone & self._counted)[firsts]), 0, 0
        while weak < ENOUGH_AS_WEAK and tries < max(400, 5 * n_subsets / LEANING):
            order = np.argsort(rng.random((TRIES, len(units))), axis=1)
            taken = (np.cumsum(sizes[order], axis=1) - sizes[order] / 2 < count) & (
                sizes[order] > 0
            )
            kept = ~np.take_along_axis(taken, np.argsort(order, axis=1), axis=1)[:, places]
            weak += int(np.sum(self._judged.strength(kept) <= observed))
            tries += TRIES
        return (weak + 1) / (tries + 1)

    def _size_within(self, site: Bools) -> dict[str, float]:
        """Return the term's size in a site's people, who are scored by the other sites' pattern."""
        sample, hypothesis = self._sample, self._hypothesis
        scans = np.flatnonzero(np.isin(sample.design.people, self._people[site]))
        test = sample.design.test_among(hypothesis, scans, sample.values.weights)
        if test is None or self._test.rank > 1 or len(test.model.clusters) < MIN_SUBJECTS:
            return {}
        pattern = self._judged.loadings(~site[None])[0]
        scores = self._test.model.unweighted(self._judged.times(pattern))[scans]
        scores *= np.sign(self._test.span[:, 0] @ self._test.loadings[0])
        table = outcome_table(test, scores, np.ones(1, dtype=bool), sample.testing)[0]
        table = with_sizes(table, test, hypothesis, scores, sample.testing.alpha)
        return dict(table[SIZE_COLUMNS].iloc[0])


def _pattern_features(sample: Sample, test: LinearTest) -> Iterator[Floats]:
    values, testing = sample.values, sample.testing
    assert isinstance(values, Connectomes)
    keys = keys_by_cluster(sample.keys, testing.clusters, test.model)
    family = testing.family(values.regions, values.directed)
    return Pattern(values, family, test.model, keys, testing.workers).features(test)


def _columns_of(finding: Grounds, sample: Sample) -> Bools:
    """Say which of the values' columns a finding is made of."""
    values = sample.values
    if finding.level == "components":
        return finding.in_components()
    if finding.level in ("edges", "features"):
        return np.isin(np.arange(values.data.shape[1]), finding.rows.index)
    assert isinstance(values, Connectomes)
    family = sample.testing.family(values.regions, values.directed)
    groupings = all_levels(values.regions, values.directed, sample.testing.networks, family)
    members = groupings[1 if finding.level == "nodes" else 2].members.tocsr()
    return np.asarray(members[finding.rows.index.to_numpy()].sum(axis=0) > 0)
