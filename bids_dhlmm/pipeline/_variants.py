"""Keep a record of each finished variant, and join a question's variants once all have run."""

import logging
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_dhlmm._cautions import Caution, Rank
from bids_dhlmm.analyses.variants import _answer
from bids_dhlmm.analyses.variants._joined import Joined, Variant, joined
from bids_dhlmm.analyses.variants._report import page_files, table_files
from bids_dhlmm.compare.variants._joint import warn_of_few_draws
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._derivative import OUTDATED, Derivative
from bids_dhlmm.io.write._fingerprint import checksum, code_version, digest
from bids_dhlmm.pipeline._inputs import Inputs
from bids_dhlmm.report._answer import filled_checks
from bids_dhlmm.report._pages import replace_slots
from bids_dhlmm.report._tables import File
from bids_dhlmm.settings import VARIANTS, Settings

log = logging.getLogger(__name__)

RECORD = "variant.json"


class VariantRecord:
    """The record says what a variant wrote, and from which code, settings and inputs."""

    def __init__(self, output: Derivative, settings: Settings, inputs: Inputs) -> None:
        self._output, self._path = output, output.logs / RECORD
        choices = asdict(settings) | {"execution": settings.execution.skip_report}
        self._fingerprint = digest(code_version(), choices, inputs)

    def is_finished(self) -> bool:
        """Say whether running it again would only write the files that are there."""
        root = self._output.root
        with suppress(AppError, FileNotFoundError, KeyError):
            record = read_json(self._path)
            return (
                record["Fingerprint"] == self._fingerprint
                and not (self._output.logs / OUTDATED).exists()
                and all((root / name).exists() for name in record["Files"])
                and all(
                    checksum(root / name) == recorded for name, recorded in record["Draws"].items()
                )
            )
        return False

    def write(self, files: Sequence[Path], cautions: Sequence[str], had_faults: bool) -> None:
        """A variant that met a fault counts in the joint test, but is tried again next time."""
        names = {file.relative_to(self._output.root).as_posix(): file for file in files}
        draws = {name: checksum(file) for name, file in names.items() if "_draws.npz" in name}
        ranked = [Caution(text) for text in cautions]
        content = {
            "Fingerprint": None if had_faults else self._fingerprint,
            "Draws": draws,
            "Misleading": [caution for caution in ranked if caution.rank == Rank.INVALIDATING],
            "Files": sorted(names),
        }
        write_json(self._path, content)


def join(commands: Sequence[tuple[Settings, dict[str, str], bool]]) -> list[str]:
    """Write the joint test, and return its answers.

    Each command has a variant's settings, its options, and whether it has results.
    """
    settings = commands[0][0]
    assert settings.study_dir is not None
    question, asked = settings.execution.question or "group", settings.question
    variants = [_variant(*command) for command in commands]
    if not (results := joined(variants, asked.alpha)):
        if any(variant.files is not None for variant in variants):
            warnings.warn(
                "No term was tested, so the variants have no joint verdict.", stacklevel=2
            )
        return []
    warn_of_few_draws(max(len(r.rows) for r in results), asked.n_permutations, asked.alpha)
    evidence = [list(map(checksum, variant.files or ())) for variant in variants]
    fingerprint = digest(code_version(), [variant[:2] for variant in variants], evidence)
    study = Derivative(settings.study_dir, settings.bids_dir, settings.execution.question)
    folder = settings.study_dir / VARIANTS

    def put(files: list[File]) -> None:
        study.claim(VARIANTS, fingerprint, [folder / name for name, _ in files])
        for name, write in files:
            write(folder / name)

    put(list(table_files(question, results)))
    if not settings.execution.skip_report:
        put(page_files(question, results, variants))
        for variant in variants:
            slots = _slots(variant, results, len(variants), f"../{question}.html")
            replace_slots(folder / variant.name / f"{question}.html", slots)
    where = folder if settings.execution.skip_report else folder / f"{question}.html"
    log.info("The variants are joined in %s", where)
    return [
        f"{f'{r.title}: ' if r.title else ''}{r.first['question']} {_answer.verdict(r)}"
        for r in results
        if not r.first["is_pair"]
    ]


def _variant(settings: Settings, options: dict[str, str], has_results: bool) -> Variant:
    root = settings.output_dir
    if not has_results:
        return Variant(root.name, options, None)
    record: dict[str, Any] = read_json(root / "logs" / (settings.execution.question or "") / RECORD)
    return Variant(
        root.name, options, [root / name for name in record["Draws"]], record["Misleading"]
    )


def _slots(
    variant: Variant, results: Sequence[Joined], n_variants: int, page: str
) -> dict[str, str]:
    """Return what the joint test adds to the checks in a variant's own report."""
    slots: dict[str, str] = {}
    for result in results:
        for name, entry in result.entries.items():
            if entry["source"] is variant and entry["slot"]:
                checks = _answer.checks_of(result, name, n_variants, page)
                slots |= filled_checks(entry["slot"], checks)
    return slots
