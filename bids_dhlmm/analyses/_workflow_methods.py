"""Say what a ready-made Nipype workflow does, in the words of the command's methods."""

from pathlib import Path
from typing import Any

from bids_dhlmm import __version__
from bids_dhlmm._words import listed
from bids_dhlmm.analyses.measures._words import fitting_methods, serial_treatment
from bids_dhlmm.analyses.sample._series import censoring, denoising, extraction
from bids_dhlmm.io.find._names import entities_of
from bids_dhlmm.settings import Cleaning, Fitting, Serial
from bids_dhlmm.steps._history import Treatment


def extraction_methods(cleaning: Cleaning, atlas: Any, has_events: bool) -> str:
    treatment = Treatment("fmriprep", cleaning)
    name = entities_of(Path(atlas)).get("atlas", "") if atlas else ""
    text = [extraction(treatment, name, "the regions")]
    if censored := censoring(treatment):
        text.append(f"We censored {listed(censored)}.")
    text += denoising(cleaning)
    if has_events:
        text.append("Each condition's mean response was removed (Cole et al., 2019).")
    return " ".join([*text, f"This was done with bids-dhlmm {__version__}.\n"])


def fit_methods(model: str, serial: Serial, fitting: Fitting) -> str:
    directed = model == "mevar"
    factors = [str(serial.downsample_factor)] if serial.downsample_factor else []
    treatment = "" if directed else serial_treatment(serial, factors)
    text = fitting_methods(directed, "to the subjects", fitting.a, [], fitting.random_state)
    text.append("The fit ran as a Nipype workflow (Gorgolewski et al., 2011).")
    return " ".join([f"Each run was z-scored{treatment}.", *text]) + "\n"
