"""Define the arguments. Nothing heavy is imported, so ``--help`` is instant."""

import argparse
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NoReturn

from bids_dhlmm import __version__
from bids_dhlmm._flags import Flag, absolute_path
from bids_dhlmm.app._commands import LEVELS, POSITIONAL, Command, Given, settings_of
from bids_dhlmm.errors import UsageError
from bids_dhlmm.pipeline._remembered import recall
from bids_dhlmm.settings import _FLAGS, Settings

CONFIG_FILE = Flag(
    "the study file",
    "a TOML file of flags and named questions; the three arguments may then be left out",
    absolute_path,
    "FILE",
    common=True,
    spellings=("--config-file",),
    more="See [The study file](usage.md#the-study-file).",
    name="config_file",
)
ALL_FLAGS = (CONFIG_FILE, *_FLAGS.values())


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print(f"{self.prog}: error: {message}\nSee {self.prog} --help.", file=sys.stderr)
        raise SystemExit(UsageError.exit_code)


class _Help(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        build_parser(only_common=self.dest == "help").print_help()
        parser.exit()


def build_parser(only_common: bool = False, with_file: bool = False) -> Parser:
    """Return a parser that leaves out of its result any flag that is not given.

    For a command ``with_file``, the folders and the level are optional.
    """
    parser = Parser(
        prog="bids-dhlmm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]\n"
        "       %(prog)s --config-file study.toml [options]",
        description="Find which brain regions are directly connected in a population, how sure "
        "that is, and which connections vary from person to person.",
        epilog="Every flag may also be spelled with underscores, as in --participant_label.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
        add_help=False,
    )
    if with_file:
        parser.add_argument("arguments", nargs="*", default=[])
    else:
        _add_positional(parser)
    parser.add_argument("-h", "--help", action=_Help, nargs=0, help="show the commonest flags")
    parser.add_argument("--help-all", action=_Help, nargs=0, help="show every flag")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    groups: dict[str, Any] = {}
    for flag in (flag for flag in ALL_FLAGS if flag.common or not only_common):
        topic = "a first study" if only_common else flag.topic
        if topic not in groups:
            groups[topic] = parser.add_argument_group(topic)
        groups[topic].add_argument(*flag.spellings, **_options(flag))
    return parser


def _add_positional(parser: Parser) -> None:
    parser.add_argument(
        "bids_dir",
        type=absolute_path,
        help="fMRIPrep, XCP-D, giga_connectome or HALFpipe output, a raw dataset with one under "
        "derivatives/, or a plain folder of time series",
    )
    parser.add_argument("output_dir", type=absolute_path, help="where the results go")
    parser.add_argument(
        "analysis_level",
        choices=LEVELS,
        help="participant writes clean time series; group does so where needed, and then fits",
    )


def _options(flag: Flag) -> dict[str, Any]:
    """Say what argparse is to do with a flag."""
    options: dict[str, Any] = {"dest": flag.name, "help": flag.meaning}
    if flag.takes is bool:
        return options | {"action": "store_true" if flag.default is False else "count"}
    if default := shown_default(flag):
        options["help"] += f" (default: {default})"
    if flag.many:
        options |= {"nargs": "+", "action": "extend"}
    if isinstance(flag.takes, tuple):
        return options | {"choices": flag.takes}
    return options | {"type": flag.takes, "metavar": flag.metavar}


def shown_default(flag: Flag) -> str:
    """Return a flag's default as it would be typed; nothing if it has none."""
    if flag.takes is bool or flag.default is None:
        return ""
    return " ".join(flag.default) if flag.many else str(flag.default)


def parse_commands(argv: Sequence[str]) -> list[Command]:
    """Return the one command that the flags describe, or each that their study file does."""
    words = _closing_lists([_with_hyphens(word) for word in argv])
    with_file = any(word.partition("=")[0] == "--config-file" for word in words)
    parser = build_parser(with_file=with_file)
    given = vars(parser.parse_intermixed_args(words) if with_file else parser.parse_args(words))
    if "atlas" in given and absolute_path(given["atlas"]).exists():
        given["atlas"] = str(absolute_path(given["atlas"]))
    if with_file:
        from bids_dhlmm.app._study_file import commands_in

        given |= _positional(parser, given.pop("arguments"))
        return commands_in(given.pop("config_file"), given)
    if given["analysis_level"] == "group":
        given = recall(given["output_dir"], given) | given
    try:
        return [Command(given, settings_of(given))]
    except UsageError as error:
        parser.error(str(error))


def parse_settings(argv: Sequence[str]) -> Settings:
    """Return the settings of the first command."""
    return parse_commands(argv)[0].settings


def _positional(parser: Parser, words: list[str]) -> Given:
    """Beside a study file, take all three arguments, the level alone, or none."""
    if words and (len(words) not in (1, 3) or words[-1] not in LEVELS):
        parser.error(
            "with --config-file, give BIDS_DIR OUTPUT_DIR {participant,group}, or only the level, "
            f"or none of them; not {' '.join(words)}"
        )
    values = [*map(absolute_path, words[:-1]), *words[-1:]]
    return dict(zip(reversed(POSITIONAL), reversed(values), strict=False))


def _with_hyphens(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if word.startswith("--") else word


def _closing_lists(words: list[str]) -> list[str]:
    """Before the folders, these flags take one value and leave the next words to the folders."""
    for k, word in enumerate(words[:-1]):
        if word in ("--reference", "-t"):
            before = [
                value for flag, value in pairwise(["", *words[:k]]) if not flag.startswith("-")
            ]
            if not {*LEVELS} & set(before) and {*LEVELS} & set(words[k + 2 :]):
                return [*words[:k], f"{word}={words[k + 1]}", *_closing_lists(words[k + 2 :])]
    return words
