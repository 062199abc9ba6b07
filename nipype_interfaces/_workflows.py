"""Build the participant and group workflows."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

from bids_dhlmm.analyses._workflow_methods import extraction_methods, fit_methods
from bids_dhlmm.settings import Cleaning, Fitting, Serial
from nipype_interfaces._fitting import (
    FitBlock,
    FitMEVAR,
    FitMixedEffectGGM,
    PlanFit,
    PrepareCohort,
)
from nipype_interfaces._timeseries import ExtractTimeSeries


def init_participant_wf(
    runs: Sequence[Mapping[str, Any]],
    atlas: Any = None,
    atlas_labels: Any = None,
    cleaning: Cleaning = Cleaning(),  # noqa: B008 - frozen
    name: str = "participant_wf",
) -> Workflow:
    """Extract and denoise every run; one that fails does not stop the others.

    Parameters
    ----------
    runs : list of dict
        Each run's own inputs of ``ExtractTimeSeries``: ``in_file``, and as needed
        ``confounds_file``, ``mask_file``, ``t_r``, ``events_files`` and ``out_file``. Where a
        dict lacks ``in_file``, connect the lists ``inputnode.bold_files`` and ``confounds_files``.
    atlas, atlas_labels : path, optional
        The atlas and the table of its regions. Or connect the ``inputnode``'s fields so named.
    cleaning : bids_dhlmm.settings.Cleaning, optional
        How to denoise.
    name : str, default="participant_wf"
        The workflow's name.

    Returns
    -------
    Workflow
        With the nodes ``extract_0``, ``extract_1`` and so on; ``outputnode.timeseries`` lists
        their results, and ``__desc__`` is a paragraph for the methods.

    Examples
    --------
    >>> import tempfile
    >>> from nipype_interfaces import init_participant_wf
    >>> with tempfile.NamedTemporaryFile(suffix=".nii") as image:
    ...     workflow = init_participant_wf([{"in_file": image.name}], atlas=image.name)
    >>> workflow.list_node_names()
    ['extract_0', 'gather', 'inputnode', 'outputnode']
    """
    workflow = _workflow(name)
    workflow.__desc__ = extraction_methods(
        cleaning, atlas, any(r.get("events_files") for r in runs)
    )
    fields = ["atlas", "atlas_labels", "bold_files", "confounds_files"]
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    inputnode.inputs.trait_set(**_given({"atlas": atlas, "atlas_labels": atlas_labels}))
    shared = asdict(cleaning)
    del shared["task_responses"]  # A run that is given events has them removed.
    gather = Node(Merge(len(runs), no_flatten=True), "gather", run_without_submitting=True)
    links = []
    for k, run in enumerate(runs):
        inputs = _given({**shared, **run})
        extract = Node(ExtractTimeSeries(**inputs), f"extract_{k}", mem_gb=0.6)
        taken: list[Any] = [(field, field) for field in fields[:2] if field not in inputs]
        if "in_file" not in inputs:
            taken.append((("bold_files", _item, k), "in_file"))
            if "confounds_file" not in inputs and inputs["denoise_strategy"] != "none":
                taken.append((("confounds_files", _item, k), "confounds_file"))
        links += [(inputnode, extract, taken), (extract, gather, [("out_file", f"in{k + 1}")])]
    outputnode = Node(IdentityInterface(["timeseries"]), "outputnode")
    workflow.connect([*links, (gather, outputnode, [("out", "timeseries")])])
    return workflow


def init_group_wf(
    in_files: Sequence[Any] | None = None,
    model: str = "ggm",
    serial: Serial = Serial(),  # noqa: B008 - frozen
    fitting: Fitting = Fitting(),  # noqa: B008 - frozen
    *,
    regions: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    n_blocks: int = 1,
    only_block: int | None = None,
    n_threads: int = 1,
    mem_gb: float = 1.0,
    name: str = "group_wf",
    clusters: Sequence[int] | None = None,
    stretches: str = "auto",
    checksums: Sequence[str] | None = None,
    mem_mb: float | None = None,
    tables: bool = True,
    frames: Sequence[Sequence[int]] | None = None,
    conditions: Sequence[str] = (),
) -> Workflow:
    """Fit one cohort: ``prepare``, ``plan``, ``block_1`` to ``block_N``, and ``merge``.

    Parameters
    ----------
    in_files : list, optional
        For each subject a time series, or a list of runs. Or connect ``inputnode.in_files``.
    model : {"ggm", "mevar"}, default="ggm"
        The model to fit.
    serial, fitting : bids_dhlmm.settings.Serial and Fitting, optional
        How to treat serial correlation, and how to fit.
    regions, column_names : list of str, optional
        The regions to keep; and names for the columns of files without a header.
    n_blocks : int, default=1
        How many jobs share the regions.
    only_block : int, optional
        End after that block, or for 0 after the plan. A full workflow of the same name reuses it.
    n_threads, mem_gb : int and float, default=1
        What each node asks the scheduler for.
    name : str, default="group_wf"
        The workflow's name.
    clusters : list of int, optional
        A number for each subject; relatives share one.
    stretches : {"auto", "sessions", "runs", "parts", "none"}, default="auto"
        What variability is measured between.
    checksums : list of str, optional
        Each run's, from its sidecar. A run that has changed since is refused.
    mem_mb : float, optional
        Hold the large arrays on disk, and keep each node within this.
    tables : bool, default=True
        Write the tables, and not only the fit.
    frames : list of lists, optional
        For each run, the frames to use once it is prewhitened, such as a condition's.
    conditions : list of str, optional
        If ``frames`` are conditions' own: all that are compared, so that they can be balanced.

    Returns
    -------
    Workflow
        Its ``outputnode`` has ``fit_file``, ``edges_file``, ``variability_file`` and
        ``results_dir``, and its ``__desc__`` is a paragraph for the methods.

    Examples
    --------
    >>> from nipype_interfaces import init_group_wf
    >>> init_group_wf(n_blocks=2).list_node_names()
    ['block_1', 'block_2', 'gather', 'inputnode', 'merge', 'outputnode', 'plan', 'prepare']
    """
    workflow = _workflow(name)
    workflow.__desc__ = fit_methods(model, serial, fitting)
    inputnode = Node(IdentityInterface(["in_files"]), "inputnode")
    if in_files is not None:
        inputnode.inputs.in_files = [
            [str(run) for run in item] if isinstance(item, list | tuple) else str(item)
            for item in in_files
        ]
    columns = {
        "regions": None if regions is None else list(regions),
        "column_names": None if column_names is None else list(column_names),
        "clusters": None if clusters is None else list(map(int, clusters)),
        "checksums": None if checksums is None else list(checksums),
        "mem_mb": mem_mb,
        "frames": None if frames is None else list(map(list, frames)),
        "conditions": list(conditions) or None,
    }
    prepare = Node(
        PrepareCohort(model=model, **_given(columns | asdict(serial))), "prepare", mem_gb=mem_gb
    )

    def fit_node(interface: Any, node_name: str, **inputs: Any) -> Node:
        node = Node(
            interface(**asdict(fitting), **_given({"mem_mb": mem_mb}), **inputs),
            node_name,
            n_procs=n_threads,
            mem_gb=mem_gb,
        )
        node.inputs.num_threads = n_threads
        workflow.connect(prepare, "cohort_file", node, "cohort_file")
        return node

    workflow.connect(inputnode, "in_files", prepare, "in_files")
    plan = fit_node(PlanFit, "plan", model=model)
    numbers = [k for k in range(1, n_blocks + 1) if only_block in (None, k)]
    blocks = [
        fit_node(FitBlock, f"block_{k}", model=model, block=k, n_blocks=n_blocks) for k in numbers
    ]
    workflow.connect([(plan, block, [("plan_file", "plan_file")]) for block in blocks])
    if only_block is not None:
        return workflow

    gather = Node(Merge(n_blocks), "gather", run_without_submitting=True)
    merge = fit_node(
        FitMixedEffectGGM if model == "ggm" else FitMEVAR,
        "merge",
        stretches=stretches,
        tables=tables,
        **({} if tables else {"out_prefix": ""}),  # The command looks for fit.npz.
    )
    outputs = ["fit_file"]
    if tables:
        outputs += ["edges_file", "results_dir"]
    if tables and stretches != "none":
        outputs.append("variability_file")
    workflow.connect(
        [
            *((block, gather, [("block_file", f"in{k}")]) for k, block in enumerate(blocks, 1)),
            (plan, merge, [("plan_file", "plan_file")]),
            (gather, merge, [("out", "block_files")]),
            (merge, Node(IdentityInterface(outputs), "outputnode"), [(o, o) for o in outputs]),
        ]
    )
    return workflow


def _workflow(name: str) -> Workflow:
    workflow = Workflow(name)
    # Nipype would delete the tables that no other node takes, and poll only every 2 s.
    workflow.config["execution"] |= {
        "remove_unnecessary_outputs": False,
        "poll_sleep_duration": 0.1,
    }
    return workflow


def _given(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in inputs.items() if value is not None}


def _item(files, position):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # Nipype runs this from its source, where no type has been imported.
    return files[position]
