"""List the analyses, and ask a question through all of them."""

from typing import Any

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
from bids_dhlmm.analyses.replication._analysis import Replication
from bids_dhlmm.analyses.robustness._analysis import Robustness
from bids_dhlmm.analyses.sample._analysis import Sample
from bids_dhlmm.analyses.seeds._analysis import SeedProfiles
from bids_dhlmm.analyses.sharing._analysis import SharedFindings
from bids_dhlmm.analyses.variability._analysis import BetweenPeople
from bids_dhlmm.analyses.variants._analysis import Draws
from bids_dhlmm.settings import Question
from bids_dhlmm.study._store import Store

#: In the order in which they stand in the report and in the methods.
ANALYSES: list[type[Analysis]] = [
    Sample,
    Measures,
    Contrasts,
    Confounds,
    SeedProfiles,
    HeldOutSizes,
    Robustness,
    Replication,
    SharedFindings,
    Draws,
    GraphMeasures,
    CasesAgainstNorm,
    OwnNetworks,
    Population,
    BetweenPeople,
    Planning,
    QualityChecks,
]


def ask(store: Store, question: Question, **design: Any) -> Findings:
    """Ask a question of a cohort. The ``design`` gives the other fields of a ``Study``."""
    return Findings(Study(store, question, **design), ANALYSES)
