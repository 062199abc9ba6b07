"""Estimate one person's own network, and compare them with controls."""

from bids_dhlmm.individuals._networks import IndividualNetworks
from bids_dhlmm.individuals._norms import Norms
from bids_dhlmm.individuals._scores import NormScores

__all__ = ["IndividualNetworks", "NormScores", "Norms"]
