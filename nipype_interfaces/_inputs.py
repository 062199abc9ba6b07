"""Define inputs that the interfaces for fitting and for comparing have in common."""

from typing import Any

from nipype.interfaces.base import Directory, traits

from bids_dhlmm.settings import SERIAL_METHODS, STRETCHES

SCANS = "an item for each scan: a time series, or a list of its runs"


def alpha_input() -> Any:
    return traits.Range(0.0, 1.0, 0.05, usedefault=True, desc="significance level")


def correction_input() -> Any:
    return traits.Enum("holm", "fdr", usedefault=True, desc="what 'significant' means")


def min_effect_input() -> Any:
    return traits.Range(low=0.0, value=0.0, usedefault=True, desc="test whether edges exceed this")


def stretches_input() -> Any:
    return traits.Enum(*STRETCHES, usedefault=True, desc="what variability is measured between")


def mean_signal_input() -> Any:
    return traits.Bool(False, usedefault=True, desc="as the command's --regress-mean-signal")


def serial_input(default: str) -> Any:
    others = [method for method in SERIAL_METHODS if method != default]
    return traits.Enum(default, *others, usedefault=True, desc="as the command's --serial")


def networks_input() -> Any:
    return traits.Either(
        traits.List(traits.Str), traits.Dict, desc="each region's network: in order, or by name"
    )


def threads_input() -> Any:
    return traits.Int(1, usedefault=True, nohash=True, desc="threads; no effect on the result")


def prefix_input(default: str = "") -> Any:
    return traits.Str(
        default,
        usedefault=True,
        desc="starts the outputs' names, to tell nodes apart in a DataSink",
    )


def results_output() -> Any:
    return Directory(exists=True, desc="the tables under the command's names, for load_results")
