"""Test any numbers against a hypothesis: each column, corrected over the columns."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.compare._cautions import smallest_p
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare._sizes import with_sizes
from bids_dhlmm.compare.designs._design import linear_test
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.inference._regression import LinearModel, residuals
from bids_dhlmm.compare.inference._resampling import exceeded, keys_by_cluster, largest_drawn
from bids_dhlmm.compare.inference._skew import share_left
from bids_dhlmm.compare.inference._testing import Testing, outcome_table, squares_beyond
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._features import Features

#: A column has no variance if the model leaves less than this share of its size.
NOTHING_LEFT = 1e-11


class FeatureTester:
    """This tests columns that may be in any units, so none learns its variance from the others."""

    def __init__(
        self, outcome: Features, model: LinearModel, testing: Testing, keys: Floats
    ) -> None:
        self.outcome, self.model, self.testing = outcome, model, testing
        self.keys = keys_by_cluster(keys, testing.clusters, model)
        self.testable = self._testable()

    def contrast(self, hypothesis: Hypothesis) -> Contrast:
        testing, test = self.testing, linear_test(self.model, hypothesis)
        values = self.outcome.data[:, self.testable]
        margin, side = testing.margin(hypothesis.kind), testing.side(hypothesis.directions)
        table, squares = outcome_table(
            test, values, np.ones(values.shape[1], dtype=bool), testing, margin, side=side
        )
        table = table.drop(columns="p_plain").assign(p_perm=np.nan)
        table = with_sizes(table, test, hypothesis, values, testing.alpha)
        contrast = Contrast(
            hypothesis.name,
            hypothesis.kind,
            hypothesis.describe("each column"),
            pd.DataFrame(columns=["source", "target", *table.columns]),
            measure=self.outcome.measure,
            hypothesis=hypothesis,
            alpha=testing.alpha,
            p_smallest=smallest_p(test, testing.n_permutations, side),
            side=side,
        )
        if testing.n_permutations:
            if margin:
                squares = squares_beyond(table, margin, side)
            if not self.model.within:
                squares = squares * share_left(test, self.model.weighted(values))
            drawn = largest_drawn(
                test, values, testing.n_permutations, testing.seed, self.keys, side
            )
            table["p_perm"] = exceeded(np.asarray(squares), drawn)
            if testing.correction == "holm":
                table["significant"] = table["p_perm"] <= testing.alpha
            maxima = {"features": np.append(np.max(squares), drawn)}
            contrast = replace(contrast, overall=float(table["p_perm"].min()), maxima=maxima)
        table = table.set_axis(np.flatnonzero(self.testable)).reindex(range(len(self.testable)))
        table["significant"] = table["significant"].eq(True)
        table.insert(0, "feature", pd.Index(self.outcome.names, tupleize_cols=False))
        return replace(contrast, features=table)

    def _testable(self) -> Bools:
        data, model = self.outcome.data, self.model
        left = np.linalg.norm(residuals(model.weighted(data), model.basis), axis=0)
        testable: Bools = left > NOTHING_LEFT * np.linalg.norm(data, axis=0)
        if testable.all():
            return testable
        names = [self.outcome.names[k] for k in np.flatnonzero(~testable)]
        where = " within people" if model.within else ""
        cause = f"The columns {names[:5]} do not vary{where}, beyond what the model's terms explain"
        if not testable.any():
            raise BadData(f"{cause}, so there is nothing to test. Give other columns.")
        warnings.warn(f"{cause}, so they are not tested.", stacklevel=5)
        return testable
