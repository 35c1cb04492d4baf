"""The batched routines against NumPy's."""

import jax
import numpy as np
import pytest

from pfjax.linalg import batched


@pytest.mark.parametrize("size", [3, 6])
def test_inverse_roots_and_their_derivative(size):
    roots, change = np.random.default_rng(size).normal(size=(2, 5, size, size + 2))
    cov, change = roots @ roots.mT, change @ change.mT
    last = [np.moveaxis(one, 0, -1) for one in (cov, change)]
    value, derivative = jax.jit(lambda a, b: jax.jvp(batched.inverse_root, (a,), (b,)))(*last)

    def exact(step):
        return np.moveaxis(np.linalg.inv(np.linalg.cholesky(cov + step * change)), 0, -1)

    np.testing.assert_allclose(value, exact(0), atol=1e-10)
    np.testing.assert_allclose(derivative, (exact(1e-7) - exact(-1e-7)) / 2e-7, atol=1e-5)


@pytest.mark.parametrize("size", [1, 5])
def test_products_solutions_and_inverses(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(7, size, size)) + 5 * np.eye(size)
    vectors = random.normal(size=(7, size))

    @jax.jit
    def ours(a, b):
        products = batched.product(a, a), batched.fused_product(a, a)
        return *products, batched.invert(a), *batched.solve(a, b)

    solutions = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    squares = matrices @ matrices
    exact = squares, squares, np.linalg.inv(matrices), solutions, np.linalg.det(matrices)
    for value, truth in zip(ours(np.moveaxis(matrices, 0, -1), vectors.T), exact, strict=True):
        np.testing.assert_allclose(np.moveaxis(value, -1, 0), truth, atol=1e-10)
