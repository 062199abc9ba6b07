"""Test a finding again as the verdict did: in fewer scans, or with more in the model."""

from dataclasses import replace

import numpy as np

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._feature_tester import FeatureTester
from bids_dhlmm.compare._tester import Tester
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.inference._regression import LinearModel
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._features import Features
from bids_dhlmm.stats._limits import MIN_SUBJECTS

#: A repeated test has at least so many draws, and enough to reach a fifth of alpha once corrected.
FEWEST_DRAWS = 1000


class _Among(LinearModel):
    """This model of some ``scans`` takes everyone's values, so that none are copied whole."""

    def __init__(
        self, scans: Ints, design: Floats, weights: Floats, clusters: Ints, people: Ints | None
    ) -> None:
        self._scans: Ints | slice = slice(None)
        super().__init__(design, weights, clusters, people)
        self._scans = scans

    def weighted(self, values: Floats) -> Floats:
        return super().weighted(values[self._scans])


def retested(
    sample: Sample, finding: Grounds, scans: Ints, covariates: Floats | None = None
) -> float:
    """Return the finding's corrected p among ``scans``, or NaN if they allow no test.

    ``covariates`` are further columns of the design, with a row for each of the ``scans``.
    """
    design, hypothesis = sample.design, finding.contrast.hypothesis
    assert hypothesis is not None
    if not _enough_people(sample, finding, scans):
        return np.nan
    matrix, rows = design.matrix[scans], np.atleast_2d(hypothesis.rows)
    if covariates is not None:
        matrix = np.column_stack([matrix, covariates])
        rows = np.column_stack([rows, np.zeros((len(rows), covariates.shape[1]))])
    clusters = np.unique(sample.units[scans], return_inverse=True)[1]
    n_draws = max(FEWEST_DRAWS, int(5 * finding.penalty / sample.testing.alpha))
    testing = replace(
        sample.testing,
        n_permutations=0 if finding.level == "edges" else n_draws,  # See ``Grounds.p_in``.
        clusters=clusters,
        levels=("overall" if finding.level == "features" else finding.level,),
        workers=replace(sample.testing.workers, progress=False),
    )
    people = design.people[scans] if hypothesis.within else None
    model = _Among(scans, matrix, sample.values.weights[scans], clusters, people)
    try:
        tester: Tester | FeatureTester
        if isinstance(sample.values, Features):
            tester = FeatureTester(sample.values, model, testing, sample.keys[scans])
        else:
            values = replace(sample.values, reversal_gaps=None)
            tester = Tester(values, model, testing, sample.keys[scans])
        asked = replace(hypothesis, rows=rows, groups=hypothesis.groups[scans])
        if isinstance(tester, Tester) and finding.level == "pattern":
            return finding.corrected(tester.pattern_p(asked))
        return finding.p_in(tester.contrast(asked))
    except BadData:
        return np.nan


def _enough_people(sample: Sample, finding: Grounds, scans: Ints) -> bool:
    """Say whether the scans have as many people, on each side, as any test needs."""
    design, hypothesis = sample.design, finding.contrast.hypothesis
    assert hypothesis is not None
    scans = scans[design.scans_of(hypothesis)[scans]]
    if hypothesis.within:
        scans = scans[np.bincount(design.people[scans])[design.people[scans]] > 1]
    sides = [scans]
    if hypothesis.kind == "difference":
        groups = np.unique(hypothesis.groups[design.scans_of(hypothesis)])
        sides = [scans[hypothesis.groups[scans] == group] for group in groups]
    return all(len(np.unique(sample.units[side])) >= MIN_SUBJECTS for side in sides)
