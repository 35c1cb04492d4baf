"""The linear equation behind every order of a perturbation, and behind its derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Doubling covers 2^steps terms of the series.
_STEPS = 40


def each_axis(tensor: Float[Array, "rows ..."], matrix: Float[Array, "a z"]) -> Array:
    """`tensor` times `matrix` along every axis but the first: a product with a Kronecker power."""
    for _ in range(tensor.ndim - 1):
        tensor = jnp.tensordot(tensor, matrix, (1, 0))
    return tensor


def sylvester(left: Float[Array, "f f"], right: Float[Array, "a a"], forcing: Array) -> Array:
    """The `X` with `X + left @ each_axis(X, right) = forcing`, or NaN if its series diverges.

    It is found by doubling and differentiated implicitly, to any order.
    """
    if forcing.size == 0:
        return forcing
    return jax.lax.custom_linear_solve(
        lambda x: x + jnp.tensordot(left, each_axis(x, right), 1),
        forcing,
        solve=lambda _, b: _doubling(-left, right, b),
        transpose_solve=lambda _, b: _doubling(-left.T, right.T, b),
    )


def _doubling(left: Array, right: Array, forcing: Array) -> Array:
    def remainder(left: Array, right: Array) -> Array:
        return jnp.abs(left).max() * jnp.abs(right).max() ** (forcing.ndim - 1)

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (remainder(*carry[:2]) > 1e-17) & (carry[3] < _STEPS)

    def double(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, right, total, step = carry
        total = total + jnp.tensordot(left, each_axis(total, right), 1)
        return left @ left, right @ right, total, step + 1

    start = left, right, forcing, jnp.zeros((), int)
    left, right, total, _ = jax.lax.while_loop(unfinished, double, start)
    return jnp.where(remainder(left, right) <= 1e-17, total, jnp.nan)
