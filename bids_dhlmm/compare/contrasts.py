"""Test subjects' values against a design: edges, networks, regions, components and the whole."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.components import Forest
from bids_dhlmm.compare.design import Design
from bids_dhlmm.compare.hypotheses import Hypothesis, hypotheses
from bids_dhlmm.compare.measures import SubjectValues
from bids_dhlmm.compare.power import detectable
from bids_dhlmm.compare.regression import LinearModel, LinearTest
from bids_dhlmm.compare.resampling import (
    Null,
    edge_chunks,
    exceeded,
    family_p,
    resample,
    standardised,
)
from bids_dhlmm.errors import DesignError
from bids_dhlmm.stats.groupings import all_levels, stacked
from bids_dhlmm.stats.inference import (
    decisions,
    edge_indices,
    effect_table,
    t_statistic,
    two_sided_p,
    with_edge_names,
)
from bids_dhlmm.stats.parallel import Workers, single_blas_thread

_OUTCOMES = {
    "direct": "the effect",
    "correlation": "the correlation (Fisher's z)",
    "tangent": "the tangent-space value",
}


@dataclass(frozen=True)
class Testing:
    """How contrasts are tested; see ``compare_groups``."""

    __test__ = False

    alpha: float = 0.05
    correction: str = "holm"
    min_effect: float = 0.0
    n_permutations: int = 5000
    component_threshold: float = 3.1
    seed: int = 0
    networks: Any = None
    #: Each subject's cluster, numbered from 0.
    clusters: Ints | None = None
    terms: Collection[str] | None = None
    workers: Workers = Workers()  # noqa: RUF009 - frozen

    def __post_init__(self) -> None:
        decisions(
            two_sided_p(np.ones(1), np.ones(1), 1, self.min_effect), self.alpha, self.correction
        )
        if not isinstance(self.n_permutations, Integral) or self.n_permutations < 0:
            raise ValueError(
                f"n_permutations must be a whole number from 0 up, not {self.n_permutations!r}."
            )
        if not 0 < self.component_threshold < 30:
            raise ValueError(
                f"component_threshold must be a t from 0 to 30, not {self.component_threshold!r}."
            )


def linear_test(model: LinearModel, hypothesis: Hypothesis) -> LinearTest:
    try:
        return LinearTest(model, hypothesis.rows, hypothesis.groups)
    except DesignError as error:
        raise DesignError(
            f"{hypothesis.name!r} cannot be tested: {error}. Merge levels, leave those subjects "
            "out, or test other terms."
        ) from None


def run_contrasts(
    outcome: SubjectValues,
    design: Design,
    conditions: Sequence[str] | None = None,
    testing: Testing = Testing(),
) -> list[Contrast]:
    """Test every hypothesis of ``design``. With ``conditions``, the values are changes."""
    text = _OUTCOMES[outcome.measure]
    if conditions is not None:
        where = "" if outcome.measure == "direct" else f" in {text}"
        text = f"the change{where} ({' minus '.join(conditions)})"
    with single_blas_thread():
        tester = _Tester(
            outcome, LinearModel(design.matrix, outcome.weights, testing.clusters), testing
        )
        return [
            tester.with_leading(tester.contrast(each, text), design)
            for each in hypotheses(design, conditions, testing.terms)
        ]


def contrast_edges(
    values: Floats,
    regions: list[Hashable],
    directed: bool,
    design: Design,
    conditions: Sequence[str] | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
) -> list[Contrast]:
    """Test each edge of ``values`` (n, edges), with equal weights and no resampling."""
    outcome = SubjectValues(values, np.ones(len(values)), regions, directed)
    return run_contrasts(outcome, design, conditions, Testing(alpha, correction, n_permutations=0))


def outcome_table(
    test: LinearTest, values: Floats, family: np.ndarray, testing: Testing, margin: float = 0.0
) -> tuple[pd.DataFrame, Floats]:
    """Each outcome's test; and its t², or for a joint test the mean of its rows'."""
    alpha, correction = testing.alpha, testing.correction
    chunks = edge_chunks(values.shape[1], len(values) * test.rank, test.rank)

    def solve(chunk: slice) -> list[Floats]:
        weighted = test.model.weighted(values[:, chunk])
        if test.rank == 1:
            return list(test.single(weighted))
        return [*test.joint(weighted), np.mean(t_statistic(*test.rows(weighted)) ** 2, axis=0)]

    results = np.hstack(list(testing.workers.imap(solve, chunks, "edges")))
    if test.rank == 1:
        effect, se, df = results
        table = effect_table(effect, se, df, alpha, correction, family, margin)
        squares = table["t"].to_numpy() ** 2
    else:
        statistic, df, p, se, squares = results
        tests = decisions(np.where(family, p, np.nan), alpha, correction) | {"p": p}
        table = pd.DataFrame({"F": statistic, "df1": test.rank, "df2": df, **tests})
    sizes = margin + detectable(se, df, alpha * (1 + (margin > 0)) / family.sum(), test.rank)
    table["detectable"] = np.where(family, sizes, np.nan)
    return table, squares


class _Tester:
    def __init__(self, outcome: SubjectValues, model: LinearModel, testing: Testing) -> None:
        self.outcome, self.model, self.testing = outcome, model, testing
        regions, directed = outcome.regions, outcome.directed
        self.sources, self.targets = edge_indices(len(regions), directed)
        self.family = self.sources != self.targets
        networks = testing.networks if testing.n_permutations else None
        self.groupings = all_levels(regions, directed, networks)
        #: (subjects, pairs of networks)
        self.means = np.zeros((len(outcome.weights), 0))
        if networks is not None:
            weights = self.groupings[-1].means()
            chunks = edge_chunks(len(self.family), len(self.means))
            self.means = np.transpose(sum(weights[:, c] @ outcome.values[:, c].T for c in chunks))

    def contrast(self, hypothesis: Hypothesis, outcome: str) -> Contrast:
        testing, test = self.testing, linear_test(self.model, hypothesis)
        # A slope is in other units than an edge, and a joint test has no one size.
        margin = testing.min_effect * (hypothesis.kind in ("difference", "change"))
        edges, squares = outcome_table(test, self.outcome.values, self.family, testing, margin)
        edges.insert(edges.shape[1] - 1, "p_perm", np.nan)
        edges["component"] = pd.array([None] * len(edges), dtype="Int64")
        contrast = Contrast(
            hypothesis.name,
            hypothesis.kind,
            hypothesis.describe(outcome),
            with_edge_names(edges, self.outcome.regions, self.outcome.directed),
            measure=self.outcome.measure,
            n_subjects=len(self.outcome.weights),
            hypothesis=hypothesis,
            alpha=testing.alpha,
        )
        if not testing.n_permutations:
            return contrast
        tail = 2 * stats.norm.sf(testing.component_threshold)
        threshold = stats.chi2.isf(tail, test.rank) / test.rank
        null = resample(
            test,
            self.outcome,
            stacked(self.groupings),
            self.means,
            threshold,
            testing.n_permutations,
            testing.seed,
            testing.workers,
            f"{hypothesis.name}, {self.outcome.measure}",
        )
        beyond = squares
        if margin:
            beyond = t_statistic(np.maximum(edges["effect"].abs() - margin, 0), edges["se"]) ** 2
        edges["p_perm"] = np.where(self.family, exceeded(beyond, null.largest), np.nan)
        components, edges["component"] = self._components(self.family & (squares > threshold), null)
        ends = np.cumsum([len(grouping.names) for grouping in self.groupings])
        whole, nodes, blocks = np.split(standardised(null.sums), ends[:2])
        return replace(
            contrast,
            overall=float(family_p(whole)[0][0]),
            nodes=self._decided(self.groupings[1].names.assign(z=nodes[:, 0]), *family_p(nodes)),
            networks=self._networks(test, blocks, null) if len(blocks) else None,
            components=components,
        )

    def with_leading(self, contrast: Contrast, design: Design) -> Contrast:
        """Add the subjects' values for the strongest shift of a block, and the strongest edges."""
        edges, blocks, columns = contrast.edges, contrast.networks, {}
        if blocks is not None:
            shifted = blocks[blocks["significant"] & (blocks["p_shift"] <= 0.01)].nlargest(1, "z")
            for k, row in shifted.iterrows():
                columns[f"Mean of {row['source']}", f"with {row['target']}"] = self.means[:, k]
        found = edges[edges["significant"] | (edges["p_perm"] <= contrast.alpha)].nsmallest(2, "p")
        for k, row in found.iterrows():
            link = "to" if self.outcome.directed else "with"
            columns[str(row["source"]), f"{link} {row['target']}"] = self.outcome.values[
                :, k : k + 1
            ][:, 0]
        if not columns or contrast.hypothesis is None:
            return contrast
        table = pd.DataFrame(columns)
        others = np.isclose(contrast.hypothesis.rows, 0).all(axis=0)
        coef = self.model.solver[others] @ self.model.weighted(table.to_numpy())
        centred = design.matrix[:, others] - design.matrix[:, others].mean(axis=0)
        return replace(contrast, leading=table - centred @ coef)

    def _networks(self, test: LinearTest, spread: Floats, null: Null) -> pd.DataFrame:
        """A block counts as changed if its mean shifts, or if its edges move in any directions."""
        table, squares = outcome_table(
            test, self.means, np.ones(len(spread), dtype=bool), self.testing
        )
        shift = standardised(np.column_stack([squares, null.means]))
        table = table.drop(columns=["p", "p_holm", "p_fdr", "significant"])
        table = (
            self.groupings[2]
            .names.join(table)
            .assign(
                z=np.maximum(shift, spread)[:, 0],
                p_shift=family_p(shift)[0],
                p_any=family_p(spread)[0],
            )
        )
        return self._decided(table, *family_p(np.maximum(shift, spread)))

    def _components(self, present: np.ndarray, null: Null) -> tuple[pd.DataFrame, Any]:
        """The components, largest first, and the number of the one that each edge is in."""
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
        own = np.minimum(exceeded(sizes[order], null.components[null.components > 0]), largest)
        return self._decided(table, own, largest), numbers.where(present)

    def _decided(self, table: pd.DataFrame, p: Floats, corrected: Floats) -> pd.DataFrame:
        return table.assign(p=p, p_perm=corrected, significant=corrected <= self.testing.alpha)
