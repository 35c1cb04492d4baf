"""The `Model` base: named parameters in, a state space out."""

import abc
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.errors import ModelError, suggest
from pfjax.statespace.space import StateSpace
from pfjax.statespace.status import Status

Params = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Sample:
    """How a model asks for its data to be treated, as Dynare's `estimation` command does."""

    presample: int = 0
    prefilter: bool = False
    # The model is log-linear and the data are levels, whose logs it describes.
    take_logs: bool = False
    datafile: Path | None = None
    # Options of `read_data` for that file.
    read_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Counted from 1. These two apply to `datafile` alone.
    first_obs: int = 1
    nobs: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """A model's names and default values. It is compared by identity, so JAX can hold it static."""

    name: str
    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    observables: tuple[str, ...]
    params: Mapping[str, float]
    # The shocks with a log-volatility, in the order of the rows of `h`.
    volatilities: tuple[str, ...] = ()
    # NumPyro distributions.
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Limits that hold in estimation besides those of the priors, whose densities they leave as is.
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    # Where estimation starts, for the names where that is not their value in `params`.
    start: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sample: Sample = Sample()
    # Maximum likelihood is refused on fewer dates with data than this.
    fewest_dates: int = 0
    # A digest of all that defines the likelihood besides the parameters and the data.
    fingerprint: str = ""


class CarriedStates(NamedTuple):
    """Where to look in the state for the variables that a model carries to the next period.

    A state space does not name its rows, so a variable's row is the one with its derivatives.

    Attributes:
        names: The variables that may have a row. None stands for any.
        rows: The number of leading rows among which to look. None stands for all.
        tolerance: The relative distance between the two sets of derivatives that still matches.
        in_logs: Whether the model is log-linear, and so reports the logs of its variables.
    """

    names: tuple[str, ...] | None = None
    rows: int | None = None
    tolerance: float = 1e-8
    in_logs: bool = False


class Model(eqx.Module):
    """A family of state spaces, indexed by named parameters. Its fields are arrays or static."""

    description: eqx.AbstractVar[Description]

    @abc.abstractmethod
    def state_space(self, params: Mapping[str, Array]) -> StateSpace:
        """The state space at a complete point. It is pure JAX: a failure sets `.status`."""

    def explain(self, params: Mapping[str, Array], status: Status) -> str:
        """The cause of a failure at a concrete point, and what to try. It may use the host."""
        return f"{self.description.name}: {status.name.lower().replace('_', ' ')} at this point."

    def for_data(self, data: Any) -> "Model":
        """The model that a likelihood of this table uses, if its series depend on the table."""
        return self

    def named(self, data: Any) -> Any:
        """A user's table, with its columns under the observables' names if others will do."""
        return data

    def check_data(self, table: Any) -> None:
        """Raise a `DataError` if the table of observables is not of the kind that is modelled."""

    def recipe(self) -> str | None:
        """Return the text from which a saved run makes this model again, or None if it has none."""
        return None

    def carried_states(self) -> CarriedStates:
        """Say which variables the state carries, so that `counterfactual` can freeze them."""
        return CarriedStates()

    def with_first_shocks(self, space: StateSpace) -> StateSpace:
        """Give `space` its first date's shocks back, if the model's start stands in for them."""
        return space

    @property
    def params(self) -> dict[str, float]:
        return dict(self.description.params)

    @property
    def priors(self) -> dict[str, Any]:
        return dict(self.description.priors)

    @property
    def observables(self) -> tuple[str, ...]:
        return self.description.observables

    @property
    def variables(self) -> tuple[str, ...]:
        return self.description.variables

    @property
    def shocks(self) -> tuple[str, ...]:
        return self.description.shocks

    def complete(self, params: Params | None) -> dict[str, Array]:
        """`params` as float64 scalars, with the model's values for the names left out."""
        given = {} if params is None else params
        if hasattr(given, "params") and not hasattr(given, "items"):
            raise ModelError(f"params must be a dict: pass the {type(given).__name__}'s .params.")
        if not hasattr(given, "items"):
            raise ModelError(f"params must be a dict from names to values, not {given!r}.")
        # NumPy scalars reach a compiled function ten times faster than new JAX arrays are made.
        point: dict[str, Any] = {n: np.float64(v) for n, v in self.description.params.items()}
        for name, value in given.items():
            if name not in point:
                raise ModelError(f"Unknown parameter {name!r}. " + suggest(name, point))
            point[name] = _scalar(name, value)
        return point

    def attempt(self, params: Params | None) -> StateSpace:
        """The state space at `params`, compiled, whatever its status."""
        return _state_space(self, self.complete(params))

    def require_solved(self, space: StateSpace, point: Mapping[str, Array]) -> None:
        """Raise a `ModelError` that explains a concrete state space's failure, if it has one."""
        status = Status(int(space.status))
        if status is not Status.OK:
            raise ModelError(self.explain(point, status))

    def solved(self, params: Params | None) -> StateSpace:
        """The state space at a concrete point, or a `ModelError` that says why there is none."""
        space = self.attempt(params)
        self.require_solved(space, self.complete(params))
        return space


@jax.jit
def _state_space(model: Model, point: Mapping[str, Array]) -> StateSpace:
    return model.state_space(point)


def _scalar(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        scalar: Any = jnp.asarray(value, jnp.float64)
    else:
        scalar = np.asarray(value)
        if scalar.dtype.kind not in "fiub":
            raise ModelError(f"The parameter {name!r} must be a number, not {value!r}.")
        scalar = scalar.astype(np.float64)
    if scalar.shape:
        raise ModelError(
            f"The parameter {name!r} must be one number, but has the shape {scalar.shape}. "
            "Use jax.vmap for many points."
        )
    return scalar
