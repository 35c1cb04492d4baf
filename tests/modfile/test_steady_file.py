"""Steady-state files, for a model whose steady state is y = a^2 and c = b y."""

import jax
import numpy as np
import pytest

import pfjax as pj
from pfjax.modfile.loading import rebuild

MODEL = """var y c; varexo e; parameters a b; a = 1.5; b = 2;
model; sqrt(y) = 0.5*sqrt(y(-1)) + 0.5*a + e; c = b*y; end;
estimated_params; a, 1.5; end;
"""
NEW = "function [ys, params, check] = m_steadystate(ys, exo, M_, options_)\ncheck = 0;\n"
NEW += "params = M_.params; a = params(1); b = params(2);\n"
OLD = "function [ys, check] = m_steadystate(ys, exo)\nglobal M_\ncheck = 0;\n"
OLD += "for i = 1:size(M_.param_names, 1)\n"
OLD += "  eval([deblank(M_.param_names(i, :)) ' = M_.params(' int2str(i) ');']);\nend\n"
PACK = "\nys = [y; b*y];"


@pytest.fixture
def with_file(load, tmp_path):
    def loaded(code, more="", encoding="utf-8", **others):
        for name, text in {"m_steadystate": code, **others}.items():
            (tmp_path / f"{name}.m").write_bytes(text.encode(encoding))
        return load(MODEL + more)

    return loaded


def steady(model, **params):
    return pj.check(model, params).steady_state.tolist()


@pytest.mark.parametrize(
    "code",
    [
        NEW + "y = a^2;" + PACK,
        OLD + "y = a^2; c = b*y;\nfor i = 1:M_.endo_nbr, ys(i) = eval(M_.endo_names(i, :)); end",
        NEW + "y = 0; A = eye(2); for i = 1:2, A(i, i) = a/2; y = y + A(i, i)*a; end" + PACK,
        NEW + "if a > 2, y = exp(2*log(a - 2 + 2)); else y = a*a; end" + PACK,
        NEW + "y = square(get_param_by_name('a'));" + PACK + "\nfunction r = square(x)\nr = x^2;",
        NEW + "t = clock; shown = find([a b] > 1); M_.note = num2str(a); y = a^2;" + PACK,
        OLD.replace("check]", "check, penalty]") + "penalty = 0; y = a^2;" + PACK,
        NEW + "y = f(a);" + PACK + "\nfunction r = f(x)\narguments\nx (1,1) double\nend\nr = x^2;",
    ],
)
def test_closed_forms(with_file, code):
    model = with_file(code)
    assert steady(model) == pytest.approx([2.25, 4.5])
    assert steady(model, a=3, b=0.5) == pytest.approx([9, 4.5])


@pytest.mark.parametrize(
    "solve",
    [
        "y = fsolve(@(x) sqrt(x) - a, 1, optimset('Display', 'off'));",
        "[y, ~, flag] = fsolve('gap', 1, [], a); if flag < 1, check = 1; return, end",
        "[y, code] = csolve('gap', 1, [], 1e-10, 100, a); check = code;",
        "y = fzero(@(x) gap(x, a), [0.1, 50]);",
        "global k; k = a; y = fsolve(@shared, 1);",
        "r = fzero(@(x) x^3 - a^3, 1); y = fsolve(@(x) gap(x, r), 1);",
        "y = fsolve(@(x) fzero(@(r) r^2 - x, 1) - a, 1);",
    ],
)
def test_roots_are_found_at_the_files_own_values(with_file, solve):
    gap = "function r = gap(x, a)\nr = sqrt(x) - a;"
    shared = "function r = shared(x)\nglobal k\nr = sqrt(x) - k;"
    model = with_file(NEW + solve + PACK, gap=gap, shared=shared)
    assert steady(model) == pytest.approx([2.25, 4.5])


def test_a_root_in_a_branch_has_values_and_derivatives_on_both_sides(with_file):
    code = "if a > 1, y = (1 + fsolve(@(x) log(x) - log(a - 1), 1))^2; else y = a^2; end"
    steady_state = with_file(NEW + code + PACK).structure.steady_state
    both = jax.jit(jax.value_and_grad(lambda params: steady_state(params).values[1]))
    for a in 0.5, 3.0:
        value, gradient = both(np.array([a, 2.0]))
        np.testing.assert_allclose([value, *gradient], [2 * a**2, 4 * a, a**2])


def test_parameters_that_are_written_back_count_in_the_model_and_after_steady(with_file):
    for code in NEW + "params(2) = 3*a;", OLD + "set_param_value('b', 3*a);":
        model = with_file(code + "ys = [a^2; 3*a^3];", "steady; shocks; var e; stderr b/9; end;")
        assert model.params == pytest.approx({"a": 1.5, "b": 4.5, "stderr_e": 0.5})
        assert steady(model, a=2) == pytest.approx([4, 24])


def test_variables_of_the_mod_file_reach_the_steady_state(with_file):
    code = NEW + "global two\ny = a^two*evalin('base', 'one')*options_.also*M_.too;"
    code += "load kept; y = y*three/3;" + PACK
    more = (
        "global two\ntwo = 2; one = 1; options_.also = 1; M_.too = 1;\nthree = 3; save kept three"
    )
    assert steady(with_file(code, more)) == pytest.approx([2.25, 4.5])


@pytest.mark.parametrize(
    "guard",
    [
        "if a > 2, check = 1; return; end",
        "if a > 2, error('Too high'); end",
        "check = a > 2;",
        "if a > 2, ys(1) = find(a > 2); check = -1; else ys = [a^2; b*a^2]; end, return",
    ],
)
def test_a_point_that_the_file_rejects_has_no_steady_state(with_file, guard):
    model = with_file(NEW + guard + "\ny = a^2;" + PACK)
    assert not pj.check(model).problems
    assert "no steady state at this point. m_steadystate.m" in pj.check(model, {"a": 3}).problem
    assert not model.structure.steady_state(np.array([3.0, 2.0])).found


def test_a_wrong_steady_state_is_found_out(with_file):
    assert "does not solve these equations" in pj.check(with_file(NEW + "y = a;" + PACK)).problem


def test_a_fixed_parameter_that_sets_a_length_must_stay_fixed(with_file):
    model = with_file(NEW + "y = 1; for i = 1:b, y = y*a; end" + PACK)
    assert steady(model, a=2) == pytest.approx([4, 8])
    assert "line 4: a range was read at the file's own" in pj.check(model, {"b": 3}).problem


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "utf-16"])
def test_comments_in_any_encoding(with_file, encoding):
    model = with_file(NEW + "y = a^2; % 表示 定常" + PACK, encoding=encoding)
    assert steady(model) == pytest.approx([2.25, 4.5])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("y = fmincon(@(x) x, 1);", "line 4: 'fmincon' is neither"),
        ("y = 1; while y < a, y = y + 1; end", "line 4: the length of a `while` loop depends"),
        ("y = M_.Sigma_e(1, 1);", "line 4: .*the shocks' variances"),
        ("x = randn; y = 2*x;", "line 4: 'randn' is neither"),
        ("check = randn > 0; y = a^2;", "line 4: 'randn' is neither"),
        ("y = (a;", "line 4: ';' was not expected"),
        ("y = helper(a);", "helper.m, line 2: 'quadgk' is neither"),
    ],
)
def test_anything_else_is_refused_by_file_and_line(with_file, code, message):
    with pytest.raises(pj.ModelError, match=f"{message}.*steady_state="):
        with_file(NEW + code + PACK, "steady;", helper="function r = helper(x)\nr = quadgk(x);")


def test_a_recipe_holds_the_files_that_were_read_and_no_others(with_file, tmp_path):
    others = {"square": "function r = square(x)\nr = x^2;", "diary_of_mine": "secret = 1;"}
    model = with_file(NEW + "y = square(a);" + PACK, **others)
    for file in tmp_path.iterdir():
        file.unlink()
    again = rebuild(model.source.recipe)
    assert steady(again, a=2) == pytest.approx([4, 8]) and "secret" not in model.source.recipe
    assert again.description.fingerprint == model.description.fingerprint
