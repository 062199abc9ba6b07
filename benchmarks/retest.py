"""People who were scanned twice: can they be recognised, and what lasts between sessions?"""

import numpy as np
from nilearn.connectome import ConnectivityMeasure

from benchmarks.real_data import retest
from bids_dhlmm import MixedEffectGGM
from bids_dhlmm._arrays import Floats
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._parallel import single_blas_thread


def identified(known: Floats, new: Floats) -> float:
    """The share of people whose new values are most like their own, each session centred."""
    likeness = np.corrcoef(new - new.mean(axis=0), known - known.mean(axis=0))[
        : len(new), len(new) :
    ]
    return float(np.mean(likeness.argmax(axis=1) == np.arange(len(new))))


def main() -> None:
    people = retest()
    # Prewhitening leaves no first frame.
    first, second = ([runs[k][1:] for runs in people] for k in (0, 1))
    model = MixedEffectGGM(variance_components="blocked", n_jobs=2)
    rates = {"direct": identified(model.fit_transform(first), model.transform(second))}
    for kind in ("correlation", "tangent"):
        with single_blas_thread():
            measure = ConnectivityMeasure(kind=kind).fit(first)
            rates[kind] = identified(
                *(edge_values(measure.transform(s), False) for s in (first, second))
            )
    print(f"Of {len(people)} people, identified:", {k: f"{rate:.0%}" for k, rate in rates.items()})
    for kind in ("parts", "sessions"):
        model.set_params(stretches=kind).fit(people, sessions=[[1, 2]] * len(people))
        whole, table = model.network_variability([0] * model.n_features_in_), model.variability()
        print(
            f"Between {kind}: variance {whole.variance_per_edge[0]:.4f} an edge "
            f"({whole.ci_low[0] / len(table):.4f} to {whole.ci_high[0] / len(table):.4f}), "
            f"reliability {whole.reliability[0]:.2f}, {table.stands_out.sum()} edges stand out; "
            f"the paper's ψ is {model.edges().heterogeneity.mean():.4f}"
        )
    print(model.reliability_curve().pivot(index="frames", columns="sessions").round(2))


if __name__ == "__main__":
    main()
