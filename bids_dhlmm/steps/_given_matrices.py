"""Read matrices that are handed over as a list of files, as to a Nipype node."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_dhlmm.errors import BadData, Excluded
from bids_dhlmm.io.find._clock import sidecars
from bids_dhlmm.io.find._matrices import as_matrix
from bids_dhlmm.io.find._names import SOURCE_ENTITIES, entities_of, stem_of
from bids_dhlmm.io.find._neighbours import Neighbours
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._matrices import forget_stack, read_stack
from bids_dhlmm.settings import Cleaning, Selection
from bids_dhlmm.steps._given import whose
from bids_dhlmm.steps._participant import clean_run, write_run


def import_matrices(
    files: Sequence[Path],
    folder: Path,
    kind: str | None = None,
    frames: int | Sequence[int] | None = None,
    variable: str | None = None,
) -> list[Path]:
    """Store each matrix of the ``files`` in ``folder``, and return them in the same order."""
    runs = [run for path in files for run in _runs_in(path, kind, variable)]
    counts = [frames] * len(runs) if frames is None or isinstance(frames, int) else frames
    if len(counts) != len(runs):
        raise BadData(f"frames has {len(counts)} numbers for {len(runs)} matrices.")
    written = []
    for position, (run, count) in enumerate(zip(runs, counts, strict=True)):
        assert run.matrix is not None
        run = replace(run, matrix=run.matrix._replace(frames=count or run.matrix.frames))
        facts = {"Participant": run.participant} if run.participant else {}
        try:
            table, sidecar = clean_run(run, Cleaning(), False, facts)
        except Excluded as reason:  # Leaving it out would shift every list that goes by position.
            raise BadData(f"{run.address} cannot be used: {reason}. Leave it out.") from None
        for note in sidecar["Warnings"]:
            warnings.warn(note, stacklevel=2)
        start = filter(None, [stem_of(run.entities, SOURCE_ENTITIES), f"scan-{position + 1}"])
        ending = "raw" if kind == "raw" else "correlation"
        written.append(folder / f"{'_'.join(start)}_stat-{ending}_relmat.tsv")
        write_run(written[-1], table, sidecar)
    forget_stack()
    return written


def _runs_in(path: Path, kind: str | None, variable: str | None) -> list[Run]:
    sidecar = sidecars(path, Neighbours(path.parent))
    motion = sidecar.get("MeanFramewiseDisplacement")
    run = Run(path, whose(path), entities_of(path), "plain", mean_fd=motion, variable=variable)
    run = as_matrix(run, Selection(matrix_kind=kind), sidecar)
    stack = read_stack(path, variable, kind)
    if len(stack.values) == 1:
        return [run]
    names = stack.ids or [run.participant] * len(stack.values)
    return [replace(run, part=k, participant=name) for k, name in enumerate(names)]
