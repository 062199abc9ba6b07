"""Define the interface for graph measures."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_dhlmm.analyses._from_files import graph_tables
from bids_dhlmm.measures._graphs import DENSITIES
from nipype_interfaces._base import Step, StepInputSpec
from nipype_interfaces._fitting import subjects_input, subjects_of
from nipype_interfaces._inputs import (
    SCANS,
    networks_input,
    prefix_input,
    serial_input,
    threads_input,
)


class _GraphInputSpec(StepInputSpec):
    in_files = subjects_input(mandatory=True, desc=SCANS)
    networks = networks_input()
    densities = traits.List(
        traits.Float, list(DENSITIES), usedefault=True, desc="the shares of pairs that are edges"
    )
    window = traits.Int(desc="the frames of a window; by default the shortest scan's")
    serial = serial_input("prewhiten")
    num_threads = threads_input()
    out_prefix = prefix_input()


class _GraphOutputSpec(TraitedSpec):
    graph_file = File(exists=True, desc="the measures of the whole graph, a row a subject")
    degree_file = File(exists=True, desc="subjects × regions of degree")
    clustering_file = File(exists=True, desc="subjects × regions of clustering")
    participation_file = File(
        exists=True, desc="subjects × regions of participation, given networks"
    )
    betweenness_file = File(exists=True, desc="subjects × regions of betweenness")


class GraphMeasures(Step):
    """Work out each subject's graph measures. Give it all who are to be compared at once.

    Examples
    --------
    >>> from nipype_interfaces import GraphMeasures
    >>> GraphMeasures(networks={"V1": "visual", "M1": "motor"}).inputs.densities
    [0.1, 0.15, 0.2, 0.25, 0.3]
    """

    input_spec = _GraphInputSpec
    output_spec = _GraphOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        options = {name: self._get(name) for name in ("networks", "densities", "window", "serial")}
        runs = subjects_of(self.inputs.in_files, are_scans=True).runs
        files = graph_tables(runs, folder, n_jobs=self.inputs.num_threads, **options)
        return {f"{name}_file": path for name, path in files.items()}
