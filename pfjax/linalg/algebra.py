"""Products and inverse roots of many small matrices, whose batch axes come last."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.linalg.batched import total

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
