import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, compare_groups
from bids_dhlmm.signal.serial import zscore
from tests.files import PLAIN, cohort, edges, left_out, one, put, write_plain

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore:.*Only")]
TABLES = cohort(24)
RUNS = [zscore(table.to_numpy()) for table in TABLES.values()]
PEOPLE = pd.DataFrame(
    {"dx": list("abc") * 8, "age": np.linspace(20, 60, 24).round(1), "site": [1, 1, 2, 3] * 6},
    pd.Index(TABLES, name="participant_id"),
)


@pytest.fixture
def compare(app, tmp_path):
    def run(*options, people=PEOPLE, tables=TABLES):
        put(write_plain(tmp_path / "in", tables) / "participants.tsv", people.to_csv(sep="\t"))
        return app(tmp_path / "in", tmp_path / "out", "group", *PLAIN, "--serial", "none", *options)

    return run


def test_three_groups_with_covariates_equal_the_python_function(compare, tmp_path):
    options = (
        "--group-by DX --covariates age site --categorical site --model ggm mevar --correction fdr"
    )
    assert compare(*options.split()).code == 0
    covariates = PEOPLE[["age", "site"]].astype({"site": str})
    for name, model in {"ggm": MixedEffectGGM(), "mevar": MixedEffectVAR()}.items():
        expected = compare_groups(RUNS, PEOPLE.dx, covariates, model=model)
        for contrast in expected.contrasts:
            table = edges(tmp_path / "out", f"contrast-{contrast.replace(' ', '')}_desc-{name}")
            assert_allclose(
                table[["p", "p_fdr"]], expected.edges(contrast)[["p", "p_fdr"]], rtol=1e-6
            )
        assert_allclose(
            edges(tmp_path / "out", f"cohort-b_desc-{name}").se, expected.fits["b"].edges().se
        )
    sidecar = json.loads(one(tmp_path, "out/group/*contrast-avsb_desc-ggm_edges.json").read_text())
    assert sidecar["Covariates"] == {"age": "numeric", "site": "categorical"}


def test_covariates_without_groups(compare, tmp_path):
    assert "--categorical site" in compare("--covariates", "age", "site").text
    expected = compare_groups(RUNS, covariates=PEOPLE[["age", "site"]]).edges("age")
    assert_allclose(edges(tmp_path / "out", "contrast-age_desc-ggm").t, expected.t, rtol=1e-6)


def test_groups_share_one_set_of_regions_and_a_missing_value_is_named(compare, tmp_path):
    tables = TABLES | {name: TABLES[name].assign(r0=0.0) for name in ("sub-01", "sub-04")}
    result = compare(
        "--group-by", "dx", "--covariates", "age", people=PEOPLE.replace(60, np.nan), tables=tables
    )
    assert result.code == 0 and "sub-24: no value for age" in result.text
    assert list(left_out(tmp_path / "out", "subject")) == ["sub-24"]
    assert len(edges(tmp_path / "out", "cohort-b_desc-ggm")) == 10


@pytest.mark.parametrize(
    ("people", "options", "code", "message"),
    [
        (PEOPLE.assign(dx=["a"] * 21 + ["rare"] * 3), [], 65, "Group 'rare' has 3 subjects"),
        (
            PEOPLE.assign(scanner=PEOPLE.dx + "1"),
            ["--covariates", "scanner"],
            65,
            "'scanner' is confounded",
        ),
        (PEOPLE, ["--covariates", "iq"], 64, "no column 'iq'"),
    ],
)
def test_a_bad_question_is_refused_before_any_work(
    compare, tmp_path, people, options, code, message
):
    result = compare("--group-by", "dx", *options, people=people)
    assert result.code == code and message in result.text and not (tmp_path / "out").exists()


@pytest.mark.parametrize("paired", ["session", "task"])
def test_paired(app, tmp_path, paired):
    for name, part in {"post": slice(25), "pre": slice(25, None)}.items():
        write_plain(tmp_path / "in", {k: table[part] for k, table in TABLES.items()}, f"{name}.csv")
    (tmp_path / "in/sub-24/pre.csv").unlink()
    options = [
        "--timeseries-pattern",
        f"{{participant}}/{{{paired}}}.csv",
        "--serial",
        "none",
        "--paired",
        paired,
    ]
    assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 0
    halves = {
        "post": [zscore(run[:25]) for run in RUNS[:23]],
        "pre": [zscore(run[25:]) for run in RUNS[:23]],
    }
    table = edges(tmp_path / "out", "contrast-postvspre_desc-ggm")
    assert_allclose(table.t, compare_groups(halves, paired=True).edges().t, atol=1e-6)
    assert left_out(tmp_path / "out", "subject") == {"sub-24": "no usable run in both post and pre"}


def test_motion_as_a_covariate(app, simulated, tmp_path, compare):
    options = ["--atlas", simulated.atlas, "--covariates", "mean_fd", "--nprocs", 1]
    assert app(simulated.root, tmp_path / "images", "group", *options).code == 0
    motion = [
        pd.read_csv(f, sep="\t").framewise_displacement.mean()
        for f in sorted(simulated.root.glob("sub-*/func/*.tsv"))
    ]
    with np.load(one(tmp_path, "images/group/*_subjects.npz")) as subjects:
        slopes = np.polyfit(motion, subjects["effects"], 1)[0]
    assert_allclose(
        edges(tmp_path / "images", "contrast-meanfd_desc-ggm").effect, slopes, atol=1e-3
    )
    assert "mean_fd is unknown" in compare("--covariates", "mean_fd").text
