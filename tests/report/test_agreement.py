"""In a browser, the report's marks, counts, directions and courses are those of its tables."""

import json
import re
from itertools import compress
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import load_results
from bids_dhlmm.app.cli import main
from bids_dhlmm.report._section import Drawing
from tests.files import put
from tests.report.browser import printed, title_after

pytestmark = pytest.mark.xdist_group("agreement")
DESCS = {"Direct connections": "ggm", "Lagged connections": "mevar", "Correlation": "correlation"}
STATES = {"awake": 0.0, "light": 0.35, "deep": 0.8, "recovery": 0.0}


def scan(rng, n_frames=120, **links):
    """``a1=0.5`` adds half of region 0 to region 1."""
    series = rng.normal(size=(n_frames, 6))
    for name, size in links.items():
        series[:, int(name[1])] += size * series[:, "abcdef".index(name[0])]
    return series


def between(folder, rng):
    """Two groups, a slope, their interaction, and a term with no effect."""
    table = pd.DataFrame(
        {"participant_id": [f"s{k:02}" for k in range(40)], "dx": ["ill", "well"] * 20}
    )
    table = table.assign(age=rng.uniform(-1, 1, 40).round(2), noise=rng.normal(size=40).round(2))
    for name, dx, age, _ in table.itertuples(index=False):
        ill = dx == "ill"
        series = scan(
            rng, 80 + 80 * ill, a1=-0.5 * ill, a5=0.4 * ill, c3=0.5 * age, e5=0.6 * age * ill
        )
        np.save(folder / f"{name}.npy", series)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return ["{participant}.npy", "--formula", "dx * age + noise", "--reference", "well"]


def visits(folder, rng):
    for k in range(12):
        for state, size in STATES.items():
            if (k, state) not in ((0, "deep"), (1, "deep"), (2, "awake"), (3, "light")):
                series = scan(rng, 80 + 10 * k, a1=size + k / 20, c3=-size)
                series[: k % 3] = 0
                np.save(folder / f"s{k:02}_{state}.npy", series)
    return [
        "{participant}_{session}.npy",
        "--within",
        "session",
        "--reference",
        "awake",
        "--measure",
        "direct",
    ]


def conditions(folder, rng):
    events = pd.DataFrame(
        {"onset": range(0, 480, 60), "duration": 50, "trial_type": ["go", "stop"] * 4}
    )
    for k in range(10):
        series, going = scan(rng, 240), np.arange(240) // 30 % 2 == 0
        series[going, 1] += series[going, 0]
        np.save(folder / f"s{k}.npy", series)
        events.to_csv(folder / f"s{k}_events.tsv", sep="\t", index=False)
    return ["{participant}.npy", "--conditions", "go", "stop", "--measure", "correlation"]


def lagged(folder, rng):
    for k in range(24):
        series = scan(rng)
        series[1:, 1] += 0.5 * (k % 2) * series[:-1, 0]
        series[1:, 3] -= 0.4 * series[:-1, 2]
        np.save(folder / f"s{k:02}.npy", series)
    put(
        folder / "participants.tsv",
        "participant_id\tg\n" + "".join(f"s{k:02}\t{'xy'[k % 2]}\n" for k in range(24)),
    )
    return ["{participant}.npy", "--group-by", "g", "--model", "mevar", "--measure", "direct"]


READ = """<script>addEventListener("load", async () => {
await unpacked;
const press = (image, key) => {
  image.dispatchEvent(new KeyboardEvent("keydown", {key}));
  return tip.textContent;
};
const text = node => node.textContent.replace(/\\s+/g, " ").trim(), sections = {};
document.querySelectorAll("details").forEach(each => { each.open = true; });
let section = null;
for (const node of document.body.children) {
  if (node.tagName === "H2") section = sections[node.id] = {text: "", answers: {}, figures: {}};
  if (!section || node.tagName === "SCRIPT") continue;
  section.text += " " + text(node);
  for (const dt of node.querySelectorAll("dt")) section.answers[text(dt)] = text(dt.nextSibling);
  for (const image of node.querySelectorAll("img")) {
    const panels = behind[image.dataset.name] || [], cells = panels.map(() => []);
    for (let row = 0; row < 6 && panels.length; row++) {
      let seen = "";
      for (let k = 0; k < 6 * panels.length; k++) seen = press(image, "ArrowLeft");
      for (let k = 0; k < 6 * panels.length; k++) {
        cells[Math.floor(k / 6)].push(seen);
        seen = press(image, "ArrowRight");
      }
      press(image, "ArrowDown");
    }
    section.figures[image.dataset.name] = {caption: text(node.querySelector("figcaption")), cells};
  }
}
const cells = [...document.querySelectorAll("td")];
const cut = cells.filter(td => td.getBoundingClientRect().right > innerWidth).length;
document.title = JSON.stringify({sections, cut, all: text(document.getElementById("summary"))});
})</script>"""


@pytest.fixture(scope="module", params=[between, visits, conditions, lagged])
def report(request, tmp_path_factory):
    folder, figures, draw = tmp_path_factory.mktemp("report"), [], Drawing.figure
    (folder / "in").mkdir()
    flags = request.param(folder / "in", np.random.default_rng(0))
    command = [
        folder / "in",
        folder / "out",
        "group",
        "--tr",
        2,
        "--nprocs",
        1,
        "--stretches",
        "none",
    ]

    def keep(drawing):
        if drawing.draw.__name__ == "diagnostics":
            return None
        figures.append((drawing.draw.__name__, figure := draw(drawing)))
        return figure

    with mock.patch.object(Drawing, "figure", keep):
        assert main(list(map(str, [*command, "--timeseries-pattern", *flags]))) == 0
    page = json.loads(title_after(READ, folder / "out", folder, width=390))
    results = load_results(folder / "out")
    summary = results.summary()
    labels = {name: re.sub(r"\W", "", name) for name in summary.contrast}
    sections = {name: page["sections"][f"contrast-{label}-1"] for name, label in labels.items()}
    return SimpleNamespace(
        kind=request.param,
        folder=folder,
        figures=figures,
        page=page,
        results=results,
        summary=summary,
        sections=sections,
    )


def rows_of(report):
    for row in report.summary.itertuples():
        (title,) = [title for title, desc in DESCS.items() if desc == row.model]
        yield row, title, report.results.edges(contrast=row.contrast, model=row.model)


def number(word):
    return 0 if word.lower() in ("no", "none") else int(word)


def test_counts_and_directions(report):
    assert report.summary.n_edges.sum() > 0
    for row, title, edges in rows_of(report):
        said = report.sections[row.contrast]["answers"][title]
        holm, ways = re.search(
            r"(\w+) single edges? .*?by Holm's correction(?: \((.*?)\))?", said
        ).groups()
        drawn = re.search(r"(\d+|none|or) by resampling", said)[1].replace("or", "no")
        assert (number(holm), number(drawn)) == (
            edges.significant.sum(),
            (edges.p_perm <= 0.05).sum(),
        )
        if "effect" in edges and row.n_edges:
            higher = (edges.effect[edges.significant] > 0).sum()
            lower = row.positive.replace("higher", "lower").replace("rises", "falls")
            assert (row.positive in ways, lower in ways) == (higher > 0, higher < row.n_edges)
            assert higher in (0, row.n_edges) or f"{higher}: {row.positive}" in ways


def test_matrices_mark_and_show_their_tables(report):
    marks = 0
    for name, section in report.sections.items():
        (figure,) = [own for key, own in section["figures"].items() if key.endswith("_matrices")]
        tables = [edges for row, _, edges in rows_of(report) if row.contrast == name]
        found = [
            row.n_edges + row.n_edges_perm + row.n_components > 0
            for row, *_ in rows_of(report)
            if row.contrast == name
        ]
        for cells, table in zip(figure["cells"], compress(tables, found), strict=True):
            edges = table.set_index(["source", "target"])
            for cell in cells:
                source, target, value, mark = re.fullmatch(
                    r"(.) . (.)\n.*: ([^,]*)(.*)", cell
                ).groups()
                if source != target:
                    edge = edges.loc[
                        (source, target) if (source, target) in edges.index else (target, source)
                    ]
                    expected = edge["t"] if "t" in edge else -np.log10(edge["p"])
                    assert float(value) == pytest.approx(expected, rel=0.06, abs=1e-3)
                    assert bool(mark) == edge["significant"]
                    marks += bool(mark)
        counts = [edges.significant.sum() for edges in tables if edges.significant.any()]
        assert list(map(int, re.findall(r"(\d+) in ", figure["caption"]))) == counts
        assert ("Marks show" in figure["caption"]) == bool(counts)
    assert marks > 0


def test_each_question_answers_itself_and_counts_its_people(report):
    in_doubt = {"ill vs well"} if report.kind is between else set()  # The ill have longer scans.
    for row in report.summary.itertuples():
        text = report.sections[row.contrast]["text"]
        found = max(row.p_study, row.p_contrast_holm) <= 0.05
        assert (" Yes (" in text) == (found and row.contrast not in in_doubt)
        assert (" Unclear" in text) == (found and row.contrast in in_doubt)
        assert f"Tested in {row.n} people" in text
    by_name = report.summary.drop_duplicates("contrast").set_index("contrast")
    if report.kind is between:
        assert set(report.results.table("confounds").query("not separable").contrast) == in_doubt
        assert (by_name.p_study <= 0.05).to_dict() == {
            "ill vs well": True,
            "age": True,
            "noise": False,
            "dx:age": True,
        }
    if report.kind is visits:
        assert "of whom 9 have both deep and awake" in report.sections["deep vs awake"]["text"]
        assert by_name.p_contrast_holm["recovery vs awake"] > 0.05 >= by_name.p_study.max()
        methods = report.page["sections"]["methods-1"]["text"]
        assert "compared with the reference, awake" in methods and "45 of 6,100 frames" in methods
    if report.kind is conditions:
        assert "visit" not in report.page["sections"]["sample-1"]["text"]


def test_drawn_means_differ_by_the_tables_effects(report):
    drawn = [ax for name, figure in report.figures if name == "people" for ax in figure.axes]
    heights = np.concatenate([line.get_ydata() for ax in drawn for line in ax.lines])
    shown = report.results.files.query("kind == 'leading'")
    assert len(shown) and drawn
    written = []
    for row in report.summary.itertuples():
        if not row.n_edges:
            continue
        table = report.results.table("leading", contrast=row.contrast, model=row.model)
        for finding, own in table[table.participant_id.isna()].groupby("finding"):
            written += list(own.value)
            ends = tuple(re.split(" with | to ", finding))
            means = own.set_index("at").value
            if row.contrast == "dx:age":
                slopes = {
                    dx: np.polyfit(each["at"], each.value, 1)[0]
                    for dx, each in own.groupby("group")
                }
                effects = {row.contrast: slopes["ill"] - slopes["well"]}
            elif row.contrast in ("age", "noise"):
                effects = {row.contrast: np.polyfit(own["at"], own.value, 1)[0]}
            else:  # Every pair's, whichever the figure is of.
                pairs = [name.split(" vs ") for name in report.summary.contrast if " vs " in name]
                effects = {f"{a} vs {b}": means[a] - means[b] for a, b in pairs}
            for name, effect in effects.items():
                table_of = report.results.edges(contrast=name, model=row.model)
                assert_allclose(effect, table_of.set_index(["source", "target"]).effect[ends])
    assert np.abs(heights[:, None] - written).min(axis=1).max() < 1e-12


def test_nothing_is_cut_on_a_phone_or_lost_on_paper(report):
    assert report.page["cut"] == 0
    paper = re.sub(r"\s", "", printed(report.folder / "out", report.folder))
    for _, _, edges in rows_of(report):
        top = edges[edges.p_holm.notna()].nsmallest(25, "p")
        for edge in top.iloc[[0, -1]].itertuples():
            assert f"{edge.p:.2g}{edge.p_holm:.2g}{edge.p_perm:.2g}" in paper
    everything = report.page["all"] + "".join(s["text"] for s in report.page["sections"].values())
    assert not re.search(r"\(s\)|task-\w|atlas-unknown|omnibus|\bnan\b", everything)
