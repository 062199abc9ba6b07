"""Test a finding's claims in a new study: each as one score, on one side, in that study's model."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._feature_tester import FeatureTester
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.replication._finding import CLAIMS, SIZES, Claims, Finding
from bids_dhlmm.compare.replication._regions import (
    agreement_of,
    check_same_atlas,
    matching_edges,
    warn_of_absent,
)
from bids_dhlmm.compare.replication._term import same_term
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._features import Features
from bids_dhlmm.measures._kinds import desc_of

REPLICATED, SMALLER, INCONCLUSIVE, NOT_TESTED = (
    "replicated",
    "smaller than expected",
    "inconclusive",
    "not tested",
)
_TESTS = ["effect_size", "effect_size_low", "effect_size_high", "p", "p_corrected"]
COLUMNS = ["measure", "claim", "name", "n_edges", *_TESTS, "outcome", *SIZES, "contrast"]


def replication(
    finding: Finding, samples: Sequence[Sample], named: Collection[str] = ()
) -> pd.DataFrame:
    """Return a row of ``COLUMNS`` for each claim. Those of one kind are corrected together."""
    hypothesis, sign = same_term(finding.axes, samples[0].design, named)
    values = {
        desc_of(sample.values.measure, sample.values.directed): (sample, sample.values)
        for sample in samples
        if isinstance(sample.values, Connectomes)
    }
    check_measures(finding, values)
    shared = [
        (claims, values[claims.desc][1]) for claims in finding.measures if claims.desc in values
    ]
    agreements = [
        agreement_of(finding.regions, claims.mean, connectomes) for claims, connectomes in shared
    ]
    here = list(map(str, shared[0][1].regions))
    check_same_atlas(finding.regions, here, pd.Series(agreements).max())
    warn_of_absent(finding.regions, here)

    tables, scores = [], []
    for claims in finding.measures:
        table = claims.table.assign(measure=claims.measure, n_edges=0)
        if claims.desc in values:
            sample, connectomes = values[claims.desc]
            weights = _weights_here(finding, claims, connectomes)
            table["n_edges"] = np.diff(weights.indptr)
            scores.append(sign * sample.scores(weights[np.flatnonzero(table["n_edges"])]))
        tables.append(table)
    rows = pd.concat(tables, ignore_index=True).reindex(columns=COLUMNS)
    has_edges, all_scores = rows[rows["n_edges"] > 0], np.hstack(scores)
    for kind in CLAIMS:
        if (chosen := (has_edges["claim"] == kind).to_numpy()).any():
            tests = _tests(all_scores[:, chosen], samples[0], hypothesis)
            rows.loc[has_edges.index[chosen], _TESTS] = tests.to_numpy()
    outcomes = {
        NOT_TESTED: rows["p"].isna(),
        REPLICATED: rows["p_corrected"] <= samples[0].testing.alpha,
        SMALLER: rows["effect_size_high"] < rows["expected"],
    }
    outcome = np.select(list(outcomes.values()), list(outcomes), INCONCLUSIVE)
    return rows.assign(outcome=outcome, contrast=hypothesis.name)


def check_measures(finding: Finding, measures: Collection[str]) -> None:
    """Refuse a study that has none of the finding's measures, and warn of any that it lacks."""
    wanted = [claims.desc for claims in finding.measures]
    if absent := [desc for desc in wanted if desc not in measures]:
        cause = f"The finding has claims on {wanted}, and this study has {list(measures)}"
        if absent == wanted:
            raise BadData(f"{cause}. Give it one of the finding's measures.")
        warnings.warn(f"{cause}, so those on {absent} are not tested.", stacklevel=4)


def _weights_here(finding: Finding, claims: Claims, values: Connectomes) -> sparse.csr_array:
    """Return (claims, this study's edges)."""
    places = matching_edges(finding.regions, values)
    shared = np.flatnonzero(places >= 0)
    shape = len(places), values.shape[1]
    return claims.weights @ sparse.csr_array(
        (np.ones(len(shared)), (shared, places[shared])), shape
    )


def _tests(scores: Floats, sample: Sample, hypothesis: Hypothesis) -> pd.DataFrame:
    """Test whether each column of scores goes the positive way, corrected over the columns."""
    testing = replace(sample.testing, direction="higher", min_effect=0.0, correction="holm")
    model = sample.design.linear_model(hypothesis.within)
    features = Features(scores, list(range(scores.shape[1])))
    table = FeatureTester(features, model, testing, sample.keys).contrast(hypothesis).features
    assert table is not None
    # Resampling cannot give a p below one over its draws, and Holm's correction then says more.
    is_at_floor = ~(table["p_perm"] > 1.5 / (testing.n_permutations + 1))
    floor = table[["p_perm", "p_holm"]].min(axis=1)
    corrected = table["p_perm"].mask(is_at_floor, floor)
    return table.assign(p_corrected=np.maximum(corrected, table["p"]))[_TESTS]
