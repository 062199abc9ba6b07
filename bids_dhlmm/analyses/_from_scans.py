"""Ask a question of scans in memory, as ``compare_groups`` and Nipype have them."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Ints
from bids_dhlmm.analyses._analysis import Findings
from bids_dhlmm.analyses._arguments import CONDITION, FAMILY, PERSON, tabulate
from bids_dhlmm.analyses._ask import ask
from bids_dhlmm.compare import Finding
from bids_dhlmm.compare._scan_facts import scan_facts
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.settings import MEASURES, Question
from bids_dhlmm.stats._base import check_subject_count
from bids_dhlmm.stats._cohort import Cohort, as_cohort, check_sessions, kept_frames, with_regions
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._matrices import Matrices, joined
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.study._discovery import Discovery
from bids_dhlmm.study._layout import Regions
from bids_dhlmm.study._memory_store import MemoryStore, fit_by_name
from bids_dhlmm.study._store import Measured, Part, Store

#: Separate fits shrink unequally when one group is this many times the size of another.
UNEQUAL_SIZES = 1.5


Fits = dict[Hashable, NetworkModel]


def ask_scans(
    subjects: Sequence[Any] | Mapping[Hashable, Any],
    groups: Any = None,
    covariates: Any = None,
    *,
    paired: bool = False,
    model: NetworkModel | None = None,
    measure: str = "direct",
    clusters: Any = None,
    formula: str | None = None,
    test: Collection[str] | None = None,
    sessions: Any = None,
    person: Any = None,
    serial: str | None = None,
    graph: bool = False,
    min_presence: float = 0.5,
    regress_mean_signal: bool = False,
    share: bool = False,
    replicate: Path | None = None,
    **testing: Any,
) -> tuple[Findings, Fits]:
    """Return the findings, and each group's fit by its label. ``testing`` is ``SecondLevel``'s."""
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {list(MEASURES)}, not {measure!r}.")
    model = MixedEffectGGM() if model is None else model
    if paired and (sessions is not None or person is not None):
        raise ValueError(
            "With paired, the two conditions are the sessions. Leave out sessions and person."
        )
    parts, table, terms, sessions = tabulate(
        subjects,
        paired=paired,
        formula=formula,
        groups=groups,
        covariates=covariates,
        clusters=clusters,
        person=person,
        sessions=sessions,
    )
    fitted = any(isinstance(part, NetworkModel) for part in parts.values())
    if fitted:
        _check_fitted_models(groups, measure, serial is not None or regress_mean_signal, graph)
        testing["n_permutations"] = 0
    cohort = None if fitted else _one_cohort(parts)
    lengths = {} if cohort is None else _lengths(cohort)
    facts = scan_facts(
        table,
        lengths | _both_conditions(testing.pop("scan_facts", None), table),
        testing.pop("site", None),
        testing.pop("motion", None),
    )
    second_level = SecondLevel(
        terms,
        person=PERSON if PERSON in table else None,
        cluster=FAMILY if FAMILY in table else None,
        n_jobs=model.n_jobs,
        verbose=model.verbose,
        scan_facts={name: list(column) for name, column in facts.items()},
        site=list(facts["site"]) if "site" in facts else None,
        motion=list(facts["motion"]) if "motion" in facts else None,
        **testing,
    ).check(table)
    design = second_level.design_
    varying = [factor for factor in design.factors if factor.varies and not factor.numeric]
    question = Question(
        model=("ggm",) if measure == "direct" and not fitted else ("none",),
        measure=(measure,),
        test=(test,) if isinstance(test, str) else tuple(() if test is None else test),
        within=() if paired else tuple(factor.name for factor in varying),
        stretches=model.stretches or "none",
        graph=graph,
        share=share,
    )
    discovery = Discovery({} if replicate is None else {replicate: Finding.load(replicate)})
    if not design.asked(question.test):
        raise DesignError("There is nothing to test. Give groups, a numeric covariate, or paired.")
    scans, occasion_kind = _scans(design, facts, lengths.get("frames", np.nan))
    described = table.drop(columns=PERSON, errors="ignore").rename(columns={FAMILY: "cluster_id"})
    described = described.reset_index(drop=True).rename_axis("scan")
    described = described.assign(
        participant_id=scans["participant_id"], frames_kept=scans["frames"]
    )
    if cohort is None:
        fits = {name: _fitted(model, part, name) for name, part in parts.items()}
        values = _separate_values(fits, design)
        store = Store(
            regions=Regions.named(values.regions, second_level.networks),
            scans=scans,
            directed=values.directed,
            given={"direct": Measured(ConnectomeMeasure(model=model), values)},
        )
        return ask(store, question, second_level=second_level, table=described), fits

    if isinstance(cohort, Cohort):
        check_sessions(sessions, cohort)
    store = MemoryStore(
        regions=Regions.named(cohort.regions, second_level.networks),
        scans=scans,
        occasion_kind=occasion_kind,
        clusters=design.clusters,
        directed=model.directed and measure == "direct",
        workers=second_level.testing_.workers,
        min_presence=min_presence,
        cohort=cohort,
        model=model,
        serial=serial,
        sessions=sessions,
        regress_mean_signal=regress_mean_signal,
    )
    second_level.testing_.family(cohort.regions, False)  # An unknown name stops here.
    by_label = {
        label: Part(" ".join(map(str, label)) if isinstance(label, tuple) else str(label), "", rows)
        for label, rows in _own_fits(design, table, parts, terms.group).items()
    }
    groups_apart = list(by_label.values())
    findings = ask(
        store,
        question,
        second_level=second_level,
        table=described,
        parts=groups_apart,
        discovery=discovery,
    )
    if (common := findings.study.common) is None:
        check_subject_count(len(design.firsts))
        return findings, {}
    fits = {label: store.fit(part).estimator for label, part in by_label.items()}
    fits = fits or dict.fromkeys(parts, common.estimator)
    return findings, {label: fits[label] for label in (parts if groups is None else fits)}


def _check_fitted_models(groups: Any, measure: str, prepares: bool, graph: bool) -> None:
    if groups is not None or measure != "direct":
        need = "Each group needs its own fit" if measure == "direct" else f"{measure} is no fit"
        raise ValueError(f"{need}. Give time series, not fitted models.")
    if prepares:
        raise ValueError(
            "serial and regress_mean_signal prepare time series, and these models are fitted "
            "already."
        )
    if graph:
        raise ValueError("graph needs time series, and these are fitted models.")


def _fitted(model: NetworkModel, part: Any, name: Hashable) -> NetworkModel:
    return part if isinstance(part, NetworkModel) else fit_by_name(model, part, name)


def _lengths(cohort: Cohort | Matrices) -> dict[Hashable, Any]:
    if isinstance(cohort, Matrices):
        return {"frames": list(cohort.scan_frames), "runs": list(map(len, cohort.frames))}
    frames = [sum(int(kept_frames(run).sum()) for run in runs) for runs in cohort.subjects]
    return {"frames": frames, "runs": list(map(len, cohort.subjects))}


def _both_conditions(facts: Any, table: pd.DataFrame) -> dict[Hashable, Any]:
    """In a paired design, let one value a person serve for both of their scans."""
    if facts is None:
        return {}
    return {
        name: [*values, *values] if 2 * len(values) == len(table) and CONDITION in table else values
        for name, values in facts.items()
    }


def _one_cohort(parts: dict[Hashable, Any]) -> Cohort | Matrices:
    """Return all parts' subjects, with their regions in the first part's order."""
    if any(are_matrices := [isinstance(part, Matrices) for part in parts.values()]):
        if not all(are_matrices):
            raise BadData("Matrices cannot be compared with time series. Give one kind of input.")
        return joined(list(parts.values()))
    first, *others = map(as_cohort, parts.values())
    rest = [runs for other in others for runs in with_regions(other, first.regions).subjects]
    return Cohort([*first.subjects, *rest], first.regions)


def _own_fits(
    design: Design, table: pd.DataFrame, parts: dict[Hashable, Any], group: str | None
) -> dict[Hashable, Ints]:
    """Return the rows that each group, in each condition, has to itself."""
    members: dict[Hashable, Ints] = {}
    if group is not None and table[group].groupby(design.people).nunique().max() == 1:
        levels = design.coding.levels[design.group] if design.group else levels_of(table[group])
        members = {level: np.flatnonzero(table[group] == level) for level in levels}
    if design.terms.paired is None:
        return members
    halves = dict(zip(parts, np.split(np.arange(len(table)), 2), strict=True))
    return {
        (level, condition): np.intersect1d(rows, half)
        for condition, half in halves.items()
        for level, rows in members.items()
    } or halves


def _scans(design: Design, facts: pd.DataFrame, frames: Any) -> tuple[pd.DataFrame, str]:
    """Return the store's table of scans, and what its occasions are."""
    varying = [factor for factor in design.factors if factor.varies and not factor.numeric]
    varying = [design.terms.paired] if design.terms.paired else varying
    order = pd.Series(design.people).groupby(design.people).cumcount()
    scans = facts.reindex(columns=["motion", "site"]).assign(
        participant_id=list(map(str, design.people)),
        occasion=list(zip(*(factor.values for factor in varying), strict=True)) or list(order),
        frames=frames,
    )
    scans["minutes"] = scans["frames"] * pd.to_numeric(facts.get("repetition time"), "coerce") / 60
    names = {factor.name.casefold() for factor in varying}
    are_visits = design.terms.paired or (names and names <= {"session", "session_id", "visit"})
    return scans, "sessions" if are_visits else "occasions"


def _separate_values(fits: dict[Hashable, NetworkModel], design: Design) -> Connectomes:
    """Return pseudo-values of models that were fitted apart, for tests of single edges only."""
    first = next(iter(fits.values()))
    values = np.concatenate([_aligned(fit, first, name) for name, fit in fits.items()])
    sizes = [len(fit.subject_effects_) for fit in fits.values()]
    risks = []
    if design.matrix.shape[1] > len(fits):
        risks.append(
            "adjusting for a covariate can leave false differences when it goes with the length "
            "of the scans, as site often does"
        )
    if max(sizes) > UNEQUAL_SIZES * min(sizes):
        risks.append("a smaller group's strong edges come out weaker than a larger group's")
    if risks:
        warnings.warn(
            f"Comparing fitted models is unsafe here: {'; and '.join(risks)}. Give compare_groups "
            "the time series, so that it can fit everyone together.",
            stacklevel=3,
        )
    return Connectomes(values, np.ones(len(values)), first.regions_, first.directed)


def _aligned(fit: NetworkModel, reference: NetworkModel, name: Hashable) -> np.ndarray:
    if fit.directed != reference.directed or set(fit.regions_) != set(reference.regions_):
        raise ValueError(
            f"{name!r} differs from the first fit in its model or its regions. An edge depends on "
            "the other regions, so fit one kind of model to one common set."
        )
    order = pd.Index(fit.regions_).get_indexer(reference.regions_)
    return edge_values(fit.subject_effects_[:, order[:, None], order], fit.directed)
