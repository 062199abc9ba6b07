"""Every flag: its names, its help, and the values that it takes."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_dhlmm.settings import (
    INFERENCES,
    LEVELS,
    MEASURES,
    MODELS,
    OCCASIONS,
    SERIAL_METHODS,
    STRATEGIES,
    STRETCHES,
)


def absolute_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


class Number:
    """An argument type: a finite number in a range, or one of some words."""

    def __init__(
        self, kind: type, expected: str, valid: Callable[[float], bool], **words: Any
    ) -> None:
        self.kind, self.expected, self.valid, self.words = kind, expected, valid, words

    def __call__(self, text: str) -> Any:
        if text in self.words:
            return self.words[text]
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self.valid(value)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {self.expected}")
        return value


_COUNT = Number(int, "a whole number from 1 up", lambda n: n >= 1)
_WHOLE = Number(int, "a whole number from 0 up", lambda n: n >= 0)
_POSITIVE = Number(float, "a positive number", lambda x: x > 0)
_NOT_NEGATIVE = Number(float, "a number from 0 up", lambda x: x >= 0)
_SHARE = Number(float, "a share from 0 to 1", lambda x: 0 <= x <= 1)
_SECONDS = Number(float, "a time in seconds, below 100", lambda x: 0 < x < 100)
_LEVEL = Number(float, "between 0 and 1", lambda x: 0 < x < 1)
_DRAWS = Number(int, "a whole number from 0 to 100000", lambda n: 0 <= n <= 100_000)
_T = Number(float, "a t between 0 and 30", lambda t: 0 < t < 30)
_FRAMES = Number(int, "'auto' or a whole number", lambda n: n >= 0, auto=None)
_WEIGHT = Number(
    float,
    "'adaptive', 'cv' or a number from 0 to 10000",
    lambda a: 0 <= a <= 1e4,
    adaptive="adaptive",
    cv="cv",
)
_LIST = {"nargs": "+", "action": "extend"}
_SWITCH = {"action": "store_true"}
_FILE = {"type": absolute_path, "metavar": "FILE"}
_DIR = {"type": absolute_path, "metavar": "DIR"}

#: By heading: each flag with its other names, its help, and argparse's options.
FLAGS: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "select": [
        ("--derivatives", "the derivative dataset to read, if BIDS_DIR has several or none", _DIR),
        ("--participant-label", "with or without 'sub-'", {**_LIST, "metavar": "LABEL"}),
        ("--session-label", "with or without 'ses-'", {**_LIST, "metavar": "LABEL"}),
        ("--task-id", "tasks to use; each is analysed on its own", {**_LIST, "metavar": "LABEL"}),
        ("--space", "the images' template (default: the atlas's)", {}),
        ("--bids-filter-file", "a pybids query, as JSON or YAML", _FILE),
        ("--bids-database-dir", "keep pybids's index here", _DIR),
        ("--skip-bids-validation", "accept a missing or broken dataset_description.json", _SWITCH),
    ],
    "plain folders": [
        (
            "--timeseries-pattern",
            "such as '{participant}/timeseries.csv'; also {session}, {task}, {run} and *",
            {"metavar": "PATTERN"},
        ),
        (
            "--variable",
            "the array to read from a .mat, .npz or HDF5 file; may hold * and {participant}",
            {"metavar": "PATTERN"},
        ),
        ("--regions-in-rows", "the files are regions x frames", _SWITCH),
        ("--tr", "repetition time in seconds, where no sidecar gives it", {"type": _SECONDS}),
        ("--tr-column", "the participants table's column of them", {"metavar": "COLUMN"}),
    ],
    "extract": [
        ("--atlas", "a file, a BIDS atlas dataset, or a name such as Schaefer200", {}),
        (
            "--atlas-labels",
            "a table of the regions: index, name, and perhaps network, x, y, z",
            _FILE,
        ),
        ("--min-coverage", "a region covered less is n/a", {"type": _SHARE, "metavar": "SHARE"}),
        ("--denoise-strategy", "which confounds to remove", {"choices": STRATEGIES}),
        (
            "--fd-thresh",
            "censor frames that moved more; 0 for none (default: 0.5 when scrubbing)",
            {"type": _NOT_NEGATIVE, "metavar": "MM"},
        ),
        (
            "--dummy-scans",
            "frames to drop at the start (default: auto, those fMRIPrep marked)",
            {"type": _FRAMES, "metavar": "N"},
        ),
        (
            "--high-pass",
            "cut-off (default: fMRIPrep's cosines)",
            {"type": _NOT_NEGATIVE, "metavar": "HZ"},
        ),
        ("--low-pass", "cut-off (default: none)", {"type": _POSITIVE, "metavar": "HZ"}),
        ("--min-time", "skip a run with less left", {"type": _NOT_NEGATIVE, "metavar": "SECONDS"}),
    ],
    "tasks": [
        (
            "--task-responses",
            "whether to regress out each condition's mean response",
            {"choices": ("keep", "remove")},
        ),
        (
            "--conditions",
            "give these their own frames and compare them; 'baseline' is the time between",
            {**_LIST, "metavar": "NAME"},
        ),
        ("--condition-column", "the events' column of conditions", {"metavar": "COLUMN"}),
        (
            "--events-pattern",
            "like --timeseries-pattern; for FSL's files, with {condition}",
            {"metavar": "PATTERN"},
        ),
        (
            "--cut-frames",
            "how many another tool cut from each run's start, where it left no record",
            {"type": _WHOLE, "metavar": "N"},
        ),
    ],
    "serial correlation (GGM only)": [
        ("--serial", "how to treat it", {"choices": SERIAL_METHODS}),
        ("--ar-order", "order of the prewhitening filter", {"type": _COUNT, "metavar": "N"}),
        (
            "--downsample-factor",
            "keep every Nth frame (default: from the autocorrelation)",
            {"type": _COUNT, "metavar": "N"},
        ),
    ],
    "fit": [
        ("--model", "undirected, lagged, both or none", {**_LIST, "choices": (*MODELS, "none")}),
        ("--proxy-a", "'adaptive', 'cv' or a number", {"type": _WEIGHT, "dest": "a"}),
        (
            "--inference",
            "the test of the population's edges; moderated is for small cohorts",
            {"choices": INFERENCES},
        ),
        ("--variance-components", "kind of estimate", {"choices": ("blocked", "paper", "none")}),
        ("--stretches", "what variability is measured between", {"choices": STRETCHES}),
        ("--alpha", "significance level", {"type": _LEVEL}),
        ("--correction", "what 'significant' means", {"choices": ("holm", "fdr")}),
        (
            "--min-effect",
            "test whether edges and differences exceed this",
            {"type": _NOT_NEGATIVE, "metavar": "X"},
        ),
        (
            "--max-missing",
            "drop a region that more subjects lack",
            {"type": _SHARE, "metavar": "SHARE"},
        ),
        (
            "--random-seed",
            "seed of the cross-validation folds and the resampling",
            {"type": _WHOLE, "dest": "random_state", "metavar": "N"},
        ),
    ],
    "compare": [
        ("--participants-file", "groups and covariates (default: participants.tsv)", _FILE),
        ("--group-by", "fit each group, and test their differences", {"metavar": "COLUMN"}),
        (
            "--covariates",
            "adjust for these; mean_fd is each subject's mean framewise displacement",
            {**_LIST, "metavar": "COLUMN"},
        ),
        ("--categorical", "covariates whose numbers are codes", {**_LIST, "metavar": "COLUMN"}),
        (
            "--within",
            "a row for each of these, compared within people: later minus earlier",
            {**_LIST, "choices": OCCASIONS},
        ),
        (
            "--paired",
            "explain the change between two sessions or tasks: the first minus the second",
            {"choices": ("session", "task")},
        ),
        (
            "--formula",
            "instead of --group-by and --covariates, such as 'diagnosis * age + C(site)'",
            {},
        ),
        (
            "--test",
            "the terms to test (default: a formula's all; else groups and numeric covariates)",
            {**_LIST, "metavar": "TERM"},
        ),
        ("--where", "choose subjects, as in 'age < 18 and sex == \"M\"'", {"metavar": "FILTER"}),
        ("--missing-values", "further codes for n/a, such as -9999", {**_LIST, "metavar": "CODE"}),
        ("--group-labels", "such as 1=autism 2=control", {**_LIST, "metavar": "CODE=NAME"}),
        (
            "--reference",
            "the group or occasion that is subtracted, perhaps as COLUMN=LEVEL",
            {**_LIST, "metavar": "LEVEL"},
        ),
        (
            "--order",
            "occasions from first to last, where their labels do not say, as in awake light deep",
            {**_LIST, "metavar": "LEVEL"},
        ),
        ("--cluster-by", "subjects with one value, such as a family", {"metavar": "COLUMN"}),
        ("--site-column", "for the checks by site (default: by its name)", {"metavar": "COLUMN"}),
        (
            "--motion-column",
            "for the checks by motion (default: the runs' own, or by its name)",
            {"metavar": "COLUMN"},
        ),
        ("--measure", "what comparisons test", {**_LIST, "choices": MEASURES}),
        ("--levels", "what the verdict covers (default: all)", {**_LIST, "choices": LEVELS}),
        (
            "--test-regions",
            "test only edges among these regions or networks",
            {**_LIST, "metavar": "NAME"},
        ),
        (
            "--seeds",
            "test only these regions' or networks' edges: to all others, or to --test-regions",
            {**_LIST, "metavar": "NAME"},
        ),
        ("--graph", "also test graph measures, such as efficiency and modularity", _SWITCH),
        (
            "--n-permutations",
            "draws of the resampling tests; 0 skips them",
            {"type": _DRAWS, "metavar": "N"},
        ),
        (
            "--component-threshold",
            "an edge joins a component above this t",
            {"type": _T, "metavar": "T"},
        ),
    ],
    "one person": [
        ("--individual", "write each person's own network, and show it on their page", _SWITCH),
        (
            "--norm",
            "compare everyone else with these controls, as in 'group == \"control\"'",
            {"metavar": "FILTER"},
        ),
    ],
    "run": [
        (
            "--nprocs --n-cpus --nthreads",
            "CPUs to use (default: all allowed)",
            {"type": _COUNT, "metavar": "N"},
        ),
        (
            "--omp-nthreads",
            "threads of one fitting job (default: --nprocs; on a cluster, 1)",
            {"type": _COUNT, "metavar": "N"},
        ),
        (
            "--mem-mb",
            "the memory to stay within, by working on disk (default: all allowed)",
            {"type": _COUNT, "metavar": "MB"},
        ),
        ("--work-dir -w", "for intermediate results (default: OUTPUT_DIR/.work)", _DIR),
        (
            "--use-plugin",
            "a Nipype plugin's name, or a YAML file with plugin and plugin_args",
            {"metavar": "PLUGIN"},
        ),
        (
            "--n-blocks",
            "jobs to cut a fit into (default: one per 50 regions; per 128 if very large)",
            {"type": _COUNT, "metavar": "N"},
        ),
        (
            "--block",
            "in a job array: fit only this block, or for 0 only the pilot",
            {"type": _WHOLE, "metavar": "K"},
        ),
        ("--question", "keep this analysis beside others, under this name", {"metavar": "NAME"}),
        (
            "--skip-report",
            "write only tables; the same command without it adds the report",
            _SWITCH,
        ),
        ("--dry-run", "list what would be used, and why the rest would not", _SWITCH),
        ("--verbose -v", "say more; twice for Nipype's log", {"action": "count"}),
    ],
}
