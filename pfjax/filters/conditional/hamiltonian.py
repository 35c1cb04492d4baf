"""Hamiltonian moves that part the paths of a particle smoother, and keep their law.

With many log-variances a filter's paths share a few ancestors. If its density is too narrow, they
also miss the paths with the largest weights. A path is written by its standard normal draws `z`, so
given the data, its density is the standard normal one times its weight. Each leap solves the first
part exactly, as a rotation (Shahbaba, Lan, Johnson and Neal, 2014).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pfjax.filters.conditional import importance

Normals = Float[Array, "T k N"]

# The leaps of a move turn the draws by at most a little more than a right angle in all.
_LEAPS, _LONGEST_ANGLE, _ACCEPTANCE = 5, 0.35, 0.75
# The moves stop when this many in a row have not raised the mean log-weight above its highest.
_PATIENCE, _MOST_MOVES = 3, 40


class _Point(NamedTuple):
    normals: Normals
    log_weights: Float[Array, " N"]
    gradient: Normals


class _Chains(NamedTuple):
    """One chain for each path. `highest` is the highest mean log-weight, reached at move `last`."""

    point: _Point
    angle: Float[Array, ""]
    highest: Float[Array, ""]
    last: Int[Array, ""]
    moves: Int[Array, ""]


def refreshed(
    log_weights: Callable[[Normals], Float[Array, " N"]], normals: Normals, key: PRNGKeyArray
) -> tuple[Normals, Float[Array, " N"]]:
    """Move each path until the log-weights stop rising. Return the paths and their log-weights."""

    def at(normals: Normals) -> _Point:
        values, back = jax.vjp(log_weights, normals)
        return _Point(normals, values, back(jnp.ones_like(values))[0])

    def energy(point: _Point, momentum: Normals) -> Float[Array, " N"]:
        return jnp.sum(point.normals**2 + momentum**2, axis=(0, 1)) / 2 - point.log_weights

    def move(now: _Chains) -> _Chains:
        # The first move has no length. It only evaluates the start, so `at` is compiled once.
        first = now.moves == 0
        angle = jnp.where(first, 0.0, now.angle)

        def leap(_count: int, state: tuple[_Point, Normals]) -> tuple[_Point, Normals]:
            (z, _, gradient), momentum = state
            momentum += angle / 2 * gradient
            point = at(jnp.cos(angle) * z + jnp.sin(angle) * momentum)
            turned = jnp.cos(angle) * momentum - jnp.sin(angle) * z
            return point, turned + angle / 2 * point.gradient

        momentum_key, accept_key = jax.random.split(jax.random.fold_in(key, now.moves))
        start = now.point, importance.normal(momentum_key, normals.shape)
        end = jax.lax.fori_loop(0, jnp.where(first, 1, _LEAPS), leap, start)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(energy(*start) - energy(*end), 0.0)))
        accepted = first | (jax.random.uniform(accept_key, chance.shape) < chance)
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), end[0], now.point)
        level, rate = jnp.mean(point.log_weights), jnp.where(first, 1.0, jnp.mean(chance))
        # A move that most paths refuse says nothing of whether they have settled.
        rising = (level > now.highest) | (rate < _ACCEPTANCE / 2)
        return _Chains(
            point=point,
            angle=jnp.minimum(now.angle * jnp.exp(rate - _ACCEPTANCE), _LONGEST_ANGLE),
            highest=jnp.maximum(level, now.highest),
            last=jnp.where(rising, now.moves, now.last),
            moves=now.moves + 1,
        )

    def unsettled(now: _Chains) -> Array:
        return (now.moves <= now.last + _PATIENCE) & (now.moves <= _MOST_MOVES)

    start = _Point(normals, jnp.zeros(normals.shape[-1]), jnp.zeros_like(normals))
    chains = _Chains(start, *map(jnp.asarray, (_LONGEST_ANGLE, -jnp.inf, 0, 0)))
    end = jax.lax.while_loop(unsettled, move, chains).point
    return end.normals, end.log_weights
