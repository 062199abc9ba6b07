"""Convert between what a group analysis once handed to the writers and its form today."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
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
from bids_dhlmm.study._store import GroupFit, Measured, Store
from bids_dhlmm.study._understood import Understood


@dataclass(frozen=True)
class CohortFit:
    """This is the fit to everyone, to one group, or to one session of a group."""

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
    """A result holds one model's answers for one task, atlas and denoising."""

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
        """Return each participant's first row of the design, in the order of ``sample``."""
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
        """Return the inclusion table's rows for subjects, by name."""
        return self.inclusion[self.inclusion["level"] == "subject"].set_index("name")

    def distances(self, n_edges: int) -> Floats | None:
        return Regions(self.regions).distances(n_edges)

    def desc(self, contrast: Contrast | str) -> str:
        """Return what file names call a measure, or a contrast's."""
        measure = contrast if isinstance(contrast, str) else contrast.measure
        return self.model if measure == "direct" else measure

    def matrix(self, column: pd.Series) -> Floats:
        return Regions(self.regions).matrix(column)


def as_result(findings: Findings) -> ModelResult:
    study, origin = findings.study, findings.study.origin
    population, between = findings.get(Population), findings.get(BetweenPeople)
    compared = between.compared if between else findings.get(Contrasts)
    quality = findings.get(QualityChecks)
    assert origin
    assert population
    assert compared
    assert quality
    assert study.direct

    def as_fit(fit: GroupFit) -> CohortFit:
        return CohortFit(
            fit.name,
            fit.participants,
            fit.estimator,
            edges_of(study, fit, between.by_fit.get(fit.name) if between else None),
            fit.facts,
            study.series_of(fit.rows),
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
        frame_seconds=study.frame_seconds,
        sample=origin.sample,
        quality=quality.quality,
        scans=study.table,
        companions=[
            measure.values for measure in study.tested if measure.values.measure != "direct"
        ],
        occasions=population.occasions,
        keys=study.direct.values.keys,
        kinds=list(study.question.occasions),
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
    by_name = {str(k): contrast for k, contrast in enumerate(result.contrasts)}
    if study.common is None:  # No fit lists everyone, so nobody can be named.
        by_name = {name: replace(contrast, people=None) for name, contrast in by_name.items()}
    compared = Contrasts(study, Comparison({}, by_name))
    fits = filter(None, [*result.fits, result.common])
    analyses: list[Analysis] = [
        Measures(study),
        compared,
        BetweenPeople(study, compared, {f.name: f.variability for f in fits if f.variability}),
        Population(study, {fit.name: fit.edges for fit in result.fits}, result.occasions),
    ]
    if result.quality is not None and result.quality.influence is not None:
        analyses.append(QualityChecks(study, result.quality))
    kinds = [Sample, Measures, Contrasts, Population, BetweenPeople, QualityChecks]
    return Findings(study, kinds, {type(analysis): analysis for analysis in analyses})


@dataclass(frozen=True, eq=False, kw_only=True)
class _ReleasedStore(Store):
    has_frames = True
    facts: dict[str, Any]

    def autocorrelation(self) -> Floats:
        return self.facts["autocorrelation"]


def _as_study(result: ModelResult, question: Question, serial: Serial) -> Study:
    common = result.common or next((fit for fit in result.fits if not fit.name), None)
    main, quality = common or result.fits[0], result.quality or Quality()
    sources: list[list[str]] = []

    def as_fit(fit: CohortFit) -> GroupFit:
        sources.append(fit.sources)  # The fit's one row leads to all its series.
        rows = np.array([len(sources) - 1])
        return GroupFit(
            fit.name, fit.estimator, fit.participants, rows, None, fit.conditions, fit.facts
        )

    def measured(values: Connectomes) -> Measured:
        return Measured(ConnectomeMeasure(values.measure, **asdict(serial)), values)

    model = main.estimator
    values, weights = model.subject_values(), model.subject_weights_
    direct = Connectomes(values, weights, model.regions_, model.directed, keys=result.keys)
    given = {values.measure: measured(values) for values in (direct, *result.companions)}
    tested = {contrast.measure for contrast in result.contrasts} | (set(given) - {"direct"})
    tested &= set(given)
    question = replace(question, measure=tuple(tested), graph=False, model=(result.model,))
    people = pd.DataFrame({"participant_id": main.participants})
    if result.scans is None:
        question = replace(question, within=(), paired=None)
    store = _ReleasedStore(
        regions=Regions(result.regions),
        scans=people.assign(occasion=list(main.conditions) or "", motion=np.nan, site=np.nan),
        directed=model.directed,
        given=given,
        facts=main.facts,
    )
    if quality.motion is not None:
        store.scans["motion"] = people["participant_id"].map(quality.motion)
    factor = main.facts.get("downsample_factor") or 1
    origin = Origin(
        stem=result.stem,
        tool=result.tool,
        inclusion=result.inclusion,
        sample=result.sample,
        series=sources,
        column_names={"motion": str(getattr(quality.motion, "name", "motion"))},
        tr=result.frame_seconds / factor if result.frame_seconds else None,
        response_costs=result.response_costs,
        understood=result.understood,
        atlas=result.stem.rpartition("atlas-")[2].replace("unknown", ""),
    )
    table = people if result.scans is None else result.scans
    study = Study(store, question, None, table, origin=origin)  # type: ignore[arg-type]
    # These stand in for what a study now works out from its design and its store.
    vars(study).update(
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
        curves={},
        common=as_fit(common) if common else None,
        direct=given["direct"],
        groups=[as_fit(fit) for fit in result.fits if fit.name],
    )
    return study
