"""Tests of scans' values: between groups, along covariates and within people."""

from bids_dhlmm.compare._comparison import Comparison, Contrast
from bids_dhlmm.compare._second_level import SecondLevel

__all__ = ["Comparison", "Contrast", "SecondLevel"]
