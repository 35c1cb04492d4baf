"""Sylvester and Lyapunov equations, solved by one doubling loop.

Each has the form `X = Q + L(X)`, where `L` multiplies `X` by fixed matrices, so its solution is
the series `Q + L(Q) + L(L(Q)) + ...`. Doubling (Smith, 1968) adds `L` of the sum so far and then
squares the matrices, which sums `2^k` terms in `k` steps. It needs only matrix products, so unlike
a Schur decomposition it runs on any device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# This many steps sum 2^40 terms, which is enough for a root of 1 - 1e-10.
_STEPS = 40


def each_axis(tensor: Float[Array, "rows ..."], matrix: Float[Array, "a z"]) -> Array:
    """Multiply each axis of `tensor` but the first by `matrix`, as its Kronecker power would."""
    for _ in range(tensor.ndim - 1):
        tensor = jnp.tensordot(tensor, matrix, (1, 0))
    return tensor


def sylvester(left: Float[Array, "f f"], right: Float[Array, "a a"], forcing: Array) -> Array:
    """Solve the generalised Sylvester equation `X + left @ each_axis(X, right) = forcing`.

    Each order of a perturbation solves one, and so does the derivative of the first order. The
    solution is differentiated implicitly, to any order.

    Args:
        left: The matrix that multiplies the first axis of `X`.
        right: The matrix that multiplies each of its other axes.
        forcing: The right-hand side, of the shape `(f, a, ..., a)`.
    Returns:
        `X`, or NaN if its series diverges.
    """
    if forcing.size == 0:
        return forcing

    def term(x: Array, left: Array, right: Array) -> Array:
        return jnp.tensordot(left, each_axis(x, right), 1)

    def size(left: Array, right: Array) -> Array:
        return abs(left).max() * abs(right).max() ** (forcing.ndim - 1)

    return jax.lax.custom_linear_solve(
        lambda x: x + term(x, left, right),
        forcing,
        solve=lambda _, b: _doubling(term, size, 1e-17, b, (-left, right)),
        transpose_solve=lambda _, b: _doubling(term, size, 1e-17, b, (-left.T, right.T)),
    )


def lyapunov(transition: Float[Any, "n n"], forcing: Float[Any, "*batch n n"]) -> Any:
    """Solve the discrete Lyapunov equation `P = A P A' + Q`.

    It is `sylvester(-A, A.T, Q)` with one matrix to square instead of two. NumPy arrays are solved
    in NumPy, with nothing compiled. JAX arrays are differentiated implicitly, to any order.

    Args:
        transition: The matrix `A`.
        forcing: `Q`, or a batch of them.
    Returns:
        `P` for each `Q`, or NaN if `A` has a root on or outside the unit circle.
    """

    def term(p: Any, power: Any) -> Any:
        return power @ p @ power.T

    def size(power: Any) -> Any:
        return abs(power).max(initial=0.0)

    if isinstance(transition, np.ndarray) and isinstance(forcing, np.ndarray):
        return _doubling(term, size, 1e-10, forcing, (transition,), np)
    return jax.lax.custom_linear_solve(
        lambda p: p - term(p, transition),
        forcing,
        solve=lambda _, q: _doubling(term, size, 1e-10, q, (transition,)),
        transpose_solve=lambda _, q: _doubling(term, size, 1e-10, q, (transition.T,)),
    )


def _doubling(
    term: Callable, size: Callable, tolerance: float, forcing: Any, matrices: tuple, xp: Any = jnp
) -> Any:
    """Sum the series of `term(x, *matrices)` in `xp`, which is NumPy or `jax.numpy`.

    It stops once the `size` of the matrices' powers is within `tolerance`, and otherwise gives NaN.
    """

    def unfinished(carry: tuple) -> Any:
        _, powers, step = carry
        return (size(*powers) > tolerance) & (step < _STEPS)

    def double(carry: tuple) -> tuple:
        total, powers, step = carry
        return total + term(total, *powers), tuple(power @ power for power in powers), step + 1

    carry = forcing, matrices, xp.zeros((), int)
    if xp is np:
        while unfinished(carry):
            carry = double(carry)
    else:
        carry = jax.lax.while_loop(unfinished, double, carry)
    return xp.where(size(*carry[1]) <= tolerance, carry[0], np.nan)
