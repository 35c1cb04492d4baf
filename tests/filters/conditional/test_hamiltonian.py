"""The Hamiltonian moves, on weights that make the paths' law a known normal."""

import jax
import jax.numpy as jnp
import numpy as np

from pfjax.filters.conditional.hamiltonian import refreshed

COUNT = 4000
# With the weight exp(b z - c z^2 / 2), z has the precision 1 + c and the mean b / (1 + c). The
# cells are as wide as the standard normal, wider, narrower, and too narrow for the first angle.
B, C = np.array([[[1.0], [0.5]], [[-4.0], [30.0]]]), np.array([[[0.0], [-0.5]], [[3.0], [60.0]]])


def log_weights(z):
    return jnp.sum(B * z - C * z**2 / 2, axis=(0, 1))


@jax.jit
def standardised(start):
    z, values = refreshed(log_weights, start, jax.random.key(0))
    return (z - B / (1 + C)) * np.sqrt(1 + C), values - log_weights(z)


def test_paths_with_the_right_law_keep_it_and_forget_their_start():
    first = np.random.default_rng(0).normal(size=(2, 2, COUNT))
    last, gaps = standardised(B / (1 + C) + first / np.sqrt(1 + C))
    np.testing.assert_allclose(gaps, 0, atol=1e-10)
    np.testing.assert_allclose(last.mean(axis=-1), 0, atol=4 / COUNT**0.5)
    np.testing.assert_allclose(last.var(axis=-1), 1, atol=4 * (2 / COUNT) ** 0.5)
    # The narrowest cell sets the angle, so the widest one is the slowest to forget.
    assert np.abs(np.mean(first * last, axis=-1)).max() < 0.5


def test_copies_of_one_path_spread_out_to_that_law():
    last, _ = standardised(np.zeros((2, 2, COUNT)))
    np.testing.assert_allclose(last.mean(axis=-1), 0, atol=0.15)
    np.testing.assert_allclose(last.var(axis=-1), 1, atol=0.25)
