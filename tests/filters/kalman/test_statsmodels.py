"""The filter and the smoother against statsmodels, on random systems."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pfjax as pj

DATES, STATES, SERIES, SHOCKS = 14, 4, 2, 3
STARTS = {
    "stationary": ["stationary"] * 4,
    "given": ["given"] * 4,
    "diffuse": ["diffuse"] * 4,
    "mixed": ["diffuse", "given", "stationary", "stationary"],
}


def covariance(rng, size, dates=()):
    root = rng.normal(size=(*dates, size, size + 2))
    return root @ root.mT / size


def random_system(seed, start, varying):
    rng = np.random.default_rng(seed)
    dates = (DATES,) * varying
    transition = 0.25 * rng.normal(size=(*dates, STATES, STATES))
    if start in ("diffuse", "mixed"):
        transition[..., 2:, :2] = 0
        transition += np.diag([1.0, 0.5, 0.3, -0.3])
    matrices = {
        "design": rng.normal(size=(*dates, SERIES, STATES)),
        "obs_intercept": rng.normal(size=(*dates, SERIES)),
        # statsmodels reports transformed errors if they are correlated and the start is diffuse.
        "obs_cov": covariance(rng, SERIES, dates)
        * (np.eye(2) if "diffuse" in STARTS[start] else 1),
        "transition": transition,
        "state_intercept": rng.normal(size=(*dates, STATES)),
        "selection": rng.normal(size=(*dates, STATES, SHOCKS)),
        "state_cov": covariance(rng, SHOCKS, dates) * (np.eye(SHOCKS) if varying else 1),
    }
    initial = {"initial_state": rng.normal(size=4), "initial_state_cov": covariance(rng, 4)}
    y = rng.normal(size=(DATES, SERIES))
    y[0, 0] = y[1] = y[6, 1] = y[-1, 0] = np.nan
    return matrices, initial if "given" in STARTS[start] else {}, y


def statsmodels_results(matrices, initial, y, start, varying):
    peer = KalmanSmoother(SERIES, STATES, SHOCKS, tolerance=0)
    peer.bind(y)
    for name, matrix in matrices.items():
        peer[name] = np.moveaxis(matrix, 0, -1) if varying else matrix
    law = Initialization(STATES)
    for kind in dict.fromkeys(STARTS[start]):
        first = STARTS[start].index(kind)
        rows = slice(first, first + STARTS[start].count(kind))
        if kind == "given":
            mean, cov = initial["initial_state"][rows], initial["initial_state_cov"][rows, rows]
            law.set((rows.start, rows.stop), "known", constant=mean, stationary_cov=cov)
        else:
            law.set((rows.start, rows.stop), kind)
    peer.initialize(law)
    return peer.smooth()


@jax.jit
def results(space, y):
    kalman = pj.Kalman()
    return kalman.log_likelihood(space, y), kalman.run(space, y), kalman.smoothed(space, y)


def assert_moments(ours, mean, cov, first=0):
    assert_allclose(ours.mean[first:], mean.T[first:], atol=1e-7)
    assert_allclose(ours.sd[first:] ** 2, np.diagonal(cov)[first:], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("start", "varying"),
    [("stationary", False), ("given", True), ("diffuse", False), ("mixed", True)],
)
def test_filter_and_smoother_equal_statsmodels(start, varying):
    matrices, initial, y = random_system(0, start, varying)
    model = pj.LinearModel(
        lambda _: matrices | initial,
        {},
        observables=["a", "b"],
        states=list("wxyz"),
        init=dict(zip("wxyz", STARTS[start], strict=True)),
        timing="next",
    )
    value, run, smoothed = jax.device_get(results(model.solved(None), y))
    peer = statsmodels_results(matrices, initial, y, start, varying)
    proper = peer.nobs_diffuse
    assert (proper > 0) == ("diffuse" in STARTS[start])

    assert_allclose(value, peer.llf, rtol=1e-10)
    assert_allclose(run.terms, peer.llf_obs, atol=1e-9)
    assert_moments(run.filtered, peer.filtered_state, peer.filtered_state_cov, proper)
    assert_moments(
        run.predicted, peer.predicted_state[:, :-1], peer.predicted_state_cov[..., :-1], proper
    )
    assert np.isinf(run.predicted.sd[:proper]).any(axis=1).all()
    assert_moments(smoothed.variables, peer.smoothed_state, peer.smoothed_state_cov)
    assert_moments(
        smoothed.shocks, peer.smoothed_state_disturbance, peer.smoothed_state_disturbance_cov
    )
    whole = ~np.isnan(y).any(axis=1)
    assert_allclose(
        smoothed.errors.mean[whole], peer.smoothed_measurement_disturbance.T[whole], atol=1e-7
    )
    assert_allclose(
        smoothed.errors.sd[whole] ** 2,
        np.diagonal(peer.smoothed_measurement_disturbance_cov)[whole],
        atol=1e-7,
    )
