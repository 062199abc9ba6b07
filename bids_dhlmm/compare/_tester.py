"""Test one measure's values against a hypothesis, from single edges up to the whole connectome."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._cautions import smallest_p
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare._sizes import with_sizes
from bids_dhlmm.compare.designs._design import linear_test
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._components import Forest
from bids_dhlmm.compare.inference._flips import dealt_signs
from bids_dhlmm.compare.inference._moderated import Moderated, moderated
from bids_dhlmm.compare.inference._noise import Allowance, allowance
from bids_dhlmm.compare.inference._pattern import Pattern, has_pattern
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.compare.inference._resampling import (
    Null,
    edge_chunks,
    exceeded,
    family_p,
    in_order_of,
    keys_by_cluster,
    resample,
    standardised,
)
from bids_dhlmm.compare.inference._testing import Testing, outcome_table, squares_beyond
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._kinds import KINDS, desc_of
from bids_dhlmm.settings import LEVELS, SIGNED_LEVELS
from bids_dhlmm.stats._groupings import all_levels, stacked
from bids_dhlmm.stats._inference import (
    edge_indices,
    labelled,
    with_edge_names,
)
from bids_dhlmm.stats._moderation import Edges
from bids_dhlmm.stats._reversal import with_direction
from bids_dhlmm.stats._storage import Stored


class Tester:
    """A tester tests one measure.

    ``keys`` number the rows, and decide how the random signs are dealt.
    """

    def __init__(
        self, outcome: Connectomes, model: LinearModel, testing: Testing, keys: Floats | None = None
    ) -> None:
        self.outcome, self.model, self.testing = outcome, model, testing
        self.keys = None if keys is None else keys_by_cluster(keys, testing.clusters, model)
        regions, directed = outcome.regions, outcome.directed
        self.sources, self.targets = edge_indices(len(regions), directed)
        self.family = testing.family(regions, directed)
        networks = testing.networks if testing.n_permutations else None
        self.groupings = all_levels(regions, directed, networks, self.family)
        #: (subjects, pairs of networks)
        self.means = np.zeros((len(outcome.weights), 0))
        if networks is not None:
            weights = self.groupings[-1].means()
            chunks = edge_chunks(len(self.family), len(self.means))
            self.means = np.transpose(sum(weights[:, c] @ outcome.data[:, c].T for c in chunks))

    def contrast(self, hypothesis: Hypothesis) -> Contrast:
        testing, test = self.testing, linear_test(self.model, hypothesis)
        margin, side = testing.margin(hypothesis.kind), testing.side(hypothesis.directions)
        noisy, learnt = self._learn_variances(test, self.outcome.data)
        edges, squares = outcome_table(
            test, self.outcome.data, self.family, testing, margin, learnt, side
        )
        edges.insert(edges.shape[1] - 2, "p_perm", np.nan)
        edges.insert(edges.shape[1] - 1, "component", pd.array([None] * len(edges), dtype="Int64"))
        if self.outcome.reversal_gaps is not None:
            edges = self._with_direction(edges, hypothesis, self.outcome.reversal_gaps)
        edges = with_sizes(edges, test, hypothesis, self.outcome.data, testing.alpha)
        if self.outcome.present is not None:
            edges.loc[~self.outcome.present, edges.select_dtypes(float).columns] = np.nan
        kind = KINDS.get(desc_of(self.outcome.measure, self.outcome.directed))
        contrast = Contrast(
            hypothesis.name,
            hypothesis.kind,
            hypothesis.describe(kind.outcome if kind else self.outcome.measure),
            with_edge_names(edges, self.outcome.regions, self.outcome.directed),
            measure=self.outcome.measure,
            n_subjects=len(self.outcome.weights),
            hypothesis=hypothesis,
            alpha=testing.alpha,
            p_smallest=smallest_p(test, testing.n_permutations, side),
            side=side,
            moderated=learnt is not None,
            noisy_scan=(int(self.model.origins[noisy.row]), noisy.noise) if noisy else None,
        )
        if not testing.n_permutations:
            return contrast
        tail = 2 * stats.norm.sf(testing.component_threshold)
        threshold = stats.chi2.isf(tail, test.rank) / test.rank
        null = resample(
            test,
            self.outcome,
            sets=stacked(self.groupings),
            means=self.means,
            threshold=threshold,
            n_draws=testing.n_permutations,
            seed=testing.seed,
            workers=testing.workers,
            label=f"{hypothesis.name}, {self.outcome.measure}",
            keys=self.keys,
            shrinkage=learnt.posterior.shrinkage if learnt else 0.0,
            margin=margin,
            guiding=learnt.guiding if learnt else None,
            side=side,
        )
        beyond = squares if null.moderated is None else null.moderated
        if margin and null.moderated is None:
            beyond = squares_beyond(edges, margin, side) * test.inflation
        if side:
            beyond = np.where(side * edges["effect"] > 0, beyond, 0.0)
        beyond = np.asarray(beyond)[self.family]
        if null.moderated is not None:  # It only approximates the order of the moderated p.
            beyond = in_order_of(edges["p"].to_numpy()[self.family], beyond)
        edges.loc[self.family, "p_perm"] = exceeded(beyond, null.largest)
        components, edges["component"] = self._components(self.family & (squares > threshold), null)
        ends = np.cumsum([len(grouping.names) for grouping in self.groupings])
        whole, nodes, blocks = np.split(standardised(null.sums), ends[:2])
        networks = None
        if len(blocks):
            networks, blocks = self._networks(test, hypothesis, blocks, null)
        sizes = [components["n_edges"].to_numpy().max(initial=0), *null.components.max(axis=1)]
        largest = [np.max(beyond), *null.largest]
        pattern = np.zeros((0, 0)) if side else self._pattern_statistics(test)
        maxima: Any = zip(LEVELS, (whole, blocks, nodes, [sizes], [largest], pattern), strict=True)
        if side:
            maxima = [pair for pair in maxima if pair[0] in SIGNED_LEVELS]
        return replace(
            contrast,
            maxima={level: np.max(rows, axis=0) for level, rows in maxima if len(rows)},
            overall=float(family_p(whole)[0][0]),
            nodes=self._decided(self.groupings[1].names.assign(z=nodes[:, 0]), *family_p(nodes)),
            networks=networks,
            components=components,
            pattern=float(family_p(pattern)[0][0]) if len(pattern) else np.nan,
        )

    def pattern_p(self, hypothesis: Hypothesis) -> float:
        """Return the p-value of the pattern, without testing any other level."""
        return float(family_p(self._pattern_statistics(linear_test(self.model, hypothesis)))[0][0])

    @cached_property
    def _pattern(self) -> Pattern:
        assert self.keys is not None
        return Pattern(self.outcome, self.family, self.model, self.keys, self.testing.workers)

    def _pattern_statistics(self, test: LinearTest) -> Floats:
        """Return (1, 1 + draws), from the same signs as every other level; or no row at all."""
        testing = self.testing
        if self.keys is None or "pattern" not in testing.levels or not has_pattern(self.outcome):
            return np.zeros((0, 1 + testing.n_permutations))
        bits = dealt_signs(self.keys, testing.n_permutations, testing.seed)
        return self._pattern.statistics(test, bits, testing.n_permutations)[None]

    def leading(self, contrast: Contrast) -> pd.DataFrame | None:
        """Return each row's values for the strongest findings, if there are any."""
        edges, blocks, columns = contrast.edges, contrast.networks, {}
        if blocks is not None:
            shifted = blocks[blocks["significant"] & (blocks["p_shift"] <= 0.01)].nlargest(1, "z")
            for k, row in shifted.iterrows():
                columns[f"Mean of {row['source']}", f"with {row['target']}"] = self.means[:, k]
        strongest = edges[edges["significant"] | (edges["p_perm"] <= contrast.alpha)].nsmallest(
            2, "p"
        )
        for k, row in strongest.iterrows():
            name = (
                str(row["source"]),
                f"{'to' if self.outcome.directed else 'with'} {row['target']}",
            )
            columns[name] = self.outcome.data[:, k : k + 1][:, 0]
        return pd.DataFrame(columns) if columns else None

    def _learn_variances(
        self, test: LinearTest, data: Stored
    ) -> tuple[Allowance | None, Moderated | None]:
        """Learn the scans' noise, which widens ``test``, and each edge's variance."""
        layout = Edges(len(self.outcome.regions), self.outcome.directed)
        chunks = edge_chunks(data.shape[1], len(data) * test.rank, test.rank)
        if noisy := allowance(test, data, chunks):
            test.widen(noisy.inflation, noisy.dof_shares)
        return noisy, moderated(test, data, chunks, layout, self.keys, self.testing.workers)

    def _with_direction(
        self, edges: pd.DataFrame, hypothesis: Hypothesis, gaps: Stored
    ) -> pd.DataFrame:
        testing, test = self.testing, linear_test(self.model, hypothesis)
        learnt = self._learn_variances(test, gaps)[1]
        tests = outcome_table(test, gaps, self.family, testing, moderated=learnt)[0]
        p = np.where(self.sources == self.targets, np.nan, tests["p"])
        gap = tests.get("effect", tests["p"]).to_numpy()
        return with_direction(edges, gap, p, self.family, testing.alpha, testing.correction)

    def _networks(
        self, test: LinearTest, hypothesis: Hypothesis, spread: Floats, null: Null
    ) -> tuple[pd.DataFrame, Floats]:
        """A block counts as changed if its mean shifts, or if its edges move in any directions.

        In a one-sided test, only the shift counts.
        """
        side, every = self.testing.side(hypothesis.directions), np.ones(len(spread), dtype=bool)
        table, squares = outcome_table(test, self.means, every, self.testing, side=side)
        shift = standardised(np.column_stack([squares, null.means]))
        scores = shift if side else np.maximum(shift, spread)
        table = table.drop(columns=["p", "p_holm", "p_fdr", "significant", "p_plain"])
        table = (
            self.groupings[2]
            .names.join(table)
            .assign(
                z=scores[:, 0],
                p_shift=family_p(shift)[0],
                p_any=family_p(spread)[0],
            )
        )
        table = self._decided(table, *family_p(scores))
        table = with_sizes(table, test, hypothesis, self.means, self.testing.alpha)
        return labelled(table, self.outcome.directed), scores

    def _components(self, present: np.ndarray, null: Null) -> tuple[pd.DataFrame, Any]:
        """Return the components, largest first, and the number of the one that each edge is in."""
        forest = Forest(1, len(self.outcome.regions))
        forest.add(present[:, None], self.sources, self.targets)
        sizes, roots = forest.sizes[0], forest.roots(0)
        order = np.argsort(-sizes, kind="stable")
        numbers = pd.Series(np.argsort(order)[roots[self.sources]] + 1, dtype="Int64")
        order = order[sizes[order] > 0]
        table = pd.DataFrame(
            {
                "component": np.arange(len(order)) + 1,
                "n_edges": sizes[order].astype(int),
                "n_regions": np.bincount(roots)[order],
            }
        )
        largest = exceeded(sizes[order], null.components.max(axis=1))
        uncorrected = np.minimum(
            exceeded(sizes[order], null.components[null.components > 0]), largest
        )
        return self._decided(table, uncorrected, largest), numbers.where(present)

    def _decided(self, table: pd.DataFrame, p: Floats, corrected: Floats) -> pd.DataFrame:
        return table.assign(p=p, p_perm=corrected, significant=corrected <= self.testing.alpha)
