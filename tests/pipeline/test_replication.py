import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import Finding, SecondLevel, load_results
from bids_dhlmm.app.cli import main
from nipype_interfaces import CompareGroups
from tests.files import PLAIN, one, put, read

ASK = ("--group-by", "dx", "--n-permutations", 199, "--model", "none")


def write_study(root, seed, effect=0.8, **columns):
    """Write 24 people's series and matrices. In patients, two regions are joined."""
    rng, people = np.random.default_rng(seed), [f"sub-Z{seed}x{k:02}" for k in range(24)]
    table = pd.DataFrame({"participant_id": people, "dx": ["patient", "control"] * 12} | columns)
    for person, group in zip(people, table["dx"], strict=True):
        series = pd.DataFrame(rng.normal(size=(60, 5)), columns=list("ABCDE"))
        series["A"] += effect * (group == "patient") * series["B"]
        put(root / person / "series.csv", series.to_csv(index=False))
        put(root / person / "matrix.txt", series.corr().to_csv(sep="\t"))
    put(root / "participants.tsv", table.to_csv(sep="\t", index=False))
    return root


@pytest.fixture(scope="module")
def discovery(tmp_path_factory):
    root = tmp_path_factory.mktemp("discovery")
    command = (write_study(root / "in", 1), root / "out", "group", *PLAIN, *ASK, "--share")
    assert main([*map(str, command), "--skip-report", "--nprocs", "1"]) == 0
    return root / "out"


@pytest.fixture
def replicate(app, tmp_path, no_figures):
    def run(finding, *flags, source=PLAIN, **options):
        new = tmp_path / "new"
        if not new.exists():
            write_study(new, 2, **options)
        return app(new, tmp_path / "out", "group", *source, *ASK, "--replicate", finding, *flags)

    return run


def first_screen(out, page="group.html"):
    text = re.search(r'(?s)<section id="summary">(.*?)</section>', (out / page).read_text())[1]
    return re.sub(r"<!--.*?-->|<.*?>", "", text)


def test_a_finding_replicates_and_leads_the_report(replicate, discovery, tmp_path):
    assert "replicate? Yes (p" in replicate(discovery, "--reference", "control").text
    screen = first_screen(tmp_path / "out")
    assert "Does the finding on control minus patient (dx) replicate?" in screen
    assert "Passed: no ID and no series is in both studies" in screen

    results = load_results(tmp_path / "out")
    (direct, table), (correlation, _) = map(results.connectomes, ("direct", "correlation"))
    model = SecondLevel("dx", n_permutations=199).fit([direct, correlation], table)
    expected = model.replicate(Finding.load(one(discovery, "group/*_finding.npz")))
    assert_allclose(results.table("replication")["effect_size"], expected["effect_size"], rtol=1e-3)


def test_an_absent_effect_is_not_said_to_replicate(replicate, discovery, tmp_path):
    assert "No: it is smaller than expected" in replicate(discovery, effect=0).text
    assert "the replication of an earlier" in (tmp_path / "out/group.html").read_text()


def test_motion_that_goes_with_the_groups_fails_a_check(replicate, discovery, tmp_path):
    replicate(discovery, mean_fd=np.tile([0.1, 0], 12) + np.linspace(0.1, 0.25, 24))
    assert re.search("Failed: the groups differ in head motion", first_screen(tmp_path / "out"))


def test_matrices_replicate_a_finding_from_series(replicate, discovery):
    source = ("--matrix-pattern", "{participant}/matrix.txt", "--matrix-frames", 60)
    assert "replicate? Yes" in replicate(discovery, "--skip-report", source=source).text


def test_the_file_names_no_person_and_no_path(discovery):
    with zipfile.ZipFile(one(discovery, "group/*_finding.npz")) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    content += one(discovery, "group/*_finding.json").read_bytes()

    def holds(text):
        return text.encode() in content or text.encode("utf-32-le") in content

    assert holds("patient")
    assert not any(map(holds, ["Z1x", "sub-", "discovery0", "series.csv", "bids:"]))


def test_people_of_the_discovery_are_refused_by_id_or_by_series(replicate, discovery, tmp_path):
    new = write_study(tmp_path / "new", 2)
    shutil.copy(discovery.parent / "in/sub-Z1x03/series.csv", new / "sub-Z2x07/series.csv")
    (new / "sub-Z2x08").rename(new / "sub-z1x8")
    table = new / "participants.tsv"
    table.write_text(table.read_text().replace("Z2x08", "z1x8"))
    refused = replicate(discovery, "--skip-report")
    assert refused.code == 65
    assert re.search(r"2 people of this study.*Z2x07.*z1x8.*took part", refused.text)
    assert replicate(one(discovery, "group/*_finding.npz")).code == 0
    assert "Not tried: whether anyone was in both" in first_screen(tmp_path / "out")


def test_what_cannot_be_tested_is_refused_before_any_fit(replicate, discovery, tmp_path):
    file = one(discovery, "group/*_finding.npz")
    damaged = put(tmp_path / "cut.npz", file.read_bytes()[:-30])
    for arguments, cause in (
        ((damaged,), "cut.npz is damaged"),
        ((tmp_path,), "has no finding.*--share"),
        ((file, "--measure", "tangent"), "Give the discovery's --measure"),
        ((file, "--group-labels", "patient=ill", "control=well"), r"ill minus well"),
    ):
        refused = replicate(*arguments)
        assert refused.code
        assert re.search(cause, refused.text)
        assert "Fitting" not in refused.text
    for path in (tmp_path / "new").glob("*/series.csv"):
        path.write_text(path.read_text().replace("A,B,C", "X,Y,Z"))
    assert re.search(r"finding.npz cannot be tested.*2 names are in both", replicate(file).text)


def test_a_replication_is_set_aside_when_the_question_no_longer_asks_for_it(
    app, replicate, discovery, tmp_path
):
    replicate(discovery, "--skip-report")
    app(tmp_path / "new", tmp_path / "out", "group", *PLAIN, *ASK, "--skip-report")
    assert not list((tmp_path / "out/group").glob("*_replication.tsv"))
    assert list((tmp_path / "out/previous").glob("*/group/*_replication.tsv"))


def test_a_variants_checks_show_both_results(app, discovery, tmp_path, no_figures):
    write_study(tmp_path / "new", 2)
    text = f"""
        replicate = "{discovery}"
        [vary.serial]
        whitened = {{}}
        raw = {{ serial = "none" }}"""
    folders = (tmp_path / "new", tmp_path / "out", "group")
    app("--config-file", put(tmp_path / "s.toml", text), *folders, *PLAIN, *ASK, "--nprocs", 1)
    variants = tmp_path / "out/variants"
    of_variant = first_screen(variants / "raw")
    assert re.search("Passed:.*replication of an earlier.*correction for 2 variants", of_variant)
    assert "a new sample" not in of_variant
    assert "pattern replicates in 2 of 2 variants" in first_screen(variants)


def test_a_var_is_shared_apart_from_the_ggm(app, tmp_path):
    flags = (*PLAIN, *ASK[:4], "--model", "ggm", "mevar", "--skip-report")
    app(write_study(tmp_path / "a", 1), tmp_path / "first", "group", *flags, "--share")
    new = (write_study(tmp_path / "b", 2), tmp_path / "out", "group", *flags)
    assert app(*new, "--replicate", tmp_path / "first").code == 0
    assert read(tmp_path / "out/group", "*mevar_replication.tsv")["n_edges"][0] == 20
    assert read(tmp_path / "out/group", "*patient_replication.tsv")["n_edges"][0] == 10


def test_nipype_shares_and_replicates(tmp_path):
    def compare(seed, **inputs):
        files = sorted(map(str, write_study(tmp_path / f"in{seed}", seed).glob("*/series.csv")))
        (folder := tmp_path / f"node{seed}").mkdir()
        groups = ["patient", "control"] * 12
        node = CompareGroups(in_files=files, groups=groups, n_permutations=199, **inputs)
        return node.run(cwd=str(folder)).outputs

    (finding,) = compare(1, share=True).finding_files
    (table,) = compare(2, replicate=finding).replication_files
    assert pd.read_csv(table, sep="\t")["outcome"][0] == "replicated"
