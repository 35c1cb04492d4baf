"""Polynomials in the state and the shocks, for many particles at once, along the last axis.

A filter tries several shocks at one state. So a polynomial is stored by its powers of the shocks.
Their coefficients are computed once for each state, and each shock then costs a few products.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.symbolic.program import take

# A monomial is the sorted positions of its factors. The empty one is the constant.
Monomial = tuple[int, ...]

# Up to this many terms a sum is written out, so that XLA fuses it into one pass over particles.
_UNROLLED = 24
# The monomials of a large model are made this many numbers at a time, to stay in the cache.
_CHUNK_ENTRIES = 2**18


def monomials(count: int, degree: int) -> list[Monomial]:
    """List the monomials of one degree in `count` variables.

    Example:
        >>> monomials(2, 2)
        [(0, 0), (0, 1), (1, 1)]
    """
    return list(itertools.combinations_with_replacement(range(count), degree))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """For each degree in the shocks, the monomials of the state that occur, by rising degree."""

    by_degree: tuple[tuple[Monomial, ...], ...]


class Polynomial(eqx.Module):
    """A vector of polynomials in the state and the shocks.

    Attributes:
        coefficients: A block for each degree in the shocks.
        basis: The monomials of the state in each block.
    """

    coefficients: tuple[Float[Array, "rows shock_monomials state_monomials"], ...]
    basis: Basis = eqx.field(static=True)

    def at(self, state: Float[Array, "n N"]) -> "InShocks":
        """Fix each particle's state, which leaves a polynomial in the shocks."""
        blocks = zip(self.coefficients, self.basis.by_degree, strict=True)
        return InShocks(tuple(_combine(block, terms, state) for block, terms in blocks))

    def derivatives(self, degree: int, shocks: int) -> Float[Array, "rows *k"]:
        """Give the derivatives of one degree at zero, in the `shocks` and then the state.

        Each axis stops at the last variable that occurs in a monomial of that degree.
        """
        columns, factors = _derivative_columns(self.basis, degree, shocks)
        flat = [block.reshape(len(block), -1) for block in self.coefficients]
        return take(jnp.concatenate(flat, axis=1), (slice(None), columns)) * factors


@functools.lru_cache(maxsize=64)
def _derivative_columns(basis: Basis, degree: int, shocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Express each derivative as a multiple of one of a row's flattened coefficients."""
    everything = (
        (*power, *(shocks + i for i in term))
        for in_shocks, terms in enumerate(basis.by_degree)
        for power, term in itertools.product(monomials(shocks, in_shocks), terms)
    )
    wanted = {term: column for column, term in enumerate(everything) if len(term) == degree}
    shape = (max([shocks, *(term[-1] + 1 for term in wanted)]),) * degree
    columns, factors = np.zeros(shape, np.int32), np.zeros(shape)
    for term, column in wanted.items():
        for order in (orders := set(itertools.permutations(term))):
            columns[order], factors[order] = column, math.factorial(degree) / len(orders)
    return columns, factors


class InShocks(eqx.Module):
    """A polynomial in the shocks. A last axis of one is for coefficients that no state moves."""

    coefficients: tuple[Float[Array, "rows shock_monomials #N"], ...]

    def __call__(self, shocks: Float[Array, "m N"]) -> Float[Array, "rows N"]:
        constant, *blocks = self.coefficients
        total = constant[:, 0]
        for degree, block in enumerate(blocks, 1):
            total = total + _combine_each(block, monomials(len(shocks), degree), shocks)
        return total

    def jacobian(self, shocks: Float[Array, "m N"]) -> Float[Array, "rows m N"]:
        """Differentiate in the shocks, in closed form."""
        _, total, *blocks = self.coefficients
        count = len(shocks)
        for degree, block in enumerate(blocks, 2):
            place = {term: i for i, term in enumerate(monomials(count, degree))}
            lower = monomials(count, degree - 1)
            source = [[place[tuple(sorted((*term, j)))] for term in lower] for j in range(count)]
            power = np.array([[term.count(j) + 1 for term in lower] for j in range(count)])
            derivatives = block[:, np.array(source, int)] * power[..., None]
            total = total + _combine_each(derivatives, lower, shocks)
        return jnp.broadcast_to(total, (len(total), *shocks.shape))


# Unlike `math.prod`, it does not start with a product by one.
_multiplied = functools.partial(functools.reduce, operator.mul)


def _product(term: Monomial, values: Float[Array, "n N"]) -> Array | float:
    return _multiplied(values[i] for i in term) if term else 1.0


def _products(terms: Sequence[Monomial], values: Float[Array, "n N"]) -> Float[Array, "terms N"]:
    parts = []
    for degree, alike in itertools.groupby(terms, len):
        factors = [take(values, column) for column in np.array(list(alike), np.int32).T]
        parts.append(_multiplied(factors) if degree else jnp.ones_like(values[:1]))
    return jnp.concatenate(parts)


def _combine(
    weights: Float[Array, "... terms"], terms: Sequence[Monomial], values: Float[Array, "n N"]
) -> Float[Array, "... #N"]:
    """Sum the monomials of each particle's values, with the same weights for all particles."""
    if len(terms) <= _UNROLLED:
        return _written_out(weights[..., None], tuple(terms), values)
    count, size = values.shape[1], max(64, _CHUNK_ENTRIES // len(terms))
    if count <= 2 * size:
        return weights @ _products(terms, values)
    padded = jnp.pad(values, [(0, 0), (0, -count % size)]).reshape(len(values), -1, size)
    chunk = jax.checkpoint(lambda part: weights @ _products(terms, part))
    sums = jnp.moveaxis(jax.lax.map(chunk, padded.swapaxes(0, 1)), 0, -2)
    return sums.reshape(*weights.shape[:-1], padded[0].size)[..., :count]


def _combine_each(
    weights: Float[Array, "... terms #N"], terms: Sequence[Monomial], values: Float[Array, "n N"]
) -> Float[Array, "... #N"]:
    """Sum the monomials of each particle's values, with weights that may be its own."""
    if len(terms) <= _UNROLLED:
        return _written_out(weights, tuple(terms), values)
    if weights.shape[-1] == 1:
        return _combine(weights[..., 0], terms, values)
    return jnp.sum(weights * _products(terms, values), axis=-2)


# A filter uses one polynomial in many places, and this way it is traced once.
@functools.partial(jax.jit, static_argnums=1)
def _written_out(weights: Array, terms: tuple[Monomial, ...], values: Array) -> Array:
    parts = [weights[..., i, :] * _product(term, values) for i, term in enumerate(terms)]
    return functools.reduce(operator.add, parts) if parts else weights.sum(axis=-2)
