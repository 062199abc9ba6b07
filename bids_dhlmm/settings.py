"""Define the settings of each step, each with its default and its flag.

Nothing heavy is imported.
"""

import re
from dataclasses import dataclass, fields
from pathlib import Path

from bids_dhlmm._flags import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    WHOLE,
    Flag,
    Memory,
    Number,
    absolute_path,
    flag,
)

STRATEGIES = ("simple", "simple+gsr", "scrubbing", "scrubbing+gsr", "compcor", "none")
SERIAL_METHODS = ("prewhiten", "downsample", "none")
INFERENCES = ("robust", "paper", "moderated")
COMPONENTS = ("variability", "blocked", "paper", "none")
MODELS = ("ggm", "mevar")
STRETCHES = ("auto", "sessions", "runs", "parts", "none")
OCCASIONS = ("session", "task", "run", "condition")
LEVELS = ("overall", "networks", "nodes", "components", "edges", "pattern")
#: The levels that a one-sided test covers. The others add up squares, and so have no sign.
SIGNED_LEVELS = ("networks", "components", "edges")
DIRECTIONS = ("higher", "lower")
MEASURES = ("direct", "correlation", "tangent", "raw")
MATRIX_KINDS = ("correlation", "fisher-z", "covariance", "raw")
#: The families of graph measures: those of the whole graph, and each one by region.
GRAPH_FAMILIES = ("graph", "degree", "clustering", "participation", "betweenness")
#: A question's name is that of files and folders, beside the output's own.
QUESTION_NAME = re.compile(r"(?ai)(?!(group|questions|figures|sub-.*)$)[a-z0-9][\w-]{0,63}")
#: Within the output folder. The flags that made its series are in the folder of this name.
EXTRACTION_LOG = Path("logs/extraction.json")
#: The folder, within the output's, that has a folder for each variant; and the most there may be.
VARIANTS, MOST_VARIANTS = "variants", 64

_SECONDS = Number(float, "a time in seconds, below 100", lambda x: 0 < x < 100)
_LEVEL = Number(float, "between 0 and 1", lambda x: 0 < x < 1)
_DRAWS = Number(int, "a whole number from 0 to 100000", lambda n: 0 <= n <= 100_000)
_T = Number(float, "a t between 0 and 30", lambda t: 0 < t < 30)
_FRAMES = Number(int, "'auto' or a whole number", lambda n: n >= 0, auto=None)
_WEIGHT = Number(
    float, "'adaptive', 'cv' or a number from 0 to 10000", lambda a: 0 <= a <= 1e4,
    adaptive="adaptive", cv="cv",
)  # fmt: skip
_FILE = {"takes": absolute_path, "metavar": "FILE", "is_input": True}
_FOLDER = {"takes": absolute_path, "metavar": "DIR"}
_LABELS = {"metavar": "LABEL", "many": True}
_NAMES = {"metavar": "NAME", "many": True}
_COLUMNS = {"metavar": "COLUMN", "many": True}

#: The headings of the flags, in order.
_TOPICS = (
    _SELECT := "choosing files",
    _PLAIN := "plain folders",
    _MATRICES := "matrices",
    _EXTRACT := "extracting and cleaning",
    _TASKS := "tasks",
    _FIT := "the population's network",
    _ASK := "the question",
    _TEST := "the tests",
    _RUN := "running",
)


# One flag is easier to take in if its arguments share lines.
# fmt: off
@dataclass(frozen=True)
class Selection:
    """These settings say which files to use."""

    derivatives: Path | None = flag(
        None, _SELECT, "the derivative dataset to read, if BIDS_DIR has several or none",
        **_FOLDER, is_input=True)
    participant_label: tuple[str, ...] = flag(
        (), _SELECT, "the people to use, with or without 'sub-'", **_LABELS, common=True,
        more="A label that matches nothing is an error.")
    session_label: tuple[str, ...] = flag(
        (), _SELECT, "the sessions to use, with or without 'ses-'", **_LABELS)
    task_id: tuple[str, ...] = flag(
        (), _SELECT, "the tasks to use; each is analysed on its own", **_LABELS,
        spellings=("--task-id", "-t"))
    space: str | None = flag(None, _SELECT, "the images' template; by default the atlas's")
    bids_filter_file: Path | None = flag(
        None, _SELECT, "a pybids query, as JSON or YAML", **_FILE,
        more='It may stand under `"bold"`, as for fMRIPrep. `null` means absent, and `"*"` '
        "present. It also takes `feature`, `desc`, `seg` and `hash`.")
    bids_database_dir: Path | None = flag(
        None, _SELECT, "keep pybids's index here, and not in the work folder", **_FOLDER,
        more="It is rebuilt when runs are added or removed.")
    skip_bids_validation: bool = flag(
        False, _SELECT, "accept a missing or broken dataset_description.json", bool,
        spellings=("--skip-bids-validation", "--skip-bids-validator"),
        more="The full BIDS validator is never run on the input.")
    timeseries_pattern: str | None = flag(
        None, _PLAIN, "such as '{participant}/timeseries.csv'; also {session}, {task}, {run} and *",
        metavar="PATTERN", common=True)
    regions_in_rows: bool = flag(False, _PLAIN, "the files are regions x frames", bool)
    tr: float | None = flag(
        None, _PLAIN, "the repetition time, where no sidecar gives it", _SECONDS, "SECONDS",
        common=True)
    atlas: str | None = flag(
        None, _EXTRACT, "a file, a BIDS atlas dataset, or a name such as Schaefer200", common=True,
        more="For time series, it chooses among their atlases, or names theirs.")
    atlas_labels: Path | None = flag(
        None, _EXTRACT, "a table of the regions: index, name, and perhaps network, x, y, z",
        **_FILE, common=True, more="By default it is found beside the atlas.")
    tr_column: str | None = flag(
        None, _PLAIN, "the participants table's column of repetition times", metavar="COLUMN")
    events_pattern: str | None = flag(
        None, _TASKS, "where the events are, like --timeseries-pattern; for FSL's files, with "
        "{condition}", metavar="PATTERN")
    variable: str | None = flag(
        None, _PLAIN, "the array to read from a .mat, .npz or HDF5 file; may hold * and "
        "{participant}", metavar="PATTERN")
    cut_frames: int | None = flag(
        None, _TASKS, "how many frames another tool cut from each run's start, where it left no "
        "record", WHOLE, "N")
    matrix_pattern: str | None = flag(
        None, _MATRICES, "matrices in place of series: a file a scan, as in '{participant}.csv', "
        "or one stack", metavar="PATTERN", more="See [Starting from matrices](matrices.md).")
    matrix_kind: str | None = flag(
        None, _MATRICES, "what their values are; 'raw' is tested as it is", MATRIX_KINDS,
        more="It is needed unless the tool is known, or the diagonal is all 1 or all infinite.")
    matrix_frames: str | None = flag(
        None, _MATRICES, "how many frames each came from, or the table's column that says so",
        metavar="N_OR_COLUMN")


@dataclass(frozen=True)
class Cleaning:
    """These settings say how a run becomes a clean time series."""

    min_coverage: float = flag(
        0.5, _EXTRACT, "a region of which an image covers less is n/a", SHARE, "SHARE")
    denoise_strategy: str = flag(
        "simple", _EXTRACT, "which confounds to remove from images", STRATEGIES, common=True,
        more="See [Cleaning](usage.md#cleaning).")
    fd_thresh: float | None = flag(
        None, _EXTRACT, "censor frames that moved more, or with 0 none; by default 0.5 when "
        "scrubbing", NOT_NEGATIVE, "MM")
    #: None stands for the frames that fMRIPrep marked as not steady.
    dummy_scans: int | None = flag(
        None, _EXTRACT, "frames to censor at the start; by default 'auto', which takes those that "
        "fMRIPrep marked", _FRAMES, "N")
    high_pass: float | None = flag(
        None, _EXTRACT, "remove slower drifts, or with 0 none; by default fMRIPrep's cosines",
        NOT_NEGATIVE, "HZ", more="Time series, and the strategy `none`, have no default.")
    low_pass: float | None = flag(
        None, _EXTRACT, "the cut-off of a Butterworth filter", POSITIVE, "HZ",
        more="Do not use it with the VAR.")
    min_time: float = flag(
        0.0, _EXTRACT, "leave out a run with less left after censoring", NOT_NEGATIVE, "SECONDS")
    task_responses: str = flag(
        "keep", _TASKS, "whether to regress out each condition's mean response", ("keep", "remove"),
        more="See [Task fMRI](tasks.md).")
    condition_column: str = flag(
        "trial_type", _TASKS, "the events' column of conditions", metavar="COLUMN")


@dataclass(frozen=True)
class Serial:
    """These settings free the GGM's input of serial correlation, and perhaps of its mean signal."""

    serial: str = flag(
        "prewhiten", _FIT, "how to treat serial correlation", SERIAL_METHODS,
        more="The VAR's input is never changed.")
    ar_order: int = flag(1, _FIT, "the order of the prewhitening filter", COUNT, "N")
    downsample_factor: int | None = flag(
        None, _FIT, "keep every Nth frame; by default N comes from the autocorrelation", COUNT, "N",
        more="It implies `--serial downsample`.")
    regress_mean_signal: bool = flag(
        False, _FIT, "regress out the regions' mean, which stands in for the global signal", bool,
        more="The stored series and the VAR's input keep it.")


@dataclass(frozen=True)
class Fitting:
    """These settings are the estimators' parameters, under the same names."""

    a: float | str = flag(
        "adaptive", _FIT, "the proxy weight: 'adaptive', 'cv' or a number up to 10000", _WEIGHT,
        spellings=("--proxy-a",), more="See the [method](method.md).")
    inference: str = flag(
        "robust", _FIT, "the test of the population's edges", INFERENCES,
        more="`moderated` is for [small studies](small.md#moderated-tests).")
    variance_components: str = flag(
        "variability", _FIT, "the estimate in the column `heterogeneity`", COMPONENTS,
        more="See [variability](variability.md#the-papers-estimators).")
    random_state: int = flag(
        0, _TEST, "the seed of the cross-validation folds and of the resampling", WHOLE, "N",
        spellings=("--random-seed",))


@dataclass(frozen=True)
class Question:
    """These settings say what is asked of the cohort."""

    model: tuple[str, ...] = flag(
        ("ggm",), _FIT, "the population's network: undirected, lagged, both, or none",
        (*MODELS, "none"), many=True, common=True,
        more="With `none`, no network or variability is written, and the GGM is fitted only if "
        "`--measure` has `direct`.")
    alpha: float = flag(0.05, _TEST, "the level of the tests and intervals", _LEVEL)
    correction: str = flag(
        "holm", _TEST, "what 'significant' means", ("holm", "fdr"), more="Tables always have both.")
    max_missing: float = flag(
        0.05, _SELECT, "drop a region that a larger share of subjects lack", SHARE, "SHARE")
    participants_file: Path | None = flag(
        None, _ASK, "the table of groups and covariates; by default participants.tsv", **_FILE,
        common=True)
    group_by: str | None = flag(
        None, _ASK, "test every pair of these groups, and fit each", metavar="COLUMN", common=True,
        more="Three or more also get a joint test. See [Comparing groups](groups.md).")
    covariates: tuple[str, ...] = flag(
        (), _ASK, "adjust for these, and test the numeric ones; mean_fd is the runs' own motion",
        **_COLUMNS, common=True)
    categorical: tuple[str, ...] = flag(
        (), _ASK, "covariates whose numbers are codes", **_COLUMNS,
        more="A column of words is always categorical.")
    paired: str | None = flag(
        None, _ASK, "explain the change between two sessions or tasks: the first minus the second",
        ("session", "task"))
    measure: tuple[str, ...] = flag(
        ("direct", "correlation"), _TEST, "what comparisons test", MEASURES, many=True, common=True,
        more="See [which to choose](choosing.md).")
    n_permutations: int = flag(
        5000, _TEST, "the draws of the resampling tests", _DRAWS, "N",
        more="With 0, only single edges are tested, and there is no verdict.")
    component_threshold: float = flag(3.1, _TEST, "an edge joins a component above this t", _T, "T")
    formula: str | None = flag(
        None, _ASK, "instead of --group-by and --covariates, such as 'diagnosis * age + C(site)'",
        common=True)
    test: tuple[str, ...] = flag(
        (), _ASK, "the terms to test; by default all of a formula's, or else the groups and "
        "numeric covariates", metavar="TERM", many=True)
    where: str | None = flag(
        None, _ASK, "choose subjects, as in 'age < 18 and sex == \"M\"'", metavar="FILTER")
    missing_values: tuple[str, ...] = flag(
        (), _ASK, "further codes for a missing value, such as -9999", metavar="CODE", many=True,
        more="A number that looks like such a code is refused until you list it.")
    group_labels: tuple[str, ...] = flag(
        (), _ASK, "names for the groups' codes, such as 1=autism 2=control", metavar="CODE=NAME",
        many=True, more="With a formula, say whose they are, as in `diagnosis:1=autism`.")
    reference: str | tuple[str, ...] | None = flag(
        None, _ASK, "the group or occasion that is subtracted, perhaps as COLUMN=LEVEL",
        metavar="LEVEL", many=True,
        more="Otherwise `AvsB` is A minus B, in alphabetical order.")
    cluster_by: str | None = flag(
        None, _ASK, "subjects with one value, such as a family, need not be independent",
        metavar="COLUMN")
    min_effect: float = flag(
        0.0, _TEST, "test whether edges and differences exceed this, and not just zero",
        NOT_NEGATIVE, "X")
    stretches: str = flag(
        "auto", _FIT, "what variability is measured between", STRETCHES,
        more="See [Variability](variability.md).")
    within: tuple[str, ...] = flag(
        (), _ASK, "compare these within people: later minus earlier", OCCASIONS, many=True,
        more="See [Several visits](visits.md).")
    #: None stands for all that can be tested.
    levels: tuple[str, ...] | None = flag(
        None, _TEST, "what the verdict covers; by default all", LEVELS, many=True)
    test_regions: tuple[str, ...] = flag(
        (), _TEST, "test only the edges among these regions or networks", **_NAMES,
        more="Direct edges are still given all other regions.")
    conditions: tuple[str, ...] = flag(
        (), _TASKS, "give these their own frames and compare them; 'baseline' is the time between",
        **_NAMES)
    order: tuple[str, ...] = flag(
        (), _ASK, "occasions from first to last, where their labels do not say, as in awake light "
        "deep", metavar="LEVEL", many=True)
    site_column: str | None = flag(
        None, _TEST, "the site, for the checks", metavar="COLUMN",
        more="By default it is a column named like `site`, `SITE_ID`, `scanner` or `centre`.")
    motion_column: str | None = flag(
        None, _TEST, "head motion, for the checks", metavar="COLUMN",
        more="By default it is the runs' own, or a column named like `mean_fd`.")
    individual: bool = flag(
        False, _ASK, "write each person's own network, and show it on their page", bool,
        more="See [One person](individuals.md).")
    norm: str | None = flag(
        None, _ASK, "compare everyone else with these controls, as in 'group == \"control\"'",
        metavar="FILTER")
    graph: bool = flag(
        False, _TEST, "also test graph measures, such as efficiency and modularity", bool,
        more="See [Graph measures and seeds](graphs.md).")
    seeds: tuple[str, ...] = flag(
        (), _TEST, "test only these regions' or networks' edges: to all others, or to "
        "--test-regions", **_NAMES)
    direction: str | None = flag(
        None, _TEST, "test one side only, for a hypothesis that was stated beforehand", DIRECTIONS,
        more="See [One-sided tests](groups.md#one-sided-tests).")
    min_presence: float = flag(
        0.5, _MATRICES, "test only the raw edges that this share of scans have", SHARE, "SHARE")
    share: bool = flag(
        False, _TEST, "write each finding as a file that names nobody, for other studies to test",
        bool, more="See [Replication](replication.md).")
    replicate: Path | None = flag(
        None, _TEST, "test a shared finding, or an output folder's, in this study", absolute_path,
        "PATH", is_input=True)
    draws_by_id: bool = flag(
        False, _TEST, "deal the random signs by people's IDs, as variants do", bool,
        more="See [Variants](variants.md).")

    @property
    def compares(self) -> bool:
        """Say whether terms are tested.

        Under a norm, covariates only adjust unless more is asked.
        """
        return not self.norm or bool(self.group_by or self.test)

    @property
    def wants_network(self) -> bool:
        """Say whether the population's network is written."""
        return "none" not in self.model

    @property
    def needs_fit(self) -> bool:
        """Say whether a model is fitted, for the population's network or for direct values."""
        return self.wants_network or (self.compares and "direct" in self.measure)

    @property
    def cohorts(self) -> tuple[str, ...]:
        """Return the models whose rules choose the scans. With no model, the GGM's do."""
        return self.model if self.wants_network else ("ggm",)

    @property
    def occasions(self) -> tuple[str, ...]:
        """Return what tells a person's rows apart."""
        return (self.paired,) if self.paired else self.within


@dataclass(frozen=True)
class Execution:
    """These settings say how the work is run. None of them changes a result."""

    nprocs: int | None = flag(
        None, _RUN, "the CPUs to use; by default all that are allowed", COUNT, "N", common=True,
        spellings=("--nprocs", "--n-cpus", "--nthreads"),
        more="It is never more than the affinity mask, the cgroup or the scheduler gives.")
    omp_nthreads: int | None = flag(
        None, _RUN, "the threads of one fitting job; by default --nprocs, or on a cluster 1", COUNT,
        "N", more="BLAS always has one.")
    mem_mb: int | None = flag(
        None, _RUN, "the memory to stay within; by default all that is allowed", Memory("M"),
        "MB", spellings=("--mem-mb", "--mem"),
        more="It may have a unit, as in `16G`. A fit that needs more keeps its large arrays in "
        "the work folder.")
    work_dir: Path | None = flag(
        None, _RUN, "for what later questions reuse; by default OUTPUT_DIR/.work", **_FOLDER,
        spellings=("--work-dir", "-w"),
        more="It grows with each question, and is safe to delete when no job is running. One of "
        "your own also keeps every step of a fit.")
    use_plugin: str | None = flag(
        None, _RUN, "a Nipype plugin's name, or a YAML file with plugin and plugin_args",
        metavar="PLUGIN", more="See [Containers and clusters](clusters.md).")
    n_blocks: int | None = flag(
        None, _RUN, "the jobs to cut a fit into; by default one for 50 regions, or for 128 if it "
        "is very large", COUNT, "N")
    block: int | None = flag(
        None, _RUN, "in a job array, fit only this block, or for 0 only the pilot", WHOLE, "K")
    dry_run: bool = flag(
        False, _RUN, "list what would be used and why the rest would not, and write nothing", bool,
        common=True)
    verbose: int = flag(
        0, _RUN, "say more; twice adds Nipype's log", bool, spellings=("--verbose", "-v"))
    question: str | None = flag(
        None, _RUN, "keep this analysis beside others, under this name", metavar="NAME",
        common=True, more="With a study file, it runs only that question.")
    skip_report: bool = flag(
        False, _RUN, "write only the tables and the methods", bool,
        more="The same command without it adds the pages, and repeats no test.")
    #: In megabytes, like ``mem_mb``, which takes its value.
    mem_gb: int | None = flag(None, _RUN, "--mem-mb in gigabytes", Memory("G"), "GB")
    notrack: bool = flag(False, _RUN, "accepted, though the app never reports its use", bool)
# fmt: on


@dataclass(frozen=True)
class Settings:
    """These are all the settings of one command."""

    bids_dir: Path
    output_dir: Path
    analysis_level: str
    selection: Selection = Selection()
    cleaning: Cleaning = Cleaning()
    serial: Serial = Serial()
    fitting: Fitting = Fitting()
    question: Question = Question()
    execution: Execution = Execution()
    #: For a variant, the output folder that the user named.
    study_dir: Path | None = None

    @property
    def work_dir(self) -> Path:
        return self.execution.work_dir or (self.study_dir or self.output_dir) / ".work"


_SECTIONS = {
    "selection": Selection,
    "cleaning": Cleaning,
    "serial": Serial,
    "fitting": Fitting,
    "question": Question,
    "execution": Execution,
}


def _declared() -> dict[str, Flag]:
    flags = []
    for field in (field for section in _SECTIONS.values() for field in fields(section)):
        declared = field.metadata["flag"]
        spellings = declared.spellings or (f"--{field.name.replace('_', '-')}",)
        flags.append(declared._replace(name=field.name, default=field.default, spellings=spellings))
    return {
        entry.name: entry for entry in sorted(flags, key=lambda entry: _TOPICS.index(entry.topic))
    }


#: Every flag, by its field's name and in the order of the topics.
_FLAGS = _declared()
