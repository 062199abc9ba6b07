import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_dhlmm import Connectomes, SecondLevel, Variants
from bids_dhlmm.compare.inference._flips import dealt_signs
from bids_dhlmm.compare.inference._resampling import verdicts
from bids_dhlmm.compare.variants._joint import joint_test
from bids_dhlmm.compare.variants._seats import seats_of

PEOPLE = pd.Index([f"sub-{k:02}" for k in range(40)])
TABLE = pd.DataFrame({"arm": ["a", "b"] * 20, "age": np.arange(40.0) % 7}, PEOPLE)


def values_of(rng, n_regions=6, effect=0.0):
    data = rng.normal(size=(40, n_regions * (n_regions - 1) // 2))
    data[::2, :3] += effect
    return Connectomes(data, np.ones(40), range(n_regions), measure="correlation", index=PEOPLE)


def joint(variants, table=TABLE, formula="arm", **options):
    model = SecondLevel(formula, n_permutations=999, **options)
    return model.fit(Variants(variants), table).test()


def test_each_draws_verdict_is_what_it_would_get_as_the_data(rng):
    maxima = [rng.integers(0, 12, 60).astype(float) for _ in range(3)]
    ranks = np.array([[(np.sum(row >= x) + 1) / 61 for x in row] for row in maxima])
    scores = [(column.min(), round(np.log(column).sum(), 9)) for column in ranks.T]
    literal = [np.mean([other <= score for other in scores]) for score in scores]
    assert_allclose(verdicts(maxima), literal)


def test_the_joint_test_is_westfall_and_youngs_step_down(rng):
    draws = {name: verdicts([rng.normal(size=200)]) for name in "abcd"}
    left, literal, largest = dict(draws), {}, 0
    while left:
        best = min(left, key=lambda name: left[name][0])
        hits = [
            min(of_variant[k] for of_variant in left.values()) <= left[best][0] for k in range(200)
        ]
        literal[best] = largest = max(largest, np.mean(hits))
        del left[best]
    table = joint_test(draws, dict.fromkeys(draws, 9)).set_index("variant")
    assert table["p_joint"].to_dict() == pytest.approx(literal)
    assert set(table["p_some"]) == {min(literal.values())}
    assert set(table["p_all"]) == {max(of_variant[0] for of_variant in draws.values())}


def test_a_person_keeps_their_signs_whoever_else_is_there_and_however_the_id_is_spelled():
    everyone = dealt_signs(seats_of(["sub-01", "sub-02", "sub-07"]), 80, 0)
    assert_array_equal(dealt_signs(seats_of([7, "1"]), 80, 0), everyone[[2, 0]])
    assert len(np.unique(everyone, axis=0)) == 3


def test_two_people_whose_ids_look_alike_get_seats_of_their_own():
    assert len(set(seats_of(["01", "1", "1"]))) == 2


def test_copies_of_one_variant_cost_nothing(rng):
    values = values_of(rng, effect=0.7)
    rows = joint({"one": values, "reversed": values[::-1], "again": values}).variants()
    assert_allclose(rows["p_joint"], rows["p"].iloc[0])


def test_unrelated_variants_cost_about_as_much_as_bonferroni(rng):
    variants = {f"null{k}": values_of(rng) for k in range(3)} | {"real": values_of(rng, effect=1)}
    real = joint(variants).variants().iloc[-1]
    assert 2.5 * real["p"] < real["p_joint"] <= 4 * real["p"]


def test_some_which_and_all_are_told_apart(rng):
    strong, nothing = values_of(rng, effect=2), values_of(rng, n_regions=8)
    result = joint({"full": strong, "fewer": strong[4:], "other atlas": nothing})
    rows = result.variants()
    assert list(rows)[:5] == ["contrast", "variant", "n", "p", "p_joint"]
    assert rows["n"].tolist() == [40, 36, 40]
    assert (rows["p_joint"] <= 0.05).tolist() == [True, True, False]
    assert rows["p_all"].iloc[0] > 0.05
    assert set(result.summary()["p_study"]) == {rows["p_joint"].min()}
    assert result.variant("other atlas").summary()["p_study"].item() == rows["p"].iloc[2]


def test_the_order_of_rows_and_variants_plays_no_part(rng):
    first, second = values_of(rng, effect=0.8), values_of(rng, effect=0.5)[5:]
    forward = joint({"x": first, "y": second}).variants()
    backward = joint({"y": second[::-1], "x": first}, TABLE[::-1]).variants()
    assert_allclose(forward["p_joint"], backward["p_joint"][::-1])


def test_relatives_keep_their_familys_signs_when_one_of_them_is_missing(rng):
    table, values = TABLE.assign(family=np.arange(40) // 2, arm=list("aabb") * 10), values_of(rng)
    result = joint({"all": values, "most": values[1:]}, table, cluster="family")
    draws = [result.variant(name).contrasts["a vs b"].verdict_draws for name in ("all", "most")]
    assert np.corrcoef(draws)[0, 1] > 0.7


def test_each_variant_has_its_own_networks_and_its_own_rows_of_the_checks(rng):
    variants = Variants({"small": values_of(rng, 4, 2)[2:], "large": values_of(rng, 6, 2)})
    networks = {"small": list("xxyy"), "large": list("xxxyyz")}
    site = np.repeat(["north", "south"], 20)
    model = SecondLevel("arm", networks=networks, site=site, n_permutations=199)
    result = model.fit(variants, TABLE).test()
    assert [len(result.variant(name).networks()) for name in variants] == [3, 5]
    assert model.held_out().set_index("variant")["n"].to_dict() == {"small": 38, "large": 40}
    assert set(model.robustness(comparison=result)["variant"]) == set(variants)


def test_a_fault_names_its_variant(rng):
    with pytest.raises(ValueError, match="variant 'tiny'"):
        joint({"all": values_of(rng), "tiny": values_of(rng)[:6]})


def test_too_many_variants_are_refused(rng):
    with pytest.raises(ValueError, match="limit is 64"):
        joint(dict.fromkeys(map(str, range(65)), values_of(rng)))


def test_too_few_draws_for_the_variants_are_warned_of(rng):
    model = SecondLevel("arm", n_permutations=39)
    with pytest.warns(UserWarning, match="joint p of 3 variants"):
        model.fit(Variants({name: values_of(rng) for name in "xyz"}), TABLE).test()
