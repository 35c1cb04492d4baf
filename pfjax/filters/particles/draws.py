"""A filter's standard normal draws, made date by date from a key or read from `noise` arrays.

Both ways give the same numbers. From a key nothing is stored, so memory is flat in the dates.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32, UInt64
from scipy import special

from pfjax.errors import PfjaxError
from pfjax.filters.base import Randomness


class Shapes(NamedTuple):
    """The shapes of the draws for the start, and for each date's moves and resampling."""

    start: tuple[int, ...]
    moves: tuple[int, ...]
    resampling: tuple[int, ...]


class DateDraws(NamedTuple):
    """One date's standard normal draws."""

    moves: Float[Array, "d N"]
    resampling: Float[Array, " u"]


def _mixed64(bits: UInt64[Array, ""]) -> UInt64[Array, ""]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def _mixed32(bits: UInt32[Array, " n"]) -> UInt32[Array, " n"]:
    """The final mixing step of MurmurHash3, which a CPU can vectorise."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _fit_quantile() -> np.polynomial.Polynomial:
    """Fit the polynomial that turns a uniform `x` in (-1, 1) into a normal draw.

    It gives the normal quantile of `(1 + x) / 2`, divided by `x`, as a function of
    `sqrt(4 - log(1 - x^2))`, to within 2e-7.
    """

    def ratio(root: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(4 - root**2))
        return special.ndtri((1 + x) / 2) / x

    ends = [2, math.sqrt(20)]
    fitted = np.polynomial.Chebyshev.interpolate(ratio, 13, ends)
    return fitted.convert(ends, np.polynomial.Polynomial)


_QUANTILE = _fit_quantile()


def normals(seed: UInt64[Array, ""], stream: Any, shape: tuple[int, ...]) -> Array:
    """Make standard normal draws that depend only on the seed, the stream and their position.

    Each is the normal quantile of a hashed counter, computed in float32 from 24 random bits.
    `jax.random.normal` alone would cost as much as all the rest of a bootstrap filter.
    """
    return _single_normals(seed, stream, shape).astype(float)


def _single_normals(seed: UInt64[Array, ""], stream: Any, shape: tuple[int, ...]) -> Array:
    key = _mixed64(seed + jnp.uint64(stream) * np.uint64(0x9E3779B97F4A7C15))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = _mixed32(_mixed32(counter ^ key.astype(jnp.uint32)) + (key >> 32).astype(jnp.uint32))
    # An odd multiple of 2^-24 in (-1, 1), which float32 holds exactly.
    odd = ((bits >> 7).astype(jnp.int32) | 1) - 2**24
    x = odd.astype(jnp.float32) * np.float32(2.0**-24)
    offset, scale = np.array(_QUANTILE.mapparms(), np.float32)
    root = offset + scale * jnp.sqrt(4 - jnp.log((1 - x) * (1 + x)))
    terms = _QUANTILE.coef[::-1].astype(np.float32)
    return x * functools.reduce(lambda value, term: value * root + term, terms)


def uniforms(draws: Array) -> Array:
    """Turn standard normal draws into uniform ones, by their distribution function."""
    return (1 + jax.lax.erf(draws * math.sqrt(0.5))) / 2


def seed_of(key: PRNGKeyArray) -> UInt64[Array, ""]:
    """Hash a JAX key into a seed for `normals`."""
    words = jax.random.key_data(key).astype(jnp.uint64)
    return functools.reduce(lambda seed, word: _mixed64(seed + word + 1), words, jnp.uint64(0))


def noise(key: PRNGKeyArray, shapes: Shapes, periods: int) -> dict[str, Array]:
    """Make all the draws of `key` at once, as the arrays "start", "moves" and "resampling"."""
    start, tokens = open_draws(key, shapes, periods)
    by_date = jax.vmap(lambda token: date_draws(token, shapes))(tokens)
    return {"start": start, **by_date._asdict()}


def open_draws(randomness: Randomness, shapes: Shapes, periods: int) -> tuple[Array, PyTree]:
    """Return the draws of the start, and a token for each date to give to `date_draws`.

    A token is a seed and a date, or the date's row of the `noise` arrays. With no randomness it is
    None, and every draw is zero.
    """
    if randomness is None:
        return jnp.zeros(shapes.start), None
    if not isinstance(randomness, dict):
        seed = seed_of(randomness)
        return normals(seed, 0, shapes.start), (jnp.full(periods, seed), jnp.arange(periods))
    wanted = {name: (periods, *shape) for name, shape in shapes._asdict().items()}
    wanted["start"] = shapes.start
    given = {name: jnp.shape(array) for name, array in randomness.items()}
    if given != wanted:
        raise PfjaxError(f"noise must have the shapes of lik.noise(key), {wanted}, not {given}.")
    return randomness["start"], DateDraws(randomness["moves"], randomness["resampling"])


def date_draws(token: PyTree, shapes: Shapes) -> DateDraws:
    """Make one date's draws from its token."""
    if token is None:
        return DateDraws(jnp.zeros(shapes.moves), jnp.zeros(shapes.resampling))
    if isinstance(token, DateDraws):
        return token
    seed, t = token
    # A branch is the one boundary that XLA does not fuse across. Fused with work in double
    # precision, the draws would fill half of each vector register, and take twice as long.
    moves = jax.lax.cond(
        t >= 0,
        lambda: _single_normals(seed, 2 * t + 1, shapes.moves),
        lambda: jnp.zeros(shapes.moves, jnp.float32),
    )
    return DateDraws(moves.astype(float), normals(seed, 2 * t + 2, shapes.resampling))


def first_dates(randomness: Randomness, periods: int) -> Randomness:
    """Return the same randomness for a sample that is cut after `periods` dates."""
    if not isinstance(randomness, dict):
        return randomness
    return {name: a if name == "start" else a[:periods] for name, a in randomness.items()}
