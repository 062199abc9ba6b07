"""Run a workflow under the chosen Nipype plugin, and turn its failures into plain errors."""

import logging
import os
from pathlib import Path
from typing import Any

from bids_dhlmm._progress import progress
from bids_dhlmm.errors import NO_ROOM, AppError, IOFailure, Unfinished, UsageError, as_app_error
from bids_dhlmm.io.text import read_config, read_json
from bids_dhlmm.pipeline._resources import allowed_cpus, allowed_memory_mb
from bids_dhlmm.settings import Settings

log = logging.getLogger(__name__)

LOCAL = ("Linear", "MultiProc", "LegacyMultiProc")
WAITING = ("SLURM", "SGE", "PBS", "LSF", "Condor", "OAR", "IPython")
#: These submit every job and return at once.
DETACHED = ("SLURMGraph", "SGEGraph", "PBSGraph", "CondorDAGMan")


class Executor:
    """An executor runs workflows with a plugin, and gives its jobs their CPUs and memory."""

    def __init__(self, settings: Settings) -> None:
        execution = settings.execution
        self.work_dir, self.verbosity = settings.work_dir, execution.verbose
        self.plugin, self.arguments = _read_plugin(execution.use_plugin)
        self.local = self.plugin in (None, *LOCAL)
        wanted = execution.nprocs or self.arguments.get("n_procs") or allowed_cpus()
        self.cpus = min(wanted, allowed_cpus())
        if self.cpus < wanted:
            log.info("Using %d CPUs, not %d: that is all this job is given.", self.cpus, wanted)
        self.threads = execution.omp_nthreads or (self.cpus if self.local else 1)
        self.threads = min(self.threads, self.cpus) if self.local else self.threads
        self.memory_mb = execution.mem_mb or (allowed_memory_mb() if self.local else float("inf"))

    def run(self, workflow: Any, base_dir: Path, label: str, at_once: int) -> AppError | None:
        """Run ``at_once`` local jobs at a time. Returns what went wrong, if anything."""
        from nipype.pipeline.engine import Node

        from nipype_interfaces._base import ERROR_FILE, Step
        from nipype_interfaces.plugins import NIPYPE_LOGS, WatchfulMultiProc

        for name in NIPYPE_LOGS:
            logging.getLogger(name).setLevel("INFO" if self.verbosity > 1 else "CRITICAL")
        workflow.base_dir = str(base_dir)
        workflow.config["execution"] |= {
            "crashdump_dir": str(self.work_dir / "crashes"),
            "crashfile_format": "txt",
            "create_report": False,
            "remove_unnecessary_outputs": False,
            "poll_sleep_duration": 0.05 if self.local else 2,
            "job_finished_timeout": 20,
        }
        nodes = [(name, workflow.get_node(name)) for name in workflow.list_node_names()]
        steps = [name for name, node in nodes if isinstance(node.interface, Step)]
        for name in steps:
            (base_dir / workflow.name / name.replace(".", "/") / ERROR_FILE).unlink(missing_ok=True)

        with progress(label, len(steps), "step") as one_more:

            def advance(node: Node, status: str) -> None:
                if status != "start" and isinstance(node.interface, Step):
                    one_more()

            plugin: Any = self.plugin or ("MultiProc" if at_once > 1 else "Linear")
            # SLURMGraph fails unless it is given some argument.
            extra = (
                {"dont_resubmit_completed_jobs": False}
                if plugin in DETACHED
                else {"status_callback": advance}
            )
            arguments = {**extra, **self.arguments}
            if plugin in LOCAL[1:]:
                limits = {
                    "n_procs": self.cpus,
                    "memory_gb": self.memory_mb / 1000,
                    "raise_insufficient": False,
                }
                plugin = WatchfulMultiProc(arguments | limits)
            cwd = Path.cwd()
            try:
                workflow.run(plugin, arguments)
            except Exception as error:
                return self._explain(error)
            finally:
                os.chdir(cwd)
        if self.plugin in DETACHED:
            return Unfinished(
                "The jobs are submitted. When they have finished, run the same command again."
            )
        return None

    def _explain(self, error: Exception) -> AppError:
        log.debug("The workflow failed: %s", error)
        text = f"{error} {error.__cause__}"
        for code in NO_ROOM:
            if f"[Errno {code}]" in text:
                return IOFailure(
                    f"{self.work_dir}: {os.strerror(code)}. Free some space, then run the same "
                    "command again."
                )
        if not self.local:
            # Nipype's report of a job that left no result itself fails, with a TypeError.
            lost = isinstance(error, TypeError) or "finished or terminated" in text
            last_line = str(error).strip().rpartition("\n")[2]
            cause = "was cancelled or killed" if lost else f"failed ({last_line})"
            return Unfinished(
                f"A {self.plugin} job {cause}. Its log is under "
                f"{self.work_dir}. Run the same command again to resume."
            )
        unexpected = AppError(
            f"A step failed unexpectedly. Its traceback is in {self.work_dir / 'crashes'}."
        )
        return as_app_error(error) or unexpected


def step_error(folder: Path) -> AppError | None:
    """Return the fault that a step in or under ``folder`` reported."""
    from nipype_interfaces._base import ERROR_FILE

    for path in sorted(folder.rglob(ERROR_FILE)):
        reported = read_json(path)
        error = AppError(reported["message"])
        error.exit_code = reported["exit_code"]
        return error
    return None


def _read_plugin(choice: str | None) -> tuple[str | None, dict[str, Any]]:
    if choice is None:
        return None, {}
    names = {name.lower(): name for name in LOCAL + WAITING + DETACHED}
    if choice.lower() in names:
        return names[choice.lower()], {}
    content = read_config(Path(choice)) if Path(choice).exists() else {}
    name, arguments = str(content.get("plugin")).strip().lower(), content.get("plugin_args") or {}
    if (
        name not in names
        or not isinstance(arguments, dict)
        or set(content) - {"plugin", "plugin_args"}
    ):
        raise UsageError(
            f"--use-plugin {choice} must be one of {list(names.values())}, or a file that gives "
            "one as 'plugin', with its options under 'plugin_args' and nothing else."
        )
    numbers = {key: int(value) for key, value in arguments.items() if str(value).isdecimal()}
    return names[name], arguments | numbers
