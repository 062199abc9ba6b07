"""Who is who; and a message of its own for what is empty, absent, undefined or too large."""

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm import ConnectomeMeasure, SecondLevel, load_results
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.read._participants import ParticipantsTable
from tests.files import PLAIN, cohort, left_out, put, read, read_participants, write_plain

pytestmark = pytest.mark.usefixtures("no_figures")
TABLES = cohort(14, 4)


@pytest.fixture
def study(app, tmp_path):
    def run(*flags, table=None):
        (run.table if table is None else table).to_csv(root / "participants.tsv", sep="\t")
        return app(root, run.out, "group", *PLAIN, "--n-permutations", 100, *flags)

    root, run.out = write_plain(tmp_path / "in", TABLES), tmp_path / "out"
    columns = {"g": ["a", "b"] * 7, "site": ["x"] * 12 + ["y"] * 2, "dose": range(14)}
    run.table = pd.DataFrame(columns, index=pd.Index(TABLES, name="participant_id"))
    return run


def test_ids_that_differ_in_punctuation_find_their_rows_unless_two_fit(tmp_path):
    table = put(tmp_path / "a.tsv", "id\tx\nNDAR_INV1\t1\nNDAR_INV2\t2\n")
    assert read_participants(table, ["sub-NDARINV2"], ["x"]).x.tolist() == [2]
    table = put(tmp_path / "b.tsv", "id\tx\na_11\t1\na1_1\t2\n")
    with pytest.raises(AppError, match="Write the IDs in full"):
        read_participants(table, ["sub-a11"], ["x"])


def test_sessions_inherit_their_levels(tmp_path):
    put(
        tmp_path / "sessions.json",
        {"scanner": {"Levels": {"1": "Prisma", "2": "Skyra", "3": "Trio"}}},
    )
    for k in (1, 2, 3):
        put(tmp_path / f"sub-{k}/sub-{k}_sessions.tsv", f"session_id\tscanner\nses-1\t{k}\n")
    scanner = (
        ParticipantsTable(None, [tmp_path], ["sub-1", "sub-2", "sub-3"]).read(["scanner"]).scanner
    )
    assert not pd.api.types.is_numeric_dtype(scanner)
    assert scanner.nunique() == 3


def test_cpacs_columns_find_their_labels(app, tmp_path):
    renamed = {
        who: t.set_axis([f"Mean_{k}" for k in (2, 5, 7, 9)], axis=1) for who, t in TABLES.items()
    }
    labels = put(tmp_path / "labels.tsv", "index\tname\n9\td\n2\ta\n3\tgone\n5\tb\n7\tc\n")
    root = write_plain(tmp_path / "in", renamed)
    assert app(root, tmp_path / "out", "group", *PLAIN, "--atlas-labels", labels).code == 0
    edges = load_results(tmp_path / "out").edges()
    assert (edges.source + edges.target).tolist() == ["ab", "ac", "ad", "bc", "bd", "cd"]


def test_a_filter_must_name_a_column(study):
    result = study("--where", "21003-2.0 > 3")
    assert result.code == 64
    assert "names no column" in result.text
    study("--where", "21003-2.0 > 3", table=study.table.rename(columns={"dose": "21003-2.0"}))
    assert list(left_out(study.out, "subject")) == list(TABLES)[:4]


def test_an_undefined_term_is_not_called_missing(study):
    result = study("--formula", "g + log(dose)")
    assert result.code == 65
    assert "undefined or infinite" in result.text
    assert "dose is 0" in result.text
    assert study("--formula", "g + log(dose + 1)", table=study.table[1:]).code == 0
    assert "has no row for them" in left_out(study.out, "subject")["sub-01"]


def test_a_small_site_is_adjusted_for_unless_it_is_asked_about(study):
    result = study("--formula", "g + site")
    assert result.code == 0
    assert "It stays in the model, untested" in result.text
    untested = load_results(study.out).edges(contrast="a vs b")
    study("--formula", "g + site", "--test", "g")
    assert untested.equals(load_results(study.out).edges(contrast="a vs b"))
    assert study("--formula", "g + site", "--test", "site").code == 65


def test_two_occasions_with_the_same_data_are_a_fault(rng):
    scans = list(rng.normal(size=(12, 40, 4)))
    scans[3] = scans[2]
    table = pd.DataFrame({"who": np.repeat(range(6), 2), "visit": ["pre", "post"] * 6})
    with pytest.raises(AppError, match="scans 2 and 3 of one person hold the same"):
        SecondLevel("visit", "who").fit(ConnectomeMeasure("correlation").fit_values(scans), table)


def test_files_that_nobody_asked_for_lose_no_run(app, tmp_path, rng):
    np.savetxt(put(tmp_path / "in/01/series.txt"), rng.normal(size=(200, 4)))
    put(tmp_path / "in/01/EVs/go.txt", "10 30 1\n110 30 1\n210 30 1\n")
    flags = ["--timeseries-pattern", "{participant}/series.txt", "--tr", 2, "--task-responses"]
    flags += ["remove", "--events-pattern", "{participant}/EVs/{condition}.txt"]
    app(tmp_path / "in", tmp_path / "plain", "participant", *flags)
    put(tmp_path / "in/01/EVs/errors.txt")
    put(tmp_path / "in/01/EVs/Sync.txt", "12.5\n")
    assert app(tmp_path / "in", tmp_path / "out", "participant", *flags).code == 0
    assert read(tmp_path, "out/sub-01/func/*_timeseries.tsv").equals(
        read(tmp_path, "plain/sub-01/func/*_timeseries.tsv")
    )


def test_a_refusal_past_a_limit_writes_nothing(app, tmp_path, rng, monkeypatch):
    np.savez(put(tmp_path / "in/wide/1.npz"), series=rng.normal(size=(20, 2500)))
    np.save(put(tmp_path / "in/busy/1.npy"), rng.normal(size=(200, 3)))
    put(tmp_path / "in/busy/1.txt", "".join(f"{k} 1 1\n" for k in range(60)))
    monkeypatch.setattr("bids_dhlmm.signal._task.MAX_EVENTS", 50)
    events = ["--events-pattern", "busy/{participant}.txt", "--task-responses", "remove"]
    for flags in (["wide/{participant}.npz"], ["busy/{participant}.npy", *events]):
        options = ["--tr", 2, "--nprocs", 1, "--timeseries-pattern", *flags]
        assert app(tmp_path / "in", tmp_path / "out", "group", *options).code == 65
        assert not [path for path in tmp_path.glob("out/**/*") if path.is_file()]


def test_whatever_is_damaged_in_the_work_folder_is_made_again(study, tmp_path):
    flags = ["--group-by", "g", "--work-dir", tmp_path / "work", "--n-blocks", 2, "--nprocs", 1]
    assert study(*flags).code == 0
    expected = load_results(study.out).edges(contrast="a vs b")
    kept = [path for path in tmp_path.glob("work/**/*") if path.is_file()]
    for path in (path for path in kept if "numba" not in path.parts):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    study.out = tmp_path / "again"
    assert kept
    assert study(*flags).code == 0
    assert load_results(study.out).edges(contrast="a vs b").equals(expected)
