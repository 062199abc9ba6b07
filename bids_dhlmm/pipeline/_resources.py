"""Say how many CPUs and how much memory this job may use, and whether a fit is within them."""

import os
import shutil
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import joblib
import psutil

from bids_dhlmm.errors import BadData, IOFailure, UsageError
from bids_dhlmm.stats._limits import (
    BASE_MB,
    MAX_SUBJECTS,
    MIN_SUBJECTS,
    disk_mb,
    memory_mb,
    tiled_memory_mb,
)

_CPU_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)


def allowed_cpus() -> int:
    """Return the least of what the affinity mask, the cgroup and the scheduler allow."""
    granted = (os.environ.get(name, "") for name in _CPU_VARIABLES)
    return max(1, min([joblib.cpu_count(), *(int(value) for value in granted if value.isdigit())]))


def allowed_memory_mb() -> float:
    """Return the least of the machine's memory, the cgroups' limits and the scheduler's."""
    limits = [psutil.virtual_memory().total / 1e6]
    for file in _cgroup_limits():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()) / 1e6)
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", allowed_cpus())):
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]) * count * 2**20 / 1e6 or limits[0])
    return min(limits)


def _cgroup_limits() -> list[Path]:
    """In either version of cgroups, a job's limit may be on its own group or on any parent."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    return [
        Path("/sys/fs/cgroup", controller, *group.parts[1:], name)
        for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
        for group in (Path(groups[controller]), *Path(groups[controller]).parents)
    ]


class Budget(NamedTuple):
    """A budget says how a fit keeps within the memory allowed."""

    on_disk: bool
    memory_mb: float


def budget(
    model: str,
    size: tuple[int, int, int],
    n_threads: int,
    limit_mb: float,
    work_dir: Path,
    n_models: int = 1,
) -> Budget:
    """Estimate the needs of ``size`` subjects, regions and frames. Refuse what cannot be fitted."""
    n_subjects, n_regions, n_frames = size
    if (
        model == "none" and n_subjects <= MAX_SUBJECTS
    ):  # The frames twice, and two measures' values.
        need = BASE_MB + 8e-6 * (2 * n_frames * n_regions + n_subjects * n_regions**2)
        return Budget(need > limit_mb, min(need, limit_mb))
    model = "ggm" if model == "none" else model
    tiles = tiled_memory_mb(model, n_subjects, max(n_regions, 1), n_threads)
    whole = tiles + n_models * (
        memory_mb(model, *size, n_threads) - memory_mb(model, 0, n_regions, 0)
    )
    if whole <= limit_mb and n_subjects <= MAX_SUBJECTS:
        return Budget(False, whole)
    _fitting(model, n_subjects, n_regions, limit_mb, partial(tiled_memory_mb, model))
    folder = next(folder for folder in (work_dir, *work_dir.parents) if folder.exists())
    if (need := disk_mb(model, *size)) > (free := shutil.disk_usage(folder).free / 1e6):
        raise IOFailure(
            f"To stay within {limit_mb:.0f} MB of memory, this fit needs about {need:.0f} MB in "
            f"{work_dir}, which has {free:.0f} MB free. Free some space, or choose another "
            "--work-dir."
        )
    return Budget(True, min(tiles, limit_mb))


def _fitting(
    model: str, n_subjects: int, n_regions: int, limit_mb: float, cost: Callable[[int, int], float]
) -> float:
    if n_subjects > MAX_SUBJECTS:
        raise BadData(
            f"There are {n_subjects} subjects; the limit is {MAX_SUBJECTS}. Choose fewer."
        )

    def need(subjects: int = n_subjects, regions: int = n_regions) -> float:
        return cost(subjects, max(regions, 1))

    def most(up_to: int, cost: Callable[[int], float]) -> int:
        return bisect_right(range(1, up_to + 1), limit_mb, key=cost)

    if need() <= limit_mb:
        return need()
    subjects, regions = most(n_subjects, need), most(n_regions, lambda p: need(regions=p))
    options = ([f"{subjects} subjects"] if subjects >= MIN_SUBJECTS else []) + (
        [f"{regions} regions"] if regions >= 2 else []
    )
    raise UsageError(
        f"Fitting the {model.upper()} to {n_subjects} subjects and {n_regions} regions needs about "
        f"{need():.0f} MB of memory, but {limit_mb:.0f} MB are allowed. "
        + (f"That would fit {' or '.join(options)}. " if options else "No fit is that small. ")
        + f"Give the job more memory, and --mem-mb {need() + 1:.0f} or more."
    )
