"""The log-likelihood, by the fastest method that applies. All are exact, and agree to rounding."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.filters.base import Data
from pfjax.filters.kalman import blocks, chandrasekhar, doubling, forward, invariant
from pfjax.filters.kalman.invariant import Invariant, Seen
from pfjax.statespace.space import LinearSpace
from pfjax.statespace.status import Status

# It gives the log-likelihood after a presample, and says whether that is accurate.
Method = Callable[[Invariant, Seen, int], tuple[Array, Array]]


@functools.partial(jax.jit, static_argnames="presample")
def log_likelihood(space: LinearSpace, y: Data, presample: int) -> Float[Array, ""]:
    """Compute `log p(y[presample+1..T] | y[1..presample])`, or `-inf` if a cell is singular.

    A diffuse start takes one cell at a time. A large model with constant matrices takes the
    Chandrasekhar recursions or doubling, and any other model takes blocks of dates.
    """
    if space.initial.diffuse is not None and space.initial.diffuse.size:
        terms = forward.terms(space, y)
        return jnp.where(jnp.all(terms > -jnp.inf), jnp.sum(terms[presample:]), -jnp.inf)
    # After the last known scale the dates may be alike. Dynare's lik_init=2 scales only one.
    head = 0 if space.shocks.scale is None else len(space.shocks.scale)
    head += head and -head % blocks.dates_for((head, y.shape[1]), 0)
    plain = dataclasses.replace(space, shocks=dataclasses.replace(space.shocks, scale=None))
    states = len(space.rest) - (space.initial.passing if head else 0)
    many = space.initial.stationary and not head and chandrasekhar.applies(states, y.shape[1])
    if blocks.varies(plain) or not (many or doubling.applies(states, len(y) - head)):
        return blocks.sweep(space, y, presample)[0]
    (model, seen), first = invariant.of(plain, y), jnp.zeros(())
    if head:
        first, law = blocks.sweep(space, y[:head], presample)
        model, seen = model.restarted(head, law, states), seen[head:]
    route, presample = chandrasekhar if many else doubling, max(presample - head, 0)
    flags = seen, route.suits(seen, presample), space.status == Status.OK
    return first + _if_accurate(route.log_likelihood, presample, model, flags)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _if_accurate(method: Method, presample: int, model: Invariant, flags: tuple) -> Array:
    """Use a fast method if it suits the data and proves accurate, or else fall back on blocks."""
    seen, *tests = flags
    return _either(
        lambda: method(model, seen, presample),
        lambda: invariant.by_blocks(model, seen, presample),
        *tests,
    )


@_if_accurate.defjvp
def _if_accurate_jvp(method: Method, presample: int, primals: tuple, tangents: tuple) -> tuple:
    """Take each method's gradient within its own branch.

    Otherwise a branch that is not taken would still fill the memory of its backward pass, and a
    method that failed would spoil the gradient of the one that takes over.
    """
    model, (seen, *tests) = primals

    def fast() -> tuple:
        (value, accurate), slope = jax.value_and_grad(method, has_aux=True)(model, seen, presample)
        return (value, slope), accurate

    slow = functools.partial(jax.value_and_grad(invariant.by_blocks), model, seen, presample)
    value, gradient = _either(fast, slow, *tests)
    return value, sum(
        jax.tree.leaves(jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, tangents[0]))
    )


def _either(fast: Callable, slow: Callable, suits: Array, solved: Array) -> Any:
    """Return the result of `fast` if that says it is accurate, and else that of `slow`."""
    fast = jax.jit(fast)
    nothing = jax.tree.map(jnp.zeros_like, fast.eval_shape())
    # Under `vmap`, a `cond` on a flag that the whole batch shares runs only one branch.
    result, accurate = jax.lax.cond(eqxi.unvmap_any(suits), fast, lambda: nothing)
    accurate &= suits
    return jax.lax.cond(
        eqxi.unvmap_any(~accurate & solved),
        lambda: jax.tree.map(functools.partial(jnp.where, accurate), result, slow()),
        lambda: jax.tree.map(lambda part: jnp.where(accurate, part, jnp.nan), result),
    )
