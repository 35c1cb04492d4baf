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
from pfjax.runs import programs
from pfjax.runtime.keys import Key, as_key
from pfjax.runtime.memory import available, require_memory
from pfjax.statespace.model import Model, Params, prior_term_of
from pfjax.statespace.space import StateSpace, require_data_dates
from pfjax.statespace.status import Status

# A filter's memory is measured with at most this many particles. Filtering and smoothing keep more
# than the likelihood does, by about this factor.
_PROBE, _SAFETY = 100_000, 1.5


class ArrayLikelihood(eqx.Module):
    """A `Likelihood` without its dates. It is a pytree, so compiled code can take it."""

    model: Model
    filter: Filter
    y: Float[Array, "T p"]
    presample: int = eqx.field(static=True)
    prefilter: bool = eqx.field(static=True)

    def problem(self, point: Mapping[str, Array]) -> tuple[StateSpace, Float[Array, "T p"]]:
        """Solve the model at a complete point, and return that with the data to filter."""
        space = self.model.state_space(point)
        return space, self.data_for(space)

    def data_for(self, space: StateSpace) -> Float[Array, "T p"]:
        """Return the data as the filter takes them under this solution."""
        if not self.prefilter:
            return self.y
        # Demeaned data describe deviations, so the model's own centre is added back.
        return self.y - jnp.nanmean(self.y, axis=0) + space.centre(self.y.shape[0])

    def __call__(self, point: Mapping[str, Array], randomness: Randomness) -> Float[Array, ""]:
        return self.with_prior_term(self.of_space(self.model.state_space(point), randomness), point)

    def with_prior_term(self, value: Array, point: Mapping[str, Array]) -> Float[Array, ""]:
        """Add to a filter's value any part of the prior that depends on the solution."""
        model = self.model
        return value + prior_term_of(model, point, self.y) if model.has_prior_term else value

    def of_space(self, space: StateSpace, randomness: Randomness) -> Float[Array, ""]:
        """Filter a solved model. The result is `-inf` if the solution or the filter failed."""
        value = self.filter.log_likelihood(space, self.data_for(space), randomness, self.presample)
        return jnp.where((space.status == Status.OK) & jnp.isfinite(value), value, -jnp.inf)


_evaluate = jax.jit(ArrayLikelihood.__call__)
_of_space = jax.jit(ArrayLikelihood.of_space)
_data_for = jax.jit(ArrayLikelihood.data_for)


@jax.jit
def _noise(core: ArrayLikelihood, point: dict[str, Array], key: PRNGKeyArray) -> dict[str, Array]:
    return core.filter.noise(core.model.state_space(point), core.y.shape[0], key)


class Likelihood:
    """The log-likelihood log p(y[1..T] | params) of data under a model, with all its constants.

    Call it as `lik(params, key)`. The result is a scalar to which `jax.jit`, `jax.vmap` and
    `jax.grad` apply, and it is `-inf` at a point with no solution. Pass it to `maximize` or
    `sample` to estimate the model, and to `filter`, `smooth` or `forecast` to study the data. It
    gives a `PfjaxWarning` if the data seem to be in other units than the model.

    A Dynare file's `endogenous_prior`, `irf_calibration` and `moment_calibration` need the solved
    model, so they count here and not in the priors.

    Args:
        model: A model from `load_mod` or `pfjax.models`, or one written in Python.
        data: A table with a row for each date and a column named after each observable, and NaN
            where a value is missing. Other columns are ignored.
        filter: How the likelihood is evaluated. By default it is `Kalman` where that is exact, and
            else the simulation filter that best suits the model.
        presample: The number of first rows that are conditioned on, and not scored. The default is
            that of the model file's `estimation` command, or else 0.
        prefilter: Whether to demean the data and drop the model's means. The default is that of the
            `estimation` command, or else False.
    Attributes:
        data: The observables in the model's order, as they are scored.
        core: The same likelihood as a pytree, for compiled code.
    Example:
        Four independent observations with unit variance have -2 log(2 pi) - 1 at their mean.

        >>> model = pj.LinearModel(
        ...     lambda p: dict(transition=0.0, design=1.0, state_cov=1.0, obs_intercept=p["mu"]),
        ...     {"mu": 0.5},
        ...     observables=["y"],
        ... )
        >>> lik = pj.Likelihood(model, pd.DataFrame({"y": [1.0, 2.0, 2.0, 3.0]}))
        >>> lik.filter, round(float(lik({"mu": 2.0})), 3)
        (Kalman(), -4.676)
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
        chosen = default_filter(space, description) if filter is None else filter
        chosen = chosen.prepare(space, y, description)
        self.core = ArrayLikelihood(model, chosen, y, int(presample), bool(prefilter))
        _require_memory(self.core, space)
        warn_of_units(space.baseline, self.data, description, levels=not prefilter)

    @property
    def model(self) -> Model:
        """The model, with any settings that it takes from the data."""
        return self.core.model

    @property
    def filter(self) -> Filter:
        """The filter that was given or chosen."""
        return self.core.filter

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: how many values are at a bound, and any approximation."""
        space = self.model.attempt(None)
        y = _data_for(self.core, space) if self.core.prefilter else self.core.y
        return tuple(self.filter.notes(space, y, self.model.description))

    def __call__(
        self,
        params: Params | None = None,
        key: Key | None = None,
        *,
        noise: dict[str, Array] | None = None,
    ) -> Float[Array, ""]:
        """Evaluate the log-likelihood.

        Args:
            params: Values by name. A parameter that is left out keeps the model's value.
            key: A JAX key or a seed, which a random filter needs. One key gives the same draws at
                every `params`.
            noise: The arrays that `noise(key)` returns, in place of a key.
        Returns:
            A JAX scalar, which is `-inf` at a point with no solution. `require_finite` says why.
        """
        if self.filter.random:
            # This reuses the compiled solver. A second call costs little beside a particle filter.
            inputs = self.model.attempt(params), self.randomness(key, noise)
            value = programs.call(_of_space, self.core, *inputs)
            return self.core.with_prior_term(value, self.model.complete(params))
        return programs.call(_evaluate, self.core, self.model.complete(params), None)

    def noise(self, key: Key) -> dict[str, Array]:
        """Return a key's draws as standard normal arrays, to pass as `lik(params, noise=...)`."""
        return _noise(self.core, self.model.complete(None), as_key(key))

    def with_data(self, data: pd.DataFrame) -> "Likelihood":
        """Return the same likelihood on other data. The same shape needs no new compilation."""
        return self.with_scored(_table(self.model, data, self.core.presample))

    def with_scored(self, table: pd.DataFrame) -> "Likelihood":
        """Return it on a table in the form of its own `data`, which is not checked or logged."""
        other = copy.copy(self)
        other.data = table
        y, chosen = jnp.asarray(other.data.to_numpy()), self.filter
        if not np.array_equal(other.data.isna(), self.data.isna()):
            # Whether a filter suits depends on which values are missing.
            space, description = self.model.attempt(None), self.model.description
            require_data_dates(space, len(y), description.name)
            chosen = chosen.prepare(space, y, description)
        other.core = dataclasses.replace(self.core, filter=chosen, y=y)
        if len(y) > len(self.data):
            _require_memory(other.core, self.model.attempt(None))
        return other

    def with_filter(self, filter: Filter, *, near: Params | None = None) -> "Likelihood":
        """Return the likelihood of the same model and data under another filter.

        Args:
            filter: The filter.
            near: The point at which the filter examines the model, as for second roots. By default
                it is the model's own values.
        """
        space, other = self.model.attempt(near), copy.copy(self)
        prepared = filter.prepare(space, self.core.y, self.model.description)
        other.core = dataclasses.replace(self.core, filter=prepared)
        _require_memory(other.core, space)
        return other

    def randomness(self, key: Any, noise: dict[str, Array] | None = None) -> Randomness:
        """Check that a random filter has either a key or noise, and return that, or else None."""
        if not self.filter.random:
            return None
        if (key is None) == (noise is None):
            raise PfjaxError(
                f"{type(self.filter).__name__} draws random numbers: pass either a key, such as "
                "jax.random.key(0), or noise=lik.noise(key)."
            )
        return as_key(key) if noise is None else noise

    def problem(self, params: Params | None) -> tuple[StateSpace, Float[Array, "T p"]]:
        """Return the state space and the data at a point, or raise a `ModelError` if unsolved."""
        space = self.model.solved(params)
        return space, _data_for(self.core, space) if self.core.prefilter else self.core.y

    def require_finite(self, params: Params | None = None, key: Key | None = None) -> float:
        """Return the log-likelihood as a float, or raise a `ModelError` to say why it is -inf."""
        value = float(self(params, key))
        if value == -jnp.inf:
            (space, y), point = self.problem(params), self.model.complete(params)
            if self.core.with_prior_term(jnp.zeros(()), point) == -jnp.inf:
                raise ModelError(self.model.explain_prior_term(point))
            dates, description = date_labels(self.data.index), self.model.description
            reason = self.filter.explain(space, y, self.randomness(key), description, dates)
            raise ModelError(reason)
        return value

    def __repr__(self) -> str:
        name = self.model.description.name
        return "\n".join(
            [f"Likelihood({name}, {len(self.data)} dates, {self.filter!r})", *self.notes]
        )


def require_likelihood(given: Any, verb: str) -> None:
    """Refuse anything but a `Likelihood` as the first argument of `verb`."""
    if not isinstance(given, Likelihood):
        raise PfjaxError(
            f"{verb} needs a model with its data: pass Likelihood(model, data), "
            f"not a {type(given).__name__}."
        )


def _require_memory(core: ArrayLikelihood, space: StateSpace) -> None:
    """Refuse more particles than one evaluation has room for."""
    size, (periods, series), shocks = core.filter.size or 0, core.y.shape, space.shocks.size
    # No filter comes near this many bytes for a particle, so most need no closer look.
    most = 128 * max((len(space.rest) + shocks + series) ** 2, periods * (shocks + 1))
    if size * most < 1e9 or size * most < available(on_device=True):
        return
    probe = dataclasses.replace(core, filter=core.filter.with_size(min(size, _PROBE)))
    if use := _of_space.lower(probe, space, jax.random.key(0)).compile().memory_analysis():
        name = "particles" if hasattr(core.filter, "particles") else "draws"
        each = _SAFETY * use.temp_size_in_bytes / min(size, _PROBE)
        require_memory(name, size, each, on_device=True)


def _table(model: Model, data: pd.DataFrame, presample: int) -> pd.DataFrame:
    table = observed_table(model.named(data), model.description)
    model.check_data(table)
    if presample >= len(table):
        raise DataError(f"presample={presample} leaves none of the data's {len(table)} rows.")
    return table
