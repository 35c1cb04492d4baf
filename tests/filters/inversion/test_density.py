"""The density of disturbances with a volatility, against a plain recursion on a fine, wide grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pfjax.filters.inversion.density import Density

DATES = 120


def on_a_fine_grid(w, rho, sd, first, df):
    """Return the log-density, and the mean and the s.d. of the last log-volatility."""
    reach = min(9 * sd / np.sqrt(1 - rho**2) + 20 * sd, 9.0)
    h, step = np.linspace(-reach, reach, 1501, retstep=True)
    transition = step * stats.norm.pdf(h[:, None], rho * h, sd)
    mass, total = step * stats.norm.pdf(h, 0, sd * np.sqrt(first)), 0.0
    law = stats.norm() if df == np.inf else stats.t(df, scale=np.sqrt(1 - 2 / df))
    for value in w:
        joint = mass * law.pdf(value * np.exp(-h)) * np.exp(-h)
        total, last = total + np.log(joint.sum()), joint / joint.sum()
        mass = transition @ last
    return total, last @ h, np.sqrt(last @ (h - last @ h) ** 2)


@jax.jit
def ours(w, rho, sd, first, df):
    density = Density(jnp.ones(DATES, bool), *jnp.array([rho, sd, first, df])[:, None], (0,))
    w = w[:, None]
    fit = jax.lax.fori_loop(0, 10, lambda _, fit: density.refit(fit, w, 0 * w), density.flat())
    # The grid follows one path, and serves others near it.
    paths = jnp.tile(w[:, :, None] * 1.05, 2000)
    return density.log(fit, paths[:, :, :1])[0], density.draw(jax.random.key(0), fit, paths)[-1, 0]


@pytest.mark.parametrize("df", [np.inf, 5.0])
@pytest.mark.parametrize(
    ("rho", "sd", "outlier"),
    [
        (0.95, 0.15, 1),
        (0.95, 0.15, 25),
        (0.8, 0.4, 25),
        (0.0, 1.0, 10),
        (-0.5, 0.3, 1),
        (0.999, 0.1, 10),
        (0.999, 0.01, 1),
        (0.9, 0.01, 6),
    ],
)
def test_the_integral_and_the_draws(rho, sd, outlier, df):
    random, h, first = np.random.default_rng(0), np.zeros(DATES), 1 / (1 - rho**2)
    for t in range(1, DATES):
        h[t] = rho * h[t - 1] + sd * random.normal()
    w = np.exp(h) * random.normal(size=DATES)
    w[100] = outlier
    value, drawn = ours(w, rho, sd, first, df)
    truth, mean, spread = on_a_fine_grid(1.05 * w, rho, sd, first, df)
    assert float(value) == pytest.approx(truth, abs=0.01)
    assert abs(drawn.mean() - mean) < 4 * spread / np.sqrt(2000)
    # The grid is too short for the tails of a random walk with tiny steps.
    assert float(drawn.std()) == pytest.approx(spread, rel=0.08 if spread < 6 * sd else 0.25)


def test_no_volatility_leaves_a_normal_density_however_large_the_shocks():
    w = np.linspace(-60, 60, DATES)
    value = ours(w, 0.9, 0.0, 1.0, np.inf)[0]
    assert float(value) == pytest.approx(stats.norm.logpdf(1.05 * w).sum(), abs=1e-6)
