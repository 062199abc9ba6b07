"""``compare_groups`` goes from subjects' time series to the contrasts."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_dhlmm.analyses._from_scans import ask_scans
from bids_dhlmm.analyses.confounds._analysis import Confounds
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.variability._analysis import BetweenPeople
from bids_dhlmm.compare._comparison import Comparison
from bids_dhlmm.stats._network import NetworkModel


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
    serial: str | None = None,
    seeds: Collection[Hashable] | None = None,
    scan_facts: Any = None,
    graph: bool = False,
    direction: str | None = None,
    min_presence: float = 0.5,
    regress_mean_signal: bool = False,
) -> Comparison:
    """Test how connections differ between groups, along covariates, or within subjects.

    This is ``ConnectomeMeasure`` and ``SecondLevel`` in one call, with each group's own fit and the
    variability between people. Inputs that are Series or DataFrames are matched by their index.

    Parameters
    ----------
    subjects : list, Matrices or dict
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
    measure : {"direct", "correlation", "tangent", "raw"}, default="direct"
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
    serial : {"prewhiten", "downsample", "none"}, optional
        Prepare each run as the command does, whose default is "prewhiten"; see
        ``ConnectomeMeasure``. By default, runs are taken as they are.
    seeds : list, optional
        Test only the edges of these regions or networks: to all others, or to ``test_regions``.
    scan_facts : dict or DataFrame, optional
        A value for each scan of anything that may pass for a difference, such as ``"motion"`` or
        ``"repetition time"``. You are warned if one goes with a tested term.
    graph : bool, default=False
        Also test graph measures, such as efficiency and modularity.
    direction : {"higher", "lower"}, optional
        Test only whether a difference, change or slope is above zero, or below. The verdict then
        covers the levels that have a sign. Joint tests stay two-sided.
    min_presence : float, default=0.5
        Of raw values, only the edges are tested that are not zero in this share of the scans.
    regress_mean_signal : bool, default=False
        Regress the mean of the regions out of each run, as ``--regress-mean-signal`` does.

    Returns
    -------
    Comparison
        Contrasts are named ``"A vs B"`` (A minus B), ``"omnibus"`` (three or more groups), and
        after each other term. Its ``tables`` has all that the command would write.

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
    findings, fits = ask_scans(
        subjects,
        groups,
        covariates,
        paired=paired,
        model=model,
        measure=measure,
        clusters=clusters,
        formula=formula,
        test=test,
        sessions=sessions,
        person=person,
        serial=serial,
        networks=networks,
        reference=reference,
        n_permutations=n_permutations,
        random_state=random_state,
        alpha=alpha,
        correction=correction,
        min_effect=min_effect,
        component_threshold=component_threshold,
        levels=levels,
        test_regions=test_regions,
        seeds=seeds,
        scan_facts=scan_facts,
        graph=graph,
        direction=direction,
        min_presence=min_presence,
        regress_mean_signal=regress_mean_signal,
    )
    findings.get(Confounds)  # For its warnings. The other checks wait until they are asked for.
    between = findings.get(BetweenPeople)
    compared = between.compared if between else findings.get(Contrasts)
    assert compared is not None
    common = findings.study.common.estimator if findings.study.common else None
    return replace(compared.comparison, fits=fits, common=common, _tables=findings.data_frames)
