import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, load_results
from bids_dhlmm.io.write._tables import write_table
from tests.files import PLAIN, cohort, edges, put, write_plain


def test_results_are_chosen_by_keyword(app, tmp_path, no_figures):
    tables = {name: table.assign(gone=0.0) for name, table in cohort().items()}
    write_plain(tmp_path / "in", tables)
    people = pd.DataFrame({"ID": list(tables), "g": ["e4+", "e4-"] * 10})
    put(tmp_path / "in/participants.tsv", people.to_csv(index=False))
    options = ["--group-by", "g", "--n-permutations", 200]
    assert app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, *options).code == 0
    results = load_results(str(tmp_path / "out"))
    with pytest.raises(ValueError, match="Choose cohort from"):
        results.edges()
    with pytest.raises(ValueError, match="no such edges with atlas='x'"):
        results.edges(atlas="x")
    with pytest.raises(ValueError, match=r"no table 'networks', only .*'nodes'.*--atlas-labels"):
        results.table("networks")
    assert not np.allclose(*(results.edges(cohort=name).effect for name in ("e4+", "e4-")))
    (name,) = set(results.summary().contrast)
    for model in (None, "correlation"):
        table, matrix = (
            results.edges(contrast=name, model=model),
            results.matrix("t", contrast=name, model=model),
        )
        assert_allclose(table.t, edges(tmp_path / "out", f"contrast-*_desc-{model or 'ggm'}").t)
        assert matrix.loc["r1", "r0"] == matrix.loc["r0", "r1"] == table.t[0]
        assert matrix["gone"].isna().all()
    values = results.subjects()
    assert list(values.index) == list(tables) == list(results.subject_weights().index)
    assert values.columns[0] == "r0 -- r1"
    assert results.matrix("variability").loc["r0", "r1"] == results.variability().variance[0]
    assert results.to_networkx(False, cohort="e4+").number_of_edges() == 15
    with pytest.raises(FileNotFoundError, match="OUTPUT_DIR"):
        load_results(tmp_path / "in")


def test_graphs_hold_the_significant_edges_and_their_direction(rng):
    subjects = rng.normal(size=(30, 100, 4))
    subjects[:, 1:, 2] += 0.5 * subjects[:, :-1, 0] + 0.5 * subjects[:, 1:, 3]
    lagged, model = (
        MixedEffectVAR().fit(list(subjects)).to_networkx(),
        MixedEffectGGM().fit(list(subjects)),
    )
    assert isinstance(lagged, networkx.DiGraph)
    assert list(lagged.edges) == [(0, 2)]
    graph = model.to_networkx()
    assert list(graph) == [0, 1, 2, 3]
    assert list(graph.edges) == [(2, 3)]
    assert graph[3][2]["weight"] == model.effect_[2, 3]
    assert graph[3][2]["p"] == model.pvalue_[2, 3]


def test_any_text_loses_the_apostrophe_that_guarded_it(tmp_path):
    table = pd.DataFrame({"participant_id": ["@p1", "p2"], "scan": ["=a", None], "n": [-1, 2]})
    write_table(tmp_path / "group/task-a_cases.tsv", table)
    pd.testing.assert_frame_equal(load_results(tmp_path).table("cases"), table)
