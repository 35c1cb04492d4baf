"""A model, its data and a filter, as one function of the parameters."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import DataError, ModelError, PfjaxError, require_count
from pfjax.filters.base import Filter, Randomness
from pfjax.filters.choice import default_filter
from pfjax.inference.observations import date_labels, observed_table, warn_of_units
from pfjax.runtime.keys import Key, as_key
from pfjax.statespace.linear import require_data_dates
from pfjax.statespace.model import Model, Params
from pfjax.statespace.space import StateSpace
from pfjax.statespace.status import Status


class ArrayLikelihood(eqx.Module):
    """A likelihood without its dates: a pytree, so compiled code can take it as an argument."""

    model: Model
    filter: Filter
    y: Float[Array, "T p"]
    presample: int = eqx.field(static=True)
    prefilter: bool = eqx.field(static=True)

    def problem(self, point: Mapping[str, Array]) -> tuple[StateSpace, Float[Array, "T p"]]:
        """The state space at a complete point, and the data that its filter takes."""
        space = self.model.state_space(point)
        return space, self.data_for(space)

    def data_for(self, space: StateSpace) -> Float[Array, "T p"]:
        if not self.prefilter:
            return self.y
        # Demeaned data describe deviations, so they are moved to the model's own centre.
        return self.y - jnp.nanmean(self.y, axis=0) + space.centre(self.y.shape[0])

    def __call__(self, point: Mapping[str, Array], randomness: Randomness) -> Float[Array, ""]:
        return self.of_space(self.model.state_space(point), randomness)

    def of_space(self, space: StateSpace, randomness: Randomness) -> Float[Array, ""]:
        value = self.filter.log_likelihood(space, self.data_for(space), randomness, self.presample)
        return jnp.where((space.status == Status.OK) & jnp.isfinite(value), value, -jnp.inf)


_evaluate = jax.jit(ArrayLikelihood.__call__)
_of_space = jax.jit(ArrayLikelihood.of_space)
_data_for = jax.jit(ArrayLikelihood.data_for)


@jax.jit
def _noise(
    core: ArrayLikelihood, point: Mapping[str, Array], key: PRNGKeyArray
) -> dict[str, Array]:
    return core.filter.noise(core.model.state_space(point), core.y.shape[0], key)


class Likelihood:
    """The log-likelihood of `data` under `model`, with all its constants.

    `lik(params, key)` is a scalar, to which `jax.jit`, `jax.vmap` and `jax.grad` apply. One key
    gives the same draws at every `params`. A point with no solution gives `-inf`.

    Args:
        data: A table with a column for each observable, and NaN where a cell is missing.
        filter: By default `Kalman` where it is exact, else the particle filter that suits best.
        presample: The number of first rows that are conditioned on, not scored.
        prefilter: Whether to demean the data and drop the model's means.
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        *,
        filter: Filter | None = None,
        presample: int | None = None,
        prefilter: bool | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Expected a model, such as load_mod(path) returns, not {model!r}.")
        if not isinstance(filter, Filter | None):
            raise PfjaxError(f"filter= takes a filter such as Guided(500), not {filter!r}.")
        model = model.for_data(data)
        description = model.description
        presample = description.sample.presample if presample is None else presample
        prefilter = description.sample.prefilter if prefilter is None else prefilter
        require_count("presample", presample, least=0)
        self.data = _table(model, data, presample)
        y = jnp.asarray(self.data.to_numpy())
        space = model.attempt(None)
        require_data_dates(space, len(y), description.name)
        chosen = (default_filter(space) if filter is None else filter).prepare(
            space, y, description
        )
        self.core = ArrayLikelihood(model, chosen, y, int(presample), bool(prefilter))
        warn_of_units(space, self.data, description, levels=not prefilter)

    @property
    def model(self) -> Model:
        return self.core.model

    @property
    def filter(self) -> Filter:
        return self.core.filter

    def __call__(
        self,
        params: Params | None = None,
        key: Key | None = None,
        *,
        noise: dict[str, Array] | None = None,
    ) -> Float[Array, ""]:
        if self.filter.random:
            # The solver is compiled already, and a second call is little beside a particle filter.
            return _of_space(self.core, self.model.attempt(params), self.randomness(key, noise))
        return _evaluate(self.core, self.model.complete(params), None)

    def noise(self, key: Key) -> dict[str, Array]:
        """A key's draws as standard normal arrays: `lik(params, noise=lik.noise(key))`."""
        return _noise(self.core, self.model.complete(None), as_key(key))

    def with_data(self, data: pd.DataFrame) -> "Likelihood":
        """The same likelihood on other data. Data of the same shape need no new compilation."""
        other = copy.copy(self)
        other.data = _table(self.model, data, self.core.presample)
        y, chosen = jnp.asarray(other.data.to_numpy()), self.filter
        if not np.array_equal(other.data.isna(), self.data.isna()):
            # Whether a filter suits depends on which cells are there.
            space, description = self.model.attempt(None), self.model.description
            require_data_dates(space, len(y), description.name)
            chosen = chosen.prepare(space, y, description)
        other.core = dataclasses.replace(self.core, filter=chosen, y=y)
        return other

    def with_filter(self, filter: Filter) -> "Likelihood":
        """The same model and data under another filter."""
        space, other = self.model.attempt(None), copy.copy(self)
        prepared = filter.prepare(space, self.core.y, self.model.description)
        other.core = dataclasses.replace(self.core, filter=prepared)
        return other

    def randomness(self, key: Any, noise: dict[str, Array] | None = None) -> Randomness:
        """What the filter draws from, checked."""
        if not self.filter.random:
            return None
        if (key is None) == (noise is None):
            raise PfjaxError(
                f"{type(self.filter).__name__} draws random numbers: pass either a key, such as "
                "jax.random.key(0), or noise=lik.noise(key)."
            )
        return as_key(key) if noise is None else noise

    def problem(self, params: Params | None) -> tuple[StateSpace, Float[Array, "T p"]]:
        """The state space and the data at a concrete point; a `ModelError` if it is unsolved."""
        space = self.model.solved(params)
        return space, _data_for(self.core, space) if self.core.prefilter else self.core.y

    def require_finite(self, params: Params | None = None, key: Key | None = None) -> float:
        """The log-likelihood at a concrete point, or a `ModelError` that says why it is `-inf`."""
        value = float(self(params, key))
        if value == -jnp.inf:
            space, y = self.problem(params)
            dates, description = date_labels(self.data.index), self.model.description
            raise ModelError(
                self.filter.explain(space, y, self.randomness(key), description, dates)
            )
        return value

    def __repr__(self) -> str:
        return f"Likelihood({self.model.description.name}, {len(self.data)} dates, {self.filter!r})"


def require_likelihood(given: Any, verb: str) -> None:
    if not isinstance(given, Likelihood):
        raise PfjaxError(
            f"{verb} needs a model with its data: pass Likelihood(model, data), "
            f"not a {type(given).__name__}."
        )


def _table(model: Model, data: pd.DataFrame, presample: int) -> pd.DataFrame:
    table = observed_table(model.named(data), model.description)
    model.check_data(table)
    if presample >= len(table):
        raise DataError(f"presample={presample} leaves none of the data's {len(table)} rows.")
    return table
