"""The doubling loop, against closed forms and SciPy's Schur method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from pfjax.linalg.sylvester import lyapunov, sylvester

SOLVERS = {
    "NumPy": lyapunov,
    "JAX": jax.jit(lyapunov),
    "as a Sylvester equation": jax.jit(lambda a, q: sylvester(-a, a.T, q)),
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_a_root_near_one_is_summed_to_the_end(solve):
    for gap in 1e-2, 1e-6, 1e-9:
        roots = np.array([1 - gap, -0.5])
        expected = 1 / (1 - np.outer(roots, roots))
        # Squaring a root loses digits in proportion to the number of terms, as the formula does.
        np.testing.assert_allclose(solve(np.diag(roots), np.ones((2, 2))), expected, 1e-15 / gap)
    assert np.isnan(solve(np.diag([1.0, 0.5]), np.eye(2))).all()


def test_a_batch_agrees_with_scipy():
    rng = np.random.default_rng(0)
    transition, forcing = 0.3 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4, 4))
    expected = [scipy.linalg.solve_discrete_lyapunov(transition, q) for q in forcing]
    np.testing.assert_allclose(lyapunov(transition, forcing), expected, atol=1e-12)


def test_the_derivative_near_a_unit_root_is_that_of_the_closed_form():
    rho = 1 - 1e-5
    derivative = jax.jit(jax.grad(lambda r: lyapunov(r * jnp.eye(1), jnp.eye(1))[0, 0]))(rho)
    assert derivative == pytest.approx(2 * rho / (1 - rho**2) ** 2, rel=1e-9)
