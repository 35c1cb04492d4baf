"""Small linear algebra on particles, with the particle axis last.

A vector is an array `(n, particles)` and a matrix an array `(n, m, particles)`. Mapping a
library routine over many tiny matrices is about a hundred times slower on a CPU than the same
arithmetic written on whole rows, which XLA fuses and vectorises.

Products and inverse roots of many small matrices, whose batch axes come last.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Up to this many columns and this many products, a fused sum beats a call to a matrix product.
_FUSED_COLUMNS, _FUSED_PRODUCTS = 16, 20_000


@jax.custom_jvp
def total(terms: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """The sum over a short first axis.

    On a CPU both obvious ways are about ten times slower. XLA hands a large `jnp.sum` to a library
    that is tuned for long axes, and does not vectorise a sum of slices of a computed array. It
    does not recognise this reducer, and so fuses it.
    """
    return jax.lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - (-b), (0,))


total.defjvps(lambda tangent, _value, _terms: jnp.sum(tangent, axis=0))


def apply(matrix: Float[Array, "n m"], rows: Float[Array, "m N"]) -> Float[Array, "n N"]:
    """One matrix times every particle's vector."""
    if matrix.shape[1] > _FUSED_COLUMNS or matrix.size * rows.shape[1] > _FUSED_PRODUCTS:
        return matrix @ rows
    return total(matrix.T[:, :, None] * rows[:, None])


def apply_each(matrices: Float[Array, "n m N"], rows: Float[Array, "m N"]) -> Float[Array, "n N"]:
    """Each particle's own matrix times its vector."""
    return total(matrices.swapaxes(0, 1) * rows[:, None])


# Up to this size, arithmetic on whole rows fuses into one loop and beats a batched routine.
_UNROLLED = 4
# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-13


def transposed(matrix: Float[Array, "n m *batch"]) -> Float[Array, "m n *batch"]:
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n *batch"]:
    if matrix.shape[0] == 1:
        return matrix[0]
    return total(matrix * identity(matrix))


def identity(like: Float[Array, "n n *batch"]) -> np.ndarray:
    return np.eye(like.shape[0]).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def product(
    left: Float[Array, "n m *batch"], right: Float[Array, "m k *batch"]
) -> Float[Array, "n k *batch"]:
    if not 0 < right.shape[0] <= _UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    return total(transposed(left)[:, :, None] * right[:, None])


def shared(matrix: Float[Array, "n m"], right: Float[Array, "m *rest"]) -> Float[Array, "n *rest"]:
    """One matrix times each member of a batch."""
    if not 0 < right.shape[0] <= _UNROLLED:
        return jnp.tensordot(matrix, right, 1)
    return total(matrix.T.reshape(matrix.T.shape + (1,) * (right.ndim - 1)) * right[:, None])


@jax.custom_jvp
def inverse_root(cov: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    """The lower-triangular `W` with `W cov W' = I`. It holds NaN where `cov` is singular."""
    size = cov.shape[0]
    if size == 1:
        return jnp.where(cov > 0, jax.lax.rsqrt(cov), jnp.nan)
    index = jnp.arange(size).reshape((size,) + (1,) * (cov.ndim - 2))

    # Elimination in place: the columns that are done hold the inverse of the unit factor.
    def eliminate(i: Array, work: Array) -> Array:
        multiples = jnp.where(index > i, work[:, i] / work[i, i], 0.0)
        row = jnp.where(index == i, 1.0, work[i])
        cleared = jnp.where(index == i, 0.0, work) - multiples[:, None] * row
        return jnp.where((index > i)[:, None], cleared, work)

    work = jax.lax.fori_loop(0, size - 1, eliminate, cov, unroll=size <= _UNROLLED)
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
    """`product` in operations that JAX can transpose."""
    if right.shape[0] > _UNROLLED:
        return product(left, right)
    return jnp.sum(transposed(left)[:, :, None] * right[:, None], axis=0)
