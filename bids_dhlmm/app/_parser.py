"""The arguments. Nothing heavy is imported, so ``--help`` is instant."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any, NoReturn

from bids_dhlmm import __version__
from bids_dhlmm.app._flags import FLAGS, absolute_path
from bids_dhlmm.errors import UsageError
from bids_dhlmm.pipeline._remembered import recall
from bids_dhlmm.settings import (
    QUESTION_NAME,
    Cleaning,
    Execution,
    Fitting,
    Question,
    Selection,
    Serial,
    Settings,
)

SECTIONS = {
    "selection": Selection,
    "cleaning": Cleaning,
    "serial": Serial,
    "fitting": Fitting,
    "question": Question,
    "execution": Execution,
}
_LEVELS = {"participant", "group"}
DEFAULTS = {field.name: field.default for kind in SECTIONS.values() for field in fields(kind)}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print(f"{self.prog}: error: {message}\nSee {self.prog} --help.", file=sys.stderr)
        raise SystemExit(UsageError.exit_code)


def build_parser() -> Parser:
    """Flags that are not given stay out of the namespace; their defaults are the dataclasses'."""
    parser = Parser(
        prog="bids-dhlmm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Find which brain regions are directly connected in a population, how sure "
        "that is, and which connections vary from person to person.",
        epilog="Every flag may also be spelled with underscores, as in --participant_label.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir",
        type=absolute_path,
        help="fMRIPrep, XCP-D, giga_connectome or HALFpipe output, a raw dataset with one under "
        "derivatives/, or a plain folder of time series",
    )
    parser.add_argument("output_dir", type=absolute_path, help="where the results go")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="participant writes clean time series; group does so where needed, and then fits",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    for heading, flags in FLAGS.items():
        group = parser.add_argument_group(heading)
        for names, text, options in flags:
            action = group.add_argument(*names.split(), help=text, **options)
            default = DEFAULTS[action.dest]
            if action.nargs != 0 and default not in (None, ()):
                shown = " ".join(default) if isinstance(default, tuple) else default
                action.help = f"{text} (default: {shown})"
    return parser


def parse_settings(argv: Sequence[str]) -> Settings:
    parser = build_parser()
    given = vars(parser.parse_args(_closing_reference([_with_hyphens(word) for word in argv])))
    if len(given.get("reference", ())) == 1:
        (given["reference"],) = given["reference"]
    for name in ("bids_dir", "output_dir", "derivatives", "work_dir", "bids_database_dir"):
        if name in given:
            given[name] = given[name].resolve()
    if "atlas" in given and absolute_path(given["atlas"]).exists():
        given["atlas"] = str(absolute_path(given["atlas"]))
    if "conditions" in given:
        given.setdefault("task_responses", "remove")
        if len(set(given["conditions"])) > 1:
            given["within"] = ["condition", *given.get("within", ())]
    if given["analysis_level"] == "group":
        given = recall(given["output_dir"], given) | given
    if "downsample_factor" in given:
        given.setdefault("serial", "downsample")
    if problem := _contradiction(DEFAULTS | given, set(given)):
        parser.error(problem)
    given = {k: tuple(dict.fromkeys(v)) if isinstance(v, list) else v for k, v in given.items()}
    sections: dict[str, Any] = {
        name: kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given})
        for name, kind in SECTIONS.items()
    }
    return Settings(given["bids_dir"], given["output_dir"], given["analysis_level"], **sections)


def _with_hyphens(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if word.startswith("--") else word


def _closing_reference(words: list[str]) -> list[str]:
    """Before the folders, ``--reference`` takes one level and leaves the next words to them."""
    for k, word in enumerate(words[:-1]):
        if word == "--reference":
            before = [own for flag, own in pairwise(["", *words[:k]]) if not flag.startswith("-")]
            if not _LEVELS & set(before) and _LEVELS & set(words[k + 2 :]):
                return [*words[:k], f"{word}={words[k + 1]}", *words[k + 2 :]]
    return words


def _contradiction(values: dict[str, Any], given: set[str]) -> str | None:
    """Flags that cannot hold together. None is ever ignored in silence."""
    plain, block, n_blocks = values["timeseries_pattern"], values["block"], values["n_blocks"]
    low, high = values["low_pass"], values["high_pass"]
    if values["regions_in_rows"] and not plain:
        return "--regions-in-rows needs --timeseries-pattern"
    if values["variable"] and not plain:
        return "--variable needs --timeseries-pattern"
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
