"""Small linear algebra on particles, with the particle axis last.

A vector is an array `(n, particles)` and a matrix an array `(n, m, particles)`. Mapping a
library routine over many tiny matrices is about a hundred times slower on a CPU than the same
arithmetic written on whole rows, which XLA fuses and vectorises.
"""

import jax
import jax.numpy as jnp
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
