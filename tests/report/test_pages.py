import html
import json
import re

import numpy as np
import pandas as pd
import pytest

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
    assert set(inclusion.name.map(unguard)) == set(PEOPLE) and set(
        inclusion.group.map(unguard)
    ) == set(GROUPS)
    for table in out.glob("[gs]*/**/*.tsv"):
        assert not re.search(r'(^|\t)"?[=@+]', table.read_text(), re.MULTILINE), table


def test_pages_are_self_contained_and_names_stay_text(out):
    page = (out / "group.html").read_text()
    assert all(name in html.unescape(page) for name in REGIONS + GROUPS)
    for text in (page, *(path.read_text() for path in out.glob("sub-*.html"))):
        assert not re.search("<script>alert|<b>|<i>|https?:", text)
        assert all(source.startswith("data:") for source in re.findall('src="([^"]*)', text))
    links = [link for link in re.findall('href="([^"]*)', page) if link[0] != "#"]
    assert any("brain.pdf" in link for link in links) and all(
        (out / link).exists() for link in links
    )
    found = edges(out, "cohort-u_desc-ggm").significant.sum()
    assert f"@ü (6 subjects): <strong>{found}</strong> of 15" in page


@pytest.mark.parametrize("width", [1280, 390], ids=["laptop", "phone"])
def test_the_page_fits_leads_with_its_answer_and_names_an_edge_on_hover(out, tmp_path, width):
    drive = """<script>addEventListener("load", async () => {
    await unpacked;
    const image = document.querySelector("img[data-name*='cohort-u_desc-ggm_matrices']");
    const [left, top_, across, down] = behind[image.dataset.name][0].box;
    const frame = image.getBoundingClientRect();
    image.dispatchEvent(new MouseEvent("mousemove", {
      clientX: frame.left + frame.width * (left + across * 1.5 / 6),
      clientY: frame.top + frame.height * (top_ + down * 4.5 / 6)}));
    document.title = JSON.stringify({
      tip: tip.textContent,
      overflow: document.documentElement.scrollWidth - innerWidth,
      answer: document.querySelector(".verdict strong").getBoundingClientRect().bottom,
      lost: [...document.querySelectorAll("nav a[href^='#']")]
        .filter(a => !document.querySelector(a.getAttribute("href"))).length});
    })</script>"""
    seen = json.loads(title_after(drive, out, tmp_path, width))
    assert seen["overflow"] <= 0 and 0 < seen["answer"] < 700 and seen["lost"] == 0
    names, value = re.match(r"(.*)\neffect: ([^,]*)", seen["tip"]).groups()
    matrix = load_results(out).matrix(cohort=GROUPS[1])
    assert float(value) == pytest.approx(matrix.loc[tuple(names.split(" – "))], rel=0.06)


def test_vector_figures_keep_their_text(out):
    figures = list(out.glob("group/figures/*.pdf"))
    assert figures and all(path.with_suffix(".png").exists() for path in figures)
    assert all(b"/FontFile2" in path.read_bytes() for path in figures)


def test_the_table_sorts_and_searches_in_a_browser(out, tmp_path):
    drive = """<script>
    const box = document.querySelector(".edges"), search = box.querySelector("input");
    box.querySelectorAll("th")[2].click();
    search.value = "préc"; search.dispatchEvent(new Event("input"));
    const shown = [...box.querySelector("tbody").rows].filter(row => !row.hidden);
    document.title = shown.map(row => row.cells[2].dataset.value).join(" ");
    </script>"""
    title = title_after(drive, out, tmp_path)
    table = edges(out, "cohort-iab_desc-ggm")
    expected = np.sort(table.effect[(table.source == REGIONS[2]) | (table.target == REGIONS[2])])
    assert list(map(float, title.split())) == pytest.approx(expected)


def test_a_search_beyond_the_listed_rows_says_why_it_finds_nothing(out, tmp_path):
    drive = """<script>
    const box = document.querySelector(".edges"), search = box.querySelector("input");
    box.dataset.of = 5995;
    search.value = "zzz"; search.dispatchEvent(new Event("input"));
    document.title = box.querySelector("[role=status]").textContent;
    </script>"""
    said = title_after(drive, out, tmp_path)
    assert said.startswith("None of the 15 edges listed here match. The other 5,980 are not")
