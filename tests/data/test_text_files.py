import gzip
import itertools
import random

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pfjax as pj

CLEAN = pd.DataFrame(
    {"y": [1.5, -2.25, 0.125, 4.0, 1234.5], "pi": [0.5, np.nan, -1e-5, 2.0, 3.75]},
    index=pd.period_range("1959Q3", periods=5, freq="Q", name="period"),
)
UNDATED = CLEAN.reset_index(drop=True)
TEXT = CLEAN.to_csv(lineterminator="\n")
HEAD, *ROWS = TEXT.splitlines()
BODY = "\n".join(ROWS) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\n\n"),
        TEXT.replace(",", " , "),
        TEXT.replace("\n", ",,\n") + ",,,,\n",
        TEXT.replace(",", ",,"),
        TEXT.replace("-2", "\u22122"),
        TEXT.replace("-2.25", "(2.25)"),
        TEXT.replace("1234.5", '"1,234.5"'),
        TEXT.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        TEXT.replace(",", ";").replace("1234", "1\u00a0234"),
        "sep=;\n" + TEXT.replace(",", ";"),
        "```csv\n" + TEXT + "```\n",
        "Quarterly data, 1959 to 1960\n\n" + TEXT,
        "2024\n" + TEXT,
        "2024-01-05\nSource,BEA\nRows,5\n\n" + TEXT,
        "# made on 2024-01-05\n" + TEXT + "# 1960Q4,1,1\n",
        ",Real,Prices\n" + TEXT,
        HEAD + "\n,bn $,percent\n" + BODY,
        HEAD + "\nfactors,0,1\ntransform,5,2\n" + BODY,
        ",y,pi\n,Output,Inflation\n" + BODY,
        "y,pi\n" + BODY,
        TEXT + "Total,1237.9,6.25\n\nSource: BEA (2020)\n",
        HEAD + "\n" + "\n".join(reversed(ROWS)),
        CLEAN.assign(note=["", "revised, twice", "", "a\nb", ""]).to_csv(),
        CLEAN.assign(country="US", updated="2024-01-05").to_csv(),
        CLEAN.reset_index().to_csv(),
        CLEAN.reset_index()[["y", "pi", "period"]].to_csv(index=False),
        CLEAN.to_string(),
        "US data for a small model\n" + CLEAN.reset_index().to_string(index=False),
    ],
)
def test_each_layout_gives_the_clean_table(read, text):
    assert_frame_equal(read(text), CLEAN)


def test_separators_encodings_and_marks_combine(read):
    forms = itertools.product(
        ",;\t| ", ".,", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"], [0, 1]
    )
    marks = itertools.cycle(["NA", "NaN", ".", "#N/A", "n/a", "..", "-", "null", ":", "ND", "n.a."])
    for (separator, decimal, encoding, dated), mark in zip(forms, marks, strict=False):
        table = (CLEAN if dated else UNDATED).rename(columns={"y": "Größe"})
        text = table.to_csv(sep=separator, decimal=decimal, na_rep=mark, index=bool(dated))
        assert_frame_equal(read(text.encode(encoding)), table, obj=text)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_short_file_keeps_its_one_accent_and_its_signs(read, encoding):
    # UTF-16 fits only an even number of bytes, so each text comes in both lengths.
    for name, end in itertools.product(["é", "année", "Größe", "España", "£m", "€/$"], ["", "\n"]):
        data = read(f"{name};r\n1;2\n3;4{end}".encode(encoding))
        assert data.to_dict("list") == {name: [1, 3], "r": [2, 4]}
        data = read(f"# {name}\ny;r\n1\u00a0234,5;\u2013\n\u20133;4{end}".encode(encoding))
        np.testing.assert_array_equal(data[["y", "r"]], [[1234.5, np.nan], [-3, 4]])


@pytest.mark.parametrize("end", [b"\x1a", b"\0", b"\0" * 100, b"# \x81\x8d\n"])
def test_stray_bytes_at_the_end_are_ignored(read, end):
    assert_frame_equal(read(TEXT.encode() + end), CLEAN)


def test_another_encoding_can_be_named(read):
    assert read("ВВП\n1\n2\n".encode("cp1251")).to_numpy().tolist() == [[1], [2]]
    content = TEXT.replace("y", "ВВП").encode("cp1251")
    np.testing.assert_array_equal(read(content), CLEAN)
    assert list(read(content, encoding="cp1251")) == ["ВВП", "pi"]
    for wrong in ("utf-8", "no such codec"):
        with pytest.raises(pj.DataError, match="cannot be decoded.*encoding="):
            read(content, encoding=wrong)


def test_random_tables_come_back_exactly(read):
    rng, pick = np.random.default_rng(0), random.Random(0).choice
    for _ in range(150):
        rows, width = rng.integers(3, 30), rng.integers(1, 6)
        values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-6, 7, width)
        values[1:][rng.random((rows - 1, width)) < 0.1] = np.nan
        table = pd.DataFrame(values, columns=[f"x{n}" for n in range(width)])
        if dated := pick([True, False]):
            table.index = pd.period_range("1990", periods=rows, freq=pick("YQMD"), name="period")
        text = table.to_csv(sep=pick(",;\t |"), decimal=pick(".,"), na_rep="NA", index=dated)
        text = pick(["", "My data\n\n", "% a comment\n"]) + text + pick(["", "\n", "See notes\n"])
        assert_frame_equal(read(text), table, check_exact=True, obj=text)


@pytest.mark.parametrize(
    "text",
    [
        UNDATED.to_csv(),
        UNDATED.to_string(),
        '"y" "pi"\n'
        + UNDATED.rename(lambda row: row + 1).to_csv(sep=" ", header=False, na_rep="NA"),
        "# y pi\n" + UNDATED.to_csv(sep=" ", header=False, index=False, na_rep="nan"),
        "y\t\tpi\n" + UNDATED.to_csv(sep="\t", header=False, index=False, na_rep="NaN"),
        "Title\n\ny,pi\n%,index\n" + UNDATED.to_csv(header=False, index=False) + "Source: BEA\n",
    ],
)
def test_undated_layouts(read, text):
    assert_frame_equal(read(text), UNDATED)


def test_a_file_with_no_header_takes_names_and_a_start(read):
    text = UNDATED.to_csv(header=False, index=False)
    assert list(read(text)) == ["column1", "column2"]
    assert_frame_equal(read(text, names=["y", "pi"], start="1959:3"), CLEAN)
    assert_frame_equal(read(BODY, names=["y", "pi"]), CLEAN)


def test_a_gzipped_file_is_read(read):
    assert_frame_equal(read(gzip.compress(TEXT.encode()), "data.csv.gz"), CLEAN)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            TEXT.replace("Q4,-2.25,", "Q4,-2.25,tbd"),
            "line 3, series 'pi'.*missing=",
            {"missing": "tbd"},
        ),
        (TEXT.replace("y,pi", "y,y"), "duplicate column.*names=", {"names": ["y", "pi"]}),
        ("period,1,2\nperiod,y,pi\nperiod,a,a\n" + BODY, None, {"header": 2}),
        (CLEAN.assign(z=[1, 2, "x", 4, 5]).to_csv(), "columns=", {"columns": ["Y", "pi"]}),
        (TEXT.replace(",", "~"), "separator=", {"separator": "~"}),
    ],
)
def test_the_message_names_the_argument_that_settles_it(read, text, message, options):
    if message:
        with pytest.raises(pj.DataError, match=message):
            read(text)
    assert_frame_equal(read(text, **options), CLEAN)


def test_a_comma_before_three_digits_is_ambiguous(read):
    text = 'y,x\n"1,234","5,678"\n"2,345","6,789"\n'
    with pytest.raises(pj.DataError, match="line 2.*ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=".").iat[0, 0] == 1234
    assert read(text, decimal=",").iat[0, 0] == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEAD, "has no numbers"),
        ("y,x\nabout 1,2\n3,4\n5,6\n", "line 2, series 'y'"),
        ("y,x\n1,2\n3,4\nTotal,6\n", "line 4, series 'y'"),
        ("y,x\n1,2\noops,oops\n3,4\n", "line 3, series 'y'"),
        ("y\n1\n2\noops\n", "line 4, series 'y'"),
        ("y,x\n1_000,2\n3,4\n", "line 2, series 'y'"),
        ("y x z\n1 2 3\n4 5\n6 7 8\n", "line 3 has fewer cells"),
        ("date,y\n1959Q1,1,5\n1959Q2,2,5\n", "line 2 has more cells"),
        ("y;x\n1,5;2,5\n3.5;4,5\n", "line 3.*decimal"),
        (TEXT.replace("1959Q4,", '1959Q4,"'), "line 3.*not closed"),
        (TEXT.replace("1959Q3", "1959Q5"), "line 2: '1959Q5' is not a date"),
        (TEXT.replace("1960Q3", "196OQ3"), "line 6: '196OQ3' is not a date"),
        (TEXT.replace("1960Q1", "soon"), "line 4: 'soon' is not a date"),
        (TEXT.replace("1960Q3", ""), "line 6: the date is missing"),
        (TEXT.replace("1960Q1", "1959Q4"), "duplicate date: 1959Q4 is in line 3 and in line 4"),
        ("date,y\nspring 59,1\nsummer 59,2\n", "not a date.*--undated"),
        ("<!DOCTYPE html><p>1,2", "web page"),
        ("\x01\x00\x00\x02\x03\x00\x04\x00\x00\x00", "neither text"),
    ],
)
def test_a_flaw_is_refused_with_its_place(read, text, message):
    with pytest.raises(pj.DataError, match=f"data.csv: .*{message}"):
        read(text)


def test_doubtful_readings_warn(read):
    assert read("y,x\n5%,1\n2.5%,2\n", warns="fractions")["y"].tolist() == [0.05, 0.025]
    assert len(read("y,x\n1,2\n,\n3,4\n", warns="line 3 is empty")) == 2
    assert len(read("y,x\n-,-\n1,2\n3,4\n", warns="line 2 has only dashes")) == 2
    assert read("y,x\n1,2\n-999,3\n", warns="missing=").iat[1, 0] == -999
    assert np.isnan(read("y,x\n1,2\n-999.0,3\n", missing=[-999]).iat[1, 0])
    assert np.isnan(read("y,x\n1,2\n3\n4,5\n", warns="fewer cells").iat[1, 1])
    shuffled = "\n".join([HEAD, *ROWS[1:], ROWS[0]])
    assert_frame_equal(read(shuffled, warns="line 6 is out of order"), CLEAN)


def test_a_path_that_is_no_file(tmp_path):
    (tmp_path / "usdata.csv").write_text(TEXT)
    assert_frame_equal(pj.read_data(tmp_path / "usdata"), CLEAN)
    with pytest.raises(pj.DataError, match="Did you mean 'usdata.csv'"):
        pj.read_data(tmp_path / "us_data.csv")
    with pytest.raises(pj.DataError, match="is a folder"):
        pj.read_data(tmp_path)


def test_damaged_text_raises_nothing_but_data_errors(tmp_path, recwarn):
    rng, path, readable = random.Random(1), tmp_path / "data.csv", 0
    for _ in range(600):
        letters = list(rng.choice([TEXT, UNDATED.to_string(), CLEAN.T.to_csv(sep=";")]))
        for _ in range(rng.randrange(1, 12)):
            at = rng.randrange(len(letters) or 1)
            letters[at : at + rng.choice([0, 1, 1, 30])] = rng.choice(',;\t\n" #Q1/:-e9')
        path.write_text("".join(letters))
        try:
            assert (pj.read_data(path).dtypes == np.float64).all()
            readable += 1
        except pj.DataError:
            pass
    assert 0 < readable < 600
