"""Our tests and graph measures beside other libraries', on the same real values and one CPU."""

import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from io import StringIO

import bct
import networkx as nx
import numpy as np
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

from benchmarks import real_data
from bids_dhlmm import ConnectomeMeasure, SecondLevel
from bids_dhlmm._arrays import Floats
from bids_dhlmm.measures._graph_measures import graph_values
from bids_dhlmm.measures._graphs import DENSITIES
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._inference import edge_matrix
from bids_dhlmm.stats._parallel import Workers

DRAWS, NBS_DRAWS = 5000, 20


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    with redirect_stdout(StringIO()):
        work()
    return time.process_time() - start


def tests() -> None:
    """The tutorial's correlations. Ours tests every level, and each peer one of them."""
    scans, people, networks = real_data.abide()
    values = ConnectomeMeasure("correlation").fit_values(scans)
    table = people.reset_index(drop=True).assign(autism=lambda rows: rows["DX_GROUP"] == 1)
    model = SecondLevel("autism + AGE_AT_SCAN", networks=networks, n_permutations=DRAWS)
    model.fit(values, table).test("autism")  # Load the compiled kernels.
    ours = _seconds(lambda: model.test("autism"))
    autism, age = table[["autism"]].to_numpy(float), table[["AGE_AT_SCAN"]].to_numpy()
    nilearn = _seconds(lambda: permuted_ols(autism, values.data, age, n_perm=DRAWS))
    matrices = np.stack([edge_matrix(row, len(networks), False, 0.0) for row in values.data], -1)
    groups = matrices[..., table["autism"]], matrices[..., ~table["autism"]]
    nbs = _seconds(lambda: bct.nbs_bct(*groups, 3.1, NBS_DRAWS, seed=0)) * DRAWS / (NBS_DRAWS + 1)
    print(
        f"{DRAWS} draws of {values.shape}: ours {ours:.1f} s; permuted_ols {nilearn:.1f} s, "
        f"{nilearn / ours:.1f} times that; NBS {nbs:.0f} s from {NBS_DRAWS} draws, "
        f"{nbs / ours:.0f}."
    )


def _graphs(scan: Floats) -> list[Floats]:
    r = np.corrcoef(scan[~np.isnan(scan[:, 0])].T)
    cuts = np.quantile(r[np.triu_indices(len(r), 1)], 1 - np.array(DENSITIES))
    return [(r > cut) - np.eye(len(r)) for cut in cuts]


def graphs(scan: Floats, with_networkx: bool) -> None:
    """One scan at five densities, from its series."""
    networks = np.arange(scan.shape[1]) % 7
    parts = [np.flatnonzero(networks == k) for k in range(7)]
    peers = {
        "whole": {
            "bctpy": lambda A: [
                *(bct.efficiency_bin(A, local) for local in (False, True)),
                bct.clustering_coef_bu(A),
                bct.modularity_und(A, kci=networks + 1),
            ],
            "NetworkX": lambda A: [
                *(
                    f(nx.Graph(A))
                    for f in (nx.global_efficiency, nx.local_efficiency, nx.clustering)
                ),
                nx.community.modularity(nx.Graph(A), parts),
            ],
        },
        "by region": {
            "bctpy": lambda A: [
                *(f(A) for f in (bct.degrees_und, bct.clustering_coef_bu, bct.betweenness_bin)),
                bct.participation_coef(A, networks + 1),
            ],
            "NetworkX": lambda A: [
                f(nx.Graph(A)) for f in (nx.clustering, nx.betweenness_centrality)
            ],
        },
    }
    cohort, names = as_cohort([scan] * 10), [""] * 10
    kinds = {"whole": ["whole"], "by region": ["by_region"], "both": ["whole", "by_region"]}
    seconds = {
        kind: {
            name: _seconds(lambda peer=peer: list(map(peer, _graphs(scan))))
            for name, peer in by_library.items()
            if with_networkx or name != "NetworkX"
        }
        for kind, by_library in peers.items()
    }
    seconds["both"] = {
        name: taken + seconds["by region"][name] for name, taken in seconds["whole"].items()
    }
    for kind, by_library in seconds.items():
        work = partial(graph_values, cohort, names, networks, Workers(), kinds=kinds[kind])
        work()  # Load the compiled kernels.
        ours = _seconds(work) / 10
        ratios = {name: round(theirs / ours, 1) for name, theirs in by_library.items()}
        print(f"{scan.shape[1]} regions, {kind}: {ours:.3f} s; the peers take, over that, {ratios}")


def main() -> None:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        graphs(real_data.abide()[0][100], with_networkx=True)
        graphs(real_data.retest()[0][0], with_networkx=False)
        graphs(np.hstack(real_data.retest()[0])[:, :400], with_networkx=False)
        tests()


if __name__ == "__main__":
    main()
