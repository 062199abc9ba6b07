"""Population connectomes from doubly high-dimensional linear mixed models.

The method is that of Yue, Lila and Shojaie, *Inference for Heterogeneous Graphical Models using
Doubly High-Dimensional Linear-Mixed Models*.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_dhlmm.stats.contrasts import compare_groups
    from bids_dhlmm.stats.ggm import MixedEffectGGM
    from bids_dhlmm.stats.lmm import DoublyHighDimLMM
    from bids_dhlmm.stats.var import MixedEffectVAR

__version__ = "0.1.0"
__all__ = ["DoublyHighDimLMM", "MixedEffectGGM", "MixedEffectVAR", "compare_groups"]

_MODULES = {
    "DoublyHighDimLMM": "lmm",
    "MixedEffectGGM": "ggm",
    "MixedEffectVAR": "var",
    "compare_groups": "contrasts",
}


def __getattr__(name: str) -> Any:
    """Import the estimators on first use, so that ``bids-dhlmm --help`` is instant."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"bids_dhlmm.stats.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
