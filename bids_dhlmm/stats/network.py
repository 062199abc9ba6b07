"""What the GGM and the VAR share: fitting a list of subjects, in one go or in stages."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm.arrays import Floats
from bids_dhlmm.stats import engine
from bids_dhlmm.stats.base import MixedModel, check_subject_count, warn_unconverged
from bids_dhlmm.stats.cohort import Cohort, as_cohort, cluster_codes
from bids_dhlmm.stats.inference import edge_indices, edge_values, effect_table, two_sided_p
from bids_dhlmm.stats.parallel import single_blas_thread
from bids_dhlmm.stats.problem import Problem


class NetworkModel(MixedModel, ABC):
    """A mixed model with one regression per region.

    Attributes
    ----------
    effect_, se_, pvalue_ : (p, p)
        Population effects in input units, their standard errors, and uncorrected p-values.
    heterogeneity_ : (p, p)
        ψ, the variance of each effect between subjects.
    noise_variance_, noise_floored_ : (p,)
        σ², and whether its estimate fell to the floor.
    subject_effects_ : (n, p, p)
        Pseudo-values: subject-level connectomes whose mean is ``effect_``.
    subject_weights_ : (n,)
        Each subject's share of the information, with mean 1.
    coef_, proxy_weights_ : (p, p)
        Each region's lasso coefficients and proxy weights, one region to a row.
    a_, df_ : float
        The weight that all coefficients started from, and the tests' degrees of freedom.
    regions_ : list
        The DataFrames' column names, or positions.
    """

    directed: ClassVar[bool]

    def fit(
        self,
        subjects: Sequence[Any],
        y: Any = None,
        *,
        clusters: Sequence[Hashable] | None = None,
    ) -> Self:
        """Fit to a list of subjects, each a frames × regions array or DataFrame, or a list of them.

        A row of NaN is a censored frame. Runs are centred but not scaled. ``y`` is ignored.
        Subjects with the same label in ``clusters``, such as relatives, need not be independent.
        """
        stages = StagedFit(self, subjects, clusters)
        plan = stages.plan()
        stages.merge(plan, stages.solve(plan, [range(len(stages.regions))]))
        return self

    def edges(
        self, alpha: float = 0.05, correction: str = "holm", min_effect: float = 0.0
    ) -> pd.DataFrame:
        """The edge table, with ``1 − alpha`` intervals and significance by "holm" or "fdr".

        The p-values test whether an effect's size exceeds ``min_effect``.
        """
        check_is_fitted(self)
        sources, targets = edge_indices(len(self.regions_), self.directed)
        at, family = (targets, sources), sources != targets
        table = effect_table(
            self.effect_[at], self.se_[at], self.df_, alpha, correction, family, min_effect
        )
        table["heterogeneity"] = self.heterogeneity_[at]
        return with_edge_names(table, self.regions_, self.directed)

    def subject_values(self) -> Floats:
        """(subjects, edges): each fitted subject's own estimate of every edge.

        Unlike pseudo-values, they do not scale with the length of a subject's scan. Their mean,
        weighted by ``subject_weights_``, is the effect.
        """
        check_is_fitted(self)
        effect = edge_values(self.effect_[None], self.directed)
        values = edge_values(self.subject_effects_, self.directed)
        values -= effect
        values /= self.subject_weights_[:, None]
        values += effect
        return values

    @abstractmethod
    def _problem(self, cohort: Cohort) -> Problem: ...

    def _halves(self, problem: Problem) -> list[Problem]:
        return []

    def _combine(self, values: Floats) -> Floats:
        """Turn (responses, columns, ...) into values per edge."""
        return values


def with_edge_names(table: pd.DataFrame, regions: list[Hashable], directed: bool) -> pd.DataFrame:
    """Put ``source`` and ``target`` in front of a table whose rows follow ``edge_indices``."""
    names = pd.Index(regions, tupleize_cols=False)
    sources, targets = edge_indices(len(regions), directed)
    table.insert(0, "source", names[sources])
    table.insert(1, "target", names[targets])
    return table


class StagedFit:
    """A network model's fit as steps whose results can be saved and passed between processes.

    ``plan`` comes first. ``solve`` takes any blocks of nodes, and ``merge`` takes all the blocks
    and sets the model's attributes. Every process needs the same integer ``random_state``.
    """

    def __init__(
        self,
        model: NetworkModel,
        subjects: Sequence[Any],
        clusters: Sequence[Hashable] | None = None,
    ) -> None:
        self.model, self.options, self.workers = model, model._options(), model._workers()
        cohort = as_cohort(subjects)
        check_subject_count(len(cohort.subjects))
        self.regions = cohort.regions
        with single_blas_thread():
            self.problem = model._problem(cohort)
        if clusters is not None:
            codes = cluster_codes(clusters, len(cohort.subjects))
            self.problem = self.problem.with_clusters(codes)

    def plan(self) -> engine.Plan:
        with single_blas_thread():
            return engine.make_plan(self.problem, self.options, self.workers)

    def solve(self, plan: engine.Plan, blocks: Iterable[Sequence[int]]) -> Iterable[engine.Block]:
        """Yield each block's result as soon as it is done."""
        with single_blas_thread():
            solver = engine.Solver(
                self.problem, plan, self.options, self.model._halves(self.problem)
            )
        for nodes in blocks:
            with single_blas_thread():
                block = solver.solve(np.asarray(nodes, dtype=np.intp), self.workers)
            yield block

    def merge(self, plan: engine.Plan, blocks: Iterable[engine.Block]) -> None:
        model, problem = self.model, self.problem
        whole = _join(blocks, len(self.regions))
        warn_unconverged(whole.failures)
        with single_blas_thread():
            psi, model.noise_variance_, model.noise_floored_ = engine.variance_components(
                problem, plan, whole.coef, self.options, self.workers
            )
        units, n_subjects = problem.units, len(problem.subjects)
        model.regions_, model.n_features_in_ = self.regions, len(self.regions)
        model.a_, model.proxy_weights_, model.coef_ = plan.a, plan.weights, whole.coef * units
        model.effect_, model.heterogeneity_ = (
            model._combine(whole.effect * units),
            model._combine(psi),
        )
        model.df_ = model._degrees_of_freedom(len(problem.units_of_sampling))
        assert whole.share is not None
        share = whole.share.mean(axis=1)
        model.subject_weights_ = n_subjects * share[np.argsort(problem.order)]

        # One subject at a time, so that no further array of subjects × regions² is needed.
        variance = np.zeros_like(units)
        model.subject_effects_ = np.empty((n_subjects, *units.shape))
        for i, position in enumerate(problem.order):
            influence = model._combine(whole.influence[i] * units)
            model.subject_effects_[position] = model.effect_ + n_subjects * influence
        robust = self.options.inference == "robust"
        for members in problem.units_of_sampling:
            deviation = whole.deviation[members].sum(axis=0) * units
            if robust:  # Each subject's own leverage is allowed for; the cluster's is larger.
                deviation *= np.sqrt((1 - share[members].mean()) / (1 - share[members].sum()))
            variance += model._combine(deviation) ** 2 if robust else model._combine(deviation**2)
        model.se_ = np.sqrt(variance)
        model.pvalue_ = two_sided_p(model.effect_, model.se_, model.df_)
        if not model.directed:
            np.fill_diagonal(model.pvalue_, 1.0)


def _join(blocks: Iterable[engine.Block], n_regions: int) -> engine.Block:
    """Put the blocks' rows in place, holding one block at a time."""
    nodes, failures = np.arange(n_regions), 0
    arrays: dict[str, Floats] = {}
    seen: list[int] = []
    shares = []
    for block in blocks:
        for name in ("coef", "effect", "influence", "deviation"):
            part = getattr(block, name)
            if np.array_equal(block.responses, nodes):
                arrays[name] = part
                continue
            if name not in arrays:
                arrays[name] = np.empty((*part.shape[:-2], n_regions, n_regions))
            arrays[name][..., block.responses, :] = part
        seen.extend(block.responses)
        shares.append(block.share)
        failures += block.failures
    if sorted(seen) != nodes.tolist():
        raise ValueError(f"The blocks must hold each of the {n_regions} nodes exactly once.")
    share = np.hstack(shares)[:, np.argsort(seen)]  # type: ignore[arg-type]
    return engine.Block(responses=nodes, failures=failures, share=share, **arrays)
