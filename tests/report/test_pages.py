import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from bids_dhlmm import load_results
from bids_dhlmm.app.cli import main
from bids_dhlmm.io.text._tables import unguard
from tests.files import PLAIN, cohort, edges, put, read, write_plain
from tests.report.browser import title_after

REGIONS = [
    "<script>alert(1)</script>",
    "=SUM(A1)",
    "Précuneus, L",
    "$\\frac$ & co",
    "NA",
    'say "x"',
]
PEOPLE = ["José M", "Jose M", "<b>x", "=cmd|' c'!A0", "山田", *(f"p{k}" for k in range(7))]
GROUPS = ["<i>a$b_$", "@ü"]
pytestmark = pytest.mark.xdist_group("pages")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    tables = [table.set_axis(REGIONS, axis=1) for table in cohort(12, 6, 400).values()]
    write_plain(folder / "in", dict(zip(PEOPLE, tables, strict=True)))
    put(
        folder / "in/participants.tsv",
        pd.DataFrame({"ID": PEOPLE, "g": GROUPS * 6}).to_csv(index=False),
    )
    labels = pd.DataFrame({"name": REGIONS, "x": range(-50, 70, 20), "y": [0, 30] * 3, "z": 10})
    options = [
        "--group-by",
        "g",
        "--alpha",
        0.3,
        "--atlas-labels",
        put(folder / "l.csv", labels.to_csv(index=False)),
    ]
    assert main(list(map(str, [folder / "in", folder / "out", "group", *PLAIN, *options]))) == 0
    return folder / "out"


def test_file_names_are_valid_and_tables_keep_the_names(out):
    names = [path.name for path in out.rglob("*") if ".work" not in path.parts]
    assert all(re.fullmatch(r"[\w.-]+", name, re.ASCII) for name in names)
    assert len(list(out.glob("sub-*/func/*_timeseries.tsv"))) == len(PEOPLE)
    assert read(out, "group/*cohort-u_desc-ggm_nodes.tsv").Node.map(unguard).tolist() == REGIONS
    inclusion = read(out, "group/*_inclusion.tsv").query("level == 'subject'")
    assert set(inclusion.name.map(unguard)) == set(PEOPLE)
    assert set(inclusion.group.map(unguard)) == set(GROUPS)
    for table in out.glob("[gs]*/**/*.tsv"):
        assert not re.search(r'(^|\t)"?[=@+]', table.read_text(), re.MULTILINE), table


def test_pages_are_self_contained_and_names_stay_text(out):
    page = (out / "group.html").read_text()
    assert all(name in html.unescape(page) for name in REGIONS + GROUPS)
    for text in (page, *(path.read_text() for path in out.glob("sub-*.html"))):
        assert not re.search("<script>alert|<b>|<i>|https?:", text)
        assert all(source.startswith("data:") for source in re.findall('src="([^"]*)', text))
    links = [link for link in re.findall('href="([^"]*)', page) if link[0] != "#"]
    assert any("brain.pdf" in link for link in links)
    assert all((out / link).exists() for link in links)
    n_significant = edges(out, "cohort-u_desc-ggm").significant.sum()
    assert re.search(f'>@ü</a></td>.*?>6<.*?>15</td><td class="number">{n_significant}<', page)


@pytest.mark.parametrize("width", [1280, 390], ids=["laptop", "phone"])
def test_the_page_fits_leads_with_its_answer_and_names_an_edge_on_hover(out, tmp_path, width):
    drive = """<script>addEventListener("load", async () => {
    await unpacked;
    const image = document.querySelector("img[data-name*='cohort-u_desc-ggm_matrix']");
    document.getElementById("unfold").click();
    const [left, top_, across, down] = behind[image.dataset.name].matrices[0].box;
    const frame = image.getBoundingClientRect();
    image.dispatchEvent(new MouseEvent("mousemove", {
      clientX: frame.left + frame.width * (left + across * 1.5 / 6),
      clientY: frame.top + frame.height * (top_ + down * 4.5 / 6)}));
    document.title = JSON.stringify({
      tip: tip.textContent,
      overflow: document.documentElement.scrollWidth - innerWidth,
      answer: document.querySelector(".verdict strong").getBoundingClientRect().bottom});
    })</script>"""
    seen = json.loads(title_after(drive, out, tmp_path, width))
    assert seen["overflow"] <= 0
    assert 0 < seen["answer"] < 700
    names, value = re.match(r"(.*)\ndirect connection: ([^,]*)", seen["tip"]).groups()
    matrix = load_results(out).matrix(cohort=GROUPS[1])
    assert float(value) == pytest.approx(matrix.loc[tuple(names.split(" – "))], rel=0.06)


def test_vector_figures_keep_their_text(out):
    figures = list(out.glob("group/figures/*.pdf"))
    assert figures
    assert all(path.with_suffix(".png").exists() for path in figures)
    assert all(b"/FontFile2" in path.read_bytes() for path in figures)


def test_a_listing_sorts_searches_and_unfolds_in_a_browser(out, tmp_path):
    drive = """<script>
    const box = document.querySelector(".listing[id*='cohort-iab_desc-ggm']");
    unfoldAround(box.id);
    box.querySelectorAll("th")[2].click();
    const cells = [...box.querySelector("tbody").rows].map(row => row.cells[2].textContent);
    document.title = JSON.stringify([box.checkVisibility(), cells.map(parseFloat)]);
    </script>"""
    visible, effects = json.loads(title_after(drive, out, tmp_path))
    table = edges(out, "cohort-iab_desc-ggm")
    assert visible
    assert effects == pytest.approx(np.sort(table.effect[table.significant]), rel=0.05)


def test_a_listing_that_is_cut_says_so_and_can_be_searched(app, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_dhlmm.analyses.population._section.MOST_LISTED", 12)
    monkeypatch.setattr("bids_dhlmm.report._section.Drawing.figure", lambda _: None)
    write_plain(tmp_path / "in", cohort(20, 16, 200))
    assert app(tmp_path / "in", tmp_path / "out", "group", *PLAIN).code == 0
    drive = """<script>
    const box = document.querySelector(".listing"), search = box.querySelector("input");
    search.value = "zzz"; search.dispatchEvent(new Event("input"));
    const notes = [...box.querySelectorAll("small, [role=status]")];
    document.title = notes.map(note => note.textContent).join(" ");
    </script>"""
    said, count = (
        title_after(drive, tmp_path / "out", tmp_path),
        edges(tmp_path / "out").significant.sum(),
    )
    assert said.startswith(f"These are the 12 clearest of {count}.")
    assert said.endswith("None of the 12 findings listed here match. The file has further rows.")


def test_figures_have_a_journals_widths(out):
    widths = {round(Image.open(path).width / 200, 1) for path in out.glob("group/figures/*.png")}
    assert widths <= {3.5, 4.7, 7.2}


def test_the_findings_and_brainnets_files_have_the_significant_edges(out):
    table = edges(out, "cohort-u_desc-ggm").query("significant")
    rounded = load_results(out).table("findings", cohort=GROUPS[1])
    assert np.sort(rounded.effect) == pytest.approx(np.sort(table.effect), rel=0.005)
    assert (rounded.source_x == rounded.source.map(REGIONS.index) * 20 - 50).all()
    (nodes,) = out.glob("group/*cohort-u_desc-ggm_brainnet.node")
    rows, matrix = (
        [line.split() for line in nodes.read_text().splitlines()],
        np.loadtxt(nodes.with_suffix(".edge")),
    )
    assert [len(row) for row in rows] == [6] * 6
    assert [int(row[4]) for row in rows] == list(np.count_nonzero(matrix, axis=0))
    assert matrix[np.triu(matrix != 0)] == pytest.approx(table.effect.to_numpy(), rel=1e-3)
