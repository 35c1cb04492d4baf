"""Linear algebra on many small matrices at once, with the batch on the last axes.

A batch of vectors is an array `(n, N)` and a batch of matrices an array `(n, m, N)`. Mapping a
library routine over many tiny matrices is about a hundred times slower on a CPU than the same
arithmetic written on whole rows, which XLA fuses and vectorises.

Some routines compute the same thing, but switch to a library call at different sizes. `apply` and
`fused_product` are tuned for long batches of particles, and `shared` and `product` for the fewer
draws that each carry a Kalman filter.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Up to this many columns and this many products, a fused sum beats a call to a matrix product.
_FUSED_COLUMNS, _FUSED_PRODUCTS = 16, 20_000
# Up to this size, arithmetic on whole rows fuses into one loop and beats a batched routine.
_UNROLLED = 4
# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-13


@jax.custom_jvp
def total(terms: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """Sum over a short first axis.

    On a CPU both obvious ways are about ten times slower. XLA hands a large `jnp.sum` to a library
    that is tuned for long axes, and does not vectorise a sum of slices of a computed array. It
    does not recognise this reducer, and so fuses it.
    """
    return jax.lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - (-b), (0,))


total.defjvps(lambda tangent, _value, _terms: jnp.sum(tangent, axis=0))


def transposed(matrix: Float[Array, "n m *batch"]) -> Float[Array, "m n *batch"]:
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n *batch"]:
    if matrix.shape[0] == 1:
        return matrix[0]
    return total(matrix * identity(matrix))


def identity(like: Float[Array, "n n *batch"]) -> np.ndarray:
    """Return one identity matrix that broadcasts against the batch `like`."""
    return np.eye(like.shape[0]).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def identities(size: int, count: int) -> Float[Array, "size size count"]:
    """Return a batch of `count` identity matrices."""
    return jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, count))


def apply(matrix: Float[Array, "n m"], rows: Float[Array, "m N"]) -> Float[Array, "n N"]:
    """Multiply every vector of a batch by one matrix."""
    if matrix.shape[1] > _FUSED_COLUMNS or matrix.size * rows.shape[1] > _FUSED_PRODUCTS:
        return matrix @ rows
    return total(matrix.T[:, :, None] * rows[:, None])


def apply_each(matrices: Float[Array, "n m N"], rows: Float[Array, "m N"]) -> Float[Array, "n N"]:
    """Multiply each vector of a batch by its own matrix."""
    return total(matrices.swapaxes(0, 1) * rows[:, None])


def product(
    left: Float[Array, "n m *batch"], right: Float[Array, "m k *batch"]
) -> Float[Array, "n k *batch"]:
    """Multiply two batches of matrices, by a library call unless the inner dimension is small."""
    if not 0 < right.shape[0] <= _UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    return fused_product(left, right)


def fused_product(left: Float[Array, "n m #N"], right: Float[Array, "m k #N"]) -> Array:
    """Multiply two batches of matrices by arithmetic on whole rows, at any size."""
    return total(transposed(left)[:, :, None] * right[:, None])


def shared(matrix: Float[Array, "n m"], right: Float[Array, "m *rest"]) -> Float[Array, "n *rest"]:
    """Multiply every vector or matrix of a batch by one matrix, on the left."""
    if not 0 < right.shape[0] <= _UNROLLED:
        return jnp.tensordot(matrix, right, 1)
    return total(matrix.T.reshape(matrix.T.shape + (1,) * (right.ndim - 1)) * right[:, None])


def eliminate(
    matrix: Float[Array, "n n N"], right: Float[Array, "n k N"], *, above: bool
) -> tuple[Float[Array, "n k N"], Float[Array, "n N"]]:
    """Apply Gaussian elimination below the diagonal, or `above` it too, to `matrix` and `right`.

    It does not exchange rows, so it is for positive definite matrices and for those near a unit
    lower triangle.

    Returns:
        `right` after the elimination, and the pivots.
    """
    index = jnp.arange(matrix.shape[0])

    def clear(parts: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        row, other_row = (jax.lax.dynamic_index_in_dim(part, k) for part in parts)
        column = jax.lax.dynamic_index_in_dim(parts[0], k, axis=1)
        cleared = (index != k if above else index > k)[:, None, None]
        factors = jnp.where(cleared, column / jax.lax.dynamic_index_in_dim(row, k, axis=1), 0.0)
        return (parts[0] - factors * row, parts[1] - factors * other_row), None

    if len(index) > 1:
        matrix, right = jax.lax.scan(clear, (matrix, right), index if above else index[:-1])[0]
    return right, total(matrix * np.eye(len(index))[:, :, None])


def solve(
    matrix: Float[Array, "n n N"], vector: Float[Array, "n N"]
) -> tuple[Float[Array, "n N"], Float[Array, " N"]]:
    """Solve each system by `eliminate`, and return the solutions and the determinants."""
    right, pivots = eliminate(matrix, vector[:, None], above=True)
    return right[:, 0] / pivots, jnp.asarray(math.prod(pivots))


def invert(matrix: Float[Array, "n n N"]) -> Float[Array, "n n N"]:
    """Invert each matrix by `eliminate`."""
    right, pivots = eliminate(matrix, identities(*matrix.shape[1:]), above=True)
    return right / pivots[:, None]


@jax.custom_jvp
def inverse_root(cov: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    """Invert each covariance's Cholesky factor: the lower-triangular `W` with `W cov W' = I`.

    The result holds NaN where `cov` is singular.
    """
    size = cov.shape[0]
    if size == 1:
        return jnp.where(cov > 0, jax.lax.rsqrt(cov), jnp.nan)
    index = jnp.arange(size).reshape((size,) + (1,) * (cov.ndim - 2))

    # Elimination in place: the columns that are done hold the inverse of the unit factor.
    def clear(i: Array, work: Array) -> Array:
        multiples = jnp.where(index > i, work[:, i] / work[i, i], 0.0)
        row = jnp.where(index == i, 1.0, work[i])
        cleared = jnp.where(index == i, 0.0, work) - multiples[:, None] * row
        return jnp.where((index > i)[:, None], cleared, work)

    work = jax.lax.fori_loop(0, size - 1, clear, cov, unroll=size <= _UNROLLED)
    pivots = diagonal(work)
    scale = jnp.where(pivots > _SINGULAR * diagonal(cov), jax.lax.rsqrt(pivots), jnp.nan)
    return (jnp.where(index[:, None] > index, work, 0.0) + identity(cov)) * scale[:, None]


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(primals[0])
    unit = identity(root)
    lower = np.tri(root.shape[0]).reshape(unit.shape) - unit / 2
    change = _linear_product(_linear_product(root, tangents[0]), transposed(root))
    return root, -_linear_product(lower * (change + transposed(change)) / 2, root)


def _linear_product(left: Array, right: Array) -> Array:
    """Compute `product` by operations that JAX can transpose, for a derivative rule."""
    if right.shape[0] > _UNROLLED:
        return product(left, right)
    return jnp.sum(transposed(left)[:, :, None] * right[:, None], axis=0)
