"""Fit the doubly high-dimensional linear mixed model."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.stats import _engine as engine
from bids_dhlmm.stats._base import MixedModel, check_subject_count, warn_unconverged
from bids_dhlmm.stats._cohort import centre, check_columns
from bids_dhlmm.stats._docstrings import fill_doc
from bids_dhlmm.stats._inference import effect_table, two_sided_p
from bids_dhlmm.stats._matching import index_of, matched
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._problem import Problem, Subject, build_problem


@fill_doc
class DoublyHighDimLMM(RegressorMixin, MixedModel):
    """Fit ``y = Xβ + Zγ + ε``, where both X and Z may have more columns than a group has rows.

    Parameters
    ----------
    %(parameters)s
    fit_intercept : bool, default=True
        Add an unpenalised intercept. Random slopes then act on centred columns.
    random_intercept : bool, default=True
        Let the intercept, if there is one, vary between groups.

    Attributes
    ----------
    effect_, se_, pvalue_ : array of shape (p,)
        De-biased effects and their tests; NaN for a coefficient that was not chosen.
    coef_, intercept_ : array of shape (p,), and float
        The sparse lasso fit, which ``predict`` uses.
    heterogeneity_, intercept_variance_ : array of shape (p,), and float
        The variances of the random slopes (ψ), and of the random intercept.
    noise_variance_, noise_floored_ : float, and bool
        σ², and whether its estimate fell to the floor.
    groups_, subject_effects_ : arrays of shape (n,) and (n, p)
        The groups, and their pseudo-values.
    a_, proxy_weights_, df_ : float, array of shape (p,), and float
        The value of ``a`` at the start, each coefficient's own, and the degrees of freedom.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import DoublyHighDimLMM
    >>> rng = np.random.default_rng(0)
    >>> X, groups = rng.normal(size=(600, 4)), np.repeat(np.arange(30), 20)
    >>> y = X[:, 2] * rng.normal(1, 0.3, 30)[groups] + rng.normal(size=600)
    >>> DoublyHighDimLMM().fit(X, y, groups).summary().query("significant")["term"].tolist()
    [2]
    """

    def __init__(
        self,
        a: float | str = "adaptive",
        inference: str = "robust",
        variance_components: str | None = "blocked",
        n_jobs: int | None = 1,
        random_state: int | np.random.RandomState | None = 0,
        tol: float = 1e-6,
        verbose: bool = False,
        fit_intercept: bool = True,
        random_intercept: bool = True,
    ) -> None:
        super().__init__(a, inference, variance_components, n_jobs, random_state, tol, verbose)
        self.fit_intercept = fit_intercept
        self.random_intercept = random_intercept

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any,
        random_effects: Sequence[Any] | None = None,
        coefficients: Sequence[Any] | None = None,
    ) -> Self:
        """Fit to rows X (N, p) and y (N,), where ``groups`` (N,) says whose each row is.

        ``random_effects`` are the columns whose slope varies and ``coefficients`` those to test:
        names, positions or a boolean mask, and by default all.
        """
        options, workers = self._options(), self._workers()
        y, groups = matched(index_of(X), y=y, groups=groups)
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        y, p = y.astype(float), X.shape[1]
        tested = np.flatnonzero(self._select(coefficients, "coefficients"))
        if not len(tested):
            raise ValueError("coefficients is empty. Choose at least one, or None for all.")
        with single_blas_thread():
            problem = self._problem(X, y, groups, self._select(random_effects, "random_effects"))
            plan = engine.make_plan(problem, options, workers, tested)
            block = engine.Solver(problem, plan, options).solve(np.arange(1), workers)
            psi, noise, floored = engine.variance_components(
                problem, plan, block.coef, options, workers
            )
        warn_unconverged(block.failures)

        units, n_groups = problem.units[0], len(self.groups_)
        coef = block.coef[0] * units
        self.coef_, self.intercept_, self.intercept_variance_ = coef[:p], 0.0, 0.0
        if self.fit_intercept:
            self.intercept_ = float(y.mean() + coef[p] - X.mean(axis=0) @ self.coef_)
            self.intercept_variance_ = float(psi[0, p])
        self.effect_ = (block.effect[0] * units)[:p]
        self.se_ = (np.linalg.norm(block.deviation[:, 0].astype(float), axis=0) * units)[:p]
        assert block.share is not None
        self.df_ = self._degrees_of_freedom(block.share[:, 0], len(tested))
        self.pvalue_ = two_sided_p(self.effect_, self.se_, self.df_)
        influence = (block.influence[np.argsort(problem.order), 0] * units)[:, :p]
        self.subject_effects_ = self.effect_ + n_groups * influence
        self.heterogeneity_, self.noise_variance_ = psi[0, :p], float(noise[0])
        self.noise_floored_ = bool(floored[0])
        engine.warn_if_at_an_end(plan.a, options)
        self.a_, self.proxy_weights_ = plan.a, plan.weights[0, :p]
        return self

    def predict(self, X: Any) -> Floats:
        """Return the population's mean response, from the lasso coefficients."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def summary(self, alpha: float = 0.05, correction: str = "holm") -> pd.DataFrame:
        """Return one row per column of X, corrected over the coefficients that were tested."""
        check_is_fitted(self)
        table = effect_table(self.effect_, self.se_, self.df_, alpha, correction)
        table.insert(0, "term", self._terms())
        return table.assign(heterogeneity=self.heterogeneity_, coef=self.coef_)

    def _terms(self) -> list[Hashable]:
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    def _select(self, chosen: Sequence[Any] | None, argument: str) -> Bools:
        terms = self._terms()
        if chosen is None:
            return np.ones(len(terms), dtype=bool)
        items = [chosen] if np.isscalar(chosen) else list(chosen)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != len(terms):
                raise ValueError(f"{argument} has {len(items)} flags for {len(terms)} columns.")
            return np.array(items)
        positions: dict[Hashable, int] = {key: k for k, t in enumerate(terms) for key in (k, t)}
        if unknown := [item for item in items if item not in positions]:
            raise ValueError(f"{argument} lists {unknown}, which are not columns of X.")
        return np.isin(np.arange(len(terms)), [positions[item] for item in items])

    def _problem(self, X: Floats, y: Floats, groups: Any, random: Bools) -> Problem:
        if np.ndim(groups) != 1 or len(groups) != len(y):
            raise ValueError(f"groups must hold one label for each of the {len(y)} rows.")
        codes, labels = pd.factorize(pd.Series(groups), sort=True)
        if (codes < 0).any():
            raise ValueError(
                f"groups has no label in row {np.argmin(codes)}. Add it or drop the row."
            )
        check_subject_count(len(labels))
        self.groups_ = np.asarray(labels)
        responses, intercept = y[:, None], np.zeros(X.shape[1], dtype=bool)
        if self.fit_intercept:
            X, responses = centre(X), centre(responses)
        check_columns([X], self._terms(), "column")
        if not responses.any():
            raise ValueError("y is constant, so there is nothing to explain.")
        if self.fit_intercept:
            X = np.column_stack([X, np.ones(len(X))])
            random, intercept = np.append(random, self.random_intercept), np.append(intercept, True)
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        subjects = [Subject(X[rows], responses[rows], (len(rows),)) for rows in members]
        return build_problem(subjects, self._seed(), random=random, intercept=intercept)
