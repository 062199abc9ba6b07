"""A network model's fit, as stages that can run in separate processes."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_dhlmm.arrays import Floats
from bids_dhlmm.stats import engine
from bids_dhlmm.stats.base import check_subject_count, warn_unconverged
from bids_dhlmm.stats.cohort import as_cohort, check_sessions, cluster_codes
from bids_dhlmm.stats.inference import two_sided_p
from bids_dhlmm.stats.parallel import single_blas_thread
from bids_dhlmm.stats.reliability import Variability, measure_variability
from bids_dhlmm.stats.scoring import Scorer

if TYPE_CHECKING:
    from bids_dhlmm.stats.network import NetworkModel


class StagedFit:
    """A network model's fit as steps whose results can be saved and passed between processes.

    ``plan`` comes first. ``solve`` takes any blocks of nodes, and ``merge`` takes all the blocks
    and sets the model's attributes. Every process needs the same integer ``random_state``.
    """

    def __init__(
        self,
        model: "NetworkModel",
        subjects: Sequence[Any],
        clusters: Sequence[Hashable] | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
    ) -> None:
        self.model, self.options, self.workers = model, model._options(), model._workers()
        cohort = as_cohort(subjects)
        check_subject_count(len(cohort.subjects))
        self.regions, self._cohort, self._sessions = cohort.regions, cohort, sessions
        check_sessions(sessions, cohort)
        with single_blas_thread():
            self.problem = model._problem(cohort)
        self._clusters = None if clusters is None else cluster_codes(clusters, len(cohort.subjects))
        if self._clusters is not None:
            self.problem = self.problem.with_clusters(self._clusters)
        #: Set this to a dict before solving to have it filled with what ``transform`` needs.
        self.scorers: dict[int, Scorer] | None = None

    def plan(self) -> engine.Plan:
        with single_blas_thread():
            return engine.make_plan(self.problem, self.options, self.workers)

    def solve(self, plan: engine.Plan, blocks: Iterable[Sequence[int]]) -> Iterable[engine.Block]:
        """Yield each block's result as soon as it is done."""
        with single_blas_thread():
            solver = engine.Solver(
                self.problem, plan, self.options, self.model._halves(self.problem)
            )
        solver.scorers = self.scorers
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
        model._set_variability(self._variability())

    def _variability(self) -> Variability:
        model = self.model
        if model.stretches in (None, "none"):
            return Variability(self.regions, model.directed, "Variability was not asked for.")
        with single_blas_thread():
            stretches = model._cut(self._cohort, self._sessions)
            found = measure_variability(stretches, str(model.stretches), clusters=self._clusters)
        if not found.complete:
            warnings.warn(f"Variability: {found.note}", stacklevel=4)
        return found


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
