"""The log-likelihood, by the fastest method that applies. All are exact, and agree to rounding."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.kalman import blocks, forward, woodbury
from pfjax.linalg.covariance import covariance_root
from pfjax.statespace.linear import LinearSpace
from pfjax.statespace.space import InitialLaw
from pfjax.statespace.status import Status


@functools.partial(jax.jit, static_argnames="presample")
def log_likelihood(space: LinearSpace, y: Float[Array, "T p"], presample: int) -> Float[Array, ""]:
    """`log p(y[presample+1..T] | y[1..presample])`, or `-inf` if some cell is singular."""
    if space.initial.diffuse is not None and space.initial.diffuse.size:
        terms = forward.terms(space, y)
        return jnp.where(jnp.all(terms > -jnp.inf), jnp.sum(terms[presample:]), -jnp.inf)
    if woodbury.applies(space, y):
        return _by_leaps(space, y, presample)
    if space.shocks.scale is not None:
        # After the last known scale the dates may be alike. Dynare's lik_init=2 scales only one.
        scaled = len(space.shocks.scale)
        head = scaled + -scaled % blocks.dates_in_block(scaled, y.shape[1])
        plain = dataclasses.replace(space, shocks=dataclasses.replace(space.shocks, scale=None))
        if head and woodbury.applies(plain, y[head:]):
            first, law = blocks.sweep(space, y[:head], presample)
            rest = _restarted(plain, law, jnp.arange(head, len(y)))
            return first + _by_leaps(rest, y[head:], max(presample - head, 0))
    return blocks.sweep(space, y, presample)[0]


def _restarted(space: LinearSpace, law: blocks.Law, dates: Int[Array, " T"]) -> LinearSpace:
    """A model with constant matrices on some later dates, from the state's law before them."""
    mean, cov = law
    constants = jax.vmap(lambda t: space.measurement.at(t).constant)(dates)
    return dataclasses.replace(
        space,
        measurement=dataclasses.replace(space.measurement, constant=constants, trend=None),
        initial=InitialLaw(mean, covariance_root(cov), cov=cov),
    )


def _by_leaps(space: LinearSpace, y: Float[Array, "T p"], presample: int) -> Float[Array, ""]:
    """Only the values tell whether there are gaps, or whether the leaps lose too many digits."""
    value, accurate = jax.lax.cond(
        _in_any(jnp.isnan(y).any()),
        lambda: (jnp.array(-jnp.inf, float), jnp.array(False)),
        lambda: woodbury.log_likelihood(space, y, presample),
    )
    return jax.lax.cond(
        _in_any(~accurate & (space.status == Status.OK)),
        lambda: jnp.where(accurate, value, blocks.sweep(space, y, presample)[0]),
        lambda: value,
    )


@jax.custom_batching.custom_vmap
def _in_any(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether any member has the flag. A `cond` on it then runs only one branch."""
    return flag


@_in_any.def_vmap
def _in_any_member(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any(flags.any()), False
