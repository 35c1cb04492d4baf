"""The state space: a model at one parameter point, as a filter sees it.

    s[t] = f(s[t-1], u[t])
    y[t] = g(s[t-1], u[t]) + v[t],      v[t] Gaussian, with any of its variances possibly zero

Models are written in shocks because a DSGE model has more states than shocks, and so no
transition density. `LinearSpace` is the case in which `f` and `g` are matrices.

Every function takes `N` particles at once, along the last axis. The other sizes are `n` states,
`m` shocks, `p` observables, `v` reported variables and `k` log-volatilities.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.errors import DataError
from pfjax.linalg import batched
from pfjax.statespace.shocks import ShockLaw

# Many particles at once, along the last axis.
States = Float[Array, "n N"]
Shocks = Float[Array, "m N"]


class InitialLaw(eqx.Module):
    """The law of the first state: `s[0] = mean + root @ z + diffuse @ d`.

    Here `z` is standard normal, and `d` has a flat density.

    Attributes:
        mean: The mean of the part that is not diffuse.
        root: A root of that part's covariance. It has no columns if the start is known.
        diffuse: The directions of which nothing is known, or None if there are none.
        cov: `root @ root.T`, if the root was made from it. Unlike the root, it is differentiable
            where its rank changes.
        stationary: Whether `cov` is the stationary covariance at all parameter values.
        passing: How many of the last states are zero at every later date.
    """

    mean: Float[Array, " n"]
    root: Float[Array, "n r"]
    diffuse: Float[Array, "n d"] | None = None
    cov: Float[Array, "n n"] | None = None
    stationary: bool = eqx.field(static=True, default=False, kw_only=True)
    passing: int = eqx.field(static=True, default=0, kw_only=True)


class Now(NamedTuple):
    """What a period's decisions may depend on besides the state and the shocks.

    Attributes:
        t: The row of the data, from 0. The first row is `y[1]`, which is made from `s[0]`.
        volatility: The log-volatilities `h[t]` of the shocks. They enter decisions from order 3 on.
    """

    t: Int[Array, ""]
    volatility: Float[Array, "k N"]


class StateSpace(eqx.Module):
    """The functions `f` and `g` of a model, with the laws of its start, shocks and errors.

        s[t] = f(s[t-1], u[t]),      y[t] = g(s[t-1], u[t]) + v[t]

    A subclass declares the four fields below, and writes `transition`, `observe` and `variables`.
    Each takes `s[t-1]` and `u[t]` with a column for each particle, and a `Now`. All are pure JAX.

    Attributes:
        initial: The law of `s[0]`.
        shocks: The law of `u[t]`.
        error_cov: The covariance of the Gaussian `v[t]`, with a leading axis of dates if it varies.
        status: A `Status`. Where it is not `OK`, the other fields mean nothing.
    """

    initial: eqx.AbstractVar[InitialLaw]
    shocks: eqx.AbstractVar[ShockLaw]
    error_cov: eqx.AbstractVar[Float[Array, "*dates p p"]]
    status: eqx.AbstractVar[Int[Array, ""]]

    @abc.abstractmethod
    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        """Compute `s[t]` from `s[t-1]` and the shocks, which are in their own units."""

    @abc.abstractmethod
    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        """Compute `y[t]` without its measurement error."""

    @abc.abstractmethod
    def variables(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "v N"]:
        """Compute all that the model reports at `t`, in the order of `Model.variables`."""

    def step(self, state: States, shocks: Shocks, now: Now) -> tuple[States, Array, Array]:
        """Compute the next state, the variables and the observables. Override it to share work."""
        inputs = state, shocks, now
        return self.transition(*inputs), self.variables(*inputs), self.observe(*inputs)

    def given(self, state: States, now: Now) -> "Period":
        """Fix the state, and return `f` and `g` as functions of the shocks alone.

        A filter tries several shocks at one state. Override this to do the state's work once.
        """
        return _GenericPeriod(self, state, now)

    def as_linear(self) -> "LinearSpace | None":
        """Return the matrices of `f` and `g`, or None unless both are linear."""
        return None

    @property
    def constraints(self) -> tuple[str, ...]:
        """The names of its occasionally binding constraints. Only a `PiecewiseSpace` has any."""
        return ()

    @property
    def baseline(self) -> "StateSpace":
        """The model as it is when no constraint is expected to bind."""
        return self

    def relaxed(self, which: Array) -> "StateSpace":
        """Return the model without the constraints that are marked in `which`."""
        return self

    def higher_derivatives(self) -> tuple[Array, ...] | None:
        """Give the second and any third derivatives of `f` and `g` at rest, which saves time.

        Their rows are those of `f` and then of `g`. Each other axis has the shocks and then the
        state, and may stop where the rest is zero. It is None unless both functions are polynomials
        of at most the third degree, whose slopes are the same at all dates.
        """
        return None

    def dates_covered(self, *, errors: bool = True) -> int | None:
        """Count the dates for which the time-varying matrices are known, or None if none varies.

        Args:
            errors: Whether the covariance of the measurement errors counts as one of them.
        """
        return _dates(self.error_cov, 2) if errors else None

    @property
    def rest(self) -> Float[Array, " n"]:
        """The state from which simulations start: the steady state, if there is one."""
        return self.initial.mean

    def centre(self, periods: int) -> Float[Array, "*dates p"]:
        """Compute the observables at rest, which `prefilter` takes as the means of the data."""
        now = Now(jnp.array(0), jnp.zeros((len(self.shocks.volatility.positions), 1)))
        return self.observe(self.rest[:, None], jnp.zeros((self.shocks.size, 1)), now)[:, 0]

    def domain(self) -> dict[str, tuple[float, float]]:
        """Give the bounds, by variable or shock, outside which the solution extrapolates.

        It runs on the host, and is empty for a solution that holds everywhere.
        """
        return {}

    def error_cov_at(self, t: Int[Array, ""]) -> Float[Array, "p p"]:
        """Return the covariance of the measurement errors at row `t`."""
        return at_date(self.error_cov, t, 2)

    @property
    def has_density(self) -> bool:
        """Whether `log_density` replaces the Gaussian error. `observe` is then only `y`'s mean."""
        return False

    def log_density(
        self, y: Float[Array, " p"], state: States, shocks: Shocks, now: Now
    ) -> Float[Array, " N"]:
        """Compute the log-density of `y[t]`, if `has_density`. A missing value is NaN."""
        raise NotImplementedError


class Period(eqx.Module):
    """The functions `f` and `g` at given states, as functions of the shocks alone."""

    @abc.abstractmethod
    def transition(self, shocks: Shocks) -> States: ...

    @abc.abstractmethod
    def observe(self, shocks: Shocks) -> Float[Array, "p N"]: ...

    def jacobian(self, shocks: Shocks) -> Float[Array, "p m N"]:
        """Differentiate `observe` in the shocks, for each particle."""

        def along(direction: Array) -> Array:
            tangent = jnp.broadcast_to(direction[:, None], shocks.shape)
            return jax.jvp(self.observe, (shocks,), (tangent,))[1]

        return jax.vmap(along, out_axes=1)(jnp.eye(shocks.shape[0]))


class _GenericPeriod(Period):
    space: StateSpace
    state: States
    now: Now

    def transition(self, shocks: Shocks) -> States:
        return self.space.transition(self.state, shocks, self.now)

    def observe(self, shocks: Shocks) -> Float[Array, "p N"]:
        return self.space.observe(self.state, shocks, self.now)


class Affine(eqx.Module):
    """The function `constant + trend * t + state @ s[t-1] + shocks @ u[t]`, for the row `t` from 0.

    Each of `constant`, `state` and `shocks` may have a leading axis of dates.
    """

    constant: Float[Array, "*dates rows"]
    state: Float[Array, "*dates rows n"]
    shocks: Float[Array, "*dates rows m"]
    trend: Float[Array, " rows"] | None = None

    def at(self, t: Int[Array, ""]) -> "Affine":
        """Select the matrices of row `t`, with the trend added to the constant."""
        constant = at_date(self.constant, t, 1)
        if self.trend is not None:
            constant = constant + self.trend * t
        return Affine(constant, at_date(self.state, t, 2), at_date(self.shocks, t, 2))

    def __call__(self, state: States, shocks: Shocks, t: Int[Array, ""]) -> Float[Array, "rows N"]:
        now = self.at(t)
        expected = now.constant[:, None] + batched.apply(now.state, state)
        return expected + batched.apply(now.shocks, shocks)


class LinearSpace(StateSpace):
    """A state space whose functions are linear in the state and the shocks.

    With Gaussian shocks the Kalman filter is exact for it. With stochastic volatility or Student-t
    shocks it is exact given their scales.

    Attributes:
        dynamics: The function `f`, which gives the next state.
        measurement: The function `g`, which gives the observables.
        report: The function that gives the model's variables.
    """

    dynamics: Affine
    measurement: Affine
    report: Affine
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "*dates p p"]
    status: Int[Array, ""]

    def as_linear(self) -> "LinearSpace":
        return self

    def higher_derivatives(self) -> tuple[Array, ...] | None:
        shape = len(self.rest) + self.error_cov.shape[-1], self.shocks.size, self.shocks.size
        return (jnp.zeros(shape),) if self.dates_covered(errors=False) is None else None

    def dates_covered(self, *, errors: bool = True) -> int | None:
        counts = [super().dates_covered(errors=errors)]
        for part in self.dynamics, self.measurement, self.report:
            counts += [_dates(part.constant, 1), _dates(part.state, 2), _dates(part.shocks, 2)]
        return min((count for count in counts if count is not None), default=None)

    def centre(self, periods: int) -> Float[Array, " p"]:
        first, trend = super().centre(periods), self.measurement.trend
        return first if trend is None else first + trend * (periods - 1) / 2

    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        return self.dynamics(state, shocks, now.t)

    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        return self.measurement(state, shocks, now.t)

    def variables(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "v N"]:
        return self.report(state, shocks, now.t)


def require_data_dates(space: StateSpace, periods: int, name: str) -> None:
    """Raise a `DataError` if a time-varying matrix ends before the data do.

    JAX would otherwise repeat its last row without a word.
    """
    covered = space.dates_covered()
    if covered is not None and covered < periods:
        raise DataError(
            f"The time-varying matrices of {name} cover {covered} dates, but the data have "
            f"{periods}. Give the matrices a row for each date."
        )


def _dates(array: Array, rank: int) -> int | None:
    return array.shape[0] if array.ndim > rank else None


def at_date(array: Array, t: Int[Array, ""], rank: int) -> Array:
    """Select row `t` of an array with a leading axis of dates, or else return the array."""
    return array if array.ndim == rank else jax.lax.dynamic_index_in_dim(array, t, keepdims=False)
