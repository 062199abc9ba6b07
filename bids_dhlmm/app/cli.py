"""Define the ``bids-dhlmm`` command."""

import gc
import logging
import sys
from collections.abc import Sequence

from bids_dhlmm._words import counted, listed
from bids_dhlmm.app import _environment as environment
from bids_dhlmm.app._commands import Command
from bids_dhlmm.app._messages import exit_code_of, reporting
from bids_dhlmm.app._parser import parse_commands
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
            return exit_code_of(error)
    by_question: dict[str, list[Command]] = {}
    for command in commands:
        by_question.setdefault(command.settings.execution.question or "group", []).append(command)
    codes, answers = [], []
    with environment.prompt_exit():
        for name, asked in by_question.items():  # A question that fails does not stop the others.
            if len(by_question) > 1:
                with reporting(0):
                    log.info("The question %s:", name)
            if asked[0].options is None:
                code, lines, _ = _carry_out(asked[0], words)
            else:
                code, lines = _carry_out_variants(asked, words)
            codes.append(code)
            if len(by_question) > 1:
                lines = lines or (["It was not answered, for the reason above."] if code else [])
                lines = [f"{name}: {line}" for line in lines]
            answers += lines
    for answer in answers:
        print(answer, file=sys.stderr)
    return next(filter(None, codes), 0)


def _carry_out(command: Command, words: list[str]) -> tuple[int, list[str], bool]:
    """Return one command's exit code, its answers, and whether its question has results."""
    settings = command.settings
    with reporting(settings.execution.verbose) as cautions:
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
            return outcome.exit_code, outcome.answers, outcome.has_results
        except Exception as error:
            return exit_code_of(error), [], False


def _carry_out_variants(commands: list[Command], words: list[str]) -> tuple[int, list[str]]:
    """Run a question's variants one at a time, and return the exit code and the joint answers."""
    settings, names = (
        commands[0].settings,
        [command.settings.output_dir.name for command in commands],
    )
    if settings.execution.dry_run:
        print(f"{counted(len(commands), 'variant')}:")
        for name, command in zip(names, commands, strict=True):
            print(f"  {name}: {', '.join(map(' = '.join, (command.options or {}).items()))}")
    codes, finished = [], []
    for number, (name, command) in enumerate(zip(names, commands, strict=True), 1):
        print(f"The variant {name}, {number} of {len(commands)}:", file=sys.stderr)
        code, _, has_results = _carry_out(command, words)
        gc.collect()  # A variant's arrays are held by cycles, and would add up.
        codes.append(code)
        finished.append((command.settings, command.options or {}, has_results))
    lines = []
    if not settings.execution.dry_run and any(has_results for *_, has_results in finished):
        from bids_dhlmm.pipeline._variants import join

        with reporting(settings.execution.verbose):
            try:
                lines = join(finished)
            except Exception as error:
                codes.append(exit_code_of(error))
    if faulty := [name for name, code in zip(names, codes, strict=False) if code]:
        lines.append(f"These variants met the faults above: {listed(faulty)}.")
    return next(filter(None, codes), 0), lines
