"""From fMRIPrep's images to edge tables and a comparison, in a Nipype workflow of one's own.

Usage: python workflow.py FMRIPREP_DIR ATLAS WORK_DIR [PLUGIN]
"""

import sys
from pathlib import Path

from nipype import MapNode, Node, Workflow

from nipype_interfaces import (
    CompareGroups,
    EstimateVariability,
    ExtractTimeSeries,
    FitMEVAR,
    FitMixedEffectGGM,
    Prewhiten,
)


def build(fmriprep: Path, atlas: Path, work_dir: Path) -> Workflow:
    extract = MapNode(
        ExtractTimeSeries(atlas=atlas, denoise_strategy="simple"),
        iterfield=["in_file", "confounds_file"],
        name="extract",
    )
    extract.inputs.in_file = sorted(fmriprep.glob("sub-*/func/*_desc-preproc_bold.nii.gz"))
    extract.inputs.confounds_file = sorted(fmriprep.glob("sub-*/func/*_desc-confounds_*.tsv"))
    prewhiten = MapNode(Prewhiten(), iterfield=["in_file"], name="prewhiten")

    workflow = Workflow("connectome", base_dir=work_dir)
    workflow.config["execution"]["poll_sleep_duration"] = 0.1
    workflow.connect(extract, "out_file", prewhiten, "in_file")
    workflow.connect(prewhiten, "out_file", Node(FitMixedEffectGGM(), "ggm"), "in_files")
    # The VAR models the lags, so it takes the series before prewhitening.
    workflow.connect(extract, "out_file", Node(FitMEVAR(), "mevar"), "in_files")
    compare = CompareGroups(participants_file=fmriprep / "participants.tsv", covariates=["age"])
    workflow.connect(prewhiten, "out_file", Node(compare, "compare"), "in_files")
    workflow.connect(prewhiten, "out_file", Node(EstimateVariability(), "variability"), "in_files")
    return workflow


if __name__ == "__main__":
    paths = [Path(argument).absolute() for argument in sys.argv[1:4]]
    build(*paths).run(*sys.argv[4:])
    print(paths[2] / "connectome" / "ggm" / "edges.tsv")
