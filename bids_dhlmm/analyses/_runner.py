"""The list of analyses, and the one way in which they are run."""

from collections.abc import Sequence

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.confounds._analysis import Confounds
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.graph._analysis import GraphMeasures
from bids_dhlmm.analyses.held_out._analysis import HeldOutSizes
from bids_dhlmm.analyses.individual._analysis import OwnNetworks
from bids_dhlmm.analyses.measures._analysis import Measures
from bids_dhlmm.analyses.norm._analysis import CasesAgainstNorm
from bids_dhlmm.analyses.planning._analysis import Planning
from bids_dhlmm.analyses.population._analysis import Population
from bids_dhlmm.analyses.quality._analysis import QualityChecks
from bids_dhlmm.analyses.robustness._analysis import Robustness
from bids_dhlmm.analyses.sample._analysis import Sample
from bids_dhlmm.analyses.seeds._analysis import SeedProfiles
from bids_dhlmm.analyses.variability._analysis import BetweenPeople

#: In the order in which they run, and stand in the report and in the methods.
ANALYSES: list[type[Analysis]] = [
    Sample,
    Measures,
    Contrasts,
    Confounds,
    SeedProfiles,
    HeldOutSizes,
    Robustness,
    GraphMeasures,
    CasesAgainstNorm,
    OwnNetworks,
    BetweenPeople,
    Population,
    Planning,
    QualityChecks,
]


def run_analyses(study: Study, analyses: Sequence[type[Analysis]] = ()) -> Findings:
    """Run these ``analyses``, by default all."""
    findings = Findings(study)
    for analysis in analyses or ANALYSES:
        if (found := analysis.run(study, findings)) is not None:
            findings.analyses.append(found)
    return findings
