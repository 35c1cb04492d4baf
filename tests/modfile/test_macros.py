import pytest

import pfjax as pj
from pfjax.modfile.macro.processor import expand, parse_defines


@pytest.fixture
def expanded(tmp_path):
    def run(text, defines=None):
        (tmp_path / "m.mod").write_text(text)
        return " ".join(expand(tmp_path / "m.mod", defines)[0].text.split())

    return run


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("1 + 2*3^2", "19"),
        ("-2^2", "-4"),
        ("7/2", "3.5"),
        ("1/3", "0.333333333333333"),
        ("1:2+1", "[1, 2, 3]"),
        ("6:-2.1:-1", "[6, 3.9, 1.8, -0.3]"),
        ("[1:3]", "[1, 2, 3]"),
        ('"ab" + "c"', "abc"),
        ('"abcde"[2:4]', "bcd"),
        ('"}"', "}"),
        ('"b" in ["a", "b"] && !(1 > 2)', "true"),
        ("[1, 2, 3] - [2]", "[1, 3]"),
        ("[1, 2] | [2, 3, 3]", "[1, 2, 3]"),
        ("[1, 2] & [2, 3]", "[2]"),
        ('[1, 2]*["a"]', "[(1, a), (2, a)]"),
        ("[i in 1:5 when mod(i, 2) == 0]", "[2, 4]"),
        ("[(i, j) in (1:2)^2 when i > j]", "[(2, 1)]"),
        ("[i^2 for i in 1:5 when i > 3]", "[16, 25]"),
        ("[(j, i+1) for (i, j) in (1:2)*(1:2) when i < j]", "[(2, 2)]"),
        ('(real) "1" + 2', "3"),
        ("(string) (3 + 4)", "7"),
        ("(array) 5 + (array) 6", "[5, 6]"),
        ("(bool) 0 || false", "false"),
        ("length([]) + sum(1:4) + round(2.5) + max(1, 2)", "15"),
        ("isreal(1) && !isstring(1) && !defined(nothing)", "true"),
    ],
)
def test_expressions(expanded, expression, text):
    assert expanded(f"@{{{expression}}}") == text


def test_directives(expanded):
    text = """
    @#define countries = ["US", \\\\
                          "EA"]  // two of them
    @#define label(name, i) = "@{name}_" + (string) i
    @#define flag
    @#for (c, i) in countries*(1:2) when c != "EA" || i == 2
      @#if i == 1
        first @{label(c, i)}
      @#elseif c == "US"
        second
      @# else
        third @{c}
      @# endif
    @#endfor
    @#ifdef flag
      on
    @#endif
    @#ifndef flag
      @#error "not reached"
    @#endif
    // @#define commented = out
    """
    assert expanded(text) == "first US_1 second third EA on // @#define commented = out"


def test_includes_and_their_lines(tmp_path, load):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "law.inc").write_text("// a law\ny = @{rho}*y(-1) + oops;")
    text = '@#includepath "parts"\n@#define rho = 0.5\nvar y;\nmodel;\n@#include "law.inc"\nend;'
    with pytest.raises(pj.ModelError, match=r"law.inc, line 2: 'oops' is not declared"):
        load(text)


def test_defines(load_ar):
    guarded = "@#ifndef r\n@#define r = [0.1]\n@#endif\nrho = @{r[1]};"
    assert load_ar(guarded).params["rho"] == 0.1
    assert load_ar(guarded, defines={"r": [0.3]}).params["rho"] == 0.3
    with pytest.warns(pj.PfjaxWarning, match="replaces the value given for 'r'"):
        assert load_ar("@#define r = 0.1\nrho = @{r};", defines={"r": 0.3}).params["rho"] == 0.1
    with pytest.warns(pj.PfjaxWarning, match="never uses the macro variable 'typo'"):
        load_ar(defines={"typo": 1})
    assert parse_defines(["a=1:2", "b=US", "c"]) == {"a": [1, 2], "b": "US", "c": 1}


def test_options_on_the_first_line(expanded):
    assert expanded("// --+ options: nolog, -DN=3 +--\n@{N}").endswith(" 3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n@#for i in 1:3\nx", "line 2: this @#for has no @#endfor"),
        ("@#if 1\n@#endfor", "line 2: this @#endfor matches no"),
        ("@#defin x = 1", "Did you mean 'define'"),
        ("@#define size = 1\n@{siz}", "line 2: the macro variable 'siz'.*'size'"),
        ("@{1 + }", "syntax error"),
        ("@{1", "no closing"),
        ('@{1 + "a"}', "types real and string"),
        ("@{[1][2]}", "index 2"),
        ('@#error "stop here"', "stop here"),
        ('@#include "absent.mod"', "cannot find 'absent.mod'"),
        ('@#include "m.mod"', "cycle: m.mod -> m.mod"),
        ("@#for i in 1:1e12\n@#endfor", "limit"),
        ("@#for i in 1:inf\n@#endfor", "limit"),
        ("@#for i in 1:0:2\n@#endfor", "no end"),
        ("@#for i in 1:1e4\n@#for j in 1:1e4\n@#endfor\n@#endfor", "limit"),
        ("@#define f(x) = f(x)\n@{f(1)}", "call itself"),
        ('@#define s = "ab"\n@#for i in 1:99\n@#define s = s + s\n@#endfor', "limit"),
        ("@#define a = [1]\n@#for i in 1:99\n@#define a = [a, a]\n@#endfor", "limit"),
        pytest.param("@#if 1\n" * 500 + "@#endif\n" * 500, "nested", id="conditions"),
        pytest.param("@{" + "-" * 5000 + "1}", "nested", id="signs"),
        pytest.param("@#for i in 1:9999\n" + "x" * 999 + "\n@#endfor", "limit", id="output"),
    ],
)
def test_refusals(expanded, text, message):
    with pytest.raises(pj.ModelError, match=message):
        expanded(text)
