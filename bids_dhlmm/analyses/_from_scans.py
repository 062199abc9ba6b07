"""A study from scans in memory, as ``compare_groups`` and Nipype have them."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bids_dhlmm._arrays import Ints
from bids_dhlmm.analyses._arguments import CONDITION, FAMILY, PERSON, tabulate
from bids_dhlmm.analyses._study import Frames, GroupFit, Measured, Study
from bids_dhlmm.compare._repeats import Repeats
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.stats._base import check_subject_count
from bids_dhlmm.stats._cohort import Cohort, as_cohort, check_sessions, kept_frames, with_regions
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._network import NetworkModel
from bids_dhlmm.study._layout import Regions

#: Separate fits shrink unequally when one group is this many times the size of another.
UNEQUAL_SIZES = 1.5


Fits = dict[Hashable, NetworkModel]


def study_of(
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
    **testing: Any,
) -> tuple[Study, Fits]:
    """The study, and each group's fit by its label. ``testing`` goes to ``SecondLevel``."""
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
        testing["n_permutations"] = 0
    second = SecondLevel(
        terms,
        person=PERSON if PERSON in table else None,
        cluster=FAMILY if FAMILY in table else None,
        n_jobs=model.n_jobs,
        verbose=model.verbose,
        **testing,
    ).check(table)
    design, test = second.design_, [test] if isinstance(test, str) else test
    if not design.asked(test):
        raise DesignError("There is nothing to test. Give groups, a numeric covariate, or paired.")
    transformer = ConnectomeMeasure(measure, model, model.n_jobs, model.verbose, serial=serial)
    if fitted:
        if groups is not None or measure != "direct":
            need = "Each group needs its own fit" if measure == "direct" else f"{measure} is no fit"
            raise ValueError(f"{need}. Give time series, not fitted models.")
        if serial is not None:
            raise ValueError("serial prepares time series, and these models are fitted already.")
        fits = {name: _fit(model, part, name) for name, part in parts.items()}
        return _study(second, Measured(transformer, _separate_values(fits, design)), test), fits

    cohort = _one_cohort(parts)
    check_sessions(sessions, cohort)
    second.set_params(scan_facts=_lengths(cohort) | _both_conditions(second.scan_facts, table))
    if second.networks is not None:
        network_labels(second.networks, cohort.regions)
    second.testing_.family(cohort.regions, False)
    values = transformer.fit_values(cohort, clusters=design.clusters, sessions=sessions)
    prepared = cache(partial(transformer.prepare, cohort))
    study = _study(second, Measured(transformer, values, prepared), test)
    if (common := transformer.model_) is None:
        check_subject_count(len(design.firsts))
        return study, {}

    cohort, names = prepared(), list(map(str, design.people))
    fits, own = {}, []
    for label, rows in _own_fits(design, table, parts, terms.group).items():
        fits[label] = _fit(
            model,
            Cohort([cohort.subjects[i] for i in rows], cohort.regions),
            label,
            clusters=None if design.clusters is None else design.clusters[rows],
            sessions=None if sessions is None else [sessions[i] for i in rows],
        )
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        own.append(GroupFit(name, fits[label], [names[i] for i in rows], rows))
    frames = Frames(cohort, sessions, _repeats(design))
    study = replace(
        study,
        common=GroupFit("", common, names, np.arange(len(names)), lambda: frames),
        direct=study.tested[0],
        groups=own,
        stretches=model.stretches or "none",
    )
    fits = fits or dict.fromkeys(parts, common)
    return study, {label: fits[label] for label in (parts if groups is None else fits)}


def _study(model: SecondLevel, measured: Measured, terms: Collection[str] | None) -> Study:
    return Study(
        regions=Regions.named(measured.values.regions, model.networks),
        testing=model.testing_,
        covariates=model.design_.kinds,
        tested=[measured],
        model=model.fit(measured.values),
        terms=terms,
    )


def _lengths(cohort: Cohort) -> dict[Hashable, Any]:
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


def _one_cohort(parts: dict[Hashable, Any]) -> Cohort:
    """All parts' subjects, with their regions in the first part's order."""
    first, *others = map(as_cohort, parts.values())
    rest = [runs for other in others for runs in with_regions(other, first.regions).subjects]
    return Cohort([*first.subjects, *rest], first.regions)


def _own_fits(
    design: Design, table: pd.DataFrame, parts: dict[Hashable, Any], group: str | None
) -> dict[Hashable, Ints]:
    """The rows that each group, in each condition, has to itself."""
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


def _repeats(design: Design) -> Repeats:
    varying = [factor for factor in design.factors if factor.varies and not factor.numeric]
    varying = [design.terms.paired] if design.terms.paired else varying
    order = pd.Series(design.people).groupby(design.people).cumcount()
    occasions = list(zip(*(factor.values for factor in varying), strict=True)) or list(order)
    names = {factor.name.casefold() for factor in varying}
    visits = design.terms.paired or (names and names <= {"session", "session_id", "visit"})
    return Repeats(design.people, occasions, "sessions" if visits else "occasions")


def _separate_values(fits: dict[Hashable, NetworkModel], design: Design) -> Connectomes:
    """Pseudo-values of models that were fitted apart, which allow tests of single edges only."""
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


def _fit(model: NetworkModel, part: Any, name: Hashable, **options: Any) -> NetworkModel:
    """Fit one group, and put its name in whatever the fit has to say."""
    if isinstance(part, NetworkModel):
        return part
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = clone(model).fit(part, **options)
        except BadData as error:
            raise BadData(f"In {name!r}: {error}") from error
    for warning in caught:
        warnings.warn(f"In {name!r}: {warning.message}", warning.category, stacklevel=3)
    return fit


def _aligned(fit: NetworkModel, reference: NetworkModel, name: Hashable) -> np.ndarray:
    if fit.directed != reference.directed or set(fit.regions_) != set(reference.regions_):
        raise ValueError(
            f"{name!r} differs from the first fit in its model or its regions. An edge depends on "
            "the other regions, so fit one kind of model to one common set."
        )
    order = pd.Index(fit.regions_).get_indexer(reference.regions_)
    return edge_values(fit.subject_effects_[:, order[:, None], order], fit.directed)
