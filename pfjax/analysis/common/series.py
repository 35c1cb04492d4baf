"""The columns of a result: a model's variables, observables and log-volatilities, each once."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from pfjax.analysis.common import arguments, spaces
from pfjax.statespace.model import Model
from pfjax.statespace.paths import Paths, replay
from pfjax.statespace.space import Now, StateSpace


@dataclasses.dataclass(frozen=True)
class Series:
    names: tuple[str, ...]
    # Each one's place among the variables, the observables and the log-volatilities, stacked.
    rows: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, *, measured: bool = True, volatilities: bool = True) -> Self:
        """If `measured`, a variable that is observed stands for its observable, trend included."""
        stacked = [*model.variables, *model.observables]
        if volatilities:
            stacked += spaces.volatility_names(model.description)
        rows: dict[str, int] = {}
        for row, name in enumerate(stacked):
            if measured or name not in rows:
                rows[name] = row
        return cls(tuple(rows), tuple(rows.values()))

    def positions(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def only(self, names: Iterable[str]) -> "Series":
        listed = arguments.chosen(names, self.names, "variable")
        return Series(tuple(listed), tuple(self.rows[at] for at in self.positions(listed)))

    def table(self, values: Float[np.ndarray, "T v"], index: Iterable) -> pd.DataFrame:
        return pd.DataFrame(values, index=index, columns=list(self.names), copy=True)

    def pick(self, variables: Array, observables: Array, volatility: Array) -> Array:
        """These series, from arrays whose last two axes are the rows and the draws."""
        stacked = jnp.concatenate([variables, observables, volatility], axis=-2)
        return stacked[..., np.array(self.rows, int), :]

    def at(self, space: StateSpace, state: Array, shocks: Array, now: Now) -> Float[Array, "v N"]:
        """Evaluate these series in one period, from the lagged state and the period's shocks."""
        inputs = state, shocks, now
        return self.pick(space.variables(*inputs), space.observe(*inputs), now.volatility)


@eqx.filter_jit
def track(space: StateSpace, series: Series, paths: Paths, first: Any = 0) -> Float[Array, "T v N"]:
    """The series along the paths, without measurement errors."""
    history = replay(space, paths, first)
    return series.pick(history.variables, history.observables, paths.volatility)


@eqx.filter_jit
def effects(
    space: StateSpace, series: Series, changes: Paths, first: Any = 0
) -> Float[Array, "T v N"]:
    """What changes in the start and the shocks add to the series, to first order around rest.

    It is exact for a linear model, and loses no digits to the series' levels.
    """
    still = jax.tree.map(jnp.zeros_like, changes)
    at_rest = Paths(still.start + space.rest[:, None], still.shocks, still.volatility)
    return jax.jvp(lambda paths: track(space, series, paths, first), (at_rest,), (changes,))[1]
