"""The search of a volatility model: its peaks, its bounds and its standard errors."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.inference.curvature import Quadratic
from pfjax.inference.optimize.standard_errors import less_missing_information
from studies.ucsv_coverage import SECTORS, stationary


def quadratic(curvature):
    zero = np.zeros(len(curvature))
    return Quadratic(zero, 0.0, zero, curvature, 1e-9 * np.eye(len(zero)), zero > 0)


def test_louis_s_identity_gives_the_information_of_a_noisy_mean():
    # With x ~ N(theta, I) and y ~ N(x, noise), the complete-data score is x - theta, and y has the
    # information (I + noise)^-1.
    noise = np.array([[1.0, 0.6], [0.6, 2.0]])
    given_y = np.linalg.inv(np.eye(2) + np.linalg.inv(noise))
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(2), given_y, 40_000)
    local, vague = less_missing_information(quadratic(np.eye(2)), scores)
    # Each entry of the scores' variance has an error of 0.004, which the inverse multiplies by 10.
    np.testing.assert_allclose(local.covariance, np.eye(2) + noise, atol=0.16)
    assert not vague.any()


def test_a_direction_with_no_information_is_named_and_is_no_saddle():
    scores = np.random.default_rng(0).normal(size=(2000, 2)) * [0.5, 1.1]
    local, vague = less_missing_information(quadratic(np.eye(2)), scores)
    assert vague.tolist() == [False, True] and not local.convex
    assert local.covariance[1, 1] == pytest.approx(10)


def on_us_data(name, last):
    data = pj.models.data("us_phillips").loc[:last]
    data = data[["output", "inflation"] if name == "MUC-SC" else ["inflation"]]
    return pj.Likelihood(pj.models.ucsv(name, data=data), data)


@pytest.mark.slow
def test_every_key_finds_both_peaks_of_us_inflation():
    lik = on_us_data("UC", "2019Q4")
    precise = lik.with_filter(pj.RaoBlackwellised(10_000))
    for key in range(2, 7):
        fit = pj.maximize(lik, key=key)
        # In a profile from this filter, the peaks are -385.4 at rho = -0.3 and -385.5 at rho = 1.
        assert fit.converged and precise(fit.params, 0) > -385.7
        assert any("second peak" in note for note in fit.notes)


@pytest.mark.slow
def test_a_correlation_of_one_is_a_bound_and_no_failure():
    fit = pj.maximize(on_us_data("UC-TVP", "2017Q2"), key=1)
    assert fit.converged and fit.at_bound["rho"] == 1 and np.isnan(fit.stderr["rho"])


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "rough"), [(1.8, True), (0.1, False)])
def test_a_log_likelihood_that_varies_much_with_the_key_has_a_note(uc, sigma, rough):
    few, start = uc.with_filter(pj.NAIS(2)), {"sigma_y": sigma, "sigma_pi": sigma}
    fit = pj.maximize(few, key=0, start=start, free=["h_y0"], stderr=False)
    assert (fit.log_likelihood_sd > 1) == rough
    assert any("probably too low" in note for note in fit.notes) == rough


@pytest.mark.slow
def test_eight_log_variances_give_the_estimate_and_the_error_that_two_give():
    # With no correlations the sectors are independent, so one sector's parameter has the likelihood
    # of the model UC on that sector alone.
    data = pj.models.data("us_inflation")[["pce_nondurables", "pce_durables", "pce_services"]]
    model, name = pj.models.ucsv("MUC-SEC", data=data), "sigma_pi_pce_nondurables"
    apart = {"sigma_l_y": 0.0, "sigma_l_pi": 0.0, "l_y0": np.log(2), "l_pi0": np.log(2), "rho": 0.0}
    fit = pj.maximize(pj.Likelihood(model, data), key=0, start=apart, free=[name])
    alone = pj.Likelihood(
        pj.models.ucsv("UC"), data.iloc[:, :1], filter=pj.RaoBlackwellised(20_000)
    )
    point = {key: fit.params[f"{key}_pce_nondurables"] for key in ("sigma_y", "h_y0", "h_pi0")}
    steps = np.linspace(-0.8, 0.8, 9)
    sigmas = fit.params[name] + fit.stderr[name] * steps
    values = [alone(point | {"rho": 0.0, "sigma_pi": x}, key) for key, x in enumerate(sigmas)]
    _, bend, slope, _ = np.polyfit(steps, values, 3)
    # The values' error of 0.015 leaves these two with errors of about 0.08 and 0.1.
    # The standard error itself varies with the key by 8%, which adds 0.16 to the first.
    assert -2 * bend == pytest.approx(1, abs=0.45)
    assert abs(slope) < 0.25


@pytest.mark.slow
def test_warm_windows_have_the_likelihoods_of_fresh_searches(uc, cpi):
    warm = pj.evaluate_forecasts(uc, first="2006Q1", horizons=[1], warm=True, key=0).params
    last = uc.with_data(cpi.loc[: warm.index[-1]])
    fresh, precise = pj.maximize(last, key=1), last.with_filter(pj.RaoBlackwellised(10_000))
    assert precise(warm.iloc[-1].to_dict(), 0) > precise(fresh.params, 0) - 0.15
    assert precise(warm.iloc[0].to_dict(), 0) < precise(fresh.params, 0) - 0.15


def test_warm_windows_are_refused_where_there_are_no_rounds(uc):
    with pytest.raises(pj.PfjaxError, match="warm=True needs NAIS"):
        lik = uc.with_filter(pj.RaoBlackwellised(50))
        pj.evaluate_forecasts(lik, first="2009Q1", warm=True, key=0)


@pytest.mark.slow
def test_standard_errors_with_many_log_variances_match_a_particle_filter_s_curvature():
    """One and a half standard errors from the peak, a quadratic log-likelihood falls by 1.125."""
    sectors = pj.models.data("us_inflation")[SECTORS]
    model = stationary(pj.models.ucsv("MUC-SEC", data=sectors, check=False))
    data = pj.simulate(model, periods=200, key=0, observed=True)
    lik = pj.Likelihood(model, data, filter=pj.RaoBlackwellised(300))
    fit = pj.maximize(lik, key=0)
    cov = fit.covariance.dropna(how="all").dropna(axis=1)
    peak, falls = np.mean([lik(fit.params, key) for key in range(12)]), []
    for name, side in itertools.product(cov, (-1.5, 1.5)):
        moved = pd.Series(fit.params)[cov.index] + side * cov[name] / np.sqrt(cov[name][name])
        inside = {n: np.clip(x, *model.description.bounds[n]) for n, x in moved.items()}
        falls.append(peak - lik(fit.params | inside, len(falls)))
    assert np.mean(falls) == pytest.approx(1.125, rel=0.3)
