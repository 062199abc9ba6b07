"""``SecondLevel``: a model of scans' values, which answers one question after another."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._cautions import warn_if_hopeless, warn_of_noisy_scans, warn_of_outliers
from bids_dhlmm.compare._comparison import Comparison, Contrast
from bids_dhlmm.compare._feature_tester import FeatureTester
from bids_dhlmm.compare._leading import with_leading
from bids_dhlmm.compare._means import adjusted_means
from bids_dhlmm.compare._tester import Tester
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.compare.inference._resampling import verdict
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.errors import BadData, DesignError, UnknownName
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.measures._features import Features
from bids_dhlmm.settings import LEVELS
from bids_dhlmm.stats._base import seed_from, workers_from
from bids_dhlmm.stats._cohort import cluster_codes
from bids_dhlmm.stats._groupings import network_labels
from bids_dhlmm.stats._inference import holm
from bids_dhlmm.stats._matching import matched
from bids_dhlmm.stats._parallel import Workers, single_blas_thread
from bids_dhlmm.stats._storage import batches

Values = Connectomes | Features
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
        What the verdict ``p_study`` covers, of "overall", "networks", "nodes", "components" and
        "edges"; by default all. Fewer, if chosen beforehand, make it more powerful.
    test_regions : list, optional
        Test only the edges among these regions or networks.
    scratch : Path, optional
        A folder in which to hold large arrays, instead of memory.

    Attributes
    ----------
    table_ : DataFrame
        The table's rows, in the order of the scans.
    design_, testing_ : object
        The design that was built from them, and how its terms are tested.
    values_ : list
        The values under each measure.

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

    #: The default for a model that an earlier version pickled.
    scratch: Path | None = None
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

    def fit(self, values: Any, table: Any = None) -> Self:
        """Take the values, and build the design.

        Parameters
        ----------
        values : Connectomes, DataFrame, or a list of those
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
        measures, rows = _same_scans(_as_measures(values), given)
        if table is not None or rows is not given:
            self.check(rows)
        _check_occasions_differ(measures[0], self.design_.people, self.table_.index)
        self.values_ = measures
        return self

    def test(self, terms: str | Collection[str] | None = None) -> Comparison:
        """Test these terms of the formula, by default all. Nothing is fitted again.

        Contrasts are named ``"A vs B"`` (A minus B), or else after their term.
        """
        check_is_fitted(self, "values_")
        asked = self.design_.asked(_listed(terms))
        warn_if_hopeless(self.design_, asked, self.testing_)
        for values in self.values_:
            if asked and isinstance(values, Connectomes):
                warn_of_outliers(values, self._labels)
        found = self._answer(asked)
        warn_of_noisy_scans(list(found.contrasts.values()), self._labels)
        return found

    def means(self, term: str, measure: str | None = None) -> dict[Hashable, pd.DataFrame]:
        """For each level of a categorical term, the edge table of the mean connectome.

        It is what the whole sample would show at that level, so a missed visit does not shift it.
        """
        check_is_fitted(self, "values_")
        factors = {f.name.casefold(): f for f in self.design_.factors if not f.numeric}
        edges = [each for each in self.values_ if isinstance(each, Connectomes)]
        found = [each for each in edges if measure in (None, each.measure)]
        if term.casefold() not in factors or not found:
            raise KeyError(
                f"The categorical terms are {[f.name for f in factors.values()]}, and the measures "
                f"of edges {[each.measure for each in edges]}."
            )
        with single_blas_thread():
            return adjusted_means(found[0], self.design_, factors[term.casefold()], self.testing_)

    def check(self, table: Any) -> Self:
        """Build the design before there are values, so that a bad one is refused before any fit.

        ``fit`` then needs no table.
        """
        self.table_ = table = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
        if hasattr(self, "values_"):
            del self.values_
        people = None if self.person is None else _people(table, self.person)
        families = None
        if self.cluster is not None:
            families = cluster_codes(table[find_column(self.cluster, table.columns)], len(table))
            if people is not None and pd.Series(families).groupby(people).nunique().max() > 1:
                raise DesignError(
                    f"{self.cluster} differs between one person's rows. Give it once."
                )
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
            regions=None if self.test_regions is None else _listed(self.test_regions),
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
    def _labels(self) -> list[object]:
        """What messages call the scans."""
        index = self.values_[0].index
        index = self.table_.index if index is None else index
        return [name if isinstance(name, str) else f"scan {name}" for name in index]

    def _answer(self, asked: Sequence[Hypothesis]) -> Comparison:
        edges_first = sorted(self.values_, key=lambda each: isinstance(each, Features))
        keys, contrasts = _keys(edges_first[0]), {}
        with single_blas_thread():
            for values in self.values_:
                for found in self._contrasts(values, asked, keys):
                    first = values is self.values_[0]
                    contrasts[found.name if first else f"{found.name}, {values.measure}"] = found
        return Comparison({}, self._with_verdicts(contrasts), alpha=self.alpha)

    def _contrasts(
        self, values: Values, asked: Sequence[Hypothesis], keys: Floats
    ) -> list[Contrast]:
        """Many pairs are shared out whole, which wastes less than sharing out each one's parts."""
        workers, pairs = self.testing_.workers, [each for each in asked if each.pair]
        if len(pairs) <= MANY_PAIRS or workers.scratch is not None:
            pairs = []
        found: dict[str, Contrast] = {}
        for chosen, between, within in (
            ([each for each in asked if not (pairs and each.pair)], Workers(), workers),
            (pairs, workers, Workers()),
        ):
            testing = replace(self.testing_, workers=within)
            kinds = {each.within for each in chosen}
            testers = {kind: self._tester(values, kind, keys, testing) for kind in kinds}
            jobs = [(testers[each.within], each) for each in chosen]
            done = between.imap(lambda job: self._contrast(*job), jobs, f"pairs, {values.measure}")
            found |= {each.name: each for each in done}
        return [found[each.name] for each in asked]

    def _tester(
        self, values: Values, within: bool, keys: Floats, testing: Testing
    ) -> Tester | FeatureTester:
        model = self.design_.linear_model(within, values.weights)
        if isinstance(values, Features):
            return FeatureTester(values, model, testing, keys)
        regions = next(each.regions for each in self.values_ if isinstance(each, Connectomes))
        reordered = values.regions != regions and set(values.regions) == set(regions)
        if reordered and testing.networks is not None:  # A list follows the first measure's order.
            labels = network_labels(testing.networks, regions)
            testing = replace(testing, networks=dict(zip(regions, labels, strict=True)))
        return Tester(values, model, testing, keys)

    def _contrast(self, tester: Tester | FeatureTester, hypothesis: Hypothesis) -> Contrast:
        """With the people behind it counted, and their values for its leading findings."""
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
        """Each question's own, over its measures and levels; and the study's, for its term."""
        covered, terms, joint = (*self.testing_.levels, "features"), {}, {}
        maxima: dict[str, list[Floats]] = {}
        pairs: dict[str, dict[str, None]] = {}
        for each in contrasts.values():
            assert each.hypothesis is not None
            terms[each.name] = each.hypothesis.term
            own = [each.maxima[level] for level in each.maxima if level in covered]
            maxima[each.name] = maxima.get(each.name, []) + own
            if each.kind == "omnibus":
                joint[each.hypothesis.term] = each.name
            elif each.hypothesis.pair:
                pairs.setdefault(each.hypothesis.term, {})[each.name] = None
        alone = {name: verdict(own) if own else np.nan for name, own in maxima.items()}
        corrected = dict(alone)
        for names in pairs.values():
            corrected |= zip(names, holm(np.array([alone[name] for name in names])), strict=True)
        return {
            key: replace(
                each,
                p_study=alone[joint.get(terms[each.name], each.name)],
                p_contrast=alone[each.name],
                p_contrast_holm=float(corrected[each.name]),
            )
            for key, each in contrasts.items()
        }


def _listed(names: Any) -> Any:
    return [names] if isinstance(names, str) else names


def _as_measures(values: Any) -> list[Values]:
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    items = [values]
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        listed = list(values)
        of_measures = listed and all(isinstance(each, Values | pd.DataFrame) for each in listed)
        items = listed if of_measures else [listed]
    return [each if isinstance(each, Values) else Features.of(each) for each in items]


def _keys(values: Values) -> Floats:
    """What every measure's random signs are dealt by. Values of one's own have to serve as that."""
    if values.keys is not None:
        return values.keys
    return np.concatenate(
        [np.abs(values.data[part]).sum(axis=1) for part in batches(values.data.shape)]
    )


def _check_occasions_differ(values: Values, people: Ints, labels: pd.Index) -> None:
    if not isinstance(values, Connectomes) or values.keys is None:
        return
    first: dict[tuple[int, float], int] = {}
    for row, key in enumerate(zip(people, values.keys, strict=True)):
        other = first.setdefault(key, row)
        if other != row and np.array_equal(values.data[other], values.data[row]):
            raise BadData(
                f"The scans {labels[other]!r} and {labels[row]!r} of one person hold the same "
                "numbers, so their difference is exactly 0. Replace the one that is a copy."
            )


def _people(table: pd.DataFrame, person: str) -> Ints:
    labels = (
        table.index if person == table.index.name else table[find_column(person, table.columns)]
    )
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        raise DesignError(f"{person} is missing in rows {table.index[codes < 0].tolist()[:10]}.")
    return codes


def _same_scans(measures: list[Values], table: pd.DataFrame) -> tuple[list[Values], pd.DataFrame]:
    """All measures' scans and the table's rows, in one order."""
    first, names = measures[0], [each.measure for each in measures]
    if len(set(names)) < len(names):
        raise BadData(f"values holds the measures {names}. Give each once.")
    for k, other in enumerate(measures):
        (order,) = matched(
            None if other.index is None else first.index,
            values=pd.Series(range(len(other)), other.index),
        )
        if len(other) != len(first):
            raise BadData(f"There are {len(first)} {names[0]} and {len(other)} {names[k]} values.")
        measures[k] = other if order.is_monotonic_increasing else other[order.to_numpy()]
    index = first.index
    labelled = not table.index.equals(pd.RangeIndex(len(table)))
    if index is not None and labelled and len(table) < len(index) and table.index.isin(index).all():
        warnings.warn(
            f"The table has no row for {len(index) - len(table)} of the {len(index)} scans, which "
            "are left out.",
            stacklevel=3,
        )
        measures = [each[index.isin(table.index)] for each in measures]
    (table,) = matched(measures[0].index, table=table)
    if len(table) != len(measures[0]):
        raise BadData(f"The table has {len(table)} rows for {len(measures[0])} scans.")
    return measures, table
