"""When frames were taken and how they were filtered, as each tool records it."""

import json

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm.io.find._clock import read_clock
from bids_dhlmm.io.find._neighbours import Neighbours
from nipype_interfaces import RemoveTaskResponses
from tests.files import one, put, save_image

STEM = "sub-01/func/sub-01_task-go"
SERIES = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 4))).add_prefix("r")
EVENTS = "onset\tduration\ttrial_type\n" + "".join(f"{20 + 70 * k}\t20\tgo\n" for k in range(3))
ATLAS = "tpl-MNI152NLin2009cAsym_atlas-Toy_dseg.nii.gz"


def xcpd(root, sidecar=None, dummies=None, stem=STEM):
    """A run's series and its denoised image."""
    put(root / "dataset_description.json", {"Name": "x", "GeneratedBy": [{"Name": "xcp_d"}]})
    put(root / f"{stem}_outliers.tsv", "framewise_displacement\n" + "0\n" * 120)
    stem = f"{stem}_space-MNI152NLin2009cAsym"
    put(root / f"{stem}_desc-denoised_bold.json", {"RepetitionTime": 2} | (sidecar or {}))
    if dummies is not None:
        put(root / f"{stem}_desc-linc_qc.tsv", f"mean_fd\tnum_dummy_volumes\n0.1\t{dummies}\n")
    voxels = np.broadcast_to(SERIES.to_numpy().T, (2, 2, 4, 120)).astype("f4")
    return (
        put(root / f"{stem}_seg-A_stat-mean_timeseries.tsv", SERIES.to_csv(sep="\t", index=False)),
        save_image(root / f"{stem}_desc-denoised_bold.nii.gz", voxels),
    )


def atlas(folder):
    return save_image(folder / ATLAS, np.broadcast_to(np.arange(1, 5, dtype="i2"), (2, 2, 4)))


def start_of(out):
    return json.loads(one(out, "sub-01/func/*_timeseries.json").read_text())["StartTime"]


@pytest.mark.parametrize("slice_timing", [0, 0.98])
def test_xcpds_dummy_scans_add_to_its_slice_timing(tmp_path, slice_timing):
    for path in xcpd(tmp_path, {"StartTime": slice_timing}, dummies=6):
        clock = read_clock(path, Neighbours(tmp_path))
        assert clock.tr == 2
        assert clock.start_time == 12 + slice_timing
        assert clock.cut_doubt == ""


@pytest.mark.parametrize(
    ("filters", "band"),
    [
        ({"High-pass filter": {"cutoff (Hz)": 0.01}}, (0.01, None)),
        ({"Low-pass filter": {"cutoff (Hz)": 0.08}}, (None, 0.08)),
        (
            {"Bandpass filter": {"High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}},
            (0.01, 0.08),
        ),
    ],
)
def test_xcpds_filters_are_read_for_series_and_images(tmp_path, filters, band):
    for path in xcpd(tmp_path, {"SoftwareFilters": filters}):
        assert read_clock(path, Neighbours(tmp_path)).band == band


@pytest.mark.parametrize(("version", "start"), [("1.2.2", 0), ("1.2.3", 8), (None, 8)])
def test_halfpipes_dummy_scans_were_cut_by_some_versions(tmp_path, version, start):
    path = put(tmp_path / f"{STEM}_feature-a_atlas-A_timeseries.tsv")
    put(path.with_suffix(".json"), {"SamplingFrequency": 2.0, "DummyScans": 4})
    if version:
        put(tmp_path / "spec.json", {"halfpipe_version": version})
    clock = read_clock(path, Neighbours(tmp_path))
    assert clock.tr == 2
    assert clock.start_time == start
    assert bool(clock.cut_doubt) == (version is None)


@pytest.mark.parametrize("route", ["series", "image", "pattern"])
def test_an_unknown_cut_is_warned_of_and_a_flag_or_the_raw_run_settles_it(app, tmp_path, route):
    raw, out = tmp_path / "raw", tmp_path / "out"
    xcpd(raw / "derivatives/xcp_d")
    put(raw / "dataset_description.json", {"Name": "raw"})
    put(raw / "task-go_events.tsv", EVENTS)
    pattern = "derivatives/xcp_d/{participant}/func/*_timeseries.tsv"
    flags = {
        "series": [],
        "image": ["--atlas", atlas(tmp_path)],
        "pattern": ["--timeseries-pattern", pattern, "--events-pattern", "task-go_events.tsv"],
    }[route]
    command = [raw, out, "participant", "--task-responses", "remove", "--nprocs", 1, *flags]
    assert "events may be misplaced" in app(*command).text
    assert "misplaced" not in app(*command, "--cut-frames", 3).text
    assert start_of(out) == 6
    save_image(raw / f"{STEM}_bold.nii.gz", np.ones((2, 2, 4, 125), "f4"))
    assert "misplaced" not in app(*command).text
    assert start_of(out) == 10


def test_nipype_places_events_by_the_same_clock(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series, events = xcpd(tmp_path / "in", dummies=6)[0], put(tmp_path / "events.tsv", EVENTS)

    def cleaned(**options):
        done = RemoveTaskResponses(in_file=series, events_files=[events], **options).run()
        return pd.read_csv(done.outputs.out_file, sep="\t")

    assert cleaned().equals(cleaned(start_time=12))
    assert not cleaned().equals(cleaned(start_time=0))


def test_xcpds_pipelines_are_never_pooled(app, tmp_path):
    for digest, dummies in (("0a1b2c3d", 2), ("e083b4a2", 5)):
        xcpd(tmp_path / "in", dummies=dummies, stem=f"{STEM}_hash-{digest}")
    app(tmp_path / "in", tmp_path / "out", "participant", "--atlas", atlas(tmp_path), "--nprocs", 1)
    starts = {
        path.name.split("hash-")[1][:8]: json.loads(path.read_text())["StartTime"]
        for path in tmp_path.glob("out/sub-01/func/*_timeseries.json")
    }
    assert starts == {"0a1b2c3d": 4, "e083b4a2": 10}
    pattern = ["--timeseries-pattern", "{participant}/func/*_hash-{run}_space-*_timeseries.tsv"]
    assert "several pipelines" in app(tmp_path / "in", tmp_path / "b", "participant", *pattern).text
