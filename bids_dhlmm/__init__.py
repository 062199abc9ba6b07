"""Estimate population connectomes from doubly high-dimensional linear mixed models.

The method is that of Yue, Lila and Shojaie, *Inference for Heterogeneous Graphical Models using
Doubly High-Dimensional Linear-Mixed Models*.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_dhlmm._compat._importer import install as _answer_for_old_names

if TYPE_CHECKING:
    from bids_dhlmm import plotting as plotting
    from bids_dhlmm.analyses._compare_groups import compare_groups
    from bids_dhlmm.compare import Finding, SecondLevel, Variants
    from bids_dhlmm.individuals import IndividualNetworks, Norms
    from bids_dhlmm.measures import ConnectomeMeasure, Connectomes, graph_measures
    from bids_dhlmm.results import load_results
    from bids_dhlmm.signal._arrays import remove_task_responses, split_conditions
    from bids_dhlmm.stats._ggm import MixedEffectGGM
    from bids_dhlmm.stats._lmm import DoublyHighDimLMM
    from bids_dhlmm.stats._matrices import Matrices
    from bids_dhlmm.stats._var import MixedEffectVAR

__version__ = "0.5.0"
__all__ = [
    "ConnectomeMeasure",
    "Connectomes",
    "DoublyHighDimLMM",
    "Finding",
    "IndividualNetworks",
    "Matrices",
    "MixedEffectGGM",
    "MixedEffectVAR",
    "Norms",
    "SecondLevel",
    "Variants",
    "compare_groups",
    "graph_measures",
    "load_results",
    "remove_task_responses",
    "split_conditions",
]

_answer_for_old_names()

_MODULES = {
    "ConnectomeMeasure": "measures",
    "Connectomes": "measures",
    "DoublyHighDimLMM": "stats._lmm",
    "IndividualNetworks": "individuals",
    "Norms": "individuals",
    "Matrices": "stats._matrices",
    "MixedEffectGGM": "stats._ggm",
    "MixedEffectVAR": "stats._var",
    "Finding": "compare",
    "SecondLevel": "compare",
    "Variants": "compare",
    "compare_groups": "analyses._compare_groups",
    "graph_measures": "measures",
    "load_results": "results",
    "remove_task_responses": "signal._arrays",
    "split_conditions": "signal._arrays",
}


def __getattr__(name: str) -> Any:
    """Import the estimators on first use, so that ``bids-dhlmm --help`` is instant."""
    if name == "plotting":
        return import_module("bids_dhlmm.plotting")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"bids_dhlmm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plotting", "__version__"]
