"""The eight models, against the covariance of the data written out from their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pfjax as pj
from pfjax.filters.conditional import kalman
from pfjax.filters.conditional.forms import form_of
from pfjax.models.inflation import models

T = 14
RNG = np.random.default_rng(0)
SECTORS = pd.DataFrame(RNG.normal(size=(T, 3)), columns=["all", "food", "rent"])
REGRESSORS = pd.DataFrame(RNG.normal(size=(T, 2)))
# Row t sums the shocks of the dates before t.
BEFORE = np.tri(T, k=-1)
LEVEL = np.ones((T, 1))


@jax.jit
def given_path(model, point, y, h):
    form = form_of(model.state_space(point), len(y), "NAIS")
    return kalman.terms(form, kalman.dates(form, y), h[..., None]).sum()


def dense(y, cov, flat):
    """The log-density of the cells given the first ones that pin the flat directions."""
    seen = ~np.isnan(y)
    y, cov, flat = y[seen], cov[np.ix_(seen, seen)], flat[seen]
    ranks = [np.linalg.matrix_rank(flat[: i + 1], 1e-9) for i in range(len(y))]
    pins = np.diff(ranks, prepend=0) > 0
    free = np.eye(len(y))[~pins] - flat[~pins] @ np.linalg.inv(flat[pins]) @ np.eye(len(y))[pins]
    return stats.multivariate_normal(cov=free @ cov @ free.T).logpdf(free @ y)


def filtered_cov(weights, variances):
    """Of a moving average of shocks that had the first date's variance before the sample."""
    loading = linalg.toeplitz(weights, np.zeros(len(weights)))[-T:]
    return (loading * np.pad(variances, (len(weights) - T, 0), "edge")) @ loading.T


def arma(p, h):
    phi, theta = p.get("phi", 0.0), p.get("theta", 0.0)
    weights = np.append(1.0, (phi + theta) * phi ** np.arange(200))
    return filtered_cov(weights, np.exp(h[:, 0])) + (BEFORE * np.exp(h[:, 1])) @ BEFORE.T, LEVEL


def triangle(p, h):
    decay = linalg.toeplitz(np.append(0.0, p["phi"] ** np.arange(T - 1)), np.zeros(T))
    effects = BEFORE * REGRESSORS[0].to_numpy(), decay * REGRESSORS[1].to_numpy()
    cov = arma(p, h)[0]
    for effect, logs in zip(effects, h[:, 2:].T, strict=True):
        cov = cov + (effect @ BEFORE * np.exp(logs)) @ (effect @ BEFORE).T
    return cov, np.hstack([LEVEL, *(effect @ LEVEL for effect in effects)])


def cycles(p, h):
    lags, cross = np.arange(300), (1 - np.exp(h[:, 4])) / (1 + np.exp(h[:, 4]))
    waves = [p["damping"] ** lags * wave(p["frequency"] * lags) for wave in (np.cos, np.sin)]
    moments = np.exp(h[:, 2]), cross * np.exp((h[:, 2] + h[:, 0]) / 2), np.exp(h[:, 0])
    gap, both, own = (sum(filtered_cov(wave, one) for wave in waves) for one in moments)
    gap += (BEFORE @ BEFORE * np.exp(h[:, 3])) @ (BEFORE @ BEFORE).T
    own += (BEFORE * np.exp(h[:, 1])) @ BEFORE.T
    cov = np.array([[gap, both], [both, own]]).transpose(2, 0, 3, 1).reshape(2 * T, 2 * T)
    return cov, np.hstack([np.kron(LEVEL, np.eye(2)), np.kron(BEFORE @ LEVEL, [[1], [0]])])


def sectors(noises, steps):
    summing = np.kron(BEFORE, np.eye(3))
    cov = linalg.block_diag(*noises) + summing @ linalg.block_diag(*steps) @ summing.T
    return cov, np.kron(LEVEL, np.eye(3))


def factor(p, h):
    def covs(letter, logs):
        loadings = np.array([1.0, p[f"{letter}_food"], p[f"{letter}_rent"]])
        return [np.outer(loadings, loadings) * v[0] + np.diag(v[1:]) for v in np.exp(logs)]

    return sectors(covs("b", h[:, 0::2]), covs("a", h[:, 1::2]))


def equicorrelated(p, h):
    def cov(row):
        rho, sd = (1 - np.exp(row[3]) / 2) / (1 + np.exp(row[3])), np.exp(row[:3] / 2)
        return np.outer(sd, sd) * (rho + (1 - rho) * np.eye(3))

    return sectors(map(cov, h[:, 0::2]), map(cov, h[:, 1::2]))


def small(name):
    if name in ("MUC-F", "MUC-SEC"):
        return pj.models.ucsv(name, data=SECTORS)
    return pj.models.ucsv(name, regressors=REGRESSORS if name == "UC-TVP" else None)


@pytest.mark.parametrize(
    ("name", "definition", "k"),
    [
        pytest.param("UC-AR", arma, 2, marks=pytest.mark.slow),
        pytest.param("UC-MA", arma, 2, marks=pytest.mark.slow),
        ("UC-ARMA", arma, 2),
        ("UC-TVP", triangle, 4),
        ("MUC-SC", cycles, 5),
        ("MUC-F", factor, 8),
        ("MUC-SEC", equicorrelated, 8),
    ],
)
def test_the_likelihood_given_the_log_variances(name, definition, k):
    model, rng = small(name), np.random.default_rng(1)
    point = {key: value * rng.uniform(0.7, 1.1) for key, value in model.params.items()}
    h = rng.normal(size=(T, k)) / 2
    starts = [key for key in point if key.startswith(("h_", "l0", "l_"))]
    point |= dict(zip(starts, h[0], strict=True))
    y = rng.normal(size=(T, len(model.observables)))
    y[0, -1] = y[5] = y[8, 0] = np.nan
    exact = dense(y.ravel(), *definition(point, h))
    assert given_path(model, model.complete(point), y, h) == pytest.approx(exact, abs=1e-7)


def test_the_sector_models_have_38_log_variances_and_follow_their_table():
    model = pj.models.ucsv("MUC-SEC")
    assert len(model.observables) == 18
    assert sum(name.startswith("sigma_") for name in model.params) == 38
    assert model.for_data(SECTORS) is small("MUC-SEC")
    assert models.rebuild(small("UC-TVP").source.recipe) is small("UC-TVP")


def test_regressors_are_matched_by_date():
    late = pj.models.data("ucsv")["1980":]
    with pytest.raises(pj.DataError, match="regressors of UC-TVP start in 1960Q1"):
        pj.Likelihood(pj.models.ucsv("UC-TVP"), late)
    first = pj.models.ucsv("UC-TVP", data=late).source.regressors[0]
    assert first == tuple(pj.models.data("us_phillips").loc["1980Q1", ["cost", "slack"]])
    with pytest.raises(pj.DataError, match="no number at 3"):
        pj.models.ucsv("UC-TVP", regressors=REGRESSORS.drop(3).reindex(range(T)))


def test_simulated_data_obey_the_equations():
    table = pj.simulate(
        pj.models.ucsv("UC"), {"sigma_y": 0.05, "sigma_pi": 0.02}, periods=4000, key=0
    )
    assert table[["h_y", "h_pi"]].iloc[0].tolist() == [0.0, -1.0]
    steps = table.diff().shift(-1).iloc[:-1]
    noise = (table["inflation"] - table["trend"]) / table["sd_y"]
    shocks = [noise.iloc[:-1], steps["trend"] / table["sd_pi"].iloc[:-1]]
    shocks += [steps["h_y"] / 0.05, steps["h_pi"] / 0.02]
    expected = linalg.block_diag(np.eye(2), [[1, 0.46], [0.46, 1]])
    np.testing.assert_allclose(np.cov(shocks), expected, atol=4 * (2 / 4000) ** 0.5)


def own_model(matrices=None, **changes):
    base = {"design": 1.0, "transition": 0.5, "h_sd": 0.2}
    names = {"observables": "y", "states": "x", "disturbances": "u", "log_variances": {"h": "u"}}
    return pj.VolatilityModel(lambda p: base | (matrices or {}), {"a": 1.0}, **names | changes)


@pytest.mark.parametrize(
    ("matrices", "changes", "message"),
    [
        ({"h_std": 0.1}, {}, "Did you mean 'h_sd'"),
        ({"h_start": jnp.zeros(2)}, {}, r"'h_start' has the shape \(2,\)"),
        ({"impact": [[1.0, 2.0]]}, {}, "'impact' has the shape"),
        (None, {"log_variances": {"h": "v"}}, "no disturbance"),
        (None, {"log_variances": {"h": "u", "g": "u"}}, "more than one log-variance"),
        (None, {"log_variances": {}}, "use LinearModel"),
        (None, {"correlations": {"l": ["u"]}}, "at least two"),
        (None, {"states": "y"}, "occurs twice"),
    ],
)
def test_mistakes_in_a_users_model_are_named(matrices, changes, message):
    with pytest.raises(pj.ModelError, match=message):
        own_model(matrices, **changes)


@pytest.mark.slow
def test_a_generic_particle_filter_agrees(cpi, over_keys):
    lik = pj.Likelihood(pj.models.ucsv("UC", trend_start=(2, 2)), cpi.iloc[:40])
    exact = over_keys(lik, None).mean()
    values = over_keys(lik.with_filter(pj.Bootstrap(5000)), None)
    assert values.mean() + values.var() / 2 == pytest.approx(exact, abs=4 * values.std() / 40**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", models.NAMES)
def test_parameters_are_recovered(name):
    periods, model = 400, small(name)
    if name == "UC-TVP":
        regressors = pd.DataFrame(np.random.default_rng(2).normal(size=(periods, 2)))
        model = pj.models.ucsv(name, regressors=regressors, check=False)
    sigmas = [key for key in model.params if key.startswith("sigma_")]
    truth = model.params | dict.fromkeys(sigmas, 0.1) | {"rho": 0.5}
    free = [key for key in truth if not key.startswith(("h_", "l0", "l_"))]
    data = pj.simulate(model, truth, periods=periods, key=3, observed=True)
    lik = pj.Likelihood(model, data)
    start = {key: truth[key] * (1.5 if key in sigmas else 0.8) for key in free}
    fit = pj.maximize(lik, key=0, start=start, free=free)
    # Twice the gain over the truth is chi-squared, or less where an estimate is on a bound.
    gain, noise = fit.log_likelihood - float(lik(truth, 0)), 4 * fit.log_likelihood_sd
    assert -noise < gain < stats.chi2(len(free)).isf(1e-3) / 2 + noise
    errors = {key: (fit.params[key] - truth[key]) / fit.stderr[key] for key in free}
    # The likelihood of a small s.d. is skewed, and far nearer to normal in its log.
    for key in set(sigmas) - set(fit.at_bound):
        errors[key] = np.log(fit.params[key] / truth[key]) * fit.params[key] / fit.stderr[key]
    # A standard error may be missing only for an s.d. that is on its bound, and for the correlation
    # of the steps, which such an s.d. leaves weakly identified.
    missing = {key for key, error in errors.items() if np.isnan(error)}
    assert missing <= {*sigmas, "rho"} & set(fit.at_bound), errors
    assert len(missing) <= len(free) // 2 and sigmas[0] not in missing, errors
    assert all(abs(errors[key]) < 4 for key in errors.keys() - missing), errors
    # So small an s.d. can have its peak at a quarter of the truth. A particle filter must agree.
    precise, first = lik.with_filter(pj.RaoBlackwellised(2000)), fit.params[sigmas[0]]
    lower, peak, upper = (precise(fit.params | {sigmas[0]: first * x}, 0) for x in (1 / 3, 1, 3))
    assert max(lower, upper) < peak + noise


def test_the_search_of_the_factor_model_starts_near_the_true_loadings():
    rng = np.random.default_rng(1)
    common, own = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 3)) * [0.0, 1.0, 1.0]
    data = pd.DataFrame(common * [1.0, 20.0, -0.5] + own, columns=["all", "fuel", "rent"])
    data.iloc[5, 1] = np.nan
    model = pj.models.ucsv("MUC-F", data=data)
    # A regression of 2,000 differences of white noise has a standard error of 0.027.
    assert [model.start["b_fuel"], model.start["b_rent"]] == pytest.approx([20, -0.5], abs=0.11)
    assert model.params["b_fuel"] == 1
    assert models.rebuild(model.recipe()).start == model.start


@pytest.mark.parametrize("first", [1.0, np.nan, np.inf, "text"])
def test_loadings_that_the_data_cannot_tell_start_at_one(first):
    assert pj.models.ucsv("MUC-F", data=SECTORS.assign(all=first)).start["b_food"] == 1
