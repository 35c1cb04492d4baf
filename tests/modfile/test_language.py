import math

import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.dsge.checking import check_model


def steady_state(model):
    checked = check_model(model)
    assert checked.problem is None
    return checked.steady_state.to_dict()


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("-a^2", -4),
        ("a^-1*4", 2),
        ("12/a/3", 2),
        ("1 - a - 3", -4),
        ("-a*-3", 6),
        ("a < 3 == 1", 1),
        ("1 + a >= 4", 0),
        ("1d-1 + .5E1 + 2.", 7.1),
        ("LN(a) + log10(100) + cbrt(-8) + sqrt(a^2)", math.log(2) + 2),
        ("max(a, 3) - min(a, 3) + abs(-a)*sign(-a)", -1),
        ("normcdf(a, 2, 3) + normpdf(a, 2, 3)", 0.5 + 1 / (3 * math.sqrt(2 * math.pi))),
        ("erf(a) + erfc(a) + atan(tan(0.1*a))", 1.2),
    ],
)
def test_an_expression_is_the_same_in_and_out_of_the_model(load, written, value):
    model = load(f"var y; parameters a b; a = 2; b = {written}; model; y = {written}; end;")
    assert model.params["b"] == pytest.approx(value)
    assert steady_state(model)["y"] == pytest.approx(value)


def test_random_expressions_follow_pythons_precedence(load):
    rng = np.random.default_rng(0)

    def draw(depth):
        if depth == 0:
            return rng.choice(["a*{}", "{}/b", "{}^2", "{}^-a"]).format(round(rng.uniform(1, 2), 4))
        text = f"{draw(depth - 1)} {rng.choice(list('+-*/'))} {draw(depth - 1)}"
        return rng.choice(["{}", "({})", "-{}", "-({})"]).format(text)

    texts = [draw(3) for _ in range(30)]
    names = [f"y{i}" for i in range(30)]
    equations = "".join(f"{name} = {text};" for name, text in zip(names, texts, strict=True))
    model = load(f"var {' '.join(names)}; parameters a b; a = 0.7; b = 1.3; model;{equations}end;")
    expected = [eval(text.replace("^", "**"), {"a": 0.7, "b": 1.3}) for text in texts]
    np.testing.assert_allclose(list(steady_state(model).values()), expected, rtol=1e-9, atol=1e-9)


DECORATED = """/* A header; with 'quotes', 50% signs
   and model; in it. Café */
VAR y $y_{t;1}$ (long_name='output; 100% // of it', country='US'), c ${c^\\prime}$;  % it's here
varexo e; parameters rho, mu;
rho = 0.5; /* inline */ mu = 1; // that's all
model_local_variable m $m$;
Model (use_dll);
# m = 2*mu;
[name='law; of motion', kind="first"]
y = m + rho*y(-1) // broken
    + e;
c - y(1);
END;
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_comments_labels_and_encodings(tmp_path, encoding, newline):
    (tmp_path / "m.mod").write_bytes(DECORATED.replace("\n", newline).encode(encoding))
    model = pj.load_mod(tmp_path / "m")
    assert steady_state(model) == pytest.approx({"y": 4, "c": 4})
    assert model.source.long_names == {"y": "output; 100% // of it"}
    assert model.source.tex_names == {"y": "y_{t;1}", "c": "{c^\\prime}"}
    assert check_model(model).residuals.index[0] == "equation 1 'law; of motion' (m.mod, line 10)"


SHORTEST = "var y; model; y = 1; end;\n"


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(SHORTEST.encode() + b"// \x81\xff", id="invalid in Windows-1252 too"),
        pytest.param(SHORTEST.encode("utf-8-sig") + b"// caf\xe9", id="invalid after a mark"),
        pytest.param(f"/*中文注释*/{SHORTEST}".encode("gbk"), id="Chinese"),
        pytest.param(f"// \x1a\n{SHORTEST}\x1a".encode(), id="Ctrl-Z"),
        pytest.param(SHORTEST.encode("utf-16") + b"\x1a", id="Ctrl-Z after UTF-16"),
        pytest.param(SHORTEST.encode() + b"// \0\0\0", id="padded with NUL"),
        pytest.param(SHORTEST.replace(" ", "\u00a0").encode("cp1252"), id="non-breaking spaces"),
        pytest.param(f"// coding: cp037\n{SHORTEST}".encode(), id="a comment that names a codec"),
    ],
)
def test_stray_bytes_change_nothing(tmp_path, content):
    (tmp_path / "m.mod").write_bytes(content)
    model = pj.load_mod(tmp_path / "m.mod")
    assert model.variables == ("y",) and not model.source.skipped


def test_declarations_in_passing_and_changes_of_type(load):
    text = """var a; parameters z; change_type(parameters) a; change_type(var) z;
    model; [endogenous='y'] y = a + b|p + e|x; z = 2*y; end; a = 1; b = 2;"""
    model = load(text)
    assert model.shocks == ("e",)
    assert steady_state(model) == pytest.approx({"z": 6, "y": 3})


def test_the_closed_form_sets_parameters_for_later_statements(load):
    model = load("""var y; varexo e; parameters target scale twice; target = 3;
    model; y = scale^2 + e; end;
    steady_state_model; root = sqrt(target); scale = root; y = target; end;
    steady; twice = 2*scale; shocks; var e; stderr y/100; end;""")
    assert model.params == pytest.approx(
        {"target": 3, "scale": 3**0.5, "twice": 2 * 3**0.5, "stderr_e": 0.03}
    )
    assert check_model(model, {"target": 4}).steady_state["y"] == pytest.approx(4)


def test_exogenous_variables_keep_their_initval(load):
    model = load("""var y; varexo e; varexo_det tax; model; y = e(-1) + tax + STEADY_STATE(e); end;
    initval; e = 2; tax = 0.5; end;""")
    assert steady_state(model)["y"] == pytest.approx(4.5)


def test_a_guess_keeps_the_value_that_it_had(load):
    model = load("""var y; varexo e; parameters a; a = 5; model; y = y(-1) + e; end;
    initval; y = a; end; a = 7;""")
    assert steady_state(model)["y"] == pytest.approx(5)


def test_static_and_dynamic_tags(load):
    model = load("var y; varexo e; model; [static] y = 3; [dynamic] y = y(-1) + e; end;")
    assert steady_state(model)["y"] == pytest.approx(3)


def test_homotopy_and_saved_values(load_ar, tmp_path):
    assert load_ar("homotopy_setup; mu, 2, 5; end; steady;").params["mu"] == 5
    (tmp_path / "saved.txt").write_text("rho 0.25\ny 3\n")
    assert load_ar("load_params_and_steady_state('saved.txt');").params["rho"] == 0.25


def test_var_log_is_solved_in_logs(load):
    model = load("""var(log) y; varexo e; model; y = y(-1)^0.5*exp(e); end;
    initval; y = 2; end; shocks; var e = 1; end;""")
    path = pj.simulate(model, shocks=pd.DataFrame({"e": [0.1, 0.0]}))
    assert model.variables == ("y",)
    assert model.structure.system.equations.auxiliaries == ("LOG_y",)
    np.testing.assert_allclose(path["y"], [1.1, 1.05])


def test_a_python_function_stands_for_a_matlab_steady_state(load, tmp_path):
    text = "var y; varexo e; parameters a b; a = 2; model; y^2 = b + e; end;"
    (tmp_path / "m_steadystate.m").write_text("function ys = m_steadystate()")
    with pytest.raises(pj.ModelError, match="m_steadystate.m.*steady_state="):
        load(text)
    model = load(text, steady_state=lambda p: {"y": -p["a"], "b": p["a"] ** 2})
    assert steady_state(model)["y"] == pytest.approx(-2)
    assert model.params["b"] == pytest.approx(4)


def test_long_sums_and_chains_of_locals(load):
    chain = "".join(f"# m{i + 1} = (m{i} + m{i})/2;" for i in range(400))
    total = " + ".join(["a"] * 1500)
    model = load(f"var y; parameters a; a = 2; model; # m0 = a; {chain} y = m400 + {total}; end;")
    assert steady_state(model)["y"] == pytest.approx(3002)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("shocks; var u = 0.04; end;", (0.1, 0.2, None)),
        ("shocks; var u; stderr -rho/3; end;", (0.1, 0.3, None)),
        ("shocks; corr u, e = 0.5; var u; stderr 2; end;", (0.1, 2, 0.5)),
        ("shocks; var u = 4; var e, u = -0.1; end;", (0.1, 2, -0.5)),
        ("shocks; var u = 4; corr e, u = 0.5; end; shocks; var u = 16; end;", (0.1, 4, 0.25)),
        ("shocks(overwrite); var u = 1; end;", (0, 1, None)),
        ("Sigma_e = [4 (rho*2); 1];", (2, 1, 0.9)),
        ("Sigma_e = [4; -1, 1];", (2, 1, -0.5)),
        ("stoch_simul; shocks; var e = 9; end; stoch_simul;", (0.1, 0, None)),
    ],
)
def test_shocks(load_ar, block, expected):
    params = load_ar(block).params
    found = params["stderr_e"], params["stderr_u"], params.get("corr_e_u")
    assert found == pytest.approx(expected)
