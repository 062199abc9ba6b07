import re
from pathlib import Path

import matplotlib
import pytest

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


@pytest.mark.parametrize(("page", "name"), [("individuals", "people"), ("graphs", "p_perm")])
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
