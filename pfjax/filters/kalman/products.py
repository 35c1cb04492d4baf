"""Matrix products with a quick backward pass, for the methods whose gradient `likelihood.py` takes.

On a CPU, XLA takes up to ten times as long for a product whose left factor is transposed, and the
usual backward pass has one for each product. These allow no forward derivative, except of a
gradient.
"""

import jax
from jaxtyping import Array, Float


def transposed(matrix: Float[Array, "*batch n m"]) -> Float[Array, "*batch m n"]:
    """Transpose a matrix in memory, which XLA would otherwise leave to the next product."""
    return jax.lax.optimization_barrier(matrix.mT)


@jax.custom_vjp
def times(
    left: Float[Array, "n m"], right: Float[Array, "m k"], turned: Array | None = None
) -> Float[Array, "n k"]:
    """Compute `left @ right`. A loop can pass `transposed(left)` as `turned`, to make it once."""
    return left @ right


def _forward(left: Array, right: Array, turned: Array | None) -> tuple[Array, tuple]:
    return left @ right, (left, right, turned)


def _backward(saved: tuple, slope: Array) -> tuple[Array, Array, None]:
    left, right, turned = saved
    return slope @ right.T, (transposed(left) if turned is None else turned) @ slope, None


times.defvjp(_forward, _backward)
