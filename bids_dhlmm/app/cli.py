"""The ``bids-dhlmm`` command."""

import logging
import sys
from collections.abc import Sequence

from bids_dhlmm.app import _environment as environment
from bids_dhlmm.app._commands import Command
from bids_dhlmm.app._messages import reporting
from bids_dhlmm.app._parser import parse_commands
from bids_dhlmm.errors import as_app_error
from bids_dhlmm.pipeline._folders import check_folders

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    environment.configure_libraries()
    with reporting(0):
        try:
            commands = parse_commands(words)
        except Exception as error:
            return _reported(error)
    codes, answers = [], []
    with environment.prompt_exit():
        for command in commands:  # A question that fails does not stop the others.
            name = command.settings.execution.question or "group"
            with reporting(command.settings.execution.verbose) as cautions:
                if len(commands) > 1:
                    log.info("The question %s:", name)
                code, lines = _carry_out(command, words, cautions)
            codes.append(code)
            if len(commands) > 1:
                lines = lines or (["It was not answered, for the reason above."] if code else [])
                lines = [f"{name}: {line}" for line in lines]
            answers += lines
    for answer in answers:
        print(answer, file=sys.stderr)
    return next(filter(None, codes), 0)


def _carry_out(command: Command, words: list[str], cautions: list[str]) -> tuple[int, list[str]]:
    """Return one command's exit code, and its answers."""
    settings = command.settings
    try:
        check_folders(settings, settings.selection.derivatives or settings.bids_dir)
        environment.prepare(settings)
        # Only now: the numerical libraries read the environment as they load.
        from bids_dhlmm.app._study_log import check_other_questions, record
        from bids_dhlmm.pipeline._run import carry_out

        outcome = None
        try:
            outcome = carry_out(settings, cautions)
            record(command, words, outcome)
        finally:
            check_other_questions(settings, outcome)
        return outcome.exit_code, outcome.answers
    except Exception as error:
        return _reported(error), []


def _reported(error: Exception) -> int:
    """Say what went wrong and return its exit code, unless it is a bug."""
    if (known := as_app_error(error)) is None:
        raise error
    log.error("%s", known)
    return known.exit_code
