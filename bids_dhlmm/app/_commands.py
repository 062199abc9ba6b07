"""Turn the flags that were given, by any means, into the settings of one command."""

import re
from dataclasses import fields
from typing import Any, NamedTuple

from bids_dhlmm.errors import UsageError
from bids_dhlmm.settings import _FLAGS, _SECTIONS, QUESTION_NAME, Cleaning, Serial, Settings
from bids_dhlmm.stats._limits import FEWEST_MATRIX_FRAMES, MAX_FRAMES

#: The three arguments that are no flags.
POSITIONAL = ("bids_dir", "output_dir", "analysis_level")
LEVELS = ("participant", "group")
_FOLDERS = ("bids_dir", "output_dir", "derivatives", "work_dir", "bids_database_dir")

#: Values by the names of the settings' fields. Defaults are not among them.
Given = dict[str, Any]


#: The flags that treat a run's frames.
_OF_FRAMES = {
    *(field.name for kind in (Cleaning, Serial) for field in fields(kind)),
    *("conditions", "events_pattern", "cut_frames", "variance_components"),
}


class Command(NamedTuple):
    """A command answers one question, or runs the participant level once."""

    given: Given
    settings: Settings
    #: If a study file repeats it: the version and the inputs' checksums that it had then.
    record: dict[str, Any] | None = None
    #: If it is a variant: the option that it takes in each choice.
    options: dict[str, str] | None = None


def settings_of(given: Given) -> Settings:
    """Fill in what the flags imply, and the defaults. Refuse flags that contradict each other."""
    given = given | {name: given[name].resolve() for name in _FOLDERS if name in given}
    if len(given.get("reference", ())) == 1:
        (given["reference"],) = given["reference"]
    if "conditions" in given:
        given.setdefault("task_responses", "remove")
        if len(set(given["conditions"])) > 1:
            given["within"] = ["condition", *given.get("within", ())]
    if "mem_gb" in given:
        given.setdefault("mem_mb", given["mem_gb"])
        if given["mem_mb"] != given["mem_gb"]:
            raise UsageError("--mem-gb and --mem-mb give different sizes: give only one")
    if "downsample_factor" in given:
        given.setdefault("serial", "downsample")
    defaults = {name: flag.default for name, flag in _FLAGS.items()}
    if problem := _contradiction(defaults | given, set(given)):
        raise UsageError(problem)
    given = {k: tuple(dict.fromkeys(v)) if isinstance(v, list) else v for k, v in given.items()}
    sections: dict[str, Any] = {
        name: kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given})
        for name, kind in _SECTIONS.items()
    }
    return Settings(given["bids_dir"], given["output_dir"], given["analysis_level"], **sections)


def _contradiction(values: dict[str, Any], given: set[str]) -> str | None:
    """Name any flags that cannot hold together. None is ever ignored in silence."""
    plain, block, n_blocks = values["timeseries_pattern"], values["block"], values["n_blocks"]
    low, high = values["low_pass"], values["high_pass"]
    if "none" in values["model"] and len(set(values["model"])) > 1:
        return "--model none cannot stand beside a model"
    if values["regions_in_rows"] and not plain:
        return "--regions-in-rows needs --timeseries-pattern"
    if problem := _contradiction_of_matrices(values, given):
        return problem
    plain = plain or values["matrix_pattern"]
    if values["variable"] and not plain:
        return "--variable needs --timeseries-pattern or --matrix-pattern"
    if values["question"] is not None and not QUESTION_NAME.fullmatch(values["question"]):
        return (
            "--question needs a name of up to 64 letters, digits, - and _, other than group, "
            "questions, figures and sub-…"
        )
    if plain and given & {"bids_filter_file", "space"}:
        return "--bids-filter-file and --space do not apply to plain folders; narrow the pattern"
    if "ar_order" in given and values["serial"] != "prewhiten":
        return "--ar-order needs --serial prewhiten"
    if "downsample_factor" in given and values["serial"] != "downsample":
        return "--downsample-factor needs --serial downsample"
    if low and high and high >= low:
        return "--high-pass must be below --low-pass"
    if values["formula"] is not None and (values["group_by"] or values["covariates"]):
        return "--formula takes the place of --group-by and --covariates: name those columns in it"
    if values["conditions"] and values["task_responses"] == "keep":
        return "--conditions needs the task responses removed, or they would pass for connections"
    if "cut_frames" in given and values["task_responses"] == "keep":
        return "--cut-frames only places events; to drop frames, give --dummy-scans"
    if "condition" in values["within"] and len(set(values["conditions"])) < 2:
        return "--within condition needs --conditions with at least two"
    if values["paired"] and "condition" in values["within"]:
        return f"to compare conditions, give --within {values['paired']} instead of --paired"
    if values["paired"] and values["within"]:
        return "--within takes the place of --paired: give only one"
    if values["levels"] and not values["n_permutations"]:
        return "--levels says what the verdict covers, and that needs --n-permutations above 0"
    if (
        (values["share"] or values["replicate"])
        and values["norm"]
        and not (values["group_by"] or values["test"])
    ):
        return "--share and --replicate need a term to test, and --norm alone tests none"
    if empty := [
        name
        for name in ("formula", "where", "norm")
        if values[name] is not None and not values[name].strip()
    ]:
        return f"--{empty[0]} is empty"
    if values["group_labels"] and not (values["group_by"] or values["formula"]):
        return "--group-labels needs --group-by or --formula"
    pairs = [[part.strip() for part in text.split("=", 1)] for text in values["group_labels"]]
    if not all(len(pair) == 2 and all(pair) for pair in pairs) or len(dict(pairs)) < len(pairs):
        return "--group-labels takes each code once with its name, as in 1=autism 2=control"
    if not values["formula"] and set(values["categorical"]) - set(values["covariates"]):
        return "--categorical lists a column that is not among --covariates"
    if values["group_by"] in values["covariates"]:
        return "the column of --group-by cannot also be a covariate"
    if block is not None and (
        values["analysis_level"] != "group" or not n_blocks or block > n_blocks
    ):
        return "--block needs the group level, and --n-blocks of at least its value"
    return None


def _contradiction_of_matrices(values: dict[str, Any], given: set[str]) -> str | None:
    """Say which flag needs matrices, or cannot act on them."""
    changed = [name for name in _FLAGS if name in given and values[name] != _FLAGS[name].default]
    is_raw, frames = values["matrix_kind"] == "raw", values["matrix_frames"] or ""
    if not is_raw and ("raw" in values["measure"] or "min_presence" in changed):
        return "--measure raw and --min-presence need --matrix-kind raw"
    if values["matrix_pattern"] is None:
        return next(
            (f"--{_FLAGS[n].key} needs --matrix-pattern" for n in changed if n[:7] == "matrix_"),
            None,
        )
    if values["timeseries_pattern"]:
        return "--matrix-pattern takes the place of --timeseries-pattern: give only one"
    if re.fullmatch(r"[-+\d.e]+", frames) and not (
        frames.isdecimal() and FEWEST_MATRIX_FRAMES <= int(frames) <= MAX_FRAMES
    ):
        return (
            f"--matrix-frames takes a column, or a whole number from {FEWEST_MATRIX_FRAMES} to "
            f"{MAX_FRAMES}"
        )
    for name in changed:
        if name in _OF_FRAMES and values[name] != "none":
            return f"--{_FLAGS[name].key} acts on frames, which matrices do not have: drop it"
    return None
