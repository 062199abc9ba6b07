"""Offer bids-dhlmm as Nipype interfaces, and as workflows built from them."""

import os

# Nipype reports its version over the network unless these are set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")

from nipype_interfaces._comparing import CompareGroups, EstimateVariability
from nipype_interfaces._fitting import (
    FitBlock,
    FitMEVAR,
    FitMixedEffectGGM,
    PlanFit,
    PrepareCohort,
)
from nipype_interfaces._graphs import GraphMeasures
from nipype_interfaces._individuals import CompareWithNorm, EstimateIndividualNetworks
from nipype_interfaces._matrices import ImportMatrices
from nipype_interfaces._timeseries import (
    Downsample,
    ExtractTimeSeries,
    Prewhiten,
    RemoveTaskResponses,
)
from nipype_interfaces._workflows import init_group_wf, init_participant_wf

__all__ = [
    "CompareGroups",
    "CompareWithNorm",
    "Downsample",
    "EstimateIndividualNetworks",
    "EstimateVariability",
    "ExtractTimeSeries",
    "FitBlock",
    "FitMEVAR",
    "FitMixedEffectGGM",
    "GraphMeasures",
    "ImportMatrices",
    "PlanFit",
    "PrepareCohort",
    "Prewhiten",
    "RemoveTaskResponses",
    "init_group_wf",
    "init_participant_wf",
]
