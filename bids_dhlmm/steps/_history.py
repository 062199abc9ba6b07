"""Say what a clean series' sidecar records of how it was made, through any number of commands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from bids_dhlmm._words import counted
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._confounds import displacement_limit
from bids_dhlmm.signal._denoise import IN_THE_INPUT

GENERATOR, BEFORE = "InputGeneratedBy", "BeforeCleaning"
#: What is known of the scan, and stays true however its series is cleaned again.
_OF_THE_SCAN = (
    *("Coverage", "AtlasChecksum", "MeanFramewiseDisplacement", "FramewiseDisplacement"),
    *("TaskResponses", "SerialCorrelation", "LooksTransposed"),
)


class Treatment(NamedTuple):
    """A treatment is what one command did to a run."""

    #: Whose file it read; see ``Run.tool``. "denoised" is for any tool's clean images.
    tool: str
    cleaning: Cleaning
    #: The name and version of the tool that its input's dataset says it was made by.
    generator: str = ""


def treatments_of(sidecar: Mapping[str, Any]) -> tuple[Treatment, ...]:
    """Return each command's part in a series, from the first on."""
    return tuple(map(_treatment, [*sidecar.get("Earlier", ()), sidecar]))


def _treatment(entry: Mapping[str, Any]) -> Treatment:
    settings = {"denoise_strategy": "none"} | entry.get("Settings", {})
    cleaning = Cleaning(
        **{f.name: settings[f.name] for f in fields(Cleaning) if f.name in settings}
    )
    # Up to 0.4.0 the tool was not recorded, but only images have a coverage.
    tool = "fmriprep" if "Coverage" in entry else "bids-dhlmm"
    return Treatment(entry.get("InputTool", tool), cleaning, entry.get(GENERATOR, ""))


def continued(earlier: Mapping[str, Any], sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``sidecar`` of a series that was made from one of ours, with that one's history.

    A command that cleans no further leaves the account of the cleaning as it was.
    """
    now = _treatment(sidecar).cleaning
    warnings = list(dict.fromkeys([*earlier.get("Warnings", ()), *sidecar["Warnings"]]))
    known = {key: earlier[key] for key in _OF_THE_SCAN if key in earlier} | {"Warnings": warnings}
    reasons = {**sidecar["CensoringReasons"]}
    if "CensoringReasons" in earlier:  # They say why the input had its gaps.
        reasons.pop(IN_THE_INPUT, None)
        for reason, frames in earlier["CensoringReasons"].items():
            reasons[reason] = sorted({*frames, *reasons.get(reason, ())})
    sidecar = {**sidecar, "CensoringReasons": reasons}
    removes_responses = "TaskResponses" in sidecar
    if now.dummy_scans or now.high_pass or now.low_pass or removes_responses:
        history = [
            {"InputTool": step.tool, "Settings": vars(step.cleaning), GENERATOR: step.generator}
            for step in treatments_of(earlier)
        ]
        return {**known, **sidecar, "Warnings": warnings, "Earlier": history}
    account = ("Settings", "ConfoundRegressors", "InputFilter", "Earlier", GENERATOR, BEFORE)
    known |= {key: earlier[key] for key in account if key in earlier}
    rest = {key: value for key, value in sidecar.items() if key != "InputFilter"}
    return rest | known | {"InputTool": _treatment(earlier).tool}


def in_flags(treatments: Sequence[Treatment]) -> str:
    """Spell out those steps of a cleaning that change what correlates, as they would be typed."""
    commands = []
    for cleaning in (treatment.cleaning for treatment in treatments):
        steps = {
            "denoise-strategy": cleaning.denoise_strategy != "none" and cleaning.denoise_strategy,
            "fd-thresh": displacement_limit(cleaning),
            "high-pass": cleaning.high_pass,
            "low-pass": cleaning.low_pass,
        }
        words = [f"--{flag} {value}" for flag, value in steps.items() if value]
        if cleaning.high_pass == 0 and cleaning.denoise_strategy != "none":
            words.append("--high-pass 0")
        commands.append(" ".join(words))
    return " and then ".join(filter(None, commands)) or "no confounds or filters"


def check_cleaned_alike(cleanings: Mapping[Path, str]) -> None:
    """Refuse to pool files that were cleaned in different ways, which alone makes people differ."""
    files = defaultdict(list)
    for path, cleaning in cleanings.items():
        files[cleaning].append(path)
    if len(files) > 1:
        kinds = [
            f"{counted(len(paths), 'run')} with {cleaning}, such as {paths[0].name}"
            for cleaning, paths in sorted(files.items(), key=lambda item: -len(item[1]))
        ]
        raise BadData(
            f"The series were not cleaned alike: {'; '.join(kinds)}. Cleaning alone can make "
            "people differ, so they are not pooled. Make them again with the same settings, or "
            "choose the people of one."
        )
