"""``compare_groups``: from subjects' time series to the contrasts."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.comparison import Comparison
from bids_dhlmm.compare.contrasts import Testing, linear_test, run_contrasts
from bids_dhlmm.compare.design import Design, build_design
from bids_dhlmm.compare.formula import Formula, formula_design
from bids_dhlmm.compare.hypotheses import hypotheses
from bids_dhlmm.compare.measures import SubjectValues, companion_values, direct_values
from bids_dhlmm.compare.regression import LinearModel
from bids_dhlmm.compare.variability import compare_variability
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import MEASURES
from bids_dhlmm.stats.base import check_subject_count, seed_from
from bids_dhlmm.stats.cohort import Cohort, as_cohort, check_sessions, cluster_codes, with_regions
from bids_dhlmm.stats.ggm import MixedEffectGGM
from bids_dhlmm.stats.groupings import network_labels
from bids_dhlmm.stats.inference import edge_values
from bids_dhlmm.stats.network import NetworkModel
from bids_dhlmm.stats.storage import derived

#: Separate fits shrink unequally when one group is this many times the size of another.
UNEQUAL_SIZES = 1.5


def compare_groups(
    subjects: Sequence[Any] | Mapping[Hashable, Any],
    groups: Sequence[Hashable] | None = None,
    covariates: Any = None,
    *,
    paired: bool = False,
    model: NetworkModel | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
    measure: str = "direct",
    networks: Any = None,
    clusters: Sequence[Hashable] | None = None,
    formula: str | None = None,
    reference: Hashable = None,
    n_permutations: int = 5000,
    random_state: int | np.random.RandomState | None = 0,
    test: Collection[str] | None = None,
    min_effect: float = 0.0,
    component_threshold: float = 3.1,
    sessions: Sequence[Sequence[Hashable]] | None = None,
) -> Comparison:
    """Test how connections differ between groups, along covariates, or within subjects.

    Everyone is fitted once, without labels. Each subject's values from that fit are then regressed
    on the design, and tested by edge, pair of networks, region, component and as a whole.

    Parameters
    ----------
    subjects : list or dict
        A list as for ``fit``, or a dict from each group's name to its list. With ``paired``, a
        dict of two conditions, each with the same subjects in the same order. A dict may hold
        each group's fitted model, but then only single edges are tested, and less safely.
    groups : array of shape (n,), optional
        Each subject's group.
    covariates : DataFrame of shape (n, k), optional
        In the order of the subjects (for a dict of groups, one group after another). Columns that
        are not numeric are categorical.
    paired : bool, default=False
        Analyse the first condition minus the second.
    model : MixedEffectGGM or MixedEffectVAR, optional
        Cloned for each fit; a default GGM if not given. Its ``n_jobs`` and ``verbose`` also apply
        to the resampling.
    alpha : float, default=0.05
        The level of the tests and intervals.
    correction : {"holm", "fdr"}, default="holm"
        What makes an edge ``significant``.
    measure : {"direct", "correlation", "tangent"}, default="direct"
        What is compared. Only direct edges say that a link itself differs.
    networks : array of shape (p,) or dict, optional
        Each region's network, for the tests of pairs of networks.
    clusters : array of shape (n,), optional
        Subjects with the same label, such as relatives, need not be independent.
    formula : str, optional
        A model over the columns of ``covariates``, such as ``"diagnosis * age + C(site)"``.
        ``groups`` join them as the column ``group``.
    reference : str, optional
        The group or category that is subtracted from the others.
    n_permutations : int, default=5000
        Draws for the resampling tests; 0 skips them.
    random_state : int, RandomState or None, default=0
        Seeds the draws.
    test : list of str, optional
        The terms to test. By default the groups and numeric covariates, or all of a formula's.
    min_effect : float, default=0
        Test whether an edge's difference or change is larger than this.
    component_threshold : float, default=3.1
        An edge joins a component if its t is larger than this, with either sign.
    sessions : list of lists, optional
        For each subject, the session of each run, for the variability between people.

    Returns
    -------
    Comparison
        Contrasts are named ``"A vs B"`` (A minus B), ``"omnibus"`` (three or more groups), and
        after each other term.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import compare_groups
    >>> rng = np.random.default_rng(0)
    >>> subjects = list(rng.normal(size=(40, 100, 6)))
    >>> for series in subjects[:20]:
    ...     series[:, 0] += 0.3 * series[:, 1]
    >>> result = compare_groups(subjects, ["patient"] * 20 + ["control"] * 20, reference="control")
    >>> result.overall("patient vs control") < 0.01
    True
    >>> result.edges().query("significant")[["source", "target"]].to_numpy().tolist()
    [[0, 1]]
    """
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {list(MEASURES)}, not {measure!r}.")
    model = MixedEffectGGM() if model is None else model
    parts: dict[Hashable, Any] = (
        dict(subjects) if isinstance(subjects, Mapping) else {None: subjects}
    )
    sizes = [_size(part) for part in parts.values()]
    if paired and sessions is not None:
        raise ValueError("With paired, the two conditions are the sessions. Leave out sessions.")
    if paired and (len(parts) != 2 or sizes[0] != sizes[1]):
        raise ValueError("paired needs a dict of two conditions with the same subjects in each.")
    n_subjects, labels = sizes[0] if paired else sum(sizes), groups
    if len(parts) > 1 and not paired:
        if groups is not None:
            raise ValueError("The dict's keys are the groups. Give either a dict or groups.")
        names = [name for name, size in zip(parts, sizes, strict=True) for _ in range(size)]
        labels = pd.Categorical(names, categories=list(parts))
    design, grouped = _designs(n_subjects, labels, covariates, formula, reference)
    conditions = tuple(map(str, parts)) if paired else None
    testing = Testing(
        alpha,
        correction,
        min_effect,
        n_permutations,
        component_threshold,
        seed_from(random_state),
        networks,
        None if clusters is None else cluster_codes(clusters, n_subjects),
        [test] if isinstance(test, str) else test,
        model._workers(),
    )
    if not check_question(design, conditions, testing):
        raise ValueError("There is nothing to test. Give groups, a numeric covariate, or paired.")

    common, fits = None, {}
    if any(isinstance(part, NetworkModel) for part in parts.values()):
        if groups is not None or measure != "direct":
            need = "Each group needs its own fit" if measure == "direct" else f"{measure} is no fit"
            raise ValueError(f"{need}. Give time series, not fitted models.")
        fits = {name: _fit(model, part, name) for name, part in parts.items()}
        outcome, testing = _separate_values(fits, design, paired, testing)
    else:
        cohort = _one_cohort(parts)
        check_sessions(sessions, cohort)
        if networks is not None:
            network_labels(networks, cohort.regions)
        if measure == "direct":
            together = fit_clusters(testing.clusters, n_subjects, paired)
            common = _fit(model, cohort, None, clusters=together, sessions=sessions)
            outcome = direct_values(common)
            cells = _cells(grouped, list(parts) if paired else None)
            fits = {
                name: _fit_cell(model, cohort, rows, name, testing.clusters, sessions)
                for name, rows in cells.items()
            } or dict.fromkeys(parts, common)
            if groups is None:
                fits = {name: fits[name] for name in parts}
        else:
            check_subject_count(n_subjects)
            outcome = companion_values(cohort, measure, testing.workers)
    contrasts = run_contrasts(outcome.change() if paired else outcome, design, conditions, testing)
    remaining = None
    if common is not None and model.stretches not in (None, "none"):
        stretches = common._cut(*(as_sessions(cohort) if paired else (cohort, sessions)))
        remaining, contrasts = compare_variability(
            stretches, str(model.stretches), design, testing, contrasts
        )
    return Comparison(fits, {each.name: each for each in contrasts}, common, alpha, remaining)


def as_sessions(cohort: Cohort) -> tuple[Cohort, list[list[Hashable]]]:
    """A paired cohort with one subject a person, and the condition of each run."""
    half = len(cohort.subjects) // 2
    subjects = cohort.subjects
    people = derived(subjects, lambda i: [*subjects[i], *subjects[half + i]], range(half))
    labels: list[Any] = [
        [0] * len(subjects[i]) + [1] * len(subjects[half + i]) for i in range(half)
    ]
    return Cohort(people, cohort.regions), labels


def check_question(design: Design, conditions: Sequence[str] | None, testing: Testing) -> int:
    """Refuse, before any fit, a contrast that cannot be tested. Returns how many there are."""
    model = LinearModel(design.matrix, clusters=testing.clusters)
    return len([linear_test(model, each) for each in hypotheses(design, conditions, testing.terms)])


def fit_clusters(clusters: Ints | None, n_subjects: int, paired: bool) -> Ints | None:
    """The clusters of the common fit, which takes one condition's subjects and then the other's."""
    if not paired:
        return clusters
    return np.tile(np.arange(n_subjects) if clusters is None else clusters, 2)


def _designs(
    n_subjects: int, groups: Any, covariates: Any, formula: str | None, reference: Hashable
) -> tuple[Design, Design]:
    """The design to test, and one whose levels are the groups to fit on their own."""
    table = None if covariates is None else pd.DataFrame(covariates)
    if formula is None:
        return (build_design(n_subjects, groups, table, reference=reference),) * 2
    table = pd.DataFrame(index=range(n_subjects)) if table is None else table
    if len(table) != n_subjects:
        raise ValueError(f"covariates has {len(table)} rows for {n_subjects} subjects.")
    grouped = build_design(n_subjects, groups)
    if groups is not None:
        if "group" in table:
            raise ValueError("covariates has a column 'group'. Give either that or groups.")
        table = table.assign(group=pd.Categorical.from_codes(grouped.codes, grouped.levels))
        columns = {name.casefold() for name in Formula(formula).columns}
        if not columns & {"group", grouped.group_name.casefold()}:
            formula = f"group + {formula.strip().removeprefix('~')}"
    return formula_design(formula, table, reference), grouped


def _one_cohort(parts: dict[Hashable, Any]) -> Cohort:
    """All parts' subjects, with their regions in the first part's order."""
    first, *others = map(as_cohort, parts.values())
    rest = [runs for other in others for runs in with_regions(other, first.regions).subjects]
    return Cohort([*first.subjects, *rest], first.regions)


def _cells(design: Design, conditions: list[Hashable] | None) -> dict[Hashable, Ints]:
    """The rows of the common cohort that each group, in each condition, has to itself."""
    members = {level: np.flatnonzero(design.codes == k) for k, level in enumerate(design.levels)}
    if conditions is None:
        return members if len(members) > 1 else {}
    return {
        condition if level is None else (level, condition): rows + k * len(design.codes)
        for k, condition in enumerate(conditions)
        for level, rows in members.items()
    }


def _fit_cell(
    model: NetworkModel,
    cohort: Cohort,
    rows: Ints,
    name: Hashable,
    clusters: Ints | None,
    sessions: Any,
) -> NetworkModel:
    return _fit(
        model,
        Cohort([cohort.subjects[i] for i in rows], cohort.regions),
        name,
        clusters=None if clusters is None else clusters[rows % len(clusters)],
        sessions=None if sessions is None else [sessions[i] for i in rows],
    )


def _separate_values(
    fits: dict[Hashable, NetworkModel], design: Design, paired: bool, testing: Testing
) -> tuple[SubjectValues, Testing]:
    """Pseudo-values of models that were fitted apart, which allow tests of single edges only."""
    first = next(iter(fits.values()))
    values = np.concatenate([_aligned(fit, first, name) for name, fit in fits.items()])
    sizes = [len(fit.subject_effects_) for fit in fits.values()]
    risks = []
    if design.matrix.shape[1] > (1 if paired else len(fits)):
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
    outcome = SubjectValues(values, np.ones(len(values)), first.regions_, first.directed)
    return outcome, replace(testing, n_permutations=0)


def _size(part: Any) -> int:
    if isinstance(part, NetworkModel):
        check_is_fitted(part)
        return len(part.subject_effects_)
    return len(as_cohort(part).subjects)


def _fit(model: NetworkModel, part: Any, name: Hashable, **options: Any) -> NetworkModel:
    """Fit one group, and put its name in whatever the fit has to say."""
    if isinstance(part, NetworkModel):
        return part
    prefix = "" if name is None else f"In {name!r}: "
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = clone(model).fit(part, **options)
        except BadData as error:
            raise BadData(f"{prefix}{error}") from error
    for warning in caught:
        warnings.warn(f"{prefix}{warning.message}", warning.category, stacklevel=3)
    return fit


def _aligned(fit: NetworkModel, reference: NetworkModel, name: Hashable) -> Floats:
    if fit.directed != reference.directed or set(fit.regions_) != set(reference.regions_):
        raise ValueError(
            f"{name!r} differs from the first fit in its model or its regions. An edge depends on "
            "the other regions, so fit one kind of model to one common set."
        )
    order = pd.Index(fit.regions_).get_indexer(reference.regions_)
    return edge_values(fit.subject_effects_[:, order[:, None], order], fit.directed)
