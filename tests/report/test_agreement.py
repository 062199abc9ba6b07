"""In a browser, the report's marks, counts, directions and courses are those of its tables."""

import re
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
from tests.report.browser import printed, read_page

pytestmark = pytest.mark.xdist_group("agreement")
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
        *("--measure", "direct", "--order", *STATES),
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


def labels(folder, n_regions, rng):
    """Write a table of regions with networks and places."""
    table = pd.DataFrame(rng.uniform(-40, 40, (n_regions, 3)).round(), columns=[*"xyz"])
    networks = np.sort(np.resize(["Default", "Visual", "Limbic"], n_regions))
    table = table.assign(name=[f"R{k}" for k in range(n_regions)], network=networks)
    return ["--atlas-labels", put(folder.parent / "labels.csv", table.to_csv(index=False))]


def two_groups(folder, rng, n_regions, changed):
    """The first ``changed`` regions share a signal, which is stronger in the ill."""
    table = pd.DataFrame({"participant_id": [f"s{k:02}" for k in range(30)], "dx": [0, 1] * 15})
    for name, dx in table.itertuples(index=False):
        series = rng.normal(size=(100, n_regions))
        series[:, :changed] += (0.2 + 0.5 * dx) * rng.normal(size=(100, 1))
        np.save(folder / f"{name}.npy", series)
    table.assign(age=rng.uniform(20, 40, 30)).to_csv(
        folder / "participants.tsv", sep="\t", index=False
    )
    return ["{participant}.npy", "--model", "none", *labels(folder, n_regions, rng)]


GROUPS = ["--group-by", "dx", "--group-labels", "1=unwell", "0=healthy", "--measure", "correlation"]


def many_regions(folder, rng):
    return [*two_groups(folder, rng, 238, 24), *GROUPS, "--n-permutations", 200]


def seeds_and_graphs(folder, rng):
    return [*two_groups(folder, rng, 18, 8), *GROUPS, "--seeds", "R0", "--graph"]


def norm(folder, rng):
    return [*two_groups(folder, rng, 12, 5), "--norm", "dx == 0", "--covariates", "age"]


def population(folder, rng):
    flags = two_groups(folder, rng, 12, 5)
    return [flag for flag in flags if flag not in ("--model", "none")]


KINDS = [between, visits, conditions, lagged, many_regions, seeds_and_graphs, norm, population]


@pytest.fixture(scope="module", params=KINDS)
def report(request, tmp_path_factory):
    folder, figures, draw = tmp_path_factory.mktemp("report"), [], Drawing.figure
    (folder / "in").mkdir()
    flags = request.param(folder / "in", np.random.default_rng(0))
    command = [folder / "in", folder / "out", "group", "--tr", 2, "--nprocs", 1]
    command += [] if request.param is population else ["--stretches", "none"]

    def keep(drawing):
        if drawing.draw.__name__ in ("diagnostics", "detectable", "results", "occasions"):
            return None
        figures.append((drawing.draw.__name__, figure := draw(drawing)))
        return figure

    with (
        mock.patch.object(Drawing, "figure", keep),
        mock.patch("matplotlib.figure.Figure.savefig", lambda *_, **__: None),  # Spare the PDFs.
        mock.patch("bids_dhlmm.report._personal.draw", return_value=None),
    ):
        assert main(list(map(str, [*command, "--timeseries-pattern", *flags]))) == 0
    results = load_results(folder / "out")
    is_phone = request.param in (between, norm)
    return SimpleNamespace(
        kind=request.param,
        folder=folder,
        figures=figures,
        is_phone=is_phone,
        page=read_page(folder / "out", folder, 390 if is_phone else 1280),
        results=results,
        summary=pd.DataFrame() if request.param in (norm, population) else results.summary(),
    )


def test_the_first_screen_is_short_and_answers(report):
    assert report.page["words"]["before"] <= 100
    assert report.page["words"]["shown"] <= 1500
    assert report.page["top"] < 400
    assert {"Where", "Which way", "How large", "Checks"} <= set(report.page["labels"])
    assert re.search("Passed: .*Failed: .*Not tried: ", report.page["screen"])


def test_every_counted_finding_has_a_row_and_a_visible_mark(report):
    assert report.page["counts"]
    for count in report.page["counts"]:
        assert len(count["marks"]) == count["count"], count["listing"]
        assert count["text"].startswith(f"{count['count']:,}")
        for mark in count["marks"]:
            assert mark["ink"] < (170 if mark["strength"] == 2 else 225), (count["listing"], mark)


def test_pointing_at_a_lone_mark_names_it(report):
    edges = [c for c in report.page["counts"] if re.search("(edges|ggm_listed)$", c["listing"])]
    marks = [mark for count in edges for mark in count["marks"] if mark["strength"] == 2]
    named = [set(re.split(" [–→] |\n", mark["tip"])[:2]) == set(mark["names"]) for mark in marks]
    assert all(mark["tip"].endswith("marked") for mark in marks)
    if report.kind is not many_regions:  # There, marks lie on top of each other.
        assert all(named)


def test_counts_and_rows_are_those_of_the_tables(report):
    counts = {(c["listing"].partition("contrast-")[2], c["kind"]): c for c in report.page["counts"]}
    for row in report.summary.itertuples():
        if row.model not in ("ggm", "mevar", "correlation"):
            continue
        start = re.sub(r"\W", "", row.contrast) + f"_desc-{row.model}_listed"
        edges = report.results.edges(contrast=row.contrast, model=row.model)
        listed = counts.get((f"{start}edges", "corrected"), {"marks": []})["marks"]
        expected = edges[edges.significant][["source", "target"]].to_numpy().tolist()
        assert sorted(mark["names"] for mark in listed) == sorted(expected)
        for level in ("networks", "nodes"):
            said = counts.get((start + level, ""), {"count": 0})["count"]
            assert said == np.nan_to_num(getattr(row, f"n_{level}"))


def test_each_question_answers_itself_and_counts_its_people(report):
    in_doubt = {"ill vs well"} if report.kind is between else set()  # The ill have longer scans.
    for row in report.summary.itertuples():
        text = report.page["sections"]["contrast-" + re.sub(r"\W", "", row.contrast) + "-1"]
        text = report.page["screen"] + text if text.startswith("The evidence") else text
        says_yes = max(row.p_study, row.p_contrast_holm) <= 0.05
        assert ("Yes (" in text) == (says_yes and row.contrast not in in_doubt)
        assert ("Unclear" in text) == (says_yes and row.contrast in in_doubt)
        assert f"Tested in {row.n} people" in text


def test_what_is_particular_to_each_kind_of_report(report):
    screen, sections = report.page["screen"], report.page["sections"]
    if report.kind in (between, visits, conditions, lagged):
        check_drawn_means_differ_by_the_tables_effects(report)
    if report.kind is between:
        assert "Failed: the groups differ in the number of frames" in screen
        assert "Nothing was found in" in sections["contrast-noise-1"]
        assert "Rises with age" in sections["contrast-age-1"]
    elif report.kind is visits:
        assert "of whom 9 have both deep and awake" in sections["contrast-deepvsawake-1"]
        assert "Significant: light vs awake and deep vs awake." in screen
        assert "45 of 6,100 frames" in sections["methods-1"]
        assert "In a joint test, an edge joined a set if" in sections["methods-1"]
    elif report.kind is conditions:
        assert "Higher in go than in stop" in screen or "Lower in stop than in go" in screen
    elif report.kind is lagged:
        assert "1 → 2" in screen
    elif report.kind is many_regions:
        assert "(15 unwell and 15 healthy)" in screen
        check_paper_has_every_row_and_repeats_headings(report)
    elif report.kind is seeds_and_graphs:
        assert "of the seed's edges, by network (" in screen
        assert "pairs of networks" not in screen
        assert re.search(r"the degree of \d+ regions? \(.*R\d.*(higher|lower) in", screen)
    elif report.kind is norm:
        assert "adjusted for age" in screen
    else:
        assert "An edge joins two regions" in screen
        assert "Nipype" not in sections["methods-1"]


def check_drawn_means_differ_by_the_tables_effects(report):
    drawn = [ax for name, figure in report.figures if name == "people" for ax in figure.axes]
    heights = np.concatenate([line.get_ydata() for ax in drawn for line in ax.lines])
    shown = report.results.files.query("kind == 'leading'")
    assert len(shown)
    assert drawn
    written = []
    for row in report.summary.itertuples():
        if not row.n_edges:
            continue
        table = report.results.table("leading", contrast=row.contrast, model=row.model)
        for finding, of_finding in table[table.participant_id.isna()].groupby("finding"):
            written += list(of_finding.value)
            ends = tuple(re.split(" with | to ", finding))
            means = of_finding.set_index("at").value
            if row.contrast == "dx:age":
                slopes = {
                    dx: np.polyfit(of_group["at"], of_group.value, 1)[0]
                    for dx, of_group in of_finding.groupby("group")
                }
                effects = {row.contrast: slopes["ill"] - slopes["well"]}
            elif row.contrast in ("age", "noise"):
                effects = {row.contrast: np.polyfit(of_finding["at"], of_finding.value, 1)[0]}
            else:  # Every pair's, whichever the figure is of.
                pairs = [name.split(" vs ") for name in report.summary.contrast if " vs " in name]
                effects = {f"{a} vs {b}": means[a] - means[b] for a, b in pairs}
            for name, effect in effects.items():
                table_of = report.results.edges(contrast=name, model=row.model)
                assert_allclose(effect, table_of.set_index(["source", "target"]).effect[ends])
    assert np.abs(heights[:, None] - written).min(axis=1).max() < 1e-12


def test_nothing_is_hidden_without_a_cue(report):
    assert report.page["overflow"] <= 0
    assert report.page["uncued"] == 0
    assert report.page["lost"] == 0
    if report.is_phone:
        assert report.page["unlabelled"] == 0
    everything = report.page["screen"] + "".join(report.page["sections"].values())
    assert not re.search(r"\(s\)|task-\w|atlas-unknown|omnibus|\bnan\b", everything)


def check_paper_has_every_row_and_repeats_headings(report):
    pages = [re.sub(r"\s", "", page) for page in printed(report.folder / "out", report.folder)]
    edges = report.results.edges(contrast="healthy vs unwell", model="correlation")
    rows = [f"{e.p:.2g}{e.p_holm:.2g}{e.p_perm:.2g}" for e in edges[edges.significant].itertuples()]
    with_rows = [page for page in pages if any(row in page for row in rows)]
    assert [row for row in rows if row not in "".join(pages)] == []
    assert len(with_rows) > 1
    assert all("p,Holm" in page for page in with_rows)
