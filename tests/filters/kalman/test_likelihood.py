"""The likelihood's methods and its derivatives, against one joint normal density."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pfjax as pj
from pfjax.filters.kalman import chandrasekhar, doubling, invariant

log_likelihood = jax.jit(pj.Kalman().log_likelihood, static_argnames="presample")
by_blocks = jax.jit(invariant.by_blocks, static_argnums=2)


def joint_density(space, y, presample=0):
    """The data as one normal vector, built from each cell's loadings on all that is random."""
    space, (dates, series) = jax.device_get(space), y.shape
    dynamics, measurement, law = space.dynamics, space.measurement, space.shocks
    mean = space.initial.mean
    loading = np.eye(len(mean), len(mean) + dates * law.size)
    first, each = (x.root @ x.root.T if x.cov is None else x.cov for x in (space.initial, law))
    means, loadings, covs = [], [], [first]
    for t in range(dates):
        shocks = np.eye(law.size, loading.shape[1], len(mean) + t * law.size)
        scale = np.ones(law.size) if law.scale is None or t >= len(law.scale) else law.scale[t]
        covs.append(each * np.outer(scale, scale))
        means.append(measurement.constant + measurement.state @ mean)
        loadings.append(measurement.state @ loading + measurement.shocks @ shocks)
        mean = dynamics.constant + dynamics.state @ mean
        loading = dynamics.state @ loading + dynamics.shocks @ shocks
    loadings, errors = np.vstack(loadings), np.kron(np.eye(dates), space.error_cov)
    cov = loadings @ linalg.block_diag(*covs) @ loadings.T + errors
    gaps = y.ravel() - np.concatenate(means)
    seen = ~np.isnan(gaps)
    factor = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    terms = stats.norm.logpdf(linalg.solve_triangular(factor, gaps[seen], lower=True))
    return np.sum((terms - np.log(np.diag(factor)))[seen[: presample * series].sum() :])


def random_model(states, series, **further):
    """It has as many shocks as series, so it needs no errors, and it is not invertible."""
    rng = np.random.default_rng(states)
    transition = rng.normal(size=(states, states))
    transition /= np.abs(np.linalg.eigvals(transition)).max()
    design, selection = rng.normal(size=(series, states)), rng.normal(size=(states, series))
    intercept = rng.normal(size=states)

    def matrices(p):
        return further | {
            "transition": p["rho"] * transition,
            "design": jnp.asarray(design).at[0, 0].add(p["mean"]),
            "selection": selection,
            "state_intercept": p["mean"] * intercept,
            "obs_intercept": p["mean"] * jnp.ones(series),
            "state_cov": jnp.diag(jnp.ones(series).at[0].set(p["sd"] ** 2)) + 0.2,
            "obs_cov": p["error"] ** 2 * (jnp.eye(series) + 0.5),
        }

    params = {"rho": 0.9, "mean": 0.3, "sd": 1.2, "error": 0.0}
    return pj.LinearModel(matrices, params, observables=[f"y{i}" for i in range(series)])


def sample(dates, series, *, gaps=False):
    y = 3 * np.random.default_rng(1).normal(size=(dates, series))
    if gaps:
        y[0, 0] = y[5] = y[8:17, 1] = y[-2:, 0] = np.nan
    return y


@pytest.fixture(scope="module")
def large():
    return random_model(12, 9)


@pytest.mark.parametrize("scaled", [False, True])
def test_blocks_of_dates_give_the_joint_density(scaled):
    scale = np.ones((12, 3))
    scale[9:11, 0], scale[3, 2] = 10.0, 0.1
    model = random_model(4, 3, **({"shock_scale": scale} if scaled else {}))
    for params in ({}, {"error": 0.5}, {"rho": 0.999}):
        for y in (sample(21, 3), sample(21, 3, gaps=True)):
            space = model.solved(params)
            assert_allclose(
                log_likelihood(space, y, presample=2), joint_density(space, y, 2), rtol=1e-8
            )


def test_a_large_model_gives_the_joint_density_with_and_without_gaps(large):
    for params in ({}, {"error": 0.5}, {"rho": 0.999}):
        space = large.solved(params)
        for y in (sample(35, 9), sample(35, 9, gaps=True)):
            assert doubling.applies(12, len(y))
            assert_allclose(
                log_likelihood(space, y, presample=11), joint_density(space, y, 11), rtol=1e-8
            )


@jax.jit
def by_doubling(space, y):
    model, seen = invariant.of(space, y)
    return *doubling.log_likelihood(model, seen, 5), doubling.suits(seen, 5)


def test_doubling_takes_any_number_of_complete_dates_and_then_a_ragged_edge(large):
    rng, space = np.random.default_rng(0), large.solved({"error": 0.1})
    for complete in range(5, 36):
        y = sample(35, 9)
        y[complete:][rng.random(y[complete:].shape) < 0.6] = np.nan
        y[complete : complete + 1, 0] = y[complete + rng.integers(9) :] = np.nan
        value, accurate, suits = by_doubling(space, y)
        assert accurate and suits
        assert_allclose(value, joint_density(space, y, 5), rtol=1e-9, atol=1e-9)
    for gap in 4, 26:
        y = sample(35, 9)
        y[gap, 0] = np.nan
        assert not by_doubling(space, y)[2]


def test_doubling_is_right_wherever_it_says_so(large):
    """Sparse models with unit and explosive roots, wide starts, unlike units and exact series."""
    rng, space, trusted = np.random.default_rng(0), large.solved(None), 0
    for case in range(60):
        transition = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.3) + np.eye(12) / 2
        root = rng.choice([0.5, 0.999, 1.0, 1.02, 1.3])
        transition *= root / abs(np.linalg.eigvals(transition)).max()
        units, errors = 10.0 ** rng.uniform(-3, 3, 9), rng.choice([0.0, 1e-3, 1.0], 9)
        measurement = jax.tree.map(lambda x, units=units: (x.T * units).T, space.measurement)
        own = dataclasses.replace(
            space,
            dynamics=dataclasses.replace(space.dynamics, state=transition),
            measurement=measurement,
            initial=dataclasses.replace(space.initial, cov=10.0 ** (case % 6 - 2) * np.eye(12)),
            error_cov=np.diag((units * errors) ** 2),
        )
        value, accurate, _ = by_doubling(own, y := sample(35, 9) * units)
        if accurate:
            # Under the largest root, the joint covariance is too ill-conditioned to judge.
            exact = joint_density(own, y, 5) if root < 1.1 else by_blocks(*invariant.of(own, y), 5)
            assert_allclose(value, exact, rtol=1e-7)
        trusted += accurate
    assert trusted > 35


@pytest.mark.parametrize("sd", [1e3, 1e6])
def test_a_wide_start_far_from_the_data_loses_no_digits(large, sd):
    space, y = large.solved({"error": 1.0}), sample(35, 9)
    start = dataclasses.replace(space.initial, mean=np.full(12, sd), cov=sd**2 * np.eye(12))
    model, seen = invariant.of(space := dataclasses.replace(space, initial=start), y)
    value, accurate, _ = by_doubling(space, y)
    assert not accurate or abs(value - by_blocks(model, seen, 5)) < 1e-6


def test_data_far_from_zero_lose_no_digits(large):
    space, y = large.solved({"mean": 3e6, "error": 0.1}), sample(35, 9)
    y += space.measurement.constant + space.measurement.state @ space.initial.mean
    assert not by_doubling(space, y)[1]
    assert_allclose(log_likelihood(space, y, presample=11), joint_density(space, y, 11), rtol=1e-7)


@pytest.mark.slow
def test_a_large_model_with_early_scales_gives_the_joint_density():
    space = random_model(12, 9, shock_scale=np.linspace(0.5, 3, 27).reshape(3, 9)).solved(None)
    y = sample(40, 9)
    assert_allclose(log_likelihood(space, y, presample=5), joint_density(space, y, 5), rtol=1e-8)


@pytest.mark.slow
def test_a_large_model_falls_back_where_the_shared_factor_fails(large):
    # Each series is its shock 11 dates late, so a block's own shocks do not reach its cells.
    chains = {
        "transition": np.kron(np.eye(9), np.eye(12, k=-1)),
        "selection": np.kron(np.eye(9), np.eye(12, 1)),
        "design": np.kron(np.eye(9), np.eye(1, 12, 11)),
    }
    model = pj.LinearModel(
        lambda p: chains | {"state_cov": p["sd"] ** 2 * jnp.eye(9)},
        {"sd": 2.0},
        observables=large.observables,
    )
    y = sample(35, 9)
    lik = pj.Likelihood(model, pd.DataFrame(y, columns=model.observables))
    value, gradient = jax.jit(jax.value_and_grad(lambda sd: lik({"sd": sd})))(2.0)
    assert_allclose(value, stats.norm.logpdf(y, scale=2.0).sum(), rtol=1e-12)
    assert_allclose(gradient, np.sum(y**2 / 8 - 1 / 2), rtol=1e-10)
    second = jax.jit(jax.grad(jax.grad(lambda sd: lik({"sd": sd}))))(2.0)
    assert_allclose(second, np.sum(1 / 4 - 3 * y**2 / 16), rtol=1e-10)


def test_a_wide_start_s_passing_states_are_dropped_without_loss(written):
    count, rng = 12, np.random.default_rng(0)
    names = [f"x{i}" for i in range(count)]
    rules = [f"x{i} = 0.6*x{i}(-1) + 0.3*x{(i + 1) % count}(-1) + e{i % 3};" for i in range(count)]
    model = written(
        f"""var {" ".join(names)} y; varexo e0 e1 e2;
        model(linear); {" ".join(rules)} y = 1*x1 - x5(-1); end;
        shocks; var e0; stderr 1; var e1; stderr 2; var e2; stderr 0.5; end; varobs x0 y;""",
        init="wide",
    )
    space, y = model.solved(None), rng.normal(size=(40, 2))
    assert doubling.applies(len(space.rest) - space.initial.passing, len(y) - 1)
    assert_allclose(log_likelihood(space, y, presample=4), joint_density(space, y, 4), rtol=1e-9)


def assert_derivatives(function, exact, point):
    """The gradient against differences of `exact`, and a Hessian's product against its own."""
    direction, step = np.linspace(1.0, -0.7, len(point)), 1e-5
    both = jax.jit(lambda x: jax.jvp(jax.grad(function), (x,), (direction,)))
    gradient, product = both(point)
    differences = [exact(point + e) - exact(point - e) for e in step * np.eye(len(point))]
    assert_allclose(gradient, np.array(differences) / (2 * step), rtol=1e-5, atol=1e-5)
    change = both(point + step * direction)[0] - both(point - step * direction)[0]
    assert_allclose(product, change / (2 * step), rtol=1e-5)


@pytest.mark.parametrize("method", ["blocks", pytest.param("doubling", marks=pytest.mark.slow)])
def test_derivatives_are_right_at_zero_measurement_errors(method, large):
    model = large if method == "doubling" else random_model(3, 2)
    y = sample(35, 9) if method == "doubling" else sample(19, 2, gaps=True)
    y[-2:, 0] = np.nan

    def named(x):
        return dict(zip(model.params, x, strict=True))

    assert_derivatives(
        lambda x: log_likelihood(model.state_space(named(x)), y, presample=3),
        lambda x: joint_density(model.solved(named(x)), y, 3),
        np.array(list(model.params.values())),
    )


def test_diffuse_derivatives_are_right_where_variances_are_zero():
    def trend(p):
        return {
            "transition": [[1.0, 1.0], [0.0, p["rho"]]],
            "design": [p["loading"], 0.0],
            "state_cov": jnp.diag(jnp.array([1.0, p["slope"] ** 2])),
            "obs_cov": p["error"] ** 2,
        }

    params = {"rho": 0.9, "loading": 1.5, "slope": 0.0, "error": 0.0}
    model = pj.LinearModel(trend, params, observables=["y"], init="diffuse")
    lik = pj.Likelihood(model, pd.DataFrame({"y": [1.0, np.nan, 2.0, 4.0, 3.0, 5.0, 9.0]}))

    def function(x):
        return lik(dict(zip(params, x, strict=True)))

    assert_derivatives(function, function, np.array(list(params.values())))


def test_a_batch_equals_a_loop_and_a_bad_point_touches_no_other(large):
    lik = pj.Likelihood(large, pd.DataFrame(sample(35, 9), columns=large.observables))
    rhos = np.array([0.5, 1.5, 0.95])
    values = jax.vmap(lambda rho: lik({"rho": rho}))(rhos)
    exact = [joint_density(large.solved({"rho": rho}), sample(35, 9)) for rho in rhos[::2]]
    assert values[1] == -np.inf
    assert_allclose(values[::2], exact, rtol=1e-9)


@pytest.mark.parametrize(("rho", "rtol"), [(0.5, 1e-12), (1 - 1e-8, 1e-7)])
def test_an_autoregression_with_no_error_has_its_closed_form(rho, rtol):
    model = pj.LinearModel(
        lambda p: {"transition": rho, "design": 1.0, "state_cov": 1e-6}, {}, observables=["y"]
    )
    y = 1e-3 * np.random.default_rng(2).normal(size=500).cumsum()
    exact = stats.norm.logpdf(y[0], scale=1e-3 / np.sqrt(1 - rho**2))
    exact += stats.norm.logpdf(y[1:], rho * y[:-1], 1e-3).sum()
    assert_allclose(pj.Likelihood(model, pd.Series(y))(), exact, rtol=rtol)


def test_many_states_with_late_starts_and_a_ragged_edge_give_the_joint_density():
    model, y = random_model(64, 4), sample(30, 4)
    y[:7, 0] = y[:12, 1] = y[-1, 1:] = y[-3:, 3] = y[20, 0] = np.nan
    y[21:, 0] = np.nan
    assert chandrasekhar.applies(64, 4) and chandrasekhar.suits(~np.isnan(y), 3)
    assert not chandrasekhar.suits(~np.isnan(sample(30, 4, gaps=True)), 3)
    recursions = jax.jit(lambda space: chandrasekhar.log_likelihood(*invariant.of(space, y), 3))
    for params in ({}, {"error": 0.5}, {"rho": 0.999}):
        value, accurate = recursions(space := model.solved(params))
        assert accurate
        assert_allclose(value, joint_density(space, y, 3), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_many_states_have_the_right_derivatives_with_or_without_room_for_their_gaps(gaps):
    model, y = random_model(64, 4), sample(34, 4, gaps=gaps)
    y[:7, 2] = y[-1, 1:] = np.nan

    def named(x):
        return dict(zip(model.params, x, strict=True))

    def ours(x):
        return log_likelihood(model.state_space(named(x)), y, 0)

    def exact(x):
        return joint_density(model.solved(named(x)), y)

    point = np.array(list(model.params.values()))
    assert_derivatives(ours, exact, point)
    value, slope = jax.jit(lambda x: jax.jvp(ours, (x,), (np.eye(4)[0],)))(point)
    assert_allclose(value, exact(point), rtol=1e-8)
    step = 1e-5 * np.eye(4)[0]
    assert_allclose(slope, (exact(point + step) - exact(point - step)) / 2e-5, rtol=1e-5)
