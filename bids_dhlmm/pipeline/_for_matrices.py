"""Reduce a command's settings to what matrices can answer."""

import logging
from dataclasses import replace

from bids_dhlmm._words import listed
from bids_dhlmm.settings import Question, Serial, Settings

log = logging.getLogger(__name__)


def for_matrices(settings: Settings) -> Settings:
    """Leave out what needs frames, or what raw matrices lack, and say so in one sentence."""
    if settings.selection.matrix_pattern is None:
        return settings
    asked = settings.question
    lost = {"the VAR": "mevar" in asked.model, "people's own networks": asked.individual}
    model = ("ggm",) if "ggm" in asked.model else ("none",)
    question = replace(asked, model=model, individual=False)
    cause = "Matrices have no frames"
    if settings.selection.matrix_kind == "raw":
        cause = "Raw matrices are no covariances"
        others = [] if asked.measure == Question.measure else asked.measure
        lost |= {f"the measure {name}": True for name in others if name != "raw"}
        lost |= {"graph measures": asked.graph, "the norm": asked.norm is not None}
        question = replace(question, model=("none",), measure=("raw",), graph=False, norm=None)
    if names := [name for name, was_asked in lost.items() if was_asked]:
        log.warning("%s, so %s will be left out.", cause, listed(names))
    return replace(settings, question=question, serial=Serial("none"))
