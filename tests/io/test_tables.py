import re

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm.errors import AppError, BadData
from bids_dhlmm.io.find._layout import read_filters
from bids_dhlmm.io.find._names import distinct_labels, label
from bids_dhlmm.io.read._labels import read_labels
from bids_dhlmm.io.text import read_config, read_text
from bids_dhlmm.io.write._tables import write_table
from tests.files import put, read_participants

pytestmark = pytest.mark.filterwarnings("ignore:.*(not UTF-8|differ only in case)")
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
IDS = ["sub-001", "sub-002", "sub-010", "sub-011", "sub-100"]
CLEAN = pd.DataFrame(
    {"dx": ["Contrôle", "ADHD", "Contrôle", "Contrôle", None], "age": [8.5, np.nan, 10, 11.25, 9]},
    IDS,
)


def typed_table(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    delimiter = pick("\t", ",", ";")
    point, missing = pick(".", "." if delimiter == "," else ","), pick("", "NA", "n/a", "NaN")
    spell = pick(str, lambda s: s[4:], lambda s: str(int(s[4:])), lambda s: f"SUB-{int(s[4:])}")
    rows = [
        [
            spell(name),
            missing if pd.isna(dx) else dx,
            missing if np.isnan(age) else f"{age:g}".replace(".", point),
        ]
        for name, dx, age in CLEAN.itertuples()
    ]
    rows[2][1] = pick(str, str.upper, str.lower)(rows[2][1])
    header = [
        pick("participant_id", "Subj", "ID", "Subject ID"),
        pick("dx", "DX"),
        pick("age", "Age"),
    ]
    order, pad, quote = rng.permutation(3), pick("", " "), pick("", '"')
    table = [header, *(rows[i] for i in rng.permutation(5))]
    lines = [delimiter.join(f"{pad}{quote}{row[k]}{quote}{pad}" for k in order) for row in table]
    lines.insert(3, pick("", delimiter * 2))
    lines = [
        *pick([], ["Study of 2024"], [f"Participants{delimiter * 2}", ""], [f"sep={delimiter}"]),
        *lines,
    ]
    return pick("\n", "\r\n").join(lines).encode(pick(*ENCODINGS))


@pytest.mark.parametrize("seed", range(6))
def test_participants_typed_in_many_ways(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        table = read_participants(put(tmp_path / "p.csv", typed_table(rng)), IDS, ["dx", "age"])
        assert table.to_csv() == CLEAN.to_csv()


@pytest.mark.parametrize(
    ("text", "ids", "message"),
    [
        ("id,age\n1,20\n", ["sub-01", "sub-001"], "could be sub-01 or another"),
        ("id,age\n1,20\n1,30\n", ["sub-1"], r"disagree, on lines \[2, 3\]"),
        ('""\n', ["1"], "only empty cells"),
        ("id,age\n1,20\n2,21\n3,twelve\n", ["1", "2", "3"], "line 4: 'twelve'"),
        ("id,age\n1,8,5\n2,9\n", ["sub-1"], "line 2, has 3 cells"),
        ("id,age,age\n1,8,5\n", ["sub-1"], "several columns named 'age'"),
        ("who,age\n1,20\n", ["sub-1"], "Name that column participant_id"),
        ("id,years\n1,20\n", ["sub-1"], "no column 'age'"),
        ("id,age\n7,20\n", ["sub-1"], "right table"),
    ],
)
def test_a_faulty_participants_table_is_refused_by_name(tmp_path, text, ids, message):
    with pytest.raises(AppError, match=rf"p\.csv.*{message}"):
        read_participants(put(tmp_path / "p.csv", text), ids, ["age"])


def test_exact_ids_win_and_codes_can_be_categories(tmp_path):
    path = put(tmp_path / "p.tsv", "id\tsite\n01\t1\n1\t2.0\n")
    table = read_participants(path, ["sub-1", "sub-01", "sub-9"], ["site"], ["site"])
    assert table.site.fillna("none").tolist() == ["2", "1", "none"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n0\tBackground\n1\tPrécuneus L\n2\tInsula\n",
        "My atlas\n\nName;Index;colour\nPrécuneus L ;1;#fff\n;;\nInsula;2;#000\n",
        "ROI Label,ROI Name\r\n1,Précuneus L\r\n2,Insula\r\n",
        "label\tregion\n1\tPrécuneus L\n2\tInsula",
        "1\tPrécuneus L\n2\tInsula\n",
        "# two regions\n1 Précuneus L\n2 Insula\n",
    ],
)
def test_label_tables_give_each_region_its_index_and_name(tmp_path, text, encoding):
    regions = read_labels(put(tmp_path / "l.txt", text.encode(encoding)))
    assert regions[["index", "name"]].to_numpy().tolist() == [[1, "Précuneus L"], [2, "Insula"]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Region 1\nRegion 2\nInsula\n", ["Region 1", "Region 2", "Insula"]),
        ("name\nFrontal pole\nInsula\n", ["Frontal pole", "Insula"]),
        ("0 Unknown 0 0 0 0\n8 Cuneus 1 2 3 0\n9 Cuneus 4 5 6 0\n", ["Cuneus 8", "Cuneus 9"]),
    ],
)
def test_a_list_of_names_serves_as_a_label_table(tmp_path, text, names):
    assert read_labels(put(tmp_path / "l.txt", text)).name.tolist() == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,name\n1,a\n2,b\nTotal,c\n", "line 4: 'Total'"),
        ("index,name\n1,a\n1,b\n", "its own whole number"),
        ("index,network\n1,a\n2,b\n", "no region names"),
    ],
)
def test_a_faulty_label_table_is_refused(tmp_path, text, message):
    with pytest.raises(BadData, match=message):
        read_labels(put(tmp_path / "l.csv", text))


def test_real_label_tables_give_regions_and_networks(real_data):
    for path in [*real_data.glob("atlases/*/*.tsv"), *real_data.glob("ds000030/atlas/*.tsv")]:
        regions = read_labels(path)
        assert regions["index"].tolist() == list(range(1, len(regions) + 1))
        assert len(regions) in (64, 100, 200, 434)
        assert regions.network.nunique() >= 7


def test_a_legacy_code_page_is_named(tmp_path):
    text = "участник,группа\n" + "1,контрольная группа без диагноза\n2,пациенты с диагнозом\n" * 5
    with pytest.warns(UserWarning, match="read as cp1251"):
        assert read_text(put(tmp_path / "p.csv", text.encode("cp1251"))) == text


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        '{"bold": {"session": "010", "run": [1, 2], "acq": null}}',
        '{\r\n\t"bold": {“session”: “010”, "run": [1, 2,], "acquisition": null},\r\n}'.replace(
            '"', "“"
        ),
        "# mine\nsession: 010\nrun: [1, 2]\nacq:\n",
    ],
)
def test_a_filter_file_gives_its_entities(tmp_path, text, encoding):
    filters = read_filters(put(tmp_path / "f.json", text.encode(encoding)))
    assert filters == {"session": "010", "run": [1, 2], "acquisition": None}


@pytest.mark.parametrize(
    "text", ['{"a": [1}', "just words", "a: 1\na: 2\n", "a: !!python/name:os.system\n"]
)
def test_a_broken_settings_file_is_refused_by_name(tmp_path, text):
    with pytest.raises(BadData, match=r"f\.yml"):
        read_config(put(tmp_path / "f.yml", text))


def test_labels_are_valid_and_never_collide():
    names = ["José", "Jose", "Jos e", "Jos-e", "山田", "田中", "../..", "a" * 300, "a" * 301]
    for labels in (list(map(label, names)), list(distinct_labels([*names, "JOSE"]).values())):
        assert all(re.fullmatch("[A-Za-z0-9]{1,50}", text) for text in labels)
        assert len({text.lower() for text in labels}) == len(labels)
    assert label("Jose") == "Jose"
    assert label("Jose\u0301") == label("José")


def test_formulas_stay_text_and_numbers_keep_their_digits(tmp_path):
    table = pd.DataFrame({"@name": ["=1+1", "+x", "-y", "a-b"], "p": [1e-300, -0.1, np.nan, 1 / 3]})
    write_table(tmp_path / "t.tsv", table)
    expected = "'@name\tp\n'=1+1\t1e-300\n'+x\t-0.1\n'-y\tn/a\na-b\t0.3333333333333333\n"
    assert (tmp_path / "t.tsv").read_text() == expected
