import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.read._timeseries import TimeSeries, read_output, read_timeseries
from bids_dhlmm.io.write._tables import write_timeseries
from tests.files import put

pytestmark = pytest.mark.filterwarnings("ignore:.*(not UTF-8|empty cells)")
NAMES = ["Précuneus", "Größe", "NA", "insula_L", "V1", "área 17", "a, b", "x;y", "7", "time"]


def random_form(rng):
    """One table, written in one of the ways that tools and people write it."""

    def pick(*options):
        return options[rng.integers(len(options))]

    n_frames, n_regions = pick(12, 60), pick(3, 6, 10)
    values = (rng.normal(size=(n_frames, n_regions)) * pick(1, 1000) + pick(0, 5000)).round(4)
    delimiter, transposed = pick("\t", ",", ";", " ", "   ", ", "), pick(False, False, True)
    comma = delimiter in ("\t", ";") and pick(False, True)
    header = pick(None, "words", "words", 0, 1, "values")
    names = {
        None: None,
        "words": NAMES[:n_regions],
        "values": [str(2001 + 7 * k * k) for k in range(n_regions)],
    }.get(header, [str(k + (header == 1)) for k in range(n_regions)])
    index = pick(None, None, 0, 1, "seconds")
    if pick(False, True):
        values[4] = np.nan
    if pick(False, True):
        values[:, 2] = np.nan

    def number(value, missing=pick("n/a", "NaN", "NA", "nan")):  # noqa: B008
        return missing if np.isnan(value) else str(value).replace(".", "," if comma else ".")

    rows = [[number(value) for value in frame] for frame in values]
    if index is not None:
        stamps = [
            number(t * 0.72) if index == "seconds" else str(t + index) for t in range(n_frames)
        ]
        rows = [[stamp, *row] for stamp, row in zip(stamps, rows, strict=True)]
    if names:
        quote = pick(False, True)
        cells = [f'"{n}"' if quote or set(n) & set(" ,;") else n for n in names]
        rows.insert(0, [pick('""', "index")] * (index is not None) + cells)
    if transposed:
        rows = list(zip(*rows, strict=True))
    lines = [delimiter.join(row) + pick("", " ") for row in rows]
    if delimiter in ("\t", ",") and pick(False, False, True):
        lines = [line + delimiter for line in lines]
    if names and not transposed and index is None and lines[0][0] != '"' and delimiter != " ":
        lines[0] = pick("", "#", "# ") * ('"' not in lines[0]) + lines[0]
    lines = [
        *pick([], [""], ["Exported", ""], ["# from: scanner_one"]),
        *lines,
        *pick([], ["", ""]),
    ]
    lines.insert(len(lines) - 3, "")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    return pick("\n", "\r\n", "\r").join(lines).encode(encoding), transposed, values, names


@pytest.mark.parametrize("seed", range(12))
def test_one_table_written_in_many_ways(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        content, transposed, values, names = random_form(rng)
        series = read_timeseries(put(tmp_path / "series.txt", content), transposed)
        assert series.names == names, content[:300]
        assert_array_equal(series.values, values)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("#1\t#2\t#3\n", ["1", "2", "3"]),
        ("# a b c\n", ["a", "b", "c"]),
        ("0.0e+00\t1.0e+00\t2.0e+00\n", ["0.0e+00", "1.0e+00", "2.0e+00"]),
        ("3\t1\t2\n", ["3", "1", "2"]),
        ("Resting state\t\t\n\t\t\na\tb\tc\n", ["a", "b", "c"]),
    ],
)
def test_a_header_names_the_regions(tmp_path, text, names):
    series = read_timeseries(
        put(tmp_path / "x.1D", text + "0.5\t1.5\t-2.5\n1.25\t0.1\t7.1\n\t\t\n")
    )
    assert series.names == names
    assert series.values.tolist() == [[0.5, 1.5, -2.5], [1.25, 0.1, 7.1]]


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b"\n"1" 0.5 1.5\n"2" 0.25 3.5\n"3" 0.1 0.2\n',
        "File\tSub-brick\ta\tb\nx.nii\t0[?]\t0.5\t1.5\nx.nii\t1[?]\t0.25\t3.5\nx.nii\t2[?]\t0.1\t0.2\n",
        "frame,time,a,b\n1,0.0,0.5,1.5\n2,2.5,0.25,3.5\n3,5.0,0.1,0.2\n",
    ],
    ids=["R", "3dROIstats", "two indices"],
)
def test_columns_of_labels_are_set_aside(tmp_path, text):
    series = read_timeseries(put(tmp_path / "x.txt", text))
    assert series.names == ["a", "b"]
    assert series.values.tolist() == [
        [0.5, 1.5],
        [0.25, 3.5],
        [0.1, 0.2],
    ]


def test_an_index_with_gaps_shows_where_frames_were_censored(tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(12, 3)))
    series = read_timeseries(put(tmp_path / "x.csv", table.drop([3, 4]).to_csv()))
    assert_array_equal(series.values, table.drop([3, 4]).reindex(table.index))


@pytest.mark.parametrize("seed", range(20))
def test_whole_numbers_and_sorted_means_are_data(tmp_path, seed):
    values = np.random.default_rng(seed).integers(0, 50, (40, 12)) + 100 * np.arange(12) * (
        seed % 2
    )
    np.savetxt(tmp_path / "x.csv", values, "%d", ",")
    assert_array_equal(read_timeseries(tmp_path / "x.csv").values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b,c\n", "no table of numbers"),
        ("a,b,c\n1.5,2.5,3.5\n0.5,1.5,2.5\n4.5,5", "line 4, has 2 values"),
        ("a,b,c\n1.5,2.5,3.5\n0.5,1.5,oops\n", "line 3, column 3: 'oops'"),
        ("a,b,c\n1.5,2.5,3.5\n0.5,1.5,2.1\nTotal,2.0,5.6\n", "'Total' is not a number"),
        ("a,b,c\n1.5,2.5,inf\n0.5,1.5,2.5\n", "infinite value in frame 1, region 'c'"),
        ("a,b,c\n1.5,2.5,3.5\n0.5,,2.5\n", "missing value in frame 2, region 'b'"),
        ("a,,b\n1.5,2.5,3.5\n0.5,1.5,2.5\n", "empty region names"),
        ("a,b\n1.5,2.5,3.5\n0.5,1.5,2.5\n", "one name fewer"),
        ("a,b,c\nL,R,L\n1.5,2.5,3.5\n0.5,1.5,2.5\n", "two header rows"),
        ("1,2,3\n5,3,8\n9,4,4\n7,7,1\n", "could be a header or data"),
        ("a\tb\n1,234\t2,500\n3,100\t7,250\n", "decimals or thousands"),
        ("insula,1.5,2.5,3.5\ncuneus,0.5,1.5,2.5\n", "Add --regions-in-rows"),
        ("#DIV/0!,2.5,3.5\n0.5,1.5,2.5\n0.1,1.2,2.3\n", "line 1, column 1: '#DIV/0!'"),
        ("a,b\0,c\n1.5,2.5,3.5\n0.5,1.5,2.5\n", "binary"),
        (b"PK\x03\x04rest", "workbook"),
        ("/annex/objects/MD5E-s1--0.tsv\n", "not fetched"),
    ],
)
def test_faults_and_ambiguities_are_named(tmp_path, content, message):
    with pytest.raises(BadData, match=rf"x\.csv.*{message}"):
        read_timeseries(put(tmp_path / "x.csv", content))


@pytest.mark.parametrize("delimiter", [",", "\t", " ", ";"])
@pytest.mark.parametrize("odd", ["1.5", "+1.5", ".5", "5.", "007", "1E+3", "2e-320", "9" * 25])
def test_every_spelling_of_a_number_is_read_to_the_last_digit(tmp_path, rng, delimiter, odd):
    rows = (rng.normal(size=(12, 5)) * 10.0 ** rng.integers(-9, 9, (12, 5))).astype(str)
    rows[7, 3] = odd
    (path := tmp_path / "a.txt").write_text("\n".join(map(delimiter.join, rows)))
    assert read_timeseries(path).values.tolist() == [list(map(float, row)) for row in rows]


@pytest.mark.parametrize("cell", ["true", "[1]", "1-2", "1e999"])
def test_what_is_not_a_finite_number_is_refused_in_a_bare_table(tmp_path, rng, cell):
    rows = rng.normal(size=(12, 5)).astype(str)
    rows[7, 3] = cell
    (path := tmp_path / "a.csv").write_text("\n".join(map(",".join, rows)))
    with pytest.raises(BadData, match=r"line 8, column 4|frame 8, region '4'"):
        read_timeseries(path)


def test_names_in_a_header_contradict_regions_in_rows(tmp_path):
    with pytest.raises(BadData, match="Drop --regions-in-rows"):
        read_timeseries(put(tmp_path / "x.csv", "insula,cuneus\n1.5,2.5\n0.5,1.5\n"), True)


def test_npy_files_are_read_within_the_limits(tmp_path, rng):
    np.save(tmp_path / "x.npy", values := rng.normal(size=(5, 50_000)).astype(np.float32))
    assert_array_equal(read_timeseries(tmp_path / "x.npy", True).values, values.T)
    with pytest.raises(BadData, match="limits are 200000 and 2000"):
        read_timeseries(tmp_path / "x.npy")
    np.save(tmp_path / "x.npy", np.array([{}]))
    with pytest.raises(BadData, match="not an array of numbers"):
        read_timeseries(tmp_path / "x.npy")


def test_a_ptseries_gives_its_parcels_and_their_names(real_data):
    import nibabel as nib

    path = real_data / "cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR.ptseries.nii"
    series, image = read_timeseries(path), nib.load(path)
    assert_array_equal(series.values, image.get_fdata())
    assert series.names == list(image.header.get_axis(1).name)


@pytest.mark.parametrize(
    "names", [["=1+1", "'@x", "-3", 'say "a"', "#1"], ["#a", "n/a", "é\tb", "1", "time"], None]
)
def test_own_output_comes_back_exactly(tmp_path, rng, names):
    values = rng.normal(size=(9, 5)) * 1e-9
    values[0], values[:, 4], values[-1] = np.nan, np.nan, np.nan
    write_timeseries(tmp_path / "x.tsv", TimeSeries(values, names, 0.8), {})
    series, sidecar = read_output(tmp_path / "x.tsv")
    assert_array_equal(series.values, values)
    assert series.names == names
    assert sidecar["SamplingFrequency"] == 1.25
    assert not (tmp_path / "x.tsv").read_text().startswith("=")
