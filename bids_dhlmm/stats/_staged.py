"""Fit a network model in stages that can run in separate processes."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats import _engine as engine
from bids_dhlmm.stats._base import check_subject_count, warn_unconverged
from bids_dhlmm.stats._cohort import as_cohort, check_has_frames, check_sessions, cluster_codes
from bids_dhlmm.stats._inference import edge_indices, edge_matrix, two_sided_p
from bids_dhlmm.stats._moderation import MIN_EDGES
from bids_dhlmm.stats._parallel import single_blas_thread
from bids_dhlmm.stats._proxy import Grams
from bids_dhlmm.stats._scoring import Scorer, Scoring
from bids_dhlmm.stats._storage import batches, empty
from bids_dhlmm.stats._variability import Variability, measure_variability


class StagedFit:
    """This fits a network model in steps, whose results can be saved and passed between processes.

    ``plan`` comes first. ``solve`` takes any blocks of nodes, and ``merge`` takes all the blocks
    and sets the attributes of ``model``, a GGM or a VAR. Every process needs the same integer
    ``random_state``. With a ``scratch`` folder, what grows as subjects × regions² is held there.
    """

    def __init__(
        self,
        model: Any,
        subjects: Sequence[Any],
        clusters: Sequence[Hashable] | None = None,
        sessions: Sequence[Sequence[Hashable]] | None = None,
        scratch: Path | None = None,
    ) -> None:
        self.model, self.options = model, model._options()
        self.workers = replace(model._workers(), scratch=scratch)
        #: The Gram matrices, once they are built: of all rows, and then of the jackknife's halves.
        self.grams: list[Grams] = []
        cohort = as_cohort(subjects)
        if model.directed:
            check_has_frames(cohort, "A VAR")
        if model.variance_components in ("blocked", "paper"):
            check_has_frames(cohort, f"The variance estimator {model.variance_components!r}")
        self._clusters = None if clusters is None else cluster_codes(clusters, len(cohort.subjects))
        units = len(cohort.subjects) if self._clusters is None else self._clusters.max() + 1
        helps = model.inference == "robust" and len(cohort.regions) ** 2 > 2 * MIN_EDGES
        advice = " The inference 'moderated' finds more of the population's edges." if helps else ""
        check_subject_count(units, units < len(cohort.subjects), advice)
        self.regions, self._cohort, self._sessions = cohort.regions, cohort, sessions
        check_sessions(sessions, cohort)
        with single_blas_thread():
            self.problem = model._problem(cohort)
        if self._clusters is not None:
            self.problem = self.problem.with_clusters(self._clusters)
        #: Set this to a dict before solving to have it filled with what ``transform`` needs.
        self.scorers: dict[int, Scorer] | None = None
        #: Whether those are packed, to take less room.
        self.packed = False

    def plan(self) -> engine.Plan:
        with single_blas_thread():
            a = engine.base_weight(self.problem, self.options, self.workers)
            base = (a, self._grams(a)[0])
            return engine.make_plan(self.problem, self.options, self.workers, base=base)

    def _grams(self, a: float) -> list[Grams]:
        if not self.grams or not np.array_equal(
            self.grams[0].weights, self.problem.common_weights(a)
        ):
            whole = engine.base_grams(self.problem, a, self.options, self.workers)
            halves = engine.half_grams(self.model._halves(self.problem), whole, self.workers)
            self.grams = [whole, *halves]
        return self.grams

    def solve(self, plan: engine.Plan, blocks: Iterable[Sequence[int]]) -> Iterable[engine.Block]:
        """Yield each block's result as soon as it is done."""
        with single_blas_thread():
            solver = engine.Solver(self.problem, plan, self.options, grams=self._grams(plan.a))
        solver.scorers, solver.packed = self.scorers, self.packed
        for nodes in blocks:
            with single_blas_thread():
                block = solver.solve(np.asarray(nodes, dtype=np.intp), self.workers)
            yield block

    def merge(self, plan: engine.Plan, blocks: Iterable[engine.Block]) -> None:
        model, problem, blocks = self.model, self.problem, list(blocks)
        nodes = np.concatenate([block.responses for block in blocks])
        if sorted(nodes) != list(range(len(self.regions))):
            raise ValueError(
                f"The blocks must hold each of the {len(self.regions)} nodes exactly once."
            )
        self.grams, order = [], np.argsort(nodes)

        def joined(name: str, part: slice = slice(None), axis: int = -2) -> Floats:
            pieces = [getattr(block, name)[part] for block in blocks]
            return np.concatenate(pieces, axis).take(order, axis)

        warn_unconverged(sum(block.failures for block in blocks))
        engine.warn_if_at_an_end(plan.a, self.options)
        coef, units = joined("coef"), problem.units
        with single_blas_thread():
            psi, model.noise_variance_, model.noise_floored_ = engine.variance_components(
                problem, plan, coef, self.options, self.workers
            )
        model.regions_, model.n_features_in_ = self.regions, len(self.regions)
        model.a_, model.proxy_weights_, model.coef_ = plan.a, plan.weights, coef * units
        model.effect_ = model._combine(joined("effect") * units)
        model.heterogeneity_ = model._combine(psi)
        if blocks[0].share is None:  # Version 0.1.0 did not record it.
            share = np.array([len(s.design) for s in problem.subjects]) / problem.n_rows
        else:
            share = joined("share", axis=-1).mean(axis=1)
        by_cluster = np.array([share[members].sum() for members in problem.units_of_sampling])
        n_edges = len(edge_indices(len(self.regions), model.directed)[0])
        model.df_ = model._degrees_of_freedom(by_cluster, n_edges)
        model.subject_weights_ = len(share) * share[np.argsort(problem.order)]
        model.se_ = np.sqrt(self._gather(joined, share))
        model.pvalue_ = two_sided_p(model.effect_, model.se_, model.df_)
        if not model.directed:
            np.fill_diagonal(model.pvalue_, 1.0)
        if model.directed:
            with single_blas_thread():
                model._test_reversal(self._cohort, self._clusters)
        if model.inference == "moderated":
            model.pvalue_ = edge_matrix(model.edges()["p"], len(self.regions), model.directed, 1.0)
        model._set_variability(self._variability())
        if self.scorers is not None and len(self.scorers) == len(self.regions):
            model._scoring = Scoring(problem.with_subjects([]), self.scorers)

    def _gather(self, joined: Callable[[str, slice], Floats], share: Floats) -> Floats:
        """Set the pseudo-values and return the effects' variances, some subjects at a time."""
        model, problem, robust = self.model, self.problem, self.options.inference == "robust"
        clusters, units = problem.units_of_sampling, problem.units
        model.subject_effects_ = empty((len(share), *units.shape), float, self.workers.scratch)

        def gather(batch: slice) -> Floats:
            part = slice(clusters[batch.start].start, clusters[batch.stop - 1].stop)
            influences = model._combine(joined("influence", part) * (len(share) * units))
            for position, influence in zip(problem.order[part], influences, strict=True):
                model.subject_effects_[position] = model.effect_ + influence
            deviations, variance = joined("deviation", part), np.zeros_like(units)
            for members in clusters[batch]:
                of_unit = deviations[members.start - part.start : members.stop - part.start]
                deviation = of_unit.sum(axis=0, dtype=float) * units
                # Each subject's own leverage is allowed for already; a cluster's is larger.
                excess = (1 - share[members].mean()) / (1 - share[members].sum())
                variance += (
                    excess * model._combine(deviation) ** 2
                    if robust
                    else model._combine(deviation**2)
                )
            return variance

        parts = batches((len(clusters), 2 * len(share) // len(clusters), *units.shape))
        return reduce(np.add, self.workers.imap(gather, parts, "standard errors"))

    def _variability(self) -> Variability:
        model = self.model
        if model.stretches in (None, "none"):
            return Variability(self.regions, model.directed, "Variability was not asked for.")
        with single_blas_thread():
            stretches = model._cut(self._cohort, self._sessions, self.workers)
            variability = measure_variability(
                stretches, str(model.stretches), clusters=self._clusters
            )
        if not variability.complete:
            warnings.warn(f"Variability: {variability.note}", stacklevel=4)
        return variability
