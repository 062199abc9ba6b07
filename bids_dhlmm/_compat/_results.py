"""What a group analysis handed to the writers and the report, and its form today."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import GroupFit, Measured, Origin, Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.measures._analysis import Measures
from bids_dhlmm.analyses.population._analysis import Population, edges_of
from bids_dhlmm.analyses.quality._analysis import QualityChecks
from bids_dhlmm.analyses.quality._checks import Quality
from bids_dhlmm.analyses.sample._analysis import Sample
from bids_dhlmm.analyses.variability._analysis import BetweenPeople
from bids_dhlmm.compare import Comparison
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.settings import LEVELS, Question, Serial
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.stats._variability import Variability
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._understood import Understood


@dataclass(frozen=True)
class CohortFit:
    """One fitted cohort: everyone, or one group, or one session of a group."""

    name: str
    participants: list[str]
    estimator: NetworkModel
    edges: pd.DataFrame
    #: What ``load_fit`` returns beside the estimator.
    facts: dict[str, Any]
    sources: list[str]
    #: Each row's occasion, if people have several.
    conditions: Sequence[str] = ()
    #: In the common fit, what the groups and covariates leave.
    variability: Variability | None = None


@dataclass(frozen=True)
class ModelResult:
    """One model's answers for one task, atlas and denoising."""

    #: The start of the file names, such as ``task-rest_atlas-Schaefer200``.
    stem: str
    model: str
    #: Every region of the atlas: ``name``, ``network``, ``x``, ``y``, ``z``, ``included``.
    regions: pd.DataFrame
    inclusion: pd.DataFrame
    fits: list[CohortFit]
    contrasts: list[Contrast]
    #: Each covariate, and whether it was taken as "numeric" or "categorical".
    covariates: dict[str, str]
    #: The tool that wrote the input; see ``Run.tool``. "denoised" is for any tool's clean images.
    tool: str
    #: The fit to everyone, which is also the only one of ``fits`` if there are no groups.
    common: CohortFit | None = None
    #: The seconds between the frames that were fitted, if all runs agree.
    frame_seconds: float | None = None
    #: By participant: the design's columns.
    sample: pd.DataFrame | None = None
    quality: Quality | None = None
    #: A row a scan, in the order of the common fit: its person, its occasion and its columns.
    scans: pd.DataFrame | None = None
    #: Those scans' values under the measures that need no model.
    companions: Sequence[Connectomes] = ()
    #: The mean connectome's edges, by measure, kind of occasion and level.
    occasions: dict[tuple[str, str, str], pd.DataFrame] = field(default_factory=dict)
    #: What the scans' random signs were dealt by; see ``Connectomes``.
    keys: Floats | None = None
    #: The columns of ``scans`` that tell a person's rows apart.
    kinds: list[str] = field(default_factory=list)
    #: For each run whose task responses were removed, the degrees of freedom that this took.
    response_costs: Sequence[int] = ()
    understood: Understood | None = None

    @property
    def directed(self) -> bool:
        return self.model == "mevar"

    @property
    def firsts(self) -> Ints:
        """Each participant's first row of the design, in the order of ``sample``."""
        return np.flatnonzero(~pd.Index((self.common or self.fits[0]).participants).duplicated())

    @property
    def used_regions(self) -> pd.DataFrame:
        return self.regions[self.regions["included"]].reset_index(drop=True)

    @property
    def networks(self) -> pd.Series | None:
        return Regions(self.regions).networks

    @property
    def coordinates(self) -> Floats | None:
        return Regions(self.regions).coordinates

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The inclusion table's rows for subjects, by name."""
        return self.inclusion[self.inclusion["level"] == "subject"].set_index("name")

    def distances(self, n_edges: int) -> Floats | None:
        return Regions(self.regions).distances(n_edges)

    def desc(self, contrast: Contrast | str) -> str:
        """What file names call a measure, or a contrast's."""
        measure = contrast if isinstance(contrast, str) else contrast.measure
        return self.model if measure == "direct" else measure

    def matrix(self, column: pd.Series) -> Floats:
        return Regions(self.regions).matrix(column)


def as_result(findings: Findings) -> ModelResult:
    study, origin = findings.study, findings.study.origin
    population, between = findings.get(Population), findings.get(BetweenPeople)
    compared = between.compared if between else findings.get(Contrasts)
    quality = findings.get(QualityChecks)
    assert origin and population and compared and quality and study.direct

    def as_fit(fit: GroupFit) -> CohortFit:
        return CohortFit(
            fit.name,
            fit.participants,
            fit.estimator,
            edges_of(study, fit),
            fit.facts,
            list(fit.sources),
            fit.occasions,
            between.by_fit.get(fit.name) if between else None,
        )

    return ModelResult(
        stem=origin.stem,
        model=study.desc(),
        regions=study.regions.table,
        inclusion=origin.inclusion,
        fits=list(map(as_fit, study.fits)),
        contrasts=compared.contrasts,
        covariates=study.covariates,
        tool=origin.tool,
        common=as_fit(study.main_fit),
        frame_seconds=origin.frame_seconds,
        sample=origin.sample,
        quality=quality.found,
        scans=origin.scans,
        companions=[each.values for each in study.tested if each.values.measure != "direct"],
        occasions=population.occasions,
        keys=study.direct.values.keys,
        kinds=list(origin.question.occasions),
        response_costs=origin.response_costs,
        understood=origin.understood,
    )


def as_findings(
    result: ModelResult,
    question: Question = Question(),  # noqa: B008 - frozen
    serial: Serial = Serial(),  # noqa: B008 - frozen
) -> Findings:
    study = _as_study(result, question, serial)
    assert study.origin is not None
    by_name = {str(k): each for k, each in enumerate(result.contrasts)}
    compared = Contrasts(study, Comparison({}, by_name))
    fits = filter(None, [*result.fits, result.common])
    analyses: list[Analysis | None] = [
        Sample(study, study.origin),
        Measures(study),
        compared,
        BetweenPeople(study, compared, {f.name: f.variability for f in fits if f.variability}),
        Population(study, {fit.name: fit.edges for fit in result.fits}, result.occasions),
    ]
    if result.quality is not None and result.quality.influence is not None:
        analyses.append(QualityChecks(study, study.origin, result.quality))
    else:
        analyses.append(QualityChecks.run(study, Findings(study)))
    return Findings(study, list(filter(None, analyses)))


def _as_study(result: ModelResult, question: Question, serial: Serial) -> Study:
    def as_fit(fit: CohortFit) -> GroupFit:
        return GroupFit(
            fit.name,
            fit.estimator,
            fit.participants,
            np.arange(len(fit.participants)),
            occasions=fit.conditions,
            facts=fit.facts,
            sources=fit.sources,
        )

    def measured(values: Connectomes) -> Measured:
        return Measured(ConnectomeMeasure(values.measure, **asdict(serial)), values)

    common = result.common or next((fit for fit in result.fits if not fit.name), None)
    model, found = (common or result.fits[0]).estimator, result.quality or Quality()
    values, weights = model.subject_values(), model.subject_weights_
    direct = measured(
        Connectomes(values, weights, model.regions_, model.directed, keys=result.keys)
    )
    compared = any(each.measure == "direct" for each in result.contrasts)
    return Study(
        regions=Regions(result.regions),
        testing=Testing(
            alpha=question.alpha,
            correction=question.correction,
            min_effect=question.min_effect,
            n_permutations=question.n_permutations,
            component_threshold=question.component_threshold,
            levels=question.levels or LEVELS,
            regions=question.test_regions or None,
        ),
        covariates=result.covariates,
        tested=([direct] if compared else []) + list(map(measured, result.companions)),
        common=as_fit(common) if common else None,
        direct=direct,
        groups=[as_fit(fit) for fit in result.fits if fit.name],
        origin=Origin(
            stem=result.stem,
            question=question,
            tool=result.tool,
            inclusion=result.inclusion,
            sample=result.sample,
            scans=result.scans,
            motion=found.motion,
            sites=found.sites,
            frame_seconds=result.frame_seconds,
            response_costs=result.response_costs,
            understood=result.understood,
            atlas=result.stem.rpartition("atlas-")[2].replace("unknown", ""),
        ),
    )
