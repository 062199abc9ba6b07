import re
import shlex
from importlib import import_module
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import paper
from bids_dhlmm import load_results
from bids_dhlmm.analyses import _ask
from tests.files import PLAIN, cohort, write_plain

ROOT = Path(__file__).parents[1]


def test_the_method_page_leads_to_code_that_exists():
    names = re.findall(r"`(_\w+)\.(\w+)`", (ROOT / "docs/method.md").read_text())
    assert names
    for module, name in names:
        assert hasattr(import_module(f"bids_dhlmm.stats.{module}"), name)


def test_the_python_page_runs():
    matplotlib.use("agg")
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/python.md").read_text()):
        exec(block, names)
    assert names["ggm"].effect_.shape == (20, 20)
    assert "age" in names["result"].contrasts


@pytest.mark.parametrize(
    ("page", "variable", "part"),
    [
        ("individuals", "scores", "people"),
        ("graphs", "tests", "p_perm"),
        ("matrices", "edges", "p_perm"),
        ("variants", "by_variant", "p_joint"),
        ("replication", "claims", "outcome"),
    ],
)
def test_the_other_examples_run(page, variable, part):
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text())[1], names)
    assert len(getattr(names[variable], part))


@pytest.mark.parametrize(
    "page",
    [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/*.md")],
    ids=lambda p: p.name,
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_papers_analysis_gives_the_counts_that_its_page_shows(
    app, real_data, tmp_path, monkeypatch, no_figures
):
    page = (ROOT / "docs/paper.md").read_text()
    monkeypatch.chdir(tmp_path)
    Path("hcp_rest").symlink_to(real_data / "hcp_rest")
    people = sorted(folder.name for folder in Path("hcp_rest").glob("sub-*"))
    groups = pd.DataFrame({"participant_id": people, "group": ["A", "B"] * 20})
    groups.to_csv("groups.tsv", sep="\t", index=False)
    command = re.search(r"(?s)```sh\n(.*?)```", page)[1].replace("\\\n", "")
    assert "differ between A and B? No evidence" in app(*shlex.split(command)[1:]).text
    matplotlib.use("agg")
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], {})
    assert Path("paper.png").exists()
    shown = re.findall(r"(?m)^\| (.*?) \| (\d+) \| (\d+) \| (\d+) \|$", page)
    shown = pd.DataFrame(shown).set_index(0).astype(int)
    measured = paper.counts(Path("paper"))
    assert list(shown.index) == list(measured.index)
    assert_allclose(shown, measured, atol=2)  # Another BLAS may move an edge that is borderline.


@pytest.fixture
def run_study_file(app, real_data, tmp_path, no_figures):
    """Return what runs a page's study file beside the real data, and gives the page's text."""

    def run(name):
        page = (ROOT / f"docs/{name}.md").read_text()
        for source in (real_data / "abide6", real_data / "cni2019", *real_data.glob("networks/*")):
            (tmp_path / source.name).symlink_to(source)
        (tmp_path / "study.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", page)[1])
        assert app("--config-file", tmp_path / "study.toml", "--skip-report").code == 0
        return page

    return run


def test_the_variants_page_shows_what_its_study_file_gives(run_study_file, tmp_path):
    page = run_study_file("variants")
    rows = pd.read_csv(tmp_path / "out/variants/group_variants.tsv", sep="\t")
    assert (rows["p_joint"] <= 0.05).sum() == 3
    for column in ("p_some", "p_all"):
        shown = float(re.search(rf"`{column}` \| ([\d.]+)", page)[1])
        assert rows[column][0] == pytest.approx(shown, abs=5e-4)


def test_the_replication_page_shows_what_its_study_file_gives(run_study_file, tmp_path):
    anew, replicated = map(float, re.findall(r"\(p = ([\d.]+)\)", run_study_file("replication")))
    results = load_results(tmp_path / "out", "replication")
    patterns = results.table("replication").query("claim == 'pattern'")
    assert results.summary()["p_study"][0] == pytest.approx(anew, abs=0.02)
    assert patterns["p_corrected"].min() == pytest.approx(replicated, abs=0.002)


def test_the_analysis_in_contributing_needs_only_its_line_in_the_list(
    app, tmp_path, no_figures, monkeypatch
):
    names = {"__name__": __name__}
    exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text())[1], names)
    monkeypatch.setattr(_ask, "ANALYSES", [*_ask.ANALYSES, names["Strength"]])
    assert app(write_plain(tmp_path / "in", cohort()), tmp_path / "out", "group", *PLAIN).code == 0
    results = load_results(tmp_path / "out")
    expected = results.subjects().abs().mean(axis=1).tolist()
    assert results.table("strength")["mean"].tolist() == pytest.approx(expected)
    assert "mean absolute edge" in (tmp_path / "out/group.html").read_text()
