"""Keep the group level's classes and writers as they were released: they take a ``ModelResult``."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm._compat._results import ModelResult, as_findings, as_result
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.population._analysis import Population
from bids_dhlmm.analyses.sample._analysis import inclusion_table
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.pipeline import _publish
from bids_dhlmm.pipeline._model_run import ModelRun
from bids_dhlmm.pipeline._run import carry_out
from bids_dhlmm.report import _group
from bids_dhlmm.report._section import Page
from bids_dhlmm.report._tables import File, Name, Output, SharedTable, files_of, with_other_models
from bids_dhlmm.settings import Cleaning, Question, Settings
from bids_dhlmm.study._fit_files import CohortFiles


class Analysis(ModelRun):
    @property
    def cells(self) -> list[CohortFiles]:
        return self.cohorts

    def result(
        self, inclusion: pd.DataFrame, output: Derivative, companions: bool = True
    ) -> ModelResult:
        return as_result(self.analyse(inclusion, output, companions))


class Publisher(_publish.Publisher):
    def write_tables(
        self, stem: str, results: Sequence[Any], inclusion: pd.DataFrame, inputs: str
    ) -> None:
        findings = [_findings(result, self.settings) for result in results]
        super().write_tables(stem, findings, inclusion, inputs)


class GroupReport(_group.GroupReport):
    def add(self, result: ModelResult) -> list[File]:
        """Add a section, and return its figures as files for the group folder."""
        return self.begin([_publish.chapter(self, _findings(result, self.settings))])()


def run(settings: Settings, cautions: list[str]) -> int:
    return carry_out(settings, cautions).exit_code


def methods_paragraph(result: ModelResult, settings: Settings, cleaning: Cleaning) -> str:
    return _findings(result, settings).methods(Page(result.stem, "group", cleaning))


def prefixes(result: ModelResult) -> tuple[list[str], list[str]]:
    """Return how the file names of each fit, and of each contrast, begin."""
    findings = as_findings(result)
    study, compared = findings.study, findings.get(Contrasts)
    assert compared is not None
    return (
        [Name("", of=study.cohort_of(fit)).after(result.stem) for fit in study.fits],
        [f"{result.stem}_{compared.name(contrast, '').of}" for contrast in result.contrasts],
    )


def occasion_prefixes(result: ModelResult) -> dict[tuple[str, str, str], str]:
    population = as_findings(result).get(Population)
    assert population is not None
    return {key: f"{result.stem}_{of}" for key, of in population.occasion_labels().items()}


def connectome_files(result: ModelResult, settings: dict[str, Any]) -> Iterator[File]:
    """``settings`` go in every sidecar, and include the ``correction``."""
    asked = {
        field.name: settings[field.name] for field in fields(Question) if field.name in settings
    }
    outputs = as_findings(result, Question(**asked)).tables()
    return files_of(
        (output for output in outputs if isinstance(output, Output)), result.stem, settings
    )


def inclusion_files(
    stem: str, table: pd.DataFrame, earlier: Path | None, replaced: Iterable[str] = ()
) -> Iterator[File]:
    return files_of([inclusion_table(with_other_models([table], earlier, set(replaced)))], stem)


def summary_files(
    stem: str, results: Sequence[ModelResult], earlier: Path, replaced: set[str]
) -> Iterator[File]:
    parts = [compared.summary() for r in results if (compared := as_findings(r).get(Contrasts))]
    rows = with_other_models([part.rows for part in parts], earlier, replaced)
    return files_of([SharedTable("summary", rows, parts[0].description if parts else "")], stem)


def _findings(result: ModelResult, settings: Settings) -> Findings:
    return as_findings(result, settings.question, settings.serial)
