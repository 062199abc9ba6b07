import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.files import cohort, edges, left_out, one, put, read

pytestmark = pytest.mark.usefixtures("no_figures")
TABLES = cohort(6)
CENSORED = np.isin(np.arange(50), [3, 20, 21])


def tsv(table, **options):
    return table.to_csv(sep="\t", index=False, na_rep="n/a", **options)


def sidecar(out, pattern):
    return json.loads(one(out, pattern).read_text())


@pytest.mark.parametrize("deleted", [True, False], ids=["deleted", "interpolated"])
@pytest.mark.parametrize("name", ["atlas-A", "seg-A_stat-mean", "atlas-A_stat-mean"])
def test_xcpds_series_keep_their_values_and_censoring(app, tmp_path, name, deleted):
    for participant, table in TABLES.items():
        stem = f"in/{participant}/func/{participant}_task-rest"
        content = tsv((table[~CENSORED] if deleted else table).assign(gone=np.nan))
        put(
            tmp_path / f"{stem}_space-MNI_{name}_timeseries.tsv",
            content + content.partition("\n")[2],
        )
        put(tmp_path / f"{stem}_run-1_space-MNI_{name}_timeseries.tsv", content)
        put(
            tmp_path / f"{stem}_run-1_space-MNI_{name}_timeseries.json", {"SamplingFrequency": "TR"}
        )
        put(
            tmp_path / f"{stem}_run-1_space-MNI_res-2_desc-denoised_bold.json",
            {"RepetitionTime": 0.8},
        )
        put(
            tmp_path / f"{stem}_run-1_outliers.tsv",
            tsv(pd.DataFrame({"framewise_displacement": CENSORED * 1})),
        )
    out = tmp_path / "out"
    assert app(tmp_path / "in", out, "group").code == 0
    series = read(out, "sub-02/func/*_timeseries.tsv")
    assert series.isna().all(axis=1).tolist() == CENSORED.tolist()
    assert_allclose(series[~CENSORED].iloc[:, :6], TABLES["sub-02"][~CENSORED])
    assert sidecar(out, "sub-02/func/*_timeseries.json")["SamplingFrequency"] == 1.25
    assert list(left_out(out, "region")) == ["gone"]
    assert set(left_out(out, "run").values()) == {
        "a concatenation of runs that are used one by one"
    }


def test_giga_runs_with_deleted_frames_serve_the_ggm_but_not_the_var(app, tmp_path):
    for participant, table in TABLES.items():
        stem = f"in/{participant}/func/{participant}_task-rest"
        put(
            tmp_path / f"{stem}_seg-A_desc-denoiseScrubbing_timeseries.tsv",
            tsv(table, header=list("012345")),
        )
        facts = {
            "SamplingFrequency": 0.5,
            "NumberOfVolumesDiscardedByMotionScrubbing": 3 * (participant == "sub-01"),
        }
        put(tmp_path / f"{stem}_desc-denoiseScrubbing_timeseries.json", facts)
    result = app(tmp_path / "in", tmp_path / "out", "group", "--model", "ggm", "mevar")
    assert result.code == 0
    assert "sub-01: scrubbed frames were deleted" in result.text
    assert [edges(tmp_path / "out", f"desc-{model}").df[0] for model in ("ggm", "mevar")] == [5, 4]


def test_variants_are_analysed_apart_or_chosen(app, tmp_path):
    for participant, table in TABLES.items():
        for variant in (
            "task-a_feature-x_atlas-A",
            "task-a_feature-y_atlas-A",
            "task-b_feature-x_atlas-B",
        ):
            put(
                tmp_path / f"in/{participant}/func/task-a/{participant}_{variant}_timeseries.tsv",
                tsv(table, header=False),
            )
    assert app(tmp_path / "in", tmp_path / "all", "group").code == 0
    assert len(list(tmp_path.glob("all/group/*_edges.tsv"))) == 3
    filters = put(tmp_path / "filter.yml", "feature: y")
    assert (
        app(
            tmp_path / "in",
            tmp_path / "one",
            "group",
            "--atlas",
            "A",
            "--bids-filter-file",
            filters,
        ).code
        == 0
    )
    assert (
        one(tmp_path, "one/group/*_edges.tsv").name == "task-a_feature-y_atlas-A_desc-ggm_edges.tsv"
    )
    assert (
        app(tmp_path / "in", tmp_path / "no", "group", "--denoise-strategy", "compcor").code == 64
    )


def test_labels_that_bids_forbids_are_mended_in_the_output(app, tmp_path):
    put(
        tmp_path / "in/sub-José/func/sub-José_task-n-back_atlas-A_timeseries.tsv",
        tsv(TABLES["sub-01"]),
    )
    assert (
        app(tmp_path / "in", tmp_path / "out", "participant", "--participant-label", "José").code
        == 0
    )
    assert re.match(
        r"sub-Josex\w{8}_task-nbackx\w{8}_atlas-A_",
        one(tmp_path, "out/*/func/*_timeseries.tsv").name,
    )
    assert "50 of 50 frames" in one(tmp_path, "out/sub-*.html").read_text()


def test_real_halfpipe_series_keep_their_values(app, real_data, tmp_path):
    assert (
        app(real_data / "ds000030", tmp_path, "participant", "--participant-label", "10159").code
        == 0
    )
    source = one(real_data, "ds000030/derivatives/halfpipe/sub-10159/func/*/*Matrix1*.tsv")
    assert_allclose(
        read(tmp_path, "sub-10159/func/*Matrix1*_timeseries.tsv"), np.loadtxt(source), rtol=1e-12
    )
    facts = sidecar(tmp_path, "sub-10159/func/*Matrix1*_timeseries.json")
    assert facts["SamplingFrequency"] == 0.5
    assert facts["MeanFramewiseDisplacement"] == pytest.approx(0.162, abs=1e-3)


def test_real_giga_connectome_series_keep_their_values(app, real_data, tmp_path):
    assert app(real_data / "giga_connectome", tmp_path, "participant").code == 0
    pattern = "sub-1/ses-timepoint1/func/*prob*run-01*100Parcels*"
    expected = np.loadtxt(one(real_data / "giga_connectome", f"{pattern}.tsv"), skiprows=1)
    assert_allclose(read(tmp_path, f"{pattern}_timeseries.tsv"), expected, rtol=1e-9)
    assert sidecar(tmp_path, f"{pattern}_timeseries.json")["SamplingFrequency"] == 0.5
