"""Learn what the population says of anyone's precision matrix, before their own scan is seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.errors import BadData
from bids_dhlmm.individuals._posterior import most_probable, partial_correlations
from bids_dhlmm.signal._windows import Runs, halves, scored
from bids_dhlmm.signal.serial import autocorrelation
from bids_dhlmm.stats._agreement import Stretches, Variances
from bids_dhlmm.stats._cohort import Cohort, evenly, kept_frames
from bids_dhlmm.stats._ggm import frames_as_rows
from bids_dhlmm.stats._groupings import whole_connectome
from bids_dhlmm.stats._inference import edge_indices, edge_matrix
from bids_dhlmm.stats._parallel import Workers
from bids_dhlmm.stats._storage import Lazy

#: Between people, the diagonal's SD is this share of itself.
DIAGONAL_SD = 0.15
#: So many scans serve to learn the variability, the centre, and the scale of the variances.
FOR_VARIABILITY, FOR_CENTRE, FOR_SCALE = 120, 60, 6
#: Scales are tried in steps of the first, within the others.
STEP, SMALLEST_SCALE, LARGEST_SCALE = 3.0, 0.01, 10.0
#: Halves of a scan share states that do not last, so another day wants this share of their scale.
LASTING = 0.5
MOST_LAGS = 40


class Evidence(NamedTuple):
    """The evidence is a scan's correlations, and how many independent frames they are worth."""

    correlations: Floats
    n_frames: float

    @classmethod
    def of(cls, runs: Runs, global_loadings: Floats | None = None) -> "Evidence":
        """Weigh a scan's runs, giving the global signal back if it has ``global_loadings``."""
        runs = [run for run in runs if kept_frames(run).sum() > 1]
        products, n_frames = sum(run.T @ run for run in scored(runs)), 0.0
        for run in runs:
            lagged = autocorrelation(run, min(MOST_LAGS, len(run) // 4))[1:]
            n_frames += (kept_frames(run).sum() - 1) / (1 + 2 * lagged @ lagged)
        if global_loadings is not None:
            signal = global_loadings * np.sqrt(np.diag(products))
            products = products + np.outer(signal, signal)
        roots = np.sqrt(np.diag(products))
        return cls(products / roots / roots[:, None], n_frames)


class Prior(NamedTuple):
    """The prior gives each entry of the precision matrix a mean and a variance."""

    centre: Floats
    variances: Floats

    def penalties(self, n_frames: float) -> Floats:
        return 1 / (n_frames * self.variances)

    def precision(self, evidence: Evidence) -> Floats:
        return most_probable(evidence.correlations, self.centre, self.penalties(evidence.n_frames))


def learn_prior(
    cohort: Cohort, people: Ints, order: Ints, workers: Workers, global_loadings: Floats | None
) -> tuple[Prior, float]:
    """Return the prior and its scale. Samples of the scans are taken evenly along ``order``."""

    def evidence(scan: int) -> Evidence:
        return Evidence.of(cohort.subjects[scan], global_loadings)

    def pooled(scans: Sequence[int]) -> tuple[Floats, float]:
        total, n_frames = np.zeros(()), 0.0
        for terms in workers.stream(evidence, scans):
            total, n_frames = total + terms.n_frames * terms.correlations, n_frames + terms.n_frames
        return total, n_frames

    total, n_frames = pooled(list(order))
    centre = population_precision(total / n_frames, n_frames)
    sample = evenly(order, FOR_VARIABILITY)
    psi = _smoothed(_variability(cohort, people, sample, global_loadings), centre)

    trials = []
    for scan in evenly(order, FOR_SCALE):
        if parts := halves(cohort.subjects[scan]):
            correlations, own_frames = pooled(list(np.flatnonzero(people == people[scan])))
            others = n_frames - own_frames
            first, second = (Evidence.of(part, global_loadings) for part in parts)
            trials.append(
                (population_precision((total - correlations) / others, others), first, second)
            )
    scale = LASTING * _best_scale(trials, psi, workers)

    # The inverse of the mean is not the mean of the inverses, from which people depart.
    chosen, first_prior = evenly(order, FOR_CENTRE), _prior(centre, scale * psi)
    precisions = workers.imap(lambda k: first_prior.precision(evidence(k)), chosen, "population")
    return _prior(np.asarray(sum(precisions)) / len(chosen), scale * psi), scale


def population_precision(correlations: Floats, n_frames: float) -> Floats:
    """Weak edges are shrunk towards 0, the more so the fewer frames there are to a region."""
    size = len(correlations)
    pilot = np.linalg.inv(correlations + 0.02 * size / n_frames * np.eye(size)).astype(float)
    partial, noise = partial_correlations(pilot), 1 / max(n_frames - size, size / 10)
    typical = np.median(np.abs(partial[np.triu_indices(size, 1)])) / stats.norm.isf(0.25)
    variances = max(typical**2 - noise, noise / 10) + np.maximum(partial**2 - 2 * noise, 0)
    np.fill_diagonal(variances, 10)
    variances *= np.outer(pilot.diagonal(), pilot.diagonal())
    return Prior(np.diag(pilot.diagonal()), variances).precision(Evidence(correlations, n_frames))


def _prior(centre: Floats, psi: Floats) -> Prior:
    relative = np.where(np.eye(len(centre), dtype=bool), DIAGONAL_SD**2, psi)
    return Prior(centre, relative * np.outer(centre.diagonal(), centre.diagonal()))


def _variability(
    cohort: Cohort, people: Ints, scans: list[int], global_loadings: Floats | None
) -> Variances:
    """Measure variability as a fit does, between a scan's runs or parts."""
    some = Cohort(Lazy(cohort.subjects.__getitem__, scans), cohort.regions)
    stretches = Stretches(some, lambda run: frames_as_rows(run, global_loadings))
    if not (layouts := stretches.usable()):
        raise BadData(
            f"{stretches.note(None)} Without it, nobody's own network can be told from the "
            "population's. Use longer scans."
        )
    whole = whole_connectome(len(cohort.regions), False).members
    return stretches.estimate(layouts[0], clusters=people[scans], sets=whole)


def _smoothed(variances: Variances, centre: Floats) -> Floats:
    """Return each edge's variance, shrunk towards what its strength and its two regions predict."""
    size, raw = len(centre), variances.variance
    sources, targets = edge_indices(size, False)
    mean = max(raw.mean(), 1e-3 * variances.total.mean())
    strength = np.vander(np.abs(partial_correlations(centre)[sources, targets]), 3)
    trend = np.maximum(strength @ np.linalg.lstsq(strength, raw)[0], mean / 5)
    totals = [edge_matrix(edges, size, False, 0.0).sum(axis=1) for edges in (raw, trend)]
    by_region = np.clip(totals[0] / totals[1], 0.2, 5)
    trend *= by_region[sources] * by_region[targets]
    trend *= mean / trend.mean()
    noise = (variances.total.mean() - mean + trend) ** 2
    noise *= np.mean(variances.se**2) / noise.mean()
    scatter = max(np.sum((raw - trend) ** 2 - noise) / np.sum(trend**2), 0) * trend**2
    psi = trend + scatter / np.maximum(scatter + noise, 1e-300) * (raw - trend)
    return edge_matrix(np.maximum(psi, 0.3 * trend), size, False)


def _best_scale(
    trials: list[tuple[Floats, Evidence, Evidence]], psi: Floats, workers: Workers
) -> float:
    """Choose by each second half's likelihood, given the first and the centre of everyone else."""
    if not trials:
        return 1.0
    losses: dict[int, float] = {}

    def loss(power: int) -> float:
        def of(trial: tuple[Floats, Evidence, Evidence]) -> float:
            centre, first, second = trial
            precision = _prior(centre, STEP**power * psi).precision(first)
            return float(np.vdot(second.correlations, precision) - np.linalg.slogdet(precision)[1])

        if power not in losses:
            losses[power] = sum(workers.stream(of, trials))
        return losses[power]

    power = 0
    while (best := min((power, power - 1, power + 1), key=loss)) != power:
        if not SMALLEST_SCALE <= STEP**best <= LARGEST_SCALE:
            return float(STEP**power)
        power = best
    below, above = loss(power - 1) - loss(power), loss(power + 1) - loss(power)
    return float(STEP ** (power + (below - above) / (2 * (below + above) or 1)))
