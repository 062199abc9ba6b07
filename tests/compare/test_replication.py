import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_dhlmm import ConnectomeMeasure, Connectomes, Finding, SecondLevel
from bids_dhlmm.compare.inference._metric import Metric
from bids_dhlmm.io.write._archives import load_archive, save_archive
from bids_dhlmm.stats._inference import edge_indices
from bids_dhlmm.stats._parallel import Workers

REGIONS = [f"{side} {lobe}" for lobe in "ABCDE" for side in ("left", "right")]
NETWORKS = ["front"] * 4 + ["back"] * 6
SOURCES, TARGETS = edge_indices(10, False)
IN_FRONT = (SOURCES < 4) & (TARGETS < 4)


def study(seed, effect=1.2, n=60):
    """Patients' edges within the front network are lower, and the last edge rises with age."""
    rng = np.random.default_rng(seed)
    people = pd.Index([f"sub-{seed}Q{k:02}" for k in range(n)])
    table = pd.DataFrame({"dx": ["patient", "control"] * (n // 2), "age": rng.uniform(20, 60, n)})
    data = rng.normal(size=(n, 45)) - effect * np.outer(table["dx"] == "patient", IN_FRONT)
    data[:, -1] += table["age"] / 8
    values = Connectomes(data, np.ones(n), REGIONS, measure="correlation", index=people)
    return values, table.set_axis(people)


def fitted(values, table, formula="dx + age", **options):
    options = {"networks": dict(zip(REGIONS, NETWORKS, strict=True))} | options
    return SecondLevel(formula, n_permutations=499, **options).fit(values, table)


@pytest.fixture(scope="module")
def finding():
    return fitted(*study(1)).finding("dx")


def test_each_kind_of_claim_replicates_where_the_effect_is_there(finding):
    rows = fitted(*study(2)).replicate(finding)
    assert list(rows["claim"].unique()) == ["pattern", "networks", "component", "edges"]
    assert set(rows["outcome"]) == {"replicated"}
    assert rows["name"][rows["claim"] == "networks"].tolist() == ["front – front"]


def test_an_absent_effect_is_smaller_than_expected_only_in_a_study_large_enough_to_say(finding):
    large, small = (fitted(*study(3, 0, n)).replicate(finding) for n in (400, 10))
    assert set(large["outcome"]) == {"smaller than expected"}
    assert "inconclusive" in set(small["outcome"])


def test_the_opposite_effect_does_not_replicate(finding):
    assert (fitted(*study(2, -1.2)).replicate(finding)["p"] > 0.9).all()


def test_the_patterns_test_is_a_one_sided_welch_test_of_the_scores(finding):
    values, table = study(4, 0.2)
    scores = values.data @ finding.measures[0].weights[[0]].toarray()[0]
    control, patient = scores[table["dx"] == "control"], scores[table["dx"] == "patient"]
    literal = stats.ttest_ind(control, patient, equal_var=False, alternative="greater")
    assert fitted(values, table, "dx").replicate(finding)["p"][0] == pytest.approx(literal.pvalue)


def test_the_new_studys_own_covariates_are_adjusted_for(finding):
    values, table = study(5, 0)
    drowsy = (table["dx"] == "patient") + np.random.default_rng(0).normal(0, 0.4, 60)
    values = replace(values, data=values.data - 2 * np.outer(drowsy, IN_FRONT))
    table = table.assign(drowsy=drowsy)
    assert fitted(values, table, "dx").replicate(finding)["outcome"][0] == "replicated"
    assert fitted(values, table, "dx + drowsy").replicate(finding)["outcome"][0] != "replicated"


def test_held_out_sizes_are_those_that_many_new_people_show():
    ratios = []
    for seed in range(10, 16):
        rows = fitted(*study(99, 0.9, 1000)).replicate(fitted(*study(seed, 0.9, 80)).finding("dx"))
        ratios.append((rows["expected"] / rows["effect_size"]).groupby(rows["claim"]).mean())
    assert_allclose(pd.concat(ratios, axis=1).mean(axis=1), 1, atol=0.25)


def test_weights_on_edges_score_direct_values_as_those_in_their_metric_do(rng):
    pooled = np.corrcoef(rng.normal(size=(14, 60)) + rng.normal(size=60))
    metric, data = Metric(pooled, rng.random(91) < 0.9), rng.normal(size=(5, 91))
    weights = rng.normal(size=105)
    assert_allclose(
        data @ metric.on_edges(weights), metric.apply(data, Workers()) @ weights, rtol=2e-3
    )


@pytest.mark.parametrize(
    ("column", "levels", "reference"),
    [
        ("dx", ("patient", "control"), "control"),
        ("dx", ("Patient", "CONTROL"), None),
        ("Group", ("patient", "control"), "patient"),
    ],
)
def test_the_sign_is_kept_whatever_the_coding(finding, column, levels, reference):
    values, table = study(2)
    expected = fitted(values, table).replicate(finding)
    table = table.drop(columns="dx").assign(**{column: levels * 30})
    rows = fitted(values, table, f"{column} + age", reference=reference).replicate(finding)
    assert_allclose(rows["effect_size"], expected["effect_size"])


def test_a_change_and_an_interaction_keep_their_signs(rng):
    def visits(reference):
        table = pd.DataFrame({"who": np.repeat(range(40), 2), "visit": ["pre", "post"] * 40})
        table["arm"] = np.where(table["who"] % 2, "drug", "placebo")
        treated = (table["visit"] == "post") & (table["arm"] == "drug")
        data = rng.normal(size=(80, 45)) + 2 * np.outer(treated, IN_FRONT)
        values = Connectomes(data, np.ones(80), REGIONS, measure="correlation")
        return fitted(values, table, "arm * visit", person="who", reference=reference)

    discovery = visits({"visit": "pre", "arm": "placebo"})
    for reference in ({"visit": "post", "arm": "placebo"}, {"visit": "post", "arm": "drug"}):
        for term in ("visit", "arm:visit"):
            assert visits(reference).replicate(discovery.finding(term))["p"][0] < 0.001


def test_other_names_for_the_levels_are_refused(finding):
    values, table = study(2)
    with pytest.raises(ValueError, match=r"control minus patient \(dx\).*1 minus 2.*group-labels"):
        fitted(values, table.assign(dx=[1, 2] * 30), "C(dx)").replicate(finding)


def test_levels_that_are_only_codes_are_warned_of():
    values, table = study(1)
    model = fitted(values, table.assign(dx=[1, 2] * 30), "C(dx)")
    with pytest.warns(UserWarning, match="only the codes 1 and 2"):
        model.replicate(model.finding("dx"))


def test_a_slope_under_another_name_must_be_named():
    slope, (values, table) = fitted(*study(1)).finding("age"), study(2)
    model = fitted(values, table.rename(columns={"age": "years"}), "dx + years")
    with pytest.raises(ValueError, match="the slope of age"):
        model.replicate(slope)
    assert model.replicate(slope, "years")["outcome"][0] == "replicated"


def test_a_joint_test_cannot_be_shared():
    values, table = study(1)
    with pytest.raises(ValueError, match="no one direction"):
        fitted(values, table.assign(dx=list("abc") * 20)).finding("dx")


def among(values, regions):
    square = np.zeros((len(values), 10, 10))
    square[:, SOURCES, TARGETS] = square[:, TARGETS, SOURCES] = values.data
    places = np.array([REGIONS.index(name) for name in regions])
    sources, targets = edge_indices(len(regions), False)
    return replace(values, data=square[:, places[sources], places[targets]], regions=regions)


def test_regions_are_matched_by_name(finding):
    values, table = study(2)
    shuffled = fitted(among(values, REGIONS[3:] + REGIONS[2::-1]), table).replicate(finding)
    assert_allclose(
        shuffled["effect_size"], fitted(values, table).replicate(finding)["effect_size"]
    )


def test_the_edges_of_a_missing_region_are_left_out_and_said_to_be(finding):
    values, table = study(2)
    with pytest.warns(UserWarning, match=r"lacks 1 of the finding's 10 regions.*left A"):
        rows = fitted(among(values, REGIONS[1:]), table).replicate(finding)
    assert rows["n_edges"][0] == 36
    assert list(rows["outcome"] == "not tested") == list(rows["name"].str.contains("left A"))


def test_another_atlas_is_refused(finding):
    values, table = study(2)
    with pytest.raises(ValueError, match="0 names are in both"):
        fitted(replace(values, regions=range(10)), table, networks=None).replicate(finding)


def test_another_atlas_with_the_same_numbers_is_refused(rng):
    def model(mean, first=0):
        data, regions = mean + rng.normal(size=(20, 435)), range(first, first + 30)
        values = Connectomes(data, np.ones(20), regions, measure="correlation")
        return SecondLevel("dx", n_permutations=0).fit(values, {"dx": list("ab") * 10})

    one, other = rng.normal(size=(2, 435))
    finding = model(one).finding("dx")
    assert len(model(one).replicate(finding))
    with pytest.raises(ValueError, match="seem to be other regions"):
        model(other).replicate(finding)
    with pytest.raises(ValueError, match="from 0, and the other from 1"):
        model(one, first=1).replicate(finding)


def test_a_measure_that_the_new_study_lacks_is_not_tested(rng):
    scans, table = list(rng.normal(size=(24, 60, 5))), {"dx": list("ab") * 12}
    both = [ConnectomeMeasure(kind).fit_values(scans) for kind in ("direct", "correlation")]
    finding = fitted(both, table, "dx", networks=None).finding("dx")
    with pytest.warns(UserWarning, match=r"\['ggm'\] are not tested"):
        rows = fitted(both[1], table, "dx", networks=None).replicate(finding)
    assert list(rows["outcome"] == "not tested") == list(rows["measure"] == "direct")


def test_a_saved_finding_gives_the_same_result(finding, tmp_path):
    finding.save(tmp_path / "finding.npz")
    model = fitted(*study(2))
    loaded = model.replicate(Finding.load(tmp_path / "finding.npz"))
    pd.testing.assert_frame_equal(loaded, model.replicate(finding), rtol=1e-4)


def test_the_file_has_only_the_allowed_fields_and_nobodys_id_or_values(finding, tmp_path):
    finding.save(path := tmp_path / "finding.npz")
    values, table = study(1)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive}
    text = arrays.pop("json").item()
    assert set(arrays) == {"sizes_0", "weights_0", "edges_0", "starts_0", "mean_0"}
    assert set(json.loads(text)) == {
        *("content", "format", "contrast", "axes", "regions", "n_people", "p_study", "alpha"),
        "measures",
    }
    assert "1Q" not in text
    assert "/" not in text
    stored = np.concatenate([array.ravel() for array in arrays.values()]).astype(np.float32)
    assert not np.isin(np.append(values.data, table["age"]).astype(np.float32), stored).any()
    assert not any(len(values) in array.shape for array in arrays.values())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "later release"),
        ({"content": "measure"}, "not a file that Finding.save wrote"),
        ({"regions": REGIONS[:3]}, "not a file that Finding.save wrote"),
        ({"sizes_0": np.zeros((1, 2))}, "not a file that Finding.save wrote"),
    ],
)
def test_a_file_that_is_newer_or_no_finding_is_refused(finding, tmp_path, change, cause):
    finding.save(path := tmp_path / "finding.npz")
    save_archive(path, **load_archive(path) | change)
    with pytest.raises(ValueError, match=f"finding.npz.*{cause}"):
        Finding.load(path)


def test_a_damaged_file_is_refused(finding, tmp_path):
    finding.save(path := tmp_path / "finding.npz")
    content = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        inside = archive.getinfo("weights_0.npy").header_offset + 250
    flipped = content[:inside] + bytes([content[inside] ^ 1]) + content[inside + 1 :]
    for damaged in (flipped, content[:-40], b"", b"not an archive"):
        path.write_bytes(damaged)
        with pytest.raises(Exception, match=r"finding.npz is (damaged|empty)"):
            Finding.load(path)
