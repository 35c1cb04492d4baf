import numpy as np
import pytest

import pfjax as pj


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("y = [\n 1.5 % first\n -2e-1\n NaN\n];", [1.5, -0.2, np.nan]),
        ("y = [1, 2 ...\n 3]';", [1, 2, 3]),
        ("%{\ny = [9 9];\n%}\ny = [1 -2 +3];", [1, -2, 3]),
        ("a = 2; y = [1 - a, 1 -a (3)];", [-1, 1, -2, 3]),
        ("y = [-2^2 2^-1 1+2*3 8/2/2];", [-4, 0.5, 7, 2]),
        ("data = [1 2; 3 4; 5 6];\ny = data(2:end, end)/2;", [2, 3]),
        ("y = 100*diff(log([1; exp(1); exp(3)]));", [100, 200]),
        ("data = reshape(1:6, 2, [])'; y = data(:, 2);", [2, 4, 6]),
        ("y = vertcat([1; 2], repmat(3, 2, 1));", [1, 2, 3, 3]),
        ("y = [1 2 6]; y = y - mean(y);", [-2, -1, 3]),
        ("y = zeros(3, 1);\nfor t = 2:3\n y(t) = y(t - 1) + t;\nend", [0, 2, 5]),
        ("y = detrend([0; 3; 0]);", [-1, 2, -1]),
        ("y = (1:4)'; y(2) = NaN; y = y(end:-1:1).^2;", [16, 9, np.nan, 1]),
        ("t = 1:4; y = t(t >= 2 & t < 4); clear t", [2, 3]),
        ("clear all; close all; clc\ny = [NaN(1,1); ones(2,1)];\nplot(y, 'r')", [np.nan, 1, 1]),
    ],
)
def test_a_script_gives_what_matlab_would(read, script, expected):
    data = read(script, "data.m")
    assert list(data) == ["y"]
    np.testing.assert_allclose(data["y"], expected, atol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "gbk", "shift_jis"])
def test_a_comment_in_any_encoding_leaves_the_numbers(read, encoding):
    assert read("% 中文\ny = [1 -2];".encode(encoding), "data.m")["y"].tolist() == [1, -2]


def test_dynares_dseries_file_is_dated(read):
    script = (
        "FREQ__ = 4;\nINIT__ = '1959Q2';\nNAMES__ = {'y'; 'r'};\nTEX__ = {'y_{t}'; 'r'};\n"
        "TAGS__ = struct();\nTAGS__.type = cell(2, 1);\ny = [1; 2];\nr = [3; 4];\n"
    )
    data = read(script, "data.m")
    assert list(map(str, data.index)) == ["1959Q2", "1959Q3"] and list(data) == ["y", "r"]


def test_a_script_may_load_a_table_beside_it(read, tmp_path):
    (tmp_path / "raw.dat").write_text("1\t2\n3\t4\n5\t9\n")
    script = (
        "load raw.dat;\nt = (1979.75:0.25:1980.25)';\ny = demean(raw(t>=1980,1));\nr = raw(2:3,2);"
    )
    assert read(script, "data.m", warns="left out: t").to_dict("list") == {
        "y": [-1, 1],
        "r": [4, 9],
    }


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("system('touch ran');", "'system' is neither a variable nor a supported function"),
        ("while 1\nend", "limit"),
        ("load ../other.dat", "own folder"),
        ("load absent.mat", "absent.mat cannot be read"),
        ("x = y(3);", "from 1 to 2"),
        ("x = diff(y, 2);", "diff is not supported with 2 arguments"),
        ("x = [1 2; 3];", "row 2 of the matrix has 1 values"),
        ("x = [1 2", "'end of file' was not expected"),
        ("x = 1:1e12;", "limit"),
        ("x = zeros(1e5, 1e5);", "limit"),
        ("x = (1:1e5) + (1:1e5)';", "limit"),
        ("x = " + "(" * 500 + "1" + ")" * 500, "nested"),
    ],
)
def test_anything_else_is_refused_by_line(read, statement, message):
    with pytest.raises(pj.DataError, match=f"data.m: line 2: .*{message}"):
        read("y = [1; 2];\n" + statement, "data.m")
