"""Every sampler and every estimate of the evidence, against quadrature."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj
from tests.inference.mcmc import small

METHODS = {
    "default": (None, {}),
    "walk": (pj.RandomWalk(leaps=False), {"draws": 4000}),
    "leaps": (pj.RandomWalk(), {}),
    "correlated": (pj.RandomWalk(correlation=0.9), {}),
    "mala": (pj.MALA(), {"draws": 4000}),
    "smc": (pj.SMC(), {"draws": 256}),
}
RUNS = [("kalman", name) for name in ("default", "walk", "leaps")]
RUNS += [("particles", name) for name in ("default", "correlated")]
# Each of these compiles a filter once more. test_sample.py checks the methods on a cheaper one.
RUNS += [
    pytest.param(kind, name, marks=pytest.mark.slow)
    for kind in ("kalman", "particles")
    for name in ("mala", "smc")
]


@functools.cache
def likelihood(kind):
    return pj.Likelihood(
        small.MODEL, small.DATA, filter=pj.Bootstrap(40) if kind == "particles" else None
    )


@functools.cache
def run(kind, name):
    method, options = METHODS[name]
    return small.quietly(pj.sample, likelihood(kind), method, key=jax.random.key(1), **options)


@pytest.fixture(scope="module")
def exact():
    return small.exact()


@pytest.mark.parametrize(("kind", "name"), RUNS)
def test_moments_and_evidence_agree_with_quadrature(kind, name, exact):
    posterior = run(kind, name)
    assert posterior.exact
    assert posterior.converged, posterior.problems
    exact.check(posterior)
    for method in "harmonic", *{"smc": ["smc"], "default": ["bridge"]}.get(name, []):
        evidence = pj.log_evidence(posterior, method)
        assert abs(evidence.value - exact.log_evidence) < 4 * evidence.stderr < 0.35, method


# Under a noisy filter the curvature comes from long differences, and so is much less accurate.
@pytest.mark.parametrize(("kind", "most"), [("kalman", 0.05), ("particles", 1.0)])
def test_laplace_knows_its_error(kind, most, exact):
    evidence = pj.log_evidence(run(kind, "default"), "laplace")
    gap = abs(evidence.value - exact.log_evidence)
    assert evidence.stderr == pytest.approx(gap, abs=0.06)
    assert gap < most


def test_laplace_is_the_gaussian_integral_at_the_mode():
    from scipy import differentiate, optimize, special

    def density(z):
        share, sd = special.expit(z[0]), np.exp(z[1])
        prior = np.log(share * (1 - share)) + stats.norm(-0.5, 0.5).logpdf(z[1])
        return small.log_likelihood(1.25 * share, sd) + prior

    mode = optimize.minimize(lambda z: -density(z), [0.3, -0.5], method="Nelder-Mead", tol=1e-9).x
    hessian = differentiate.hessian(density, mode, initial_step=0.02, maxiter=2).ddf
    expected = density(mode) + np.log(2 * np.pi) - np.linalg.slogdet(-hessian)[1] / 2
    found = pj.log_evidence(run("kalman", "leaps"), "laplace")
    assert found.value == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("kind", "name"), RUNS)
def test_points_with_no_solution_are_rejected_and_counted(kind, name):
    posterior = run(kind, name)
    assert posterior.unsolved > 0
    assert posterior.draws.rho.max() < 1
    assert f"no solution or likelihood: {posterior.unsolved}" in repr(posterior)


@pytest.mark.parametrize("name", ["default", "leaps"])
def test_the_stored_densities_belong_to_the_draws(name):
    posterior = run("kalman", name)
    rho, sd = posterior.draws.rho[:, -20:], posterior.draws.sd[:, -20:]
    stored = posterior.stats.isel(draw=slice(-20, None))
    np.testing.assert_allclose(stored.log_likelihood, small.log_likelihood(rho, sd), rtol=1e-9)
    prior = stats.lognorm(0.5, scale=np.exp(-0.5)).logpdf(sd) - np.log(1.25)
    np.testing.assert_allclose(stored.log_prior, prior, atol=1e-9)


def test_the_default_suits_the_likelihood_and_is_named():
    assert run("kalman", "default").method.startswith("NUTS")
    assert "RandomWalk was chosen" in repr(run("particles", "default"))


def test_crank_nicolson_proposals_multiply_the_effective_draws():
    walk, leaps = (run("kalman", name) for name in ("walk", "leaps"))
    per_draw = [p.to_frame().ess.min() / p.draws.rho.size for p in (walk, leaps)]
    assert per_draw[1] > 2 * per_draw[0]


def test_the_noise_and_its_correlation_are_measured():
    posterior, lik = run("particles", "correlated"), likelihood("particles")
    point = posterior.to_frame()["median"].to_dict()
    values = [lik(point, jax.random.key(seed)) for seed in range(200)]
    # The log of an s.d. from 32 values has an s.d. of about 0.13.
    assert abs(np.log(posterior.log_likelihood_sd / np.std(values))) < 0.55
    assert 0.4 < posterior.record["measured"]["log_likelihood_correlation"] < 1
    assert posterior.acceptance > run("particles", "default").acceptance - 0.05


def test_nuts_refuses_a_likelihood_with_jumps():
    with pytest.raises(pj.PfjaxError, match="smooth.*Bootstrap.*RandomWalk"):
        pj.sample(likelihood("particles"), pj.NUTS())


def test_a_mode_is_compared_with_draws_and_knows_its_error(exact):
    fit = pj.maximize(likelihood("kalman"), pj.LBFGS(starts=1), posterior=True)
    table = pj.compare({"mode": fit, "draws": run("kalman", "leaps")}).to_frame()
    assert table["method"].to_dict() == {"mode": "laplace", "draws": "harmonic"}
    # The posterior is skewed, and has a fifth of its prior where there is no solution.
    gap = abs(table["log_evidence"]["mode"] - exact.log_evidence)
    assert table["stderr"]["mode"] == pytest.approx(gap, abs=0.04)
    assert gap < 0.2


def test_bayes_factors():
    posterior = run("kalman", "leaps")
    first = pj.log_evidence(posterior)
    worse = type(first)(first.value - np.log(3), 0.04, "smc", (), first.data)
    table = pj.compare({"worse": worse, "ar1": posterior}).to_frame()
    assert list(table.index) == ["ar1", "worse"]
    np.testing.assert_allclose(table.probability, [0.75, 0.25])
    assert table.bayes_factor_stderr["worse"] == pytest.approx(np.hypot(0.04, first.stderr))
    other = pj.sample(likelihood("kalman").with_data(-small.DATA), pj.RandomWalk())
    with pytest.raises(pj.DataError, match="differ in their data"):
        pj.compare({"a": posterior, "b": other})
    with pytest.raises(pj.PfjaxError, match="needs a run of SMC"):
        pj.log_evidence(posterior, "smc")
    with pytest.raises(pj.PfjaxError, match="Did you mean 'laplace'"):
        pj.log_evidence(posterior, "laplce")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), RUNS)
def test_simulation_based_calibration(kind, name):
    """The rank of a true value among its posterior's draws is uniform (Talts et al. 2018)."""
    generator, ranks = np.random.default_rng(6), []
    for seed in range(120):
        # Data exist only where there is a solution, so that is the prior they come from.
        truth = {"rho": generator.uniform(), "sd": generator.lognormal(-0.5, 0.5)}
        states = [generator.normal(0, truth["sd"] / np.sqrt(1 - truth["rho"] ** 2))]
        for _ in small.Y[1:]:
            states.append(generator.normal(truth["rho"] * states[-1], truth["sd"]))
        lik = likelihood(kind).with_data(pd.DataFrame({"y": generator.normal(states, 0.8)}))
        draws = 64 if name == "smc" else 500
        posterior = small.quietly(pj.sample, lik, METHODS[name][0], key=seed, draws=draws, chains=2)
        points = posterior.points(17)
        ranks.append([np.sum(points[name] < value) for name, value in truth.items()])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 3, minlength=6)).pvalue > 0.001


def test_draws_that_have_not_converged_become_warm_up(exact, monkeypatch):
    verdicts = iter([False, False, True])
    monkeypatch.setattr("pfjax.inference.mcmc.chains._has_converged", lambda *_: next(verdicts))
    posterior = pj.sample(likelihood("kalman"), pj.RandomWalk(), key=2)
    draws, warmup = pj.RandomWalk().lengths(2)
    assert (posterior.record["draws"], posterior.record["warmup"]) == (draws, warmup + draws)
    exact.check(posterior)


@pytest.mark.slow
def test_the_bridge_s_error_holds_on_a_thin_curved_ridge():
    from numpyro.distributions import Normal

    # One observation of b - a^2 with an error of s.d. 0.05. Given a, it is normal.
    model = pj.LinearModel(
        lambda p: {
            "transition": 0.0,
            "design": 1.0,
            "state_cov": 0.05**2,
            "obs_intercept": p["b"] - p["a"] ** 2,
        },
        {"a": 0.1, "b": 0.0},
        observables=["y"],
        priors={"a": Normal(0, 1), "b": Normal(0, 2)},
    )
    a = small.midpoints(-6, 6, 1200)
    exact = np.log(np.sum(stats.norm.pdf(a) * stats.norm.pdf(a**2, 0, np.hypot(2, 0.05))) / 100)
    lik, ratios = pj.Likelihood(model, pd.DataFrame({"y": [0.0]})), []
    for key in range(10):
        found = pj.log_evidence(pj.sample(lik, pj.RandomWalk(), key=key), "bridge", key=key)
        assert found.stderr < 0.02 and not found.problems
        ratios.append((found.value - exact) / found.stderr)
    assert np.sum(np.square(ratios)) < stats.chi2(10).isf(1e-3)
