"""The smoothers, on models whose covariances are singular."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pj
from pfjax.statespace.paths import replay

DRAWS = 4000
# A trend, a cycle of order two, and a random walk that no series sees. `a` has no error.
MATRICES = {
    "transition": [[1, 0, 0, 0], [0, 1.2, -0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1]],
    "state_intercept": [0.2, 0, 0, 0],
    "selection": [[1, 0], [0, 1], [0, 0], [1, 1]],
    "state_cov": [[0.5, -0.2], [-0.2, 1.0]],
    "design": [[1, 1, 0, 0], [0, 1, -1, 0], [1, 0, 0, 0]],
    "obs_cov": [[0, 0, 0], [0, 1.0, 0.6], [0, 0.6, 2.0]],
    "shock_scale": [[1, 1]] * 5 + [[4, 0]],
}


def space(init, **further):
    states = ["trend", "cycle", "lag", "unseen"]
    return pj.LinearModel(
        lambda _: MATRICES | further,
        {},
        observables=list("abc"),
        states=states,
        init={"trend": init, "unseen": init},
    ).solved(None)


@pytest.fixture(scope="module")
def y():
    y = np.random.default_rng(0).normal(size=(10, 3)).cumsum(axis=0)
    y[0] = y[4, 1] = y[7, 0] = y[-1, 1:] = np.nan
    return y


@pytest.fixture(scope="module")
def diffuse():
    return space("diffuse")


@pytest.fixture(scope="module")
def smoothed(diffuse, y):
    return jax.device_get(jax.jit(pj.Kalman().smoothed)(diffuse, y))


def test_a_diffuse_start_is_the_limit_of_wide_ones(smoothed, y):
    wide = space("given", initial_state_cov=1e6 * np.eye(4))
    limit = jax.device_get(jax.jit(pj.Kalman().smoothed)(wide, y))
    assert all(np.isfinite(array).all() for array in jax.tree.leaves(limit))
    assert_allclose(smoothed.variables.mean, limit.variables.mean, atol=1e-4)
    assert_allclose(smoothed.variables.sd[:, :3], limit.variables.sd[:, :3], atol=1e-3)
    assert np.isinf(smoothed.variables.sd[:, 3]).all()
    for part in ("shocks", "errors"):
        assert_allclose(getattr(smoothed, part).mean, getattr(limit, part).mean, atol=1e-4)
        assert_allclose(getattr(smoothed, part).sd, getattr(limit, part).sd, atol=1e-4)


def test_the_mean_history_and_the_errors_add_up_to_the_data(diffuse, smoothed, y):
    history = jax.jit(lambda s, y: replay(s, pj.Kalman().mean_path(s, y)))(diffuse, y)
    fitted, seen = np.asarray(history.observables)[..., 0], ~np.isnan(y)
    assert_allclose(np.asarray(history.variables)[..., 0], smoothed.variables.mean, atol=1e-12)
    assert_allclose((fitted + smoothed.errors.mean)[seen], y[seen], atol=1e-12)
    assert not smoothed.errors.mean[:, 0].any()


def test_drawn_histories_have_the_smoothed_moments_and_hit_exact_series(diffuse, smoothed, y):
    @jax.jit
    def draw(space, y):
        paths = pj.Kalman().paths(space, y, jax.random.key(0), DRAWS)
        return paths.shocks, replay(space, paths)

    shocks, history = jax.device_get(draw(diffuse, y))
    for draws, mean, sd in [
        (shocks, smoothed.shocks.mean, smoothed.shocks.sd),
        (history.variables[:, :3], smoothed.variables.mean[:, :3], smoothed.variables.sd[:, :3]),
    ]:
        limit = 4.5 * sd / np.sqrt(DRAWS) + 1e-7
        assert np.all(np.abs(draws.mean(axis=-1) - mean) < limit)
        assert np.all(np.abs(draws.std(axis=-1) - sd) < limit / np.sqrt(2))
    seen = ~np.isnan(y[:, 0])
    assert np.abs(history.observables[seen, 0] - y[seen, :1]).max() < 1e-11
