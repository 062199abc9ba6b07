"""Put the group level's results in the output folder, setting aside any that they replace."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from bids_dhlmm._helpers import Helpers
from bids_dhlmm._progress import tracked
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses.sample._analysis import inclusion_table
from bids_dhlmm.errors import as_app_error
from bids_dhlmm.io.write._atomic import discard_abandoned, write_json, write_text
from bids_dhlmm.io.write._cache import versions
from bids_dhlmm.io.write._derivative import OUTDATED, Derivative, part_of
from bids_dhlmm.io.write._fingerprint import checksum, code_version, digest
from bids_dhlmm.pipeline._questions import list_questions, unlist_question
from bids_dhlmm.report._group import Chapter, GroupReport
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.report._personal import write_part
from bids_dhlmm.report._section import Standing
from bids_dhlmm.report._tables import File, files_of
from bids_dhlmm.settings import GRAPH_FAMILIES, MEASURES, Cleaning, Settings
from bids_dhlmm.study._discovery import finding_files

log = logging.getLogger(__name__)

TABLES_AT_ONCE = 8


class Publisher:
    def __init__(
        self,
        output: Derivative,
        settings: Settings,
        cleaning: Cleaning,
        helpers: Helpers | None = None,
    ) -> None:
        self.output, self.settings = output, settings
        self._helpers = helpers or Helpers()
        self.report = GroupReport(settings, cleaning, helpers)
        #: The settings that shape the tables. The model is not one: each has files of its own.
        self.choices = asdict(cleaning) | asdict(settings.serial) | asdict(settings.fitting)
        self.choices |= asdict(settings.question)
        del self.choices["model"], self.choices["participants_file"], self.choices["share"]
        self.choices["replicate"] = list(map(checksum, finding_files(settings)))
        #: Every file that has been written.
        self.written: list[Path] = []
        self._fingerprints: list[str] = []
        #: By participant, and then by study: what their page is to say.
        self._notes: dict[str, dict[str, list[str]]] = {}
        #: By participant: the files that hold further parts of their page.
        self._parts: dict[str, list[str]] = {}
        self._standing: dict[str, list[Standing]] = {}
        #: The lines on which the command ends.
        self.answers: list[str] = []
        self._reports = not settings.execution.skip_report
        self._any_result = self.failed = False
        for folder in (output.root, output.tables, output.tables / "figures", output.logs):
            discard_abandoned(folder)

    def write_tables(
        self, stem: str, results: Sequence[Findings], inclusion: pd.DataFrame, inputs: str
    ) -> None:
        """Write one task and atlas's tables and figures. ``inputs`` is a digest of its data."""
        folder = self.output.tables
        if not results and any(folder.glob(f"{stem}_*edges.tsv")):
            _write(
                self.output.logs,
                [*files_of([inclusion_table(inclusion)], f"{stem}_refused")],
                self._helpers,
            )
            log.info(
                "The earlier results of %s stay. Who was left out this time is in %s.",
                stem,
                self.output.logs / f"{stem}_refused_inclusion.tsv",
            )
            return
        for findings in results:
            self._any_result = True
            for participant, notes in findings.notes().items():
                self._notes.setdefault(participant, {})[_title(findings)] = notes
            self._standing = findings.standing() | self._standing
            for line in findings.announcements():
                log.info("%s", line)
            self.answers += findings.answers()
        finish_figures: Callable[[], list[File]] = list
        with self._drawing():
            chapters = [chapter(self.report, findings, self._reports) for findings in results]
            finish_figures = self.report.begin(chapters)
        self._fingerprints.append(digest(code_version(), self.choices, inputs))
        replaced = {*inclusion["model"], *MEASURES[1:], *GRAPH_FAMILIES}
        for model in sorted(self.output.parts_of_other_inputs(stem, inputs) - replaced - {""}):
            log.warning(
                "%s: the earlier %s results were made from other series or another table, so they "
                "are set aside. Add --model %s to make them again.",
                stem,
                model.upper(),
                model,
                extra={"housekeeping": True},
            )
            replaced.add(model)
        outputs = chain([inclusion_table(inclusion)], *(findings.tables() for findings in results))
        choices = self.choices | _cleaning_of(results)
        files = list(files_of(outputs, stem, choices, folder, replaced, self.output.root))

        def put(files: list[File]) -> None:
            for part in ("", *sorted(replaced)):
                paths = [folder / name for name, _ in files if part_of(name) == part]
                self.output.claim(stem, self._fingerprints[-1], paths, part, inputs)
            _write(folder, files, self._helpers)
            self.written += [folder / name for name, _ in files]

        put(files)
        if not self._reports:
            return
        figures: list[File] = []
        with self._drawing():
            figures = finish_figures()
        put(figures)
        with self._drawing():
            put(self._personal_parts(stem, results))

    def _personal_parts(self, stem: str, results: Sequence[Findings]) -> list[File]:
        files: list[File] = []
        for part in (part for findings in results for part in findings.personal_parts()):
            start = page_of(part.participant).removesuffix(".html")
            name = f"figures/{part.name.after(f'{start}_{stem}')}.html"
            files.append((name, partial(write_part, part=part)))
            path = (self.output.tables / name).relative_to(self.output.root)
            self._parts.setdefault(part.participant, []).append(path.as_posix())
        return files

    def write_report(self, cautions: Sequence[str]) -> None:
        """Write the report and the logs. With no result, the earlier ones stay."""
        if not self._any_result:
            return
        root = self.output.root
        used = versions() | {"python": python_version()}
        logs = self.output.logs.relative_to(root)
        files: list[File] = [
            (f"{logs}/settings.json", partial(write_json, content=asdict(self.settings))),
            (f"{logs}/versions.json", partial(write_json, content=used)),
        ]
        if not self.failed:
            with self._drawing():
                texts = {f"{logs}/methods.md": self.report.methods()}
                if self._reports:
                    texts[self.output.page.name] = self.report.html(cautions)
                files += [(name, partial(write_text, text=text)) for name, text in texts.items()]
        fingerprint = digest(self._fingerprints, self.settings.question.model)
        self.output.claim("report", fingerprint, [root / name for name, _ in files])
        _write(root, files, self._helpers)
        self.written += [root / name for name, _ in files]
        (self.output.logs / OUTDATED).unlink(missing_ok=True)
        if not self._reports:
            if not self.output.page.exists():
                with self._drawing():
                    unlist_question(self.output)
            log.info("The tables are in %s", self.output.tables)
        elif not self.failed:
            with self._drawing():
                list_questions(
                    self.output, self.report.about(), self._notes, self._parts, self._standing
                )
            log.info("The report is %s", self.output.page)

    @contextmanager
    def _drawing(self) -> Iterator[None]:
        """A fault in a figure or a page must not cost the tables."""
        try:
            yield
        except Exception as error:
            if known := as_app_error(error):
                raise known from None
            log.debug("The report's fault:", exc_info=True)
            log.error(
                "The report could not be made, but the tables are written. This is a bug; please "
                "report it: %r",
                error,
            )
            self.failed = True


def _cleaning_of(results: Sequence[Findings]) -> dict[str, Any]:
    """Return the settings that last cleaned the series, which may be an earlier command's."""
    origin = results[0].study.origin if results else None
    if origin is None or not origin.histories:
        return {}
    commonest, _ = origin.histories[0]
    return asdict(commonest[-1].cleaning)


def _write(folder: Path, files: Sequence[File], helpers: Helpers) -> None:
    """Helpers share the tables, whose numbers take long to spell out, and people's pages."""
    slow = (".tsv", "_page.html")
    tables = [(folder / name, write) for name, write in files if name.endswith(slow)]
    others = [(folder / name, write) for name, write in files if not name.endswith(slow)]
    batches = [tables[k : k + TABLES_AT_ONCE] for k in range(0, len(tables), TABLES_AT_ONCE)]
    written = helpers.stream(_write_each, batches)
    _write_each(others)
    for _ in tracked(written, "writing", len(batches), "step", if_slow=True):
        pass


def _write_each(files: Sequence[tuple[Path, Callable[[Path], object]]]) -> None:
    for path, write in files:
        write(path)


def chapter(report: GroupReport, findings: Findings, shown: bool = True) -> Chapter:
    """One that is not ``shown`` has only its methods."""
    page = report.page(findings.study.origin.stem if findings.study.origin else "")
    sections = findings.sections(page) if shown else []
    return Chapter(_title(findings), page, sections, findings.methods(page))


def _title(findings: Findings) -> str:
    study = findings.study
    title = f"{study.title()} ({'VAR' if study.directed else 'GGM'})"
    title = title if study.fits else "Connectivity"
    return f"{title}: {study.origin.title}" if study.origin and study.origin.title else title
