"""The Optax transformation, and maxima of likelihoods that jump."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfjax as pj


def test_it_is_an_optax_transformation_that_compiles_and_keeps_to_its_bounds():
    def loss(params):
        return 50 * jnp.sum((params["a"] - jnp.array([1.0, -2.0])) ** 2) + 30 * params["b"]

    params = {"a": jnp.zeros(2), "b": 0.5}
    method = pj.Annealing(schedule=optax.exponential_decay(5.0, 800, 1e-4))
    lower = {"a": jnp.full(2, -jnp.inf), "b": 0.0}
    optimizer = optax.chain(method.transformation(0, params, lower=lower), optax.identity())

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(None, state, params, value_fn=loss)
        params = optax.apply_updates(params, updates)
        return (params, state), loss(params)

    (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), length=100)
    np.testing.assert_allclose(params["a"], [1, -2], atol=0.01)
    assert 0 <= params["b"] < 1e-4
    assert np.all(np.diff(losses) <= 1e-12)


def ridge(size, seed):
    """The root of a curvature with a condition number of about 1e4, and a centre."""
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.logspace(0, 2, size)
    return 10 * root / np.linalg.norm(root, axis=1, keepdims=True), rng.normal(size=size)


def test_a_curved_ridge_in_20_dimensions_takes_3000_evaluations():
    root, centre = ridge(20, 0)

    def losses(points):
        u = (np.asarray(points) - centre) @ root
        u[:, 1::2] += 0.1 * u[:, ::2] ** 2
        return np.sum(u**2, axis=1) / 2

    start = np.zeros(20)
    optimizer = pj.Annealing(evaluations=3000).transformation(1, start)
    state = optimizer.init(start)
    for _ in range(3000 // 8):
        _, state = optimizer.update(None, state, start, value_fn=losses, batched=True)
    assert losses([start])[0] > 1000
    assert losses([state.best])[0] < 0.05


def test_a_noisy_maximum_gives_its_place_its_errors_its_bound_and_its_flat_direction(formula):
    root, centre = ridge(4, 1)

    def height(x):
        return -jnp.sum(((x[:4] - centre) @ root) ** 2) / 2 - 40 * x[4]

    lik = formula(height, [0.0] * 4 + [0.5, 0.5], bounds={"x4": (0, 1), "x5": (0, 1)}, noise=0.5)
    for seed in range(3):
        fit = pj.maximize(lik, key=seed)
        table = fit.to_frame().iloc[:4]
        stderr = np.sqrt(np.diag(np.linalg.inv(root @ root.T)))
        # Some 500 points give each error to about 3%, and each estimate to 0.05 of its error.
        np.testing.assert_allclose(table["stderr"], stderr, rtol=0.12)
        assert np.all(np.abs(table["estimate"] - centre) < 0.2 * stderr)
        assert fit.at_bound == {"x4": 0} and fit.flat == (("x5",),) and fit.converged
        assert 0.15 < fit.log_likelihood_sd < 1
    assert "Annealing(chains=8), chosen since" in fit.method


def test_a_particle_filter_gives_kalmans_estimates_and_errors(ar, ar_fit):
    lik = ar.with_filter(pj.Bootstrap(400))
    fit = pj.maximize(lik, key=jax.random.key(0), start={"mu": 1.5, "stderr_y": 0.5})
    ours, exact = fit.to_frame(), ar_fit.to_frame()
    # The filter's s.d. is about 1, at which 360 points give an error to about 8%.
    assert np.all(np.abs(ours["estimate"] - exact["estimate"]) < 0.5 * exact["stderr"])
    np.testing.assert_allclose(ours["stderr"], exact["stderr"], rtol=0.25)
    with pytest.raises(pj.PfjaxError, match="smooth in the parameters, and Bootstrap's jumps"):
        pj.maximize(lik, pj.LBFGS(), key=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pj.Annealing(chains=0), "chains must be"),
        (lambda: pj.Annealing(evaluations=3), "at least 16"),
        (lambda: pj.Annealing(schedule=0.5), "takes an Optax schedule"),
        (lambda: pj.Annealing().transformation(0, np.zeros(2), lower=1.0), "strictly between"),
        (lambda: pj.Annealing().transformation(0, np.zeros(2), upper=np.ones(3)), "one for each"),
        (lambda: pj.LBFGS(starts=0), "starts must be"),
        (lambda: pj.LBFGS(tolerance=-1.0), "tolerance must be"),
        (lambda: pj.LBFGS(hessian="exact"), "hessian must be"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(pj.PfjaxError, match=message):
        make()


def test_a_start_that_is_almost_on_a_bound_does_not_hold_the_chains(formula):
    # The logit of this start is 21 below that of the maximum, and the value is flat for most of it.
    bounds = {"x0": (0, 1)}
    lik = formula(lambda x: -30 * (x[0] - 0.5) ** 2, [1e-9], bounds=bounds, noise=0.01)
    for key in range(3):
        fit = pj.maximize(lik, pj.Annealing(evaluations=64), key=key, stderr=False)
        assert fit.params["x0"] == pytest.approx(0.5, abs=0.1)
