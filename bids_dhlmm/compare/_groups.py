"""``compare_groups``: from subjects' time series to the contrasts."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bids_dhlmm._arrays import Ints
from bids_dhlmm.compare._arguments import FAMILY, PERSON, tabulate
from bids_dhlmm.compare._comparison import Comparison
from bids_dhlmm.compare._repeats import Repeats, cut_by_person, unless_it_fails, with_variability
from bids_dhlmm.compare._second_level import SecondLevel
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.stats._base import check_subject_count
from bids_dhlmm.stats._cohort import Cohort, as_cohort, check_sessions, with_regions
from bids_dhlmm.stats._ggm import MixedEffectGGM
from bids_dhlmm.stats._groupings import family_among, network_labels
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._network import NetworkModel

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
    person: Any = None,
    levels: Collection[str] | None = None,
    test_regions: Collection[Hashable] | None = None,
) -> Comparison:
    """Test how connections differ between groups, along covariates, or within subjects.

    This is ``ConnectomeMeasure`` and ``SecondLevel`` in one call, with each group's own fit and the
    variability between people. Inputs that are Series or DataFrames are matched by their index.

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
        are not numeric are categorical. With ``paired``, ``mean_fd`` is the change in motion; or
        the table has a row for each scan, one condition after the other.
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
    person : array of shape (n,) or str, optional
        Whose scan each of ``subjects`` is, or the column of ``covariates`` that says so. What
        varies between a person's scans is then tested within people.
    levels, test_regions : list, optional
        What the verdict covers, and the regions or networks to test; see ``SecondLevel``.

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
    model = MixedEffectGGM() if model is None else model
    if paired and (sessions is not None or person is not None):
        raise ValueError(
            "With paired, the two conditions are the sessions. Leave out sessions and person."
        )
    parts, table, terms, sessions = tabulate(
        subjects, paired, formula, groups, covariates, clusters, person, sessions
    )
    fitted = any(isinstance(part, NetworkModel) for part in parts.values())
    second = SecondLevel(
        terms,
        PERSON if PERSON in table else None,
        FAMILY if FAMILY in table else None,
        networks,
        reference,
        0 if fitted else n_permutations,
        random_state,
        alpha,
        correction,
        min_effect,
        component_threshold,
        model.n_jobs,
        model.verbose,
        levels,
        test_regions,
    ).check(table)
    design, test = second.design_, [test] if isinstance(test, str) else test
    if not design.asked(test):
        raise DesignError("There is nothing to test. Give groups, a numeric covariate, or paired.")
    if fitted:
        if groups is not None or measure != "direct":
            need = "Each group needs its own fit" if measure == "direct" else f"{measure} is no fit"
            raise ValueError(f"{need}. Give time series, not fitted models.")
        fits = {name: _fit(model, part, name) for name, part in parts.items()}
        return replace(second.fit(_separate_values(fits, design)).test(test), fits=fits)

    cohort = _one_cohort(parts)
    check_sessions(sessions, cohort)
    if networks is not None:
        network_labels(networks, cohort.regions)
    family_among(second.testing_.regions, cohort.regions, False, networks)
    scans = ConnectomeMeasure(measure, model, model.n_jobs, model.verbose)
    values = scans.fit_values(cohort, clusters=design.clusters, sessions=sessions)
    result = second.fit(values).test(test)
    if (common := scans.model_) is None:
        check_subject_count(len(design.firsts))
        return result
    fits = {
        name: _fit(
            model,
            Cohort([cohort.subjects[i] for i in rows], cohort.regions),
            name,
            clusters=None if design.clusters is None else design.clusters[rows],
            sessions=None if sessions is None else [sessions[i] for i in rows],
        )
        for name, rows in _own_fits(design, table, parts, terms.group).items()
    } or dict.fromkeys(parts, common)
    fits = {name: fits[name] for name in (parts if groups is None else fits)}
    result = replace(result, fits=fits, common=common)
    if model.stretches in (None, "none"):
        return result
    with unless_it_fails():
        stretches = cut_by_person(common, cohort, sessions, _repeats(design), model._workers())
        result = with_variability(result, second, stretches, str(model.stretches))
    return result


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
