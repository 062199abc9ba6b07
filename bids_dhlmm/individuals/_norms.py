"""``Norms`` compares one person with controls."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm._words import listed
from bids_dhlmm.compare.designs._expressions import find_column
from bids_dhlmm.compare.designs._levels import levels_of
from bids_dhlmm.errors import BadData, DesignError
from bids_dhlmm.individuals._covariates import Covariates
from bids_dhlmm.individuals._from_series import FromSeries
from bids_dhlmm.individuals._reference import Shape
from bids_dhlmm.individuals._scores import NormScores
from bids_dhlmm.individuals._yardstick import Judged, Yardstick, n_frames
from bids_dhlmm.io.read._participants import FACT_NAMES, named_like
from bids_dhlmm.measures._covariance import scan_keys
from bids_dhlmm.signal._windows import Runs, constant_regions
from bids_dhlmm.stats._base import workers_from
from bids_dhlmm.stats._cohort import Cohort, cluster_codes, runs_of, stand_ins
from bids_dhlmm.stats._groupings import Grouping, by_networks, network_labels
from bids_dhlmm.stats._inference import with_edge_names
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._matrices import Matrices
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._storage import Lazy

FEWEST_CONTROLS = 10
#: Noise alone makes a short scan's matrix atypical. With less than the first share of the typical
#: control's frames, a case is warned of; with less than the second, it gets no result.
FEW_FRAMES, TOO_FEW_FRAMES = 0.9, 0.75
#: One visit's label, or for a change the earlier and the later.
Visits = tuple[str, ...]


class _Case(NamedTuple):
    """A case is a scan, or a change between two scans."""

    label: Hashable
    rows: tuple[int, ...]
    visits: Visits
    cautions: list[str]
    #: The covariate that is too far from the controls' for any result, if one is.
    out_of_reach: str


class Norms(FromSeries):
    """Is this person atypical among controls, and in which regions, networks and edges?

    It is for research, and not for diagnosis. It tells whether far better than where.

    Parameters
    ----------
    formula : str, optional
        The covariates, such as ``"age + sex"``. Their effects are learned from the controls.
    networks : array of shape (p,) or dict, optional
        Each region's network, for the tests of pairs of networks.
    person, visit : str, optional
        The columns that say whose scan a row is, and of which visit. Each visit then has a norm
        of its own, and so has each change between two.
    site, motion : str, optional
        Columns on which cases are checked against the controls, even if the formula lacks them.
        By default they are recognised by their names, as columns like ``tr`` and ``pipeline`` are.
    alpha : float, default=0.05
        The level of each family of tests.
    serial : {"prewhiten", "downsample", "none"}, default="prewhiten"
        How each run is prepared, as by the command's ``--serial``.
    ar_order : int, default=1
        The order of the prewhitening filter.
    downsample_factor : int, optional
        Keep one frame in so many; by default from the controls' autocorrelation.
    n_jobs : int, default=1
        Threads; -1 uses every CPU allowed. The result does not depend on it.
    verbose : bool, default=False
        Show progress.
    cluster : str, optional
        The column that says which controls are relatives. They are left out together.
    regress_mean_signal : bool, default=False
        Regress the mean of the regions out of each run, as ``--regress-mean-signal`` does.

    Attributes
    ----------
    regions_ : list
        The DataFrames' column names, or positions.
    controls_ : DataFrame
        Each control's ``score`` under the others' norm, by ``visits`` and ``frames``. It is not
        saved.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import Norms
    >>> rng = np.random.default_rng(0)
    >>> scans = rng.normal(size=(21, 150, 12)) + np.repeat(rng.normal(size=(21, 150, 3)), 4, axis=2)
    >>> patient = rng.permutation(scans[20], axis=1)
    >>> Norms().fit(list(scans[:20])).score([patient]).people.atypical.tolist()
    [True]
    """

    # The default is for a norm that 0.4.0 pickled.
    cluster: str | None = None
    #: The controls' families. They are not saved.
    _families: frozenset[Hashable] = frozenset()
    #: In a norm of matrices, the frames of the typical control's; 0 if they are not known.
    _matrix_frames: float | None = None

    def __init__(
        self,
        formula: str | None = None,
        networks: Any = None,
        person: str | None = None,
        visit: str | None = None,
        site: str | None = None,
        motion: str | None = None,
        alpha: float = 0.05,
        serial: str | None = "prewhiten",
        ar_order: int = 1,
        downsample_factor: int | None = None,
        n_jobs: int | None = 1,
        verbose: bool = False,
        cluster: str | None = None,
        regress_mean_signal: bool = False,
    ) -> None:
        self.formula = formula
        self.networks = networks
        self.person = person
        self.visit = visit
        self.site = site
        self.motion = motion
        self.alpha = alpha
        self.serial = serial
        self.ar_order = ar_order
        self.downsample_factor = downsample_factor
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.cluster = cluster
        self.regress_mean_signal = regress_mean_signal

    def fit(self, controls: Sequence[Any] | Matrices, table: Any = None) -> Self:
        """Learn the norm.

        Parameters
        ----------
        controls : list, Series or Matrices
            The scans of at least 10 people: each a frames × regions array or DataFrame, or a list
            of such runs.
        table : DataFrame, optional
            A row a scan, with the columns that the parameters name.

        Returns
        -------
        self
        """
        if not 0 < self.alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {self.alpha!r}.")
        if (self.person is None) != (self.visit is None):
            raise ValueError("person and visit go together. Give both, or neither.")
        cohort, self._matrix_frames = self._fit_reader(_with_gaps_as_constants(controls)), None
        if isinstance(controls, Matrices):
            self._matrix_frames = float(np.nan_to_num(np.median(controls.scan_frames)))
        table = self._table(controls, table, cohort.subjects)
        clusters = np.arange(len(table))
        if self.cluster is not None:
            families = table[find_column(self.cluster, table.columns)]
            clusters, self._families = cluster_codes(families, len(table)), frozenset(families)
        self._check_controls(cohort, table.index)
        self._labels = None
        if self.networks is not None:
            self._labels = network_labels(self.networks, self.regions_).tolist()
        self._covariates = Covariates.of(self.formula, table, self.site, self.motion)
        design, rows = self._covariates.matrix(table), self._rows(table)
        self._yardsticks: dict[Visits, Yardstick] = {}
        self._order, scores = list(rows.columns), []
        for visits in [*combinations(self._order, 1), *combinations(self._order, 2)]:
            chosen = rows[list(visits)].dropna().to_numpy(dtype=int)
            if len(chosen) >= FEWEST_CONTROLS:
                scores += self._learn(visits, cohort, design, chosen, clusters, table.index)
        if not self._yardsticks:
            which = " with the same visit" if self.visit else ""
            raise BadData(
                f"A norm needs {FEWEST_CONTROLS} controls{which}, but there are "
                f"{rows.count().max()}. Add controls, or load a norm that was fitted to others."
            )
        self.controls_ = pd.concat(scores, ignore_index=True)
        return self

    def score(self, cases: Sequence[Any] | Matrices, table: Any = None) -> NormScores:
        """Compare any number of other scans with the norm, each on its own.

        Parameters
        ----------
        cases : list, Series or Matrices
            Their scans. A region that is all NaN, or constant, counts as missing.
        table : DataFrame, optional
            A row a scan, with the same columns as the controls'.

        Returns
        -------
        NormScores
        """
        check_is_fitted(self)
        if isinstance(cases, Matrices) != (self._matrix_frames is not None):
            what = "time series" if self._matrix_frames is None else "matrices"
            raise BadData(f"This norm was fitted to {what}, and scores only those.")
        scans = self._reader.prepare(_with_gaps_as_constants(cases)).subjects
        table, covariates = self._table(cases, table, scans), self._covariates
        # Beyond the controls' range, a covariate is held at its end.
        design = covariates.matrix(covariates.within_range(table))
        cautions, out_of_reach = self._cautions(table), covariates.out_of_reach(table)
        if isinstance(cases, Matrices):
            for row, frames in enumerate(cases.scan_frames):
                if np.isnan(frames) or not self._matrix_frames:
                    cautions[row].append("its frames, or the controls', are not known")
                elif frames < TOO_FEW_FRAMES * self._matrix_frames:
                    out_of_reach[row] = "its number of frames"
                elif frames < FEW_FRAMES * self._matrix_frames:
                    cautions[row].append("it has fewer frames than the typical control")
        single, changes = self._cases(table, cautions, out_of_reach)
        scored = self._scores(single, scans, design)
        return replace(scored, changes=self._scores(changes, scans, design)) if changes else scored

    def _cautions(self, table: pd.DataFrame) -> list[list[str]]:
        """List, for each case, what may make the comparison mislead."""
        cautions = self._covariates.cautions(table)
        if self.cluster is not None and self.cluster in table:
            for row in np.flatnonzero(table[self.cluster].isin(self._families)):
                cautions[row].append("a relative is among the controls, which hides differences")
        if not next(iter(self._yardsticks.values())).sees_strength:
            warnings.warn(
                "This norm was saved by release 0.4.0, and cannot see that all of a scan's "
                "correlations are too high or too low. With few regions it may also miss an "
                "extreme edge. Fit it again.",
                stacklevel=3,
            )
        return cautions

    def _learn(
        self,
        visits: Visits,
        cohort: Cohort,
        design: Floats,
        chosen: Ints,
        clusters: Ints,
        names: pd.Index,
    ) -> list[pd.DataFrame]:
        scans = Lazy(lambda k: [cohort.subjects[row] for row in chosen[k]], range(len(chosen)))
        with single_blas_thread():
            workers = workers_from(self.n_jobs, self.verbose)
            yardstick, scores = Yardstick.fit(
                self._shape(visits),
                design[chosen[:, 0]],
                scans,
                clusters[chosen[:, 0]],
                workers,
                cohort.stands_in,
            )
        self._yardsticks[visits] = yardstick
        about = {"scan": names[chosen[:, -1]], "visits": " to ".join(visits)}
        return [pd.DataFrame(about | {"frames": k, "score": score}) for k, score in scores.items()]

    def _cases(
        self, table: pd.DataFrame, cautions: list[list[str]], out_of_reach: list[str]
    ) -> tuple[list[_Case], list[_Case]]:
        """Return the scans; and each person's changes from their first visit."""
        rows, usual = self._rows(table), next(iter(self._yardsticks))
        known = [visit for visit in self._order if visit in rows]
        single, changes, unjudged = [], [], set()
        visits: Visits
        for _, person in rows[[*known, *rows.columns.difference(known)]].iterrows():
            (first, start), *later = had = list(person.dropna().astype(int).items())
            for visit, row in had:
                notes, visits = list(cautions[row]), (str(visit),)
                if visits not in self._yardsticks:
                    notes.append(f"too few controls have {visit}, so the norm is of {usual[0]}")
                    visits = usual
                single.append(_Case(table.index[row], (row,), visits, notes, out_of_reach[row]))
            for visit, row in later:
                if (visits := (str(first), str(visit))) in self._yardsticks:
                    notes = list(dict.fromkeys(cautions[start] + cautions[row]))
                    too_far = out_of_reach[start]
                    if self._matrix_frames is not None:
                        too_far = too_far or out_of_reach[row]
                    changes.append(_Case(table.index[row], (start, row), visits, notes, too_far))
                else:
                    unjudged.add(" to ".join(visits))
        if unjudged:
            warnings.warn(
                f"Changes from {listed(sorted(unjudged))} are not judged: that needs "
                f"{FEWEST_CONTROLS} controls who have both.",
                stacklevel=3,
            )
        return sorted(single, key=lambda case: case.rows), changes

    def _scores(self, cases: list[_Case], scans: Sequence[Runs], design: Floats) -> NormScores:
        yardsticks, alpha, regions = self._yardsticks, self.alpha, self.regions_

        def judge(k: int) -> Judged:
            rows, yardstick = cases[k].rows, yardsticks[cases[k].visits]
            theirs, in_reach = [scans[row] for row in rows], not cases[k].out_of_reach
            return yardstick.judge(design[rows[0]], theirs, alpha, in_reach)

        def edges(k: int) -> pd.DataFrame:
            with single_blas_thread():
                return with_edge_names(pd.DataFrame(judge(k).edges), regions, False)

        people, by_region, by_pair, pairs = [], [], [], self._pairs().names
        with single_blas_thread():
            judged = workers_from(self.n_jobs, self.verbose).imap(judge, range(len(cases)), "cases")
            for case, judgement in zip(cases, judged, strict=True):
                notes = list(case.cautions)
                if case.out_of_reach:
                    notes.append(f"{case.out_of_reach} is too far from the controls', so no result")
                elif not judgement.person["frames"]:
                    fewest = min(yardsticks[case.visits].references)
                    notes.append(f"there are fewer than {fewest} usable frames, so no result")
                about = {"visits": " to ".join(case.visits)} if self.visit else {}
                people.append(
                    judgement.person | about | {"warning": "; ".join(notes)} | judgement.parts
                )
                names = {"scan": [case.label] * len(regions), "region": regions}
                by_region.append(pd.DataFrame(names | judgement.regions))
                names = {"scan": [case.label] * len(pairs), **pairs}
                by_pair.append(pd.DataFrame(names | judgement.networks))
        table = pd.DataFrame(people, pd.Index([case.label for case in cases], name="scan"))
        if len(cases[0].rows) == 1:
            _warn_of(table["warning"])
        tables = (pd.concat(pieces, ignore_index=True) for pieces in (by_region, by_pair))
        return NormScores(table, next(tables), next(tables), edges)

    def _table(self, given: Any, table: Any, scans: Sequence[Runs]) -> pd.DataFrame:
        """Return a row for each of the ``given`` scans, with its number of runs."""
        index, count = index_of(given), len(scans)
        if table is None:
            if needed := self.formula or self.person:
                raise TypeError(f"Give a table with a row a scan, for {needed}.")
            table = pd.DataFrame(index=pd.RangeIndex(count) if index is None else index)
        (table,) = matched(index, table=pd.DataFrame(table))
        if len(table) != count:
            raise BadData(f"The table has {len(table)} rows for {count} scans.")
        if not named_like(FACT_NAMES["runs"], table):
            table = table.assign(**{"number of runs": list(map(len, scans))})
        return table if index is None else table.set_axis(index)

    def _rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return people × visits, in order: the row of each scan that there is."""
        if self.person is None or self.visit is None:
            return pd.DataFrame({"": range(len(table))})
        named = table if table.index.name in (None, *table.columns) else table.reset_index()
        people, visits = (named[find_column(n, named.columns)] for n in (self.person, self.visit))
        pairs = pd.DataFrame({"who": people.to_numpy(), "when": visits.astype(str).to_numpy()})
        if (
            wrong := pairs.duplicated().to_numpy() | (people.isna() | visits.isna()).to_numpy()
        ).any():
            raise DesignError(
                f"{self.person} and {self.visit} are missing or repeated in the rows "
                f"{table.index[wrong].tolist()[:10]}. Give a visit's runs together, as one scan."
            )
        rows = pairs.reset_index().pivot(index="who", columns="when", values="index")
        return rows[list(map(str, levels_of(visits, in_time=True)))]

    def _check_controls(self, cohort: Cohort, names: pd.Index) -> None:
        if len(self.regions_) < 4:
            raise BadData(f"A norm needs 4 regions, but there are {len(self.regions_)}.")
        for name, runs in zip(names, cohort.subjects, strict=True):
            if lacks := [self.regions_[k] for k in np.flatnonzero(constant_regions(runs).any(0))]:
                raise BadData(
                    f"The control {name} has missing or constant regions: {lacks[:5]}. Leave out "
                    "that control, or those regions."
                )
        if len(copies := names[pd.Series(scan_keys(cohort)).duplicated(keep=False)]):
            warnings.warn(
                f"The controls {copies.tolist()[:6]} hold the same numbers, which makes the norm "
                "too narrow. Leave out the copies.",
                stacklevel=3,
            )
        lengths = np.array([n_frames([runs]) for runs in cohort.subjects])
        if lengths.min() < np.median(lengths) / 2 and not cohort.stands_in:
            warnings.warn(
                f"The control {names[lengths.argmin()]} has {lengths.min()} usable frames, and the "
                f"typical one {np.median(lengths):.0f}. Everyone is compared on as few as the "
                "shortest has, which costs power. Consider leaving out the shortest scans.",
                stacklevel=3,
            )

    def _pairs(self) -> Grouping:
        if self._labels is not None:
            return by_networks(self._labels, self.regions_, False)
        size = len(self.regions_)
        names = pd.DataFrame({"source": [], "target": [], "n_edges": np.zeros(0, dtype=int)})
        return Grouping(names, sparse.csc_array((0, size * (size - 1) // 2)))

    def _shape(self, visits: Visits) -> Shape:
        return Shape(len(self.regions_), self._pairs().means(), of_change=len(visits) == 2)

    def _learned(self) -> dict[str, Any]:
        names = ("formula", "person", "visit", "site", "motion", "alpha", "cluster")
        stored: dict[str, Any] = {
            "parameters": {name: getattr(self, name) for name in names}
            | {"networks": self._labels},
            "covariates": asdict(self._covariates),
            "order": self._order,
            "visits": list(self._yardsticks),
            "matrix_frames": self._matrix_frames,
        }
        for k, yardstick in enumerate(self._yardsticks.values()):
            stored |= yardstick.to_archive(f"norm{k}")
        return stored

    def _take(self, stored: dict[str, Any]) -> None:
        self.set_params(**stored["parameters"])
        self._labels, self._order = self.networks, stored["order"]
        self._covariates = Covariates(**stored["covariates"])
        self._matrix_frames = stored.get("matrix_frames")
        self._yardsticks = {
            tuple(visits): Yardstick.from_archive(self._shape(visits), stored, f"norm{k}")
            for k, visits in enumerate(stored["visits"])
        }


def _with_gaps_as_constants(scans: Any) -> Any:
    """A region that is NaN throughout a run becomes 0 in its kept frames."""

    def filled(run: Any) -> Any:
        values = np.asarray(run, dtype=float)
        if values.ndim != 2:
            return run
        absent = np.isnan(values)
        gaps = absent.all(axis=0) & ~absent.all(axis=1, keepdims=True)
        return run.mask(gaps, 0.0) if isinstance(run, pd.DataFrame) else np.where(gaps, 0.0, values)

    if isinstance(scans, Matrices):
        return stand_ins(scans, gaps=True)
    if isinstance(scans, Cohort | pd.DataFrame) or getattr(scans, "ndim", 3) == 2:
        return scans
    return [list(map(filled, runs_of(scan))) for scan in scans]


def _warn_of(notes: pd.Series) -> None:
    single_notes = notes[notes != ""].str.split("; ").explode()
    for note, having in single_notes.groupby(single_notes.to_numpy(), sort=False):
        more = f" and {len(having) - 8} more" if len(having) > 8 else ""
        warnings.warn(
            f"For the scans {having.index[:8].tolist()}{more}, {note}. Their comparison with the "
            "controls may mislead.",
            stacklevel=4,
        )
