import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm import MixedEffectGGM, SecondLevel, compare_groups
from bids_dhlmm.analyses.contrasts._analysis import Contrasts


def test_correlations_without_a_network_fit_no_model(make_store, ask_of):
    with mock.patch.object(MixedEffectGGM, "fit", side_effect=AssertionError):
        tables = ask_of(make_store(), model=("none",), measure=("correlation",)).data_frames()
    assert tables["contrast-avsb_edges"].t.idxmax() == 0
    assert {"heldout", "robustness", "confounds", "plan"} <= tables.keys()
    assert not {"edges", "variability"} & tables.keys()


def test_direct_values_without_a_network_are_those_with_one(make_store, ask_of):
    with_network, without = (
        ask_of(make_store(), model=(model,), measure=("direct",)).data_frames()
        for model in ("ggm", "none")
    )
    assert with_network.keys() - without.keys() >= {"edges", "nodes", "variability"}
    pd.testing.assert_frame_equal(with_network["summary"], without["summary"])


def test_tests_are_repeated_only_for_other_scans_or_another_question(make_store, ask_of):
    def is_tested(store, **options):
        with mock.patch.object(
            SecondLevel, "test", autospec=True, side_effect=SecondLevel.test
        ) as test:
            ask_of(store, measure=("correlation",), **options).get(Contrasts)
        return test.called

    assert is_tested(make_store())
    assert not is_tested(make_store())
    assert is_tested(make_store(), n_permutations=100)
    assert is_tested(make_store(61))


def test_the_answer_is_the_verdict_or_else_the_network(make_store, ask_of):
    (answer,) = ask_of(make_store()).answers()
    assert answer.startswith("Does connectivity differ between a and b? Yes (")
    (answer,) = ask_of(make_store(), measure=()).answers()
    assert "of 6 edges are significant" in answer


@pytest.fixture(scope="module")
def compared():
    series = np.random.default_rng(0).normal(size=(24, 60, 12))
    series[::2, :, 0] += series[::2, :, 1]
    facts = {"site": ["x"] * 12 + ["y"] * 12}
    options = {"measure": "correlation", "n_permutations": 400, "graph": True, "scan_facts": facts}
    return compare_groups(list(series), ["a", "b"] * 12, **options)


def test_compare_groups_has_the_commands_analyses(compared):
    tables = compared.tables()
    assert {"heldout", "confounds", "plan", "contrast-avsb_desc-graph_features"} <= tables.keys()
    assert {"x", "y"} <= set(tables["robustness"].left_out)


def test_a_pickled_comparison_leaves_the_series_behind(compared):
    copy = pickle.loads(pickle.dumps(compared))
    pd.testing.assert_frame_equal(copy.edges(), compared.edges())
    with pytest.raises(ValueError, match="fresh result"):
        copy.tables()
