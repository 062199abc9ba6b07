"""The settings of each step, and their defaults. This module imports nothing heavy."""

import re
from dataclasses import dataclass
from pathlib import Path

STRATEGIES = ("simple", "simple+gsr", "scrubbing", "scrubbing+gsr", "compcor", "none")
SERIAL_METHODS = ("prewhiten", "downsample", "none")
INFERENCES = ("robust", "paper", "moderated")
MODELS = ("ggm", "mevar")
STRETCHES = ("auto", "sessions", "runs", "parts", "none")
OCCASIONS = ("session", "task", "run", "condition")
LEVELS = ("overall", "networks", "nodes", "components", "edges")
MEASURES = ("direct", "correlation", "tangent")
#: The families of graph measures: those of the whole graph, and each one by region.
GRAPH_FAMILIES = ("graph", "degree", "clustering", "participation", "betweenness")
#: A question's name is that of files and folders, beside the output's own.
QUESTION_NAME = re.compile(r"(?ai)(?!(group|questions|figures|sub-.*)$)[a-z0-9][\w-]{0,63}")
#: Within the output folder: the flags that its time series were made with.
EXTRACTION_LOG = Path("logs/extraction.json")


@dataclass(frozen=True)
class Selection:
    """Which files to use."""

    derivatives: Path | None = None
    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task_id: tuple[str, ...] = ()
    space: str | None = None
    bids_filter_file: Path | None = None
    bids_database_dir: Path | None = None
    skip_bids_validation: bool = False
    timeseries_pattern: str | None = None
    regions_in_rows: bool = False
    tr: float | None = None
    atlas: str | None = None
    atlas_labels: Path | None = None
    tr_column: str | None = None
    events_pattern: str | None = None
    variable: str | None = None
    cut_frames: int | None = None


@dataclass(frozen=True)
class Cleaning:
    """How a run becomes a clean time series."""

    min_coverage: float = 0.5
    denoise_strategy: str = "simple"
    fd_thresh: float | None = None
    #: None stands for the frames that fMRIPrep marked as not steady.
    dummy_scans: int | None = None
    high_pass: float | None = None
    low_pass: float | None = None
    min_time: float = 0.0
    task_responses: str = "keep"
    condition_column: str = "trial_type"


@dataclass(frozen=True)
class Serial:
    """How the GGM's input is freed of serial correlation."""

    serial: str = "prewhiten"
    ar_order: int = 1
    downsample_factor: int | None = None


@dataclass(frozen=True)
class Fitting:
    """The estimators' parameters, under their names."""

    a: float | str = "adaptive"
    inference: str = "robust"
    variance_components: str = "blocked"
    random_state: int = 0


@dataclass(frozen=True)
class Question:
    """What is asked of the cohort."""

    model: tuple[str, ...] = ("ggm",)
    alpha: float = 0.05
    correction: str = "holm"
    max_missing: float = 0.05
    participants_file: Path | None = None
    group_by: str | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    paired: str | None = None
    measure: tuple[str, ...] = ("direct", "correlation")
    n_permutations: int = 5000
    component_threshold: float = 3.1
    formula: str | None = None
    test: tuple[str, ...] = ()
    where: str | None = None
    missing_values: tuple[str, ...] = ()
    group_labels: tuple[str, ...] = ()
    reference: str | tuple[str, ...] | None = None
    cluster_by: str | None = None
    min_effect: float = 0.0
    stretches: str = "auto"
    within: tuple[str, ...] = ()
    #: None stands for all that can be tested.
    levels: tuple[str, ...] | None = None
    test_regions: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    site_column: str | None = None
    motion_column: str | None = None
    individual: bool = False
    norm: str | None = None
    graph: bool = False
    seeds: tuple[str, ...] = ()

    @property
    def compares(self) -> bool:
        """Whether terms are tested. Under a norm, covariates only adjust unless more is asked."""
        return not self.norm or bool(self.group_by or self.test)

    @property
    def wants_network(self) -> bool:
        """Whether the population's network is written."""
        return "none" not in self.model

    @property
    def needs_fit(self) -> bool:
        """Whether a model is fitted, for the population's network or for direct values."""
        return self.wants_network or (self.compares and "direct" in self.measure)

    @property
    def cohorts(self) -> tuple[str, ...]:
        """The models whose rules choose the scans. With no model, the GGM's do."""
        return self.model if self.wants_network else ("ggm",)

    @property
    def occasions(self) -> tuple[str, ...]:
        """What tells a person's rows apart."""
        return (self.paired,) if self.paired else self.within


@dataclass(frozen=True)
class Execution:
    """How the work is run. None of it changes a result."""

    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_mb: int | None = None
    work_dir: Path | None = None
    use_plugin: str | None = None
    n_blocks: int | None = None
    block: int | None = None
    dry_run: bool = False
    verbose: int = 0
    question: str | None = None
    skip_report: bool = False


@dataclass(frozen=True)
class Settings:
    """One command."""

    bids_dir: Path
    output_dir: Path
    analysis_level: str
    selection: Selection = Selection()
    cleaning: Cleaning = Cleaning()
    serial: Serial = Serial()
    fitting: Fitting = Fitting()
    question: Question = Question()
    execution: Execution = Execution()

    @property
    def work_dir(self) -> Path:
        return self.execution.work_dir or self.output_dir / ".work"
