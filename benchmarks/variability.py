"""Variability beside an independent figure: the covariance of people's own partial correlations
between two days. Each day's noise is its own, so what the two share is what lasts."""

import numpy as np

from benchmarks.real_data import hcp_rest, whitened
from bids_dhlmm import MixedEffectGGM
from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._inference import edge_values


def partial_correlations(runs: list[Floats]) -> Floats:
    precision = np.linalg.inv(np.cov(np.vstack([run[1:] for run in runs]).T))
    roots = np.sqrt(precision.diagonal())
    return edge_values((-precision / roots / roots[:, None])[None], False)[0]


def main() -> None:
    people = [list(map(whitened, runs)) for runs in hcp_rest()]
    days = (np.array([partial_correlations(runs[k : k + 2]) for runs in people]) for k in (0, 2))
    first, second = (day - day.mean(axis=0) for day in days)
    lasting = np.sum(first * second, axis=0) / (len(people) - 1)
    given = {
        "both days": (people, [[1, 1, 2, 2]] * len(people)),
        "two runs of one day": ([runs[:2] for runs in people], None),
        "one run": ([runs[0] for runs in people], None),
        "a quarter of a run": ([whitened(runs[0][:300]) for runs in hcp_rest()], None),
    }
    print(f"The covariance is {lasting.mean():.5f} an edge. Over it, and the correlation with it:")
    for name, (scans, sessions) in given.items():
        model = MixedEffectGGM(variance_components="blocked", n_jobs=2).fit(
            scans, sessions=sessions
        )
        estimates = {"variability": model.variability().variance, "ψ": model.edges().heterogeneity}
        cells = []
        for label, estimate in estimates.items():
            ratio, r = estimate.mean() / lasting.mean(), np.corrcoef(estimate, lasting)[0, 1]
            cells.append(f"{label} {ratio:.2f} (r = {r:.2f})")
        print(f"{name}, between {model.stretches_}: {', '.join(cells)}")


if __name__ == "__main__":
    main()
