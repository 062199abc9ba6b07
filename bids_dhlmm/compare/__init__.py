"""Test scans' values between groups, along covariates and within people."""

from bids_dhlmm.compare._comparison import Comparison, Contrast
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare.replication._finding import Finding
from bids_dhlmm.compare.variants._variants import Variants

__all__ = ["Comparison", "Contrast", "Finding", "SecondLevel", "Variants"]
