"""``SecondLevel`` models scans' values, and answers one question after another."""

import warnings
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._cautions import (
    warn_if_hopeless,
    warn_if_unsigned,
    warn_of_noisy_scans,
    warn_of_outliers,
)
from bids_dhlmm.compare._comparison import Comparison, Contrast, with_verdicts
from bids_dhlmm.compare._feature_tester import FeatureTester
from bids_dhlmm.compare._leading import with_leading
from bids_dhlmm.compare._means import adjusted_means
from bids_dhlmm.compare._rows import (
    Values,
    as_measures,
    by_person,
    check_occasions_differ,
    keys_of,
    labels_of,
    people_of,
    same_scans,
)
from bids_dhlmm.compare._scan_facts import scan_facts
from bids_dhlmm.compare._tester import Tester
from bids_dhlmm.compare._unequal_frames import warn_of_frames
from bids_dhlmm.compare.checks._confounds import COLUMNS as CONFOUND_COLUMNS
from bids_dhlmm.compare.checks._confounds import confound_rows, other_than_the_term
from bids_dhlmm.compare.checks._grounds import Grounds
from bids_dhlmm.compare.checks._held_out import TABLE_COLUMNS as HELD_OUT_COLUMNS
from bids_dhlmm.compare.checks._held_out import HeldOut, TooFewToHoldOut
from bids_dhlmm.compare.checks._robustness import Robustness
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.compare.inference._pattern import has_pattern
from bids_dhlmm.compare.inference._resampling import verdicts
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.compare.replication._claims import finding_of
from bids_dhlmm.compare.replication._finding import Finding
from bids_dhlmm.compare.replication._replicate import replication
from bids_dhlmm.compare.variants._seats import seats_of
from bids_dhlmm.compare.variants._variants import (
    Variants,
    joined,
    naming,
    options_by_variant,
    stacked,
)
from bids_dhlmm.errors import DesignError, UnknownName
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._features import Features
from bids_dhlmm.settings import LEVELS, SIGNED_LEVELS
from bids_dhlmm.stats._base import seed_from, workers_from
from bids_dhlmm.stats._cohort import cluster_codes
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._parallel import Workers, single_blas_thread

MANY_PAIRS = 12


class SecondLevel(BaseEstimator):
    """Regress scans' values on a formula, and test its terms at every level of the connectome.

    A term that varies within people is tested with each person's own level removed. One that does
    not is tested between people, adjusted for the occasions that each has. A number that changes
    between visits gets both slopes. The values may also be any other numbers, such as scores.

    Parameters
    ----------
    formula : str
        A model over the table's columns, such as ``"arm * session + age"``. A column of numbers
        is a quantity, unless it is written ``C(session)``.
    person : str, optional
        The column that says whose scan each row is. By default a row is a person.
    cluster : str, optional
        The column that says which people, such as relatives, need not be independent.
    networks : array of shape (p,) or dict, optional
        Each region's network, for the tests of pairs of networks.
    reference : str, list or dict, optional
        The levels that are subtracted from the others, as ``"awake"`` or ``"session=awake"``.
        Otherwise an earlier occasion is subtracted from a later, and of two groups the second.
    n_permutations : int, default=5000
        Draws for the resampling tests; 0 skips them.
    random_state : int, RandomState or None, default=0
        Seeds the draws.
    alpha : float, default=0.05
        The level of the tests and intervals.
    correction : {"holm", "fdr"}, default="holm"
        What makes an edge ``significant``.
    min_effect : float, default=0
        Test whether an edge's difference or change is larger than this.
    component_threshold : float, default=3.1
        An edge joins a component if its t is larger than this, with either sign.
    n_jobs : int, default=1
        Threads; -1 uses every CPU allowed. The result does not depend on it.
    verbose : bool, default=False
        Show progress.
    levels : list of str, optional
        What the verdict ``p_study`` covers, of "overall", "networks", "nodes", "components",
        "edges" and "pattern"; by default all. Fewer, if chosen beforehand, make it more powerful.
    test_regions : list, optional
        Test only the edges among these regions or networks.
    scratch : Path, optional
        A folder in which to hold large arrays, instead of memory.
    site, motion : str or array of shape (scans,), optional
        The column of each scan's site, and of its head motion, for ``robustness`` and
        ``confounds``. Neither enters the model unless the formula names it.
    seeds : list, optional
        Test only the edges of these regions or networks: to all others, or to ``test_regions``.
    scan_facts : list of str, dict or DataFrame, optional
        What else ``confounds`` is to check: columns of the table, or a value a scan by name.
        Columns named like ``mean_fd``, ``tr``, ``n_frames``, ``n_runs``, ``site`` or ``pipeline``
        always are.
    direction : {"higher", "lower"}, optional
        Test only whether a difference, change or slope is above zero, or below. The verdict then
        covers the levels that have a sign. Joint tests stay two-sided.
    draws_by_id : bool, default=False
        Deal the random signs by the labels of families, people or rows, as ``Variants`` do, and
        not by the scans' values.

    Attributes
    ----------
    table_ : DataFrame
        The table's rows, in the order of the scans.
    design_, testing_ : object
        The design that was built from them, and how its terms are tested.
    facts_ : DataFrame
        What ``confounds`` knows of each scan.
    values_ : list
        The values under each measure.
    variants_ : dict or None
        If it was fitted to ``Variants``: each one's own model, which has its design.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bids_dhlmm import ConnectomeMeasure, SecondLevel
    >>> scans = np.random.default_rng(0).normal(size=(60, 100, 5))
    >>> scans[2::3, :, 0] += 0.4 * scans[2::3, :, 1]
    >>> table = pd.DataFrame({"who": np.repeat(range(20), 3), "visit": ["v1", "v2", "v3"] * 20})
    >>> values = ConnectomeMeasure("correlation").fit_values(list(scans))
    >>> result = SecondLevel("visit", person="who").fit(values, table).test("visit")
    >>> list(result.contrasts)
    ['visit', 'v2 vs v1', 'v3 vs v1', 'v3 vs v2']
    >>> result.edges("v3 vs v1").query("significant")[["source", "target"]].to_numpy().tolist()
    [[0, 1]]
    >>> scores = pd.DataFrame({"first": values.data[:, 0], "last": values.data[:, -1]})
    >>> model = SecondLevel("visit", person="who").fit(scores, table)
    >>> model.test().features("visit").significant.tolist()
    [True, False]
    """

    # Defaults for a model that an earlier version pickled.
    scratch: Path | None = None
    site: Any = None
    motion: Any = None
    seeds: Collection[Hashable] | None = None
    scan_facts: Any = None
    direction: str | None = None
    draws_by_id: bool = False
    variants_: dict[str, "SecondLevel"] | None = None
    _sites: pd.Series | None = None
    _motion: pd.Series | None = None
    design_: Design

    def __init__(
        self,
        formula: str | Model,
        person: str | None = None,
        cluster: str | None = None,
        networks: Any = None,
        reference: Any = None,
        n_permutations: int = 5000,
        random_state: int | np.random.RandomState | None = 0,
        alpha: float = 0.05,
        correction: str = "holm",
        min_effect: float = 0.0,
        component_threshold: float = 3.1,
        n_jobs: int | None = 1,
        verbose: bool = False,
        levels: Collection[str] | None = None,
        test_regions: Collection[Hashable] | None = None,
        scratch: Path | None = None,
        site: Any = None,
        motion: Any = None,
        seeds: Collection[Hashable] | None = None,
        scan_facts: Any = None,
        direction: str | None = None,
        draws_by_id: bool = False,
    ) -> None:
        self.formula = formula
        self.person = person
        self.cluster = cluster
        self.networks = networks
        self.reference = reference
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.alpha = alpha
        self.correction = correction
        self.min_effect = min_effect
        self.component_threshold = component_threshold
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.levels = levels
        self.test_regions = test_regions
        self.scratch = scratch
        self.site = site
        self.motion = motion
        self.seeds = seeds
        self.scan_facts = scan_facts
        self.direction = direction
        self.draws_by_id = draws_by_id

    def fit(self, values: Any, table: Any = None) -> Self:
        """Take the values, and build the design.

        Parameters
        ----------
        values : Connectomes, DataFrame, a list of those, or Variants
            The same scans, under one measure or several. A DataFrame or an array has any numbers,
            a row a scan; their tests are in the result's ``features``.
        table : DataFrame, optional
            A row a scan; by default the table that was given to ``check``. If the values have an
            index, rows are matched by it, and scans that have no row are left out with a warning.

        Returns
        -------
        self
        """
        if table is None and not hasattr(self, "table_"):
            raise TypeError("fit() needs the table, unless check() was given it.")
        given = self.table_ if table is None else pd.DataFrame(table)
        if isinstance(values, Variants):
            return self._fit_variants(values, given)
        measures, rows = same_scans(as_measures(values), given)
        if table is not None or rows is not given or self.variants_:
            self.check(rows)
        check_occasions_differ(measures[0], self.design_.people, self.table_.index)
        self.values_ = measures
        return self

    def test(self, terms: str | Collection[str] | None = None) -> Comparison:
        """Test these terms of the formula, by default all. Nothing is fitted again.

        Contrasts are named ``"A vs B"`` (A minus B), or else after their term.
        """
        check_is_fitted(self, "values_")
        if self.variants_:
            results = {}
            for name, model in self.variants_.items():
                with naming(name):
                    results[name] = model.test(terms)
            return joined(results)
        asked = self.design_.asked(_listed(terms))
        if set(self.testing_.levels) == {"pattern"} and not any(
            isinstance(values, Connectomes) and has_pattern(values) for values in self.values_
        ):
            raise UnknownName(
                "The level 'pattern' needs correlations, or a GGM's direct values from this "
                "release. Add such a measure, or choose other levels."
            )
        warn_if_hopeless(self.design_, asked, self.testing_)
        warn_if_unsigned(asked, self.testing_)
        for values in self.values_:
            if asked and isinstance(values, Connectomes):
                warn_of_outliers(values, self._labels)
                if values.frames is not None:
                    warn_of_frames(self.design_, asked, values.frames, values.measure)
        comparison = self._answer(asked)
        warn_of_noisy_scans(list(comparison.contrasts.values()), self._labels)
        return comparison

    def held_out(
        self, terms: str | Collection[str] | None = None, return_scores: bool = False
    ) -> Any:
        """Return how well each measure predicts a term in people whom the predictor has not seen.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or contrasts by name; by default all that are tested.
        return_scores : bool, default=False
            Also return each scan's held-out score.

        Returns
        -------
        DataFrame
            A row for each contrast and measure: ``r`` with its interval, ``auc``, and the leading
            findings' effect as picked (``leading``) and in others (``leading_held_out``). If
            there are too few people, these are NaN, and ``note`` says so.
        """
        if self.variants_:
            pairs = {name: model.held_out(terms, True) for name, model in self.variants_.items()}
            table = stacked({name: pair[0] for name, pair in pairs.items()}).reset_index(drop=True)
            scored = stacked({name: pair[1] for name, pair in pairs.items()})
            return (table, scored) if return_scores else table
        samples, asked = self._samples(), self.design_.named(_listed(terms))
        rows, scores = [], []
        with single_blas_thread():
            for sample in samples:
                folds = HeldOut(sample)
                for hypothesis in asked:
                    row, by_scan = folds.of(hypothesis)
                    names = {"measure": sample.values.measure, "contrast": hypothesis.name}
                    rows.append(row | names)
                    by_scan = by_scan.set_axis(
                        self.table_.index[by_scan["row"].to_numpy(dtype=int)]
                    )
                    scores.append(by_scan.assign(**names))
        table = pd.DataFrame(rows, columns=HELD_OUT_COLUMNS)
        for note in set(table["note"]) - {""}:
            warnings.warn(TooFewToHoldOut(f"{note} So no number is given."), stacklevel=2)
        filled = [scored for scored in scores if len(scored)] or scores
        return (table, pd.concat(filled)) if return_scores else table

    def robustness(
        self, terms: str | Collection[str] | None = None, comparison: Comparison | None = None
    ) -> pd.DataFrame:
        """Test again without each site, those who moved most, and the most influential.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or contrasts by name; by default all that are tested.
        comparison : Comparison, optional
            What ``test`` gave for them, which is otherwise worked out again.

        Returns
        -------
        DataFrame
            A row for each contrast, measure and set that is ``left_out``. A result ``leans`` on a
            set if it is weaker without it than without as many people at random. The rows of the
            measure that made the verdict say which ``finding`` did, and whether it ``holds``.
        """
        if self.variants_:
            return self._by_variant("robustness", terms, comparison)
        samples, tables = self._samples(), []
        for hypothesis, finding in self._findings(terms, comparison):
            for sample in samples:
                made_it = finding is not None and finding.contrast.measure == sample.values.measure
                # The warnings were given for everyone.
                with single_blas_thread(), warnings.catch_warnings(action="ignore"):
                    checks = Robustness(sample, hypothesis, finding if made_it else None)
                    table = checks.table(self._sites, self._motion)
                table.insert(table.columns.get_loc("finding"), "contrast", hypothesis.name)
                tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def confounds(
        self, terms: str | Collection[str] | None = None, comparison: Comparison | None = None
    ) -> pd.DataFrame:
        """Say whether motion, or anything else that is known of the scans, goes with a term.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or contrasts by name; by default all that are tested.
        comparison : Comparison, optional
            What ``test`` gave for them, which is otherwise worked out again.

        Returns
        -------
        DataFrame
            A row for each contrast and ``fact``, which says whether it ``goes_with`` the term.
            Where the verdict is yes, ``p_adjusted`` and ``p_matched`` test its finding again. If a
            fact is not ``separable`` from the term, the verdict may be due to it.
        """
        if self.variants_:
            return self._by_variant("confounds", terms, comparison)
        samples, rows = {sample.values.measure: sample for sample in self._samples()}, []
        facts = self.facts_.loc[:, self.facts_.nunique() > 1]
        for hypothesis, finding in self._findings(terms, comparison) if facts.shape[1] else ():
            if finding is not None and not finding.contrast.says_yes:
                finding = None
            sample = samples[finding.contrast.measure if finding else self.values_[0].measure]
            others = other_than_the_term(facts, self.design_, hypothesis, self.table_)
            with single_blas_thread(), warnings.catch_warnings(action="ignore"):
                by_fact = confound_rows(sample, hypothesis, others, finding)
            rows += [row | {"contrast": hypothesis.name} for row in by_fact]
        table = pd.DataFrame(rows, columns=[*CONFOUND_COLUMNS, "contrast"])
        return table.astype({"n_matched": "Int64", "goes_with": bool, "separable": bool})

    def finding(self, term: str, comparison: Comparison | None = None) -> Finding:
        """Return what a term's test found, in a form that another study can test.

        Parameters
        ----------
        term : str
            A term, or a contrast by name. It must have a sign, as a joint test does not.
        comparison : Comparison, optional
            What ``test`` gave for it, which is otherwise worked out again.

        Returns
        -------
        Finding
        """
        self._check_has_one_variant()
        hypothesis, *others = self.design_.named([term])
        if others:
            names = [test.name for test in (hypothesis, *others)]
            raise DesignError(f"{term} has the contrasts {names}. Name one of them.")
        contrasts = (comparison or self._answer([hypothesis])).contrasts.values()
        with single_blas_thread():
            return finding_of(self._samples(), [c for c in contrasts if c.name == hypothesis.name])

    def replicate(self, finding: Finding, term: str | None = None) -> pd.DataFrame:
        """Test another study's finding in these people, adjusted for this formula's other terms.

        Parameters
        ----------
        finding : Finding
            From ``finding``, or from ``Finding.load``. Regions are matched by name.
        term : str, optional
            The term that stands for the finding's, if neither its name nor its levels say so.

        Returns
        -------
        DataFrame
            A row for each ``measure`` and ``claim``, with its one-sided ``p``, ``p_corrected`` over
            the claims of its kind, and its ``outcome``. ``effect_size`` is positive in the
            finding's direction, and ``expected`` is that in the discovery's people held out.
        """
        self._check_has_one_variant()
        if not isinstance(finding, Finding):
            raise TypeError("replicate takes a Finding. Read a file with Finding.load.")
        with single_blas_thread():
            return replication(finding, self._samples(), [term] if term else [])

    def means(self, term: str, measure: str | None = None) -> dict[Hashable, pd.DataFrame]:
        """For each level of a categorical term, return the edge table of the mean connectome.

        It is what the whole sample would show at that level, so a missed visit does not shift it.
        """
        self._check_has_one_variant()
        factors = {f.name.casefold(): f for f in self.design_.factors if not f.numeric}
        edges = [values for values in self.values_ if isinstance(values, Connectomes)]
        chosen = [values for values in edges if measure in (None, values.measure)]
        if term.casefold() not in factors or not chosen:
            raise KeyError(
                f"The categorical terms are {[f.name for f in factors.values()]}, and the measures "
                f"of edges {[values.measure for values in edges]}."
            )
        with single_blas_thread():
            testing = self._testing_of(chosen[0])
            return adjusted_means(chosen[0], self.design_, factors[term.casefold()], testing)

    def check(self, table: Any) -> Self:
        """Build the design before there are values, so that a bad one is refused before any fit.

        ``fit`` then needs no table.
        """
        self.table_ = table = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
        if hasattr(self, "values_"):
            del self.values_
        if self.variants_:
            self.variants_ = None
        people = None if self.person is None else people_of(table, self.person)
        families = None
        if self.cluster is not None:
            families = cluster_codes(table[find_column(self.cluster, table.columns)], len(table))
            if people is not None and pd.Series(families).groupby(people).nunique().max() > 1:
                raise DesignError(
                    f"{self.cluster} differs between one person's rows. Give it once."
                )
        self._sites = by_person(self.site, "site", table, people)
        self._motion = by_person(self.motion, "motion", table, people)
        model = self.formula if isinstance(self.formula, Model) else Model(self.formula)
        self.design_ = Design(model, table, people, families, self.reference)
        self.testing_ = Testing(
            alpha=self.alpha,
            correction=self.correction,
            min_effect=self.min_effect,
            n_permutations=self.n_permutations,
            component_threshold=self.component_threshold,
            seed=seed_from(self.random_state),
            networks=self.networks,
            clusters=self.design_.clusters,
            workers=replace(workers_from(self.n_jobs, self.verbose), scratch=self.scratch),
            levels=LEVELS if self.levels is None else _listed(self.levels),
            regions=_listed(self.test_regions),
            seeds=_listed(self.seeds),
            direction=self.direction,
        )
        unsigned = [level for level in _listed(self.levels) or () if level not in SIGNED_LEVELS]
        if self.direction and unsigned:
            raise UnknownName(
                f"The level {unsigned[0]!r} has no sign, and so no one-sided test. Choose among "
                f"{list(SIGNED_LEVELS)}, or leave out the direction."
            )
        if self.levels is not None and "networks" in self.testing_.levels and self.networks is None:
            raise UnknownName(
                "The level 'networks' needs each region's network. Give them, as by "
                "--atlas-labels, or choose other levels."
            )
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.3.0 pickled two attributes under other names."""
        names = {"_design": "design_", "_testing": "testing_"}
        super().__setstate__({names.get(name, name): value for name, value in state.items()})

    @property
    def facts_(self) -> pd.DataFrame:
        """Return what ``confounds`` knows of each scan."""
        return scan_facts(self.table_, self.scan_facts, self.site, self.motion)

    @property
    def _labels(self) -> list[object]:
        """Return what messages call the scans."""
        index = self.values_[0].index
        index = self.table_.index if index is None else index
        return [name if isinstance(name, str) else f"scan {name}" for name in index]

    def _findings(
        self, terms: str | Collection[str] | None, comparison: Comparison | None
    ) -> list[tuple[Hypothesis, Grounds | None]]:
        """Pair each hypothesis with what made its verdict."""
        asked = self.design_.named(_listed(terms))
        if not self.testing_.n_permutations:
            return [(hypothesis, None) for hypothesis in asked]
        contrasts = (comparison or self._answer(asked)).contrasts.values()
        by_hypothesis = [
            [c for c in contrasts if c.name == hypothesis.name] for hypothesis in asked
        ]
        findings = [Grounds.of(measures, self.testing_.levels) for measures in by_hypothesis]
        return list(zip(asked, findings, strict=True))

    def _samples(self) -> list[Sample]:
        check_is_fitted(self, "values_")
        if not self.design_.hypotheses:
            raise DesignError("The formula has no term to ask about.")
        keys = self._keys
        return [
            Sample(values, self.design_, self._testing_of(values), keys) for values in self.values_
        ]

    @property
    def _keys(self) -> Floats:
        return keys_of(min(self.values_, key=lambda values: isinstance(values, Features)))

    def _testing_of(self, values: Values) -> Testing:
        """A list of networks follows the order of the first measure's regions.

        Beside edges, ``min_effect`` is in their units, and so is not for other numbers.
        """
        if isinstance(values, Features) and any(isinstance(v, Connectomes) for v in self.values_):
            return replace(self.testing_, min_effect=0.0)
        if isinstance(values, Features):
            return self.testing_
        testing = replace(self.testing_, present=values.present)
        if testing.networks is None:
            return testing
        regions = next(other.regions for other in self.values_ if isinstance(other, Connectomes))
        if values.regions == regions or set(values.regions) != set(regions):
            return testing
        labels = network_labels(testing.networks, regions)
        return replace(testing, networks=dict(zip(regions, labels, strict=True)))

    def _answer(self, asked: Sequence[Hypothesis]) -> Comparison:
        keys: np.ndarray = self._keys
        if self.draws_by_id:
            keys = seats_of(labels_of(self.table_, self.cluster or self.person))
        contrasts = {}
        with single_blas_thread():
            for values in self.values_:
                for contrast in self._contrasts(values, asked, keys):
                    first = values is self.values_[0]
                    contrasts[contrast.name if first else f"{contrast.name}, {values.measure}"] = (
                        contrast
                    )
        return Comparison({}, self._with_verdicts(contrasts), alpha=self.alpha)

    def _contrasts(
        self, values: Values, asked: Sequence[Hypothesis], keys: Floats
    ) -> list[Contrast]:
        """Many pairs are shared out whole, which wastes less than sharing out each one's parts."""
        workers, pairs = self.testing_.workers, [test for test in asked if test.pair]
        if len(pairs) <= MANY_PAIRS or workers.scratch is not None:
            pairs = []
        by_name: dict[str, Contrast] = {}
        for chosen, between, within in (
            ([test for test in asked if not (pairs and test.pair)], Workers(), workers),
            (pairs, workers, Workers()),
        ):
            testing = replace(self._testing_of(values), workers=within)
            kinds = {test.within for test in chosen}
            testers = {kind: self._tester(values, kind, keys, testing) for kind in kinds}
            jobs = [(testers[test.within], test) for test in chosen]
            done = between.imap(lambda job: self._contrast(*job), jobs, f"pairs, {values.measure}")
            by_name |= {contrast.name: contrast for contrast in done}
        return [by_name[test.name] for test in asked]

    def _tester(
        self, values: Values, within: bool, keys: Floats, testing: Testing
    ) -> Tester | FeatureTester:
        model = self.design_.linear_model(within, values.weights)
        if isinstance(values, Features):
            return FeatureTester(values, model, testing, keys)
        return Tester(values, model, testing, keys)

    def _contrast(self, tester: Tester | FeatureTester, hypothesis: Hypothesis) -> Contrast:
        """Return a contrast, with its people counted and their values for its leading findings."""
        design = self.design_
        contrast = replace(
            tester.contrast(hypothesis),
            n_subjects=len(set(design.people[tester.model.origins])),
            n_complete=design.n_complete(hypothesis),
        )
        if isinstance(tester, FeatureTester) or (rows := tester.leading(contrast)) is None:
            return contrast
        return with_leading(contrast, rows, design, tester.model)

    def _with_verdicts(self, contrasts: dict[str, Contrast]) -> dict[str, Contrast]:
        """Give each question one verdict over its measures and levels."""
        covered = (*self.testing_.levels, "features")
        maxima: dict[str, list[Floats]] = {}
        for contrast in contrasts.values():
            tables = [table for level, table in contrast.maxima.items() if level in covered]
            maxima.setdefault(contrast.name, []).extend(tables)
        draws = {
            name: verdicts(tables) if tables else np.array([np.nan])
            for name, tables in maxima.items()
        }
        contrasts = {key: replace(c, verdict_draws=draws[c.name]) for key, c in contrasts.items()}
        return with_verdicts(contrasts, {name: float(draws[name][0]) for name in draws})

    def _fit_variants(self, variants: Variants, table: pd.DataFrame) -> Self:
        options = self.get_params(deep=False) | {"random_state": seed_from(self.random_state)}
        models = {}
        for name, parameters in options_by_variant(variants, options, table).items():
            with naming(name):
                models[name] = SecondLevel(**parameters).fit(variants[name], table)
        self.table_, self.variants_ = table, models
        self.values_ = [values for model in models.values() for values in model.values_]
        return self

    def _by_variant(self, check: str, terms: Any, comparison: Comparison | None) -> pd.DataFrame:
        """Return the table of one of the checks for every variant."""
        tables = {
            name: getattr(model, check)(
                terms, None if comparison is None else comparison.variant(name)
            )
            for name, model in (self.variants_ or {}).items()
        }
        return stacked(tables).reset_index(drop=True)

    def _check_has_one_variant(self) -> None:
        check_is_fitted(self, "values_")
        if self.variants_:
            example = next(iter(self.variants_))
            raise ValueError(f"Ask this of one variant's model, such as variants_[{example!r}].")


def _listed(names: Any) -> Any:
    if isinstance(names, np.ndarray | pd.Index | pd.Series):
        return names.tolist()
    return [names] if isinstance(names, str) else names
