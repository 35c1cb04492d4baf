"""Options in force at `estimation`, and the parts of the prior that need the solution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj
from pfjax.modfile.syntax import keywords


def test_the_table_gives_each_word_one_treatment():
    listed = [
        (kind == "option", word) for kind, *_, words in keywords.TABLE for word in words.split()
    ]
    assert len(listed) == len(set(listed))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (
            "old = options_;\ncalib_smoother(prefilter=1, datafile=a);\noptions_ = old;\n"
            "estimation(nobs=9);",
            (0, False, 1),
        ),
        (
            "if ~isfield(options_, 'presample')\noptions_.presample = 2;\nend\nestimation;",
            (0, False, 1),
        ),
        ("estim_params_.tex = {};\nestimation(prior_trunc=1e-100);", (0, False, 1)),
        ("options_.presample = 3;\nestimation(presample=1);", (1, False, 1)),
        ("n = 2;\noptions_.presample = n + 1; options_.order = 2;\nestimation;", (3, False, 1)),
        ("bvar_density(first_obs=4, prefilter=1) 2;\nestimation;", (0, True, 4)),
        ("calib_smoother(prefilter=1);\noptions_.prefilter = false;\nestimation;", (0, False, 1)),
        ("identification(lik_init=3); stoch_simul(order=2);\nestimation;", (0, False, 1)),
        ("if 0\noptions_.presample = 3;\nend\nestimation;\noptions_.first_obs = 2;", (0, False, 1)),
    ],
)
def test_the_options_in_force(load_ar, code, expected):
    model = load_ar(code)
    sample = model.description.sample
    assert (sample.presample, sample.prefilter, sample.first_obs) == expected
    assert (model.solver.order, model.structure.init) == (1, "stationary")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("estimation(conditional_likelihood);", "`conditional_likelihood`"),
        ("options_.conditional_likelihood.status = true;\nestimation;", "`conditional_likelihood`"),
        ("options_.dsge_var = 1;\nestimation;", "DSGE-VAR"),
        ("options_.presample = randi(3);\nestimation;", "presample is needed.*'randi'"),
        ("if exist('x')\noptions_.nobs = 3;\nend\nestimation;", "nobs is needed"),
        ("options_.varobs = {'y'};\nestimation;", "options_.varobs"),
        ("estimation(order=2, nonlinear_filter_initialization=3);", "initialization=3"),
        ("stoch_simul; osr; estimation;", "`osr`"),
        ("estimation(endogenous_prior, diffuse_filter);", "endogenous_prior needs a stationary"),
        ("moment_calibration; y, y, +; end; stoch_simul(hp_filter=9); estimation;", "`hp_filter`"),
        ("irf_calibration; y(0), e, +; end;", "periods from 1"),
        ("irf_calibration; y, y, +; end;", "a shock is needed"),
    ],
)
def test_what_is_refused(load_ar, code, message):
    with pytest.raises(pj.ModelError, match=rf"m.mod, line \d: .*{message}"):
        load_ar(code)


def test_a_prior_written_in_matlab_is_refused(load_ar, tmp_path):
    (tmp_path / "m_prior_restrictions.m").write_text("function p = m_prior_restrictions\np = 0;")
    with pytest.raises(pj.ModelError, match="m_prior_restrictions.m"):
        load_ar("estimation;")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("estimation(presampel=4);", "does not know the option `presampel`.*'presample'"),
        (
            "datatomfile('us', {'y'});\nestimation(datafile=us);",
            "line 5: .*writes the datafile us ",
        ),
        ("save('us.mat', 'y');\nestimation(datafile='us.mat');", "writes the datafile us.mat"),
        ("stoch_simul;\nreturn\nestimation;", "line 6: .*Dynare may stop"),
        ("estimation(first_obs=[3 1 2]);", "each first_obs from 1 to 3"),
        ("estimation(mh_replic=0); estimation(nobs=40);", "only the first.*differs in nobs"),
        ("calib_smoother(first_obs=5); estimation(first_obs=1);", "smoother's number of rows"),
    ],
)
def test_what_is_warned_of(load_ar, code, message):
    with pytest.warns(pj.PfjaxWarning, match=message):
        load_ar(code)


def test_prior_trunc_bounds_each_parameter_at_its_priors_quantiles(load_ar):
    lines = "rho, 0.5, 0.45, 1, beta_pdf, 0.5, 0.1; mu, normal_pdf, 1, 2;"
    lines += "stderr e, inv_gamma_pdf, 1, inf;"
    model = load_ar(f"estimated_params; {lines} end; estimation(prior_trunc=0.01);")
    bounds, levels = model.description.bounds, [0.01, 0.99]
    assert bounds["rho"] == pytest.approx((0.45, stats.beta(12, 12).ppf(0.99)))
    assert bounds["mu"] == pytest.approx(stats.norm(1, 2).ppf(levels))
    assert bounds["stderr_e"] == pytest.approx(
        stats.invgamma(1, scale=1 / np.pi).ppf(levels) ** 0.5
    )
    assert model.log_prior(model.start | {"mu": 6}) == -np.inf < model.log_prior(model.start)


def test_a_covariance_that_is_held_limits_the_standard_deviations(load_ar):
    model = load_ar("shocks; var u = 1; var e, u = 0.05; end; estimated_params; stderr u; end;")
    cov, _, valid = model.structure.shocks(model.complete({"stderr_u": 2.0}))
    assert valid and cov[0, 1] == pytest.approx(0.05)
    assert "fixes the covariance of e and u" in pj.check(model, {"stderr_u": 0.1}).problem


LAGGED = """var x z; varexo e; parameters rho; rho = 0.5;
model; x = rho*x(-1) + e; z = x(-1); end; shocks; var e; stderr 2; end; varobs x;
"""


def test_restrictions_against_an_autoregressions_closed_forms(load):
    model = load(
        LAGGED + "irf_calibration; z(1:3), e, [0.9, 1.1]; x, e, +; end;\n"
        "moment_calibration; x, x, [0, 5.4]; x, z(+1), [0.99, 1.01]; x, z(-(1:2)), [0.2, 1]; end;"
    )
    lik = pj.Likelihood(model, pd.DataFrame({"x": [0.0]}))
    assert lik() == pytest.approx(stats.norm.logpdf(0, 0, 2 / np.sqrt(0.75)))
    for point, broken in [
        ({"rho": 0.56}, r"`z\(1:3\), e, \[0.9, 1.1\]` \(m.mod, line 3\). It gives 0, 2, 1.12\."),
        ({"rho": 0.54}, r"`x, x, .* It gives 5.647\."),
        ({"rho": 0.4, "stderr_e": 1.0}, r"`x, z\(-\(1:2\)\).* It gives 0.16, 0.064\."),
    ]:
        with pytest.raises(pj.ModelError, match=broken):
            lik.require_finite(point)


def test_the_endogenous_prior_takes_the_rows_after_the_last_gap_with_any_presample(load):
    model = load(LAGGED + "estimation(endogenous_prior, presample=30);")
    x = np.random.default_rng(0).normal(1, 2, 40)
    x[9] = np.nan
    errors = (x[10:] - x[10:].mean()) ** 2 - x[10:].var()
    lags = [errors[k:] @ errors[: 30 - k] / (30 - k) for k in range(3)]
    sd = np.sqrt(np.dot(lags, [1, 4 / 3, 2 / 3]) / 30)
    scored = stats.norm.logpdf(x[30:], 0.5 * x[29:-1], 2).sum()
    lik = pj.Likelihood(model, pd.DataFrame({"x": x}))
    assert lik() == pytest.approx(scored + stats.norm.logpdf(x[10:].var(), 4 / 0.75, sd))
    with pytest.raises(pj.DataError, match="more than 11 rows"):
        lik.with_data(pd.DataFrame({"x": x[::-1]}))
