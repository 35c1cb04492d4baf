"""A model whose dates are all alike, with its data, as the fast likelihoods take it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import Data
from pfjax.filters.kalman import blocks, forward
from pfjax.filters.kalman.update import Map
from pfjax.statespace.space import LinearSpace

Seen = Bool[Array, "T p"]
# The number of dates in a ragged edge.
EDGE = 8


class Invariant(NamedTuple):
    """All the numbers on which the likelihood depends.

    Attributes:
        rows: The map from the state to one date's cells and the next state.
        mean, cov: The law of the first state.
        values: The data less the measurement's constants. They are not read where data are missing.
    """

    rows: Map
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    values: Float[Array, "T p"]

    def restarted(self, date: int, law: blocks.Law, states: int) -> "Invariant":
        """Start at a later date from the state's law there, with only its first `states` rows."""
        (mean, cov), rows, kept = law, self.rows, self.values.shape[1] + states
        rows = Map(rows.constant[:kept], rows.loading[:kept, :states], rows.noise[:kept, :kept])
        return Invariant(rows, mean[:states], cov[:states, :states], self.values[date:])


def of(space: LinearSpace, y: Data) -> tuple[Invariant, Seen]:
    """Take those numbers from a model that does not vary, and mark the observed cells."""
    start, (values, seen) = forward.start(space), blocks.in_blocks(space, y, 1)
    return Invariant(blocks.period(space, jnp.array(0)), start.mean, start.cov, values), seen


def by_blocks(model: Invariant, seen: Seen, presample: int) -> Float[Array, ""]:
    """Compute the log-likelihood by blocks of dates, which suit any gaps and lose few digits."""
    dates = blocks.dates_for(seen.shape, len(model.mean))
    data = blocks.cut(model.values, dates), blocks.cut(seen, dates)
    maps = blocks.repeated(model.rows, dates)
    return blocks.run(maps, (model.mean, model.cov), *data, presample * seen.shape[1])[0]
