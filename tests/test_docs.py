import re
import shlex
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


def test_the_python_page_runs():
    matplotlib.use("agg")
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/python.md").read_text()):
        exec(block, names)
    assert names["ggm"].effect_.shape == (20, 20) and "age" in names["result"].contrasts


@pytest.mark.parametrize(
    ("page", "name"), [("individuals", "people"), ("graphs", "p_perm"), ("matrices", "p_perm")]
)
def test_the_other_examples_run(page, name):
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text())[1], names)
    assert len(getattr(names["found"], name)) > 1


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
