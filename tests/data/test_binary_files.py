import datetime
import gzip
import io
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.io import savemat

import pfjax as pj
from pfjax.data import limits
from pfjax.data.formats import workbooks
from pfjax.files import mat as mat_format

CLEAN = pd.DataFrame(
    {"y": [1.234, np.nan, 0.1 + 0.25], "r": [4.0, 5.0, 6.0]},
    index=pd.period_range("1959Q1", periods=3, freq="Q", name="period"),
)
UNDATED = CLEAN.reset_index(drop=True)
VALUES = [[1.234, 4], [None, 5], [0.35, "6"]]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def mat(variables, **options):
    file = io.BytesIO()
    savemat(file, variables, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "dates",
    [
        ["1959Q1", "1959Q2", "1959Q3"],
        [1959, 1959.25, 1959.5],
        [datetime.datetime(1959, month, 1) for month in (1, 4, 7)],
        [datetime.timedelta(hours=1959, minutes=quarter) for quarter in (1, 2, 3)],
    ],
)
def test_a_workbook_gives_its_first_table(read, dates):
    rows = [[None, date, *values] for date, values in zip(dates, VALUES, strict=True)]
    content = workbook(
        README=[["Notes"], ["Version", 2]], Data=[["US"], [], [None, "date", "y", "r"], *rows]
    )
    assert_frame_equal(read(content, "data.xlsx"), CLEAN)


def test_a_sheet_and_a_range_can_be_chosen(read):
    rows = [[9, "y", "r", "z"], *([9, *values, 9] for values in VALUES), [9, 9, 9, 9]]
    content = workbook(First=[["a"], [1], [2], [3]], Second=rows)
    assert list(read(content, "data.xlsx")) == ["a"]
    for sheet in ("second", 2):
        assert_frame_equal(read(content, "data.xlsx", sheet=sheet, cells="B1:C4"), UNDATED)
    with pytest.raises(pj.DataError, match="no sheet 'Secnd'.*Did you mean 'Second'"):
        read(content, "data.xlsx", sheet="Secnd")


def test_eurostats_workbook_has_a_column_of_flags_after_each_date(read):
    rows = [
        ["Last updated: ", "07/06/2024 23:00"],
        ["TIME", "1959-Q1", None, "1959-Q2", None, "1959-Q3"],
        ["GEO (Labels)"],
        ["y", 1.234, None, ":", None, 0.35, "p"],
        ["r", 4, "b", 5, None, 6],
        ["Special value"],
        [":", "not available"],
    ]
    assert_frame_equal(read(workbook(Sheet=rows), "data.xlsx"), CLEAN)


def test_a_formula_that_was_never_computed_warns(read):
    content = workbook(Sheet=[["y", "r"], [1, "=A2*2"], [2, 3]])
    assert np.isnan(read(content, "data.xlsx", warns="formulas").iat[0, 1])


def test_an_xls_workbook():
    assert_frame_equal(pj.read_data(Path(__file__).with_name("quarters.xls")), CLEAN)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("shape", ["row", "column"])
def test_a_mat_file_has_a_series_in_each_vector(read, options, shape):
    variables = {"y": CLEAN["y"].to_numpy(), "r": np.array([4, 5, 6], np.int32), "n": 3.0}
    assert_frame_equal(read(mat(variables, oned_as=shape, **options), "data.mat"), UNDATED)
    for dates in ({"INIT__": "1959Q1", "FREQ__": 4}, {"timeline": [1959, 1959.25, 1959.5]}):
        content = mat(variables | dates, oned_as=shape, **options)
        assert_frame_equal(read(content, "data.mat"), CLEAN)


def test_a_mat_file_with_a_structure_or_a_matrix(read):
    assert_frame_equal(read(mat({"data": UNDATED.to_dict("list")}), "data.mat"), UNDATED)
    assert_frame_equal(read(mat({"x": UNDATED.to_numpy()}), "data.mat", names=["y", "r"]), UNDATED)


def test_vectors_of_other_lengths(read):
    content = mat(UNDATED.to_dict("list") | {"weights": [0.5, 0.5]})
    assert_frame_equal(read(content, "data.mat", warns="left out: weights"), UNDATED)
    assert len(read(content, "data.mat", columns=["weights"])) == 2
    with pytest.raises(pj.DataError, match="y has 3, weights has 2"):
        read(content, "data.mat", columns=["y", "weights"])


def test_a_mat_file_of_version_7_3(tmp_path):
    path = tmp_path / "data.mat"
    with h5py.File(path, "w", userblock_size=512, track_order=True) as file:
        for name in UNDATED:
            file[name] = UNDATED[name].to_numpy()[None]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/y")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_frame_equal(pj.read_data(path), UNDATED)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_objects_beside_the_series_are_named_and_left_out(read):
    """An object has the class 17, then three names, and then its handle as a matrix."""
    handle = mat({"h": np.array([[0xDD000000], [2], [1], [1], [1], [1]], np.uint32)})[128:]
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + handle)
    content = mat(UNDATED.to_dict("list")) + opaque
    assert_frame_equal(read(content, "data.mat", warns=r"left out: when \(datetime\)"), UNDATED)
    with pytest.raises(pj.DataError, match=r"objects cannot be read: when \(datetime\)"):
        read(content[:128] + opaque, "data.mat")


def test_version_7_3_has_structures_and_an_objects_handle_is_no_series(tmp_path):
    path = tmp_path / "data.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("us", track_order=True).attrs["MATLAB_class"] = np.bytes_("struct")
        for name in UNDATED:
            file["us"][name] = UNDATED[name].to_numpy()[None]
        file["label"] = np.ones((1, 3), np.uint32)
        file["label"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(pj.PfjaxWarning, match=r"left out: label \(string\)"):
        assert_frame_equal(pj.read_data(path), UNDATED)


def test_a_script_may_read_a_workbook(read, tmp_path):
    rows = [["date", "y", "r"], ["1959Q1", 1, 4], ["1959Q2", None, 5], ["1959Q3", 3, 6]]
    (tmp_path / "us.xlsx").write_bytes(workbook(Sheet=rows))
    script = "[x, labels] = xlsread('us'); y = x(:, strcmp(labels(1, 2:end), 'y'));"
    script += "r = xlsread('us.xlsx', 'Sheet', 'C1:C9');"
    expected = pd.DataFrame({"y": [1, np.nan, 3], "r": [4.0, 5, 6]})
    np.testing.assert_array_equal(read(script, "data.m")[["y", "r"]], expected)


def test_octaves_text_format(read):
    text = (
        "# Created by Octave 7.3.0\n# name: y\n# type: matrix\n# rows: 3\n# columns: 1\n"
        " 1.234\n NA\n 0.35\n\n\n# name: r\n# type: matrix\n# rows: 1\n# columns: 3\n 4 5 6\n"
    )
    assert_frame_equal(read(text, "data.mat"), UNDATED)


@pytest.mark.parametrize("name", ["data.xlsx", "data.mat"])
def test_a_cut_file_is_called_damaged(read, name):
    content = workbook(Sheet=VALUES) if name == "data.xlsx" else mat(UNDATED.to_dict("list"))
    with pytest.raises(pj.DataError, match="damaged"):
        read(content[:-20], name)


def test_a_file_over_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with monkeypatch.context() as patch, pytest.raises(pj.DataError, match="limit of 100 MB"):
        patch.setattr(Path, "open", lambda *arguments: pytest.fail("The file was opened."))
        pj.read_data(tmp_path / "big.csv")


def test_a_small_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10**6)
    for module in (mat_format, workbooks):
        monkeypatch.setattr(module, "MAX_UNPACKED_BYTES", 10**6)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/workbook.xml", b" " * 2 * 10**6)
    for name, content in {
        "data.xlsx": archive.getvalue(),
        "data.csv.gz": gzip.compress(b"1\n" * 10**6),
        "data.mat": mat({"y": np.zeros(200_000)}, do_compression=True),
    }.items():
        assert len(content) < 10**4
        with pytest.raises(pj.DataError, match="limit of 1 MB"):
            read(content, name)


def test_a_few_cells_that_span_a_huge_table_are_refused(read):
    with pytest.raises(pj.DataError, match="limit of 10,000,000 cells"):
        read("1\n" * 1000 + "1," * 15_000, separator=",")
    with pytest.raises(pj.DataError, match="limit of 2,000,000 rows"):
        read("date,y\n1000-01-01,1\n1000-01-02,2\n9999-01-01,3\n")


def test_a_hundred_thousand_rows(read):
    index = pd.period_range("1800-01-01", periods=100_000, name="period")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 2)), index, ["y", "r"])
    assert_frame_equal(read(table.to_csv()), table, check_exact=True)
