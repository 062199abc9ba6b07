import bct
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import graph_measures


def scan(rng, size, n_frames=90):
    networks = np.arange(size) % 4
    shared = rng.normal(size=(n_frames, 4))[:, networks] * rng.uniform(0, 1, size)
    return rng.normal(size=(n_frames, size)) + shared, networks


@pytest.mark.parametrize(
    ("size", "density"), [(20, 0.05), (20, 0.3), (70, 0.03), (70, 0.2), (9, 1)]
)
def test_every_measure_agrees_with_networkx_or_bctpy(rng, size, density):
    series, networks = scan(rng, size)
    r, upper = np.corrcoef(series.T), np.triu_indices(size, 1)
    adjacent = (r >= np.sort(r[upper])[-round(density * len(upper[0]))] - 1e-12) - np.eye(size)
    graph = nx.from_numpy_array(adjacent)
    assert density > 0.1 or nx.number_connected_components(graph) > 2
    z, within = np.maximum(np.arctanh(r[upper]), 0), networks[upper[0]] == networks[upper[1]]
    whole = {
        "global_efficiency": nx.global_efficiency(graph),
        "local_efficiency": nx.local_efficiency(graph),
        "clustering": nx.average_clustering(graph),
        "modularity": nx.community.modularity(
            graph, [np.flatnonzero(networks == k) for k in range(4)]
        ),
        "segregation": (z[within].mean() - z[~within].mean()) / z[within].mean(),
        "mean_correlation": r[upper].mean(),
    }
    options = {"densities": [density], "serial": None}
    assert dict(graph_measures([series], networks, **options).iloc[0]) == pytest.approx(whole)
    with np.errstate(invalid="ignore"):
        by_region = {
            "degree": bct.degrees_und(adjacent),
            "clustering": bct.clustering_coef_bu(adjacent),
            "participation": bct.participation_coef(adjacent, networks + 1),
            "betweenness": list(nx.betweenness_centrality(graph).values()),
        }
    measured = graph_measures([series], networks, by_region=True, **options)
    for name, expected in by_region.items():
        assert_allclose(measured[name].iloc[0], expected, atol=1e-12)


def test_a_long_scan_has_the_mean_of_its_windows_and_densities(rng):
    series, networks = scan(rng, 20, 150)
    measured = graph_measures([series, series[:50]], networks, serial=None)
    parts = [
        graph_measures(np.split(series, 3), networks, densities=[density], serial=None).mean()
        for density in (0.1, 0.15, 0.2, 0.25, 0.3)
    ]
    assert_allclose(measured.iloc[0], np.mean(parts, axis=0))
    assert_allclose(graph_measures([series], networks, window=50, serial=None), measured[:1])


def test_order_scale_and_workers_change_nothing(rng):
    scans, networks, order = (
        [scan(rng, 24)[0] for _ in range(3)],
        np.arange(24) % 4,
        rng.permutation(24),
    )
    first = graph_measures(scans, networks, by_region=True)
    changed = pd.Series({k: pd.DataFrame(7 + 3 * scans[k])[order] for k in (2, 0, 1)})
    second = graph_measures(changed, dict(enumerate(networks)), by_region=True, n_jobs=2)
    assert_allclose(second.loc[first.index, first.columns], first)


def test_without_networks_some_are_left_out_with_a_word(rng):
    series = scan(rng, 12)[0]
    with pytest.warns(UserWarning, match="Modularity, segregation and participation are left out"):
        assert graph_measures([series]).shape == (1, 4)
    with pytest.raises(ValueError, match=r"Scan 1 has constant regions: \[0\]"):
        graph_measures([series, series * np.arange(12)])
    with pytest.raises(ValueError, match="shortest scan's 89"):
        graph_measures([series], window=100)


def test_a_window_in_which_a_region_is_flat_is_passed_over(rng):
    (values, networks), short = scan(rng, 12, 120), scan(rng, 12, 60)[0]
    values[:60, 3] = 0
    table = graph_measures([values, short, values[60:]], networks, serial="none")
    assert_allclose(table.iloc[0], table.iloc[2])
    assert "mean_correlation" in table
