import pytest
from scipy import io

import pfjax as pj


@pytest.mark.parametrize(
    ("code", "rho"),
    [
        ("half = 1/2; quarter = half.^2;\nrho = quarter;", 0.25),
        ("x = 2^-1^2 ... a comment\n + 0.25\nrho = x;", 0.5),
        ("par.a = cos(pi/3);\nrho = par.a;", 0.5),
        ("grid = [0.1 0.2, 0.3];\nrho = grid(2);", 0.2),
        ("old = rho;\nrho = 0.1;\nrho = old/3;", 0.3),
        ("verbatim;\nx = 0.4; % end of it\nend;\nrho = x;", 0.4),
        ("close all; clc\ndisp('rho = 0.1; 50%'); x = y';\nA = [1 2\nrho2 4];", 0.9),
        ("if 0\nrho = 0.1;\nstoch_simul;\nend", 0.9),
        ("x = fzero(@(r) r - 0.5, 0);\nrho = x;", 0.5),
        ("A = [1 2 % a row\n3 ...\n4]; s.v = A(:, 2)/10;\nrho = mean(s.v) + A(2, 1)/10;", 0.6),
        ("x = 0.5;\n[x, y] = deal(0.1, 2);\nrho = x;", 0.1),
        ("rho = mode_and_variance_to_mean(0.4, 0.05, 1);", 0.5),
        ("[info, oo_, options_, M_] = stoch_simul(M_, options_, oo_, var_list_);", 0.9),
        ("p.a = 0.5; p.b = unknown();\nrho = p.a;", 0.5),
        ("M_.params(2) = unknown();\nx = M_.params(1)/2;\nrho = x; mu = 1;", 0.45),
        ("x = fzero(f, 1);\nrho = x;\nrho = 0.2;", 0.2),
        ("stoch_simul(order=2) y;\nrho = 0.1;\nset_param_value('rho', x)\nload other", 0.9),
    ],
)
def test_code_with_a_plain_effect(load_ar, code, rho):
    assert load_ar(code).params["rho"] == pytest.approx(rho)


@pytest.mark.parametrize(
    ("code", "rho"),
    [
        ("set_param_value('rho', mu/4);", 0.5),
        ("M_.params(1) = 0.5;", 0.5),
        ("M_.params(strmatch('rho', M_.param_names, 'exact')) = 0.5;", 0.5),
        (
            "k = 2;\nif k == 1\nrho = 0.1;\nelseif k~=1 && mu\nrho = 0.2;\nelse\nrho = 0.3;\nend",
            0.2,
        ),
        ("switch mu\ncase 1\nrho = 0.1;\ncase 2\nrho = 0.2;\notherwise\nrho = 0.3;\nend", 0.2),
        ("if mu > 1 x = 0.4; else x = 0.6; end\nrho = x;", 0.4),
        ("r = 0.3:0.1:0.9;\nfor i = 1:length(r)\nrho = r(i);\nstoch_simul;\nend", 0.3),
        ("rho = 0;\nfor i = 1:3\nrho = rho + i/10;\nend", 0.6),
        (
            "x = 0;\nfor i = 1:9 if i == 2, continue, end, x = x + i/10;\n"
            "if i > 2, break, end, end\nrho = x;",
            0.4,
        ),
        ("x = 1;\nwhile x > 0.2\nx = x/2;\nend\nrho = x;", 0.125),
        ("for r = [0.1 0.2]\nrho = r;\nstoch_simul;\nend\nestimation;", 0.2),
        ("switch 'b'\ncase {'a', 'b'}\nrho = 0.1;\notherwise\nrho = 0.2;\nend", 0.1),
        ("n = {'rho'};\nfor i = 1:numel(n), set_param_value(n{i}, 0.3); end", 0.3),
        ("eval(['M_.params(1) = ' num2str(1/4)]);", 0.25),
        ("set_param_value('rho', 0.75);\nset_param_value('rho', 1 - rho);", 0.25),
        ("try\nx = 0.2;\nerror('a');\nx = 0.1;\ncatch\nx = x + 0.1;\nend\nrho = x;", 0.3),
        ("oo_ = disp_th_moments(oo_, M_);", 0.9),
        ("my_calibration;", 0.9),
        ("load absent.mat", 0.9),
        ("eval(command);", 0.9),
        ("x = 1; rho = 0.1;", 0.9),
    ],
)
def test_a_warning_names_the_value_and_the_line(load_ar, code, rho):
    with pytest.warns(pj.PfjaxWarning, match="rho") as caught:
        assert load_ar(code).params["rho"] == pytest.approx(rho)
    assert "m.mod, line" in str(caught[0].message)


@pytest.mark.parametrize(
    "code",
    [
        "rho = my_function(3);",
        "x = 0.5;\n[x, y] = other(1, 2);\nrho = x;",
        "x = 0.5;\nx(k) = 2;\nrho = x;",
        "x = 0.5;\nx = [x 2i];\nrho = x;",
        "x = [0.1 0.2];\nrho = x;",
        "p.a = 0.5;\np = other();\nrho = p.a;",
        "set_param_value('rho', rand);",
        "set_param_value(name, 0.5);",
        "M_.params = saved;",
        "eval(['M_.params(1) = ' text]);",
        "if exist('flag')\nrho = 0.5;\nend",
        "x = 0;\nfor i = 1:n\nx = x + 0.1;\nend\nrho = x;",
        "x = 0;\nfor i = 1:3\nif rand > 0.5, break, end\nx = x + 0.1;\nend\nrho = x;",
        "try\ns = load('absent');\ncatch\nset_param_value('rho', 0.1);\nend",
        "steady;\nrho = y/100;",
    ],
)
def test_a_needed_value_that_matlab_sets_is_an_error(load_ar, code):
    with pytest.raises(pj.ModelError, match=r"line \d+: the parameter 'rho' is needed.*params="):
        load_ar(code)
    assert load_ar(code + "\nmu = rho*2;", params={"rho": 0.3}).params["mu"] == 0.6


def test_an_endless_loop_ends(load_ar):
    with pytest.raises(pj.ModelError, match="'rho' is needed.*`while 1`.*cannot follow"):
        load_ar("while 1\nx = 0.1;\nend\nrho = x;")


def test_variances_that_matlab_sets(load_ar):
    with pytest.warns(pj.PfjaxWarning, match="stderr_u = 3"):
        params = load_ar("M_.Sigma_e = [4 3; 3 9];").params
    assert (params["stderr_e"], params["stderr_u"], params["corr_e_u"]) == (2, 3, 0.5)
    with pytest.raises(pj.ModelError, match="variance of 'e'.*M_.Sigma_e"):
        load_ar("M_.Sigma_e = cov(x);")


def test_a_line_of_a_script_that_cannot_be_read_spoils_only_what_it_sets(load_ar, tmp_path):
    script = "x = 0.1; z = fminsearch(f, 1);\nset_param_value('rho', x);\nif z, x = 2; end"
    (tmp_path / "calibrate.m").write_text(script)
    with pytest.warns(pj.PfjaxWarning, match="rho = 0.1"):
        assert load_ar("calibrate;").params["rho"] == 0.1
    with pytest.raises(pj.ModelError, match="'mu'.*calibrate.m, line 1: 'f' is neither"):
        load_ar("calibrate;\nmu = x;")


def test_a_function_that_cannot_be_read_may_have_set_any_parameter(load_ar, tmp_path):
    (tmp_path / "outer.m").write_text("function r = outer(x)\nr = inner(rand);")
    (tmp_path / "inner.m").write_text("function r = inner(x)\nglobal M_\nM_.params(1) = x;")
    with pytest.raises(pj.ModelError, match="'rho' is needed.*outer.m, line 2"):
        load_ar("x = outer(1);")


@pytest.mark.parametrize(
    ("code", "rho"),
    [
        ("cal", 0.1),
        ("cd sub\ncal\ncd ..", 0.2),
        ("run sub/cal.m", 0.2),
        ("old = pwd; cd sub; cd(old); cal", 0.1),
        ("addpath('.'); addpath('sub'); cd empty; cal; cd ..", 0.2),
    ],
)
def test_the_current_folder_and_the_path_decide_which_file_counts(load_ar, tmp_path, code, rho):
    (tmp_path / "sub").mkdir()
    for folder, value in (tmp_path, 0.1), (tmp_path / "sub", 0.2):
        io.savemat(folder / "p.mat", {"x": value})
        (folder / "cal.m").write_text("load p\nif x > 0, return, end\nx = 0.9;")
    with pytest.warns(pj.PfjaxWarning, match=f"rho = {rho}"):
        assert load_ar(code + "\nrho = x;").params["rho"] == rho


def test_a_script_that_calls_itself_ends(load_ar, tmp_path):
    (tmp_path / "again.m").write_text("again\n" * 50 + "x = 1;")
    with pytest.raises(pj.ModelError, match="'rho' is needed"):
        load_ar("x = 0.5;\nagain;\nrho = x;")


@pytest.mark.parametrize(
    "code",
    ["load saved;\nrho = r;", "s = load('saved.mat');\nrho = s.r;", "load saved v\nrho = v(2);"],
)
def test_numbers_in_a_mat_file(load_ar, tmp_path, code):
    io.savemat(tmp_path / "saved.mat", {"r": 0.25, "v": [0.5, 0.25], "text": "abc"})
    with pytest.warns(pj.PfjaxWarning, match="rho = 0.25"):
        assert load_ar(code).params["rho"] == 0.25


def test_skipped_statements_are_listed(load_ar):
    model = load_ar("x = 1;\nfigure; plot(x)\nidentification;\nstoch_simul;")
    assert model.source.skipped == (
        ("m.mod, line 6", "figure; plot(x)"),
        ("m.mod, line 7", "identification;"),
    )


def test_a_misspelt_keyword_is_not_passed_over_in_silence(load_ar):
    with pytest.warns(pj.PfjaxWarning) as caught:
        load_ar("varob y;")
    assert any("Did you mean `varobs`" in str(one.message) for one in caught)


def test_a_guess_that_needs_matlab_is_left_out(load_ar):
    with pytest.warns(pj.PfjaxWarning, match="line 6: there is no usable guess for y.*line 5"):
        load_ar("x = fsolve(f, 1);\ninitval; y = x; end;")
