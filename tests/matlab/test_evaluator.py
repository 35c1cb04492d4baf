import json
import re
from pathlib import Path

import numpy as np
import pytest

from pfjax.matlab import terms, values
from pfjax.matlab.errors import LimitError, MatlabError
from pfjax.matlab.evaluator import Evaluator
from pfjax.matlab.parser import parse

ANSWERS = json.loads((Path(__file__).parent / "answers.json").read_text())


def computed(code, **variables):
    reader = Evaluator(None, variables)
    reader.read(parse(code, "f.m"))
    return reader.variable("y")


@pytest.mark.parametrize("code", ANSWERS)
def test_the_value_is_octaves(code):
    rows, columns, *entries = ANSWERS[code]
    expected = np.reshape(entries, (int(rows), int(columns)), order="F")
    np.testing.assert_allclose(computed(code).astype(float), expected, rtol=1e-8, strict=True)


@pytest.mark.parametrize(
    "code",
    [
        "y = [p 1; 2 p^2] \\ [1; p];",
        "y = [gamma(p + 3), gammaln(p), normcdf(p, 1, 2), max([p 1 2*p]), std([p 1 3])];",
        "if p > 1, y = log(p - 1); elseif p > 0.5, y = 2; else, y = sqrt(0.5 - p); end",
        "y = 0; for i = 1:3, if p*i < 1 && i ~= 2, y = y + p; end, end",
        "y = f(p);\nfunction r = f(x)\nr = 1; if x > 1, return, end\nr = x;\nend",
    ],
)
def test_a_formula_gives_at_any_point_what_numbers_do(code):
    formula = computed(code, p=values.scalar(leaf := terms.Term("parameter", (), 0.7, True)))
    for point in 0.2, 0.7, 1.6:
        known = {leaf: point}
        with np.errstate(all="ignore"):
            for term in (term for term in terms.reachable(formula.flat) if term.arguments):
                operands = (known.get(x, x) for x in term.arguments)
                known[term] = terms.calculate(term.operation, *operands)
        expected = computed(code, p=values.scalar(point))
        np.testing.assert_allclose([known.get(x, x) for x in formula.flat], expected.ravel())


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("system('ls')", "'system' is neither a variable nor a supported function"),
        ("eval('y = fopen(1);')", "'fopen' is neither"),
        ("s(2).a = 1;", "arrays of structures"),
        ("y = zeros(2, 2, 2);", "two axes"),
        ("y = 3i;", "'i' was not expected"),
        ("y = [1 2]; y = y(0);", "not a whole number from 1 to 2"),
        ("error('Wrong %d', 1);", "the code stops at"),
    ],
)
def test_what_is_beyond_the_subset_is_refused_by_name_and_line(code, message):
    with pytest.raises(MatlabError, match=f"^f.m, line 2: .*{message}"):
        computed(f"x = 1;\n{code}")


@pytest.mark.parametrize(
    "code",
    [
        "while 1, end",
        "y = f(1);\nfunction r = f(x)\nr = f(x);\nend",
        "s = 'eval(s)'; eval(s)",
        "y = 'ab'; for i = 1:99, y = [y y]; end",
        "y = {1}; for i = 1:99, y = [y y]; end",
        "y = ones(3000); for i = 1:99, y = y + 1; end",
        "y = kron(ones(1000), ones(1000));",
        "y(1e9) = 1;",
        "y = " + "[" * 500 + "x" + "]" * 500,
    ],
    ids=lambda code: code[:30],
)
def test_too_much_work_meets_a_limit(code):
    with pytest.raises(LimitError):
        computed(code)


def test_mangled_code_gives_a_value_or_a_matlab_error():
    rng, snippets = np.random.default_rng(0), list(ANSWERS)
    words = re.findall(r"\w+|\S", " ".join(snippets))
    words += ["1e9", "-1", "NaN", "Inf", "0.5", "\n"]
    refused = 0
    for _ in range(1500):
        parts = re.findall(r"\w+|.", snippets[rng.integers(len(snippets))].replace("while", "if"))
        for place in rng.integers(len(parts), size=rng.integers(1, 3)):
            parts[place] = words[rng.integers(len(words))]
        try:
            computed("".join(parts))
        except MatlabError:
            refused += 1
    assert 0 < refused < 1500
