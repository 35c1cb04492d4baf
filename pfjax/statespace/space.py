"""The state space: a model at one parameter point, as a filter sees it.

    s[t] = f(s[t-1], u[t])
    y[t] = g(s[t-1], u[t]) + v[t],      v[t] Gaussian, with any of its variances possibly zero

Models are written in shocks because a DSGE model has more states than shocks, and so no
transition density. Every function takes many particles at once, along the last axis.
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


class InitialLaw(eqx.Module):
    """`s[0] = mean + root @ z + diffuse @ d`, with `z` standard normal and `d` flat."""

    mean: Float[Array, " n"]
    # It has no columns if the start is known.
    root: Float[Array, "n r"]
    diffuse: Float[Array, "n d"] | None = None
    # `root @ root.T`, if the root was made from it. Unlike the root, it is smooth at any rank.
    cov: Float[Array, "n n"] | None = None


class Now(NamedTuple):
    """What a period's decisions may depend on besides the state and the shocks."""

    # The row of the data, from 0: the first row is y[1], made from s[0].
    t: Int[Array, ""]
    # The shock law's log-volatilities h[t]. They move decisions from order 3 on.
    volatility: Float[Array, "k N"]


class StateSpace(eqx.Module):
    """The laws of the start, the shocks and the errors, and the functions `f` and `g`."""

    initial: eqx.AbstractVar[InitialLaw]
    shocks: eqx.AbstractVar[ShockLaw]
    # The covariance of v, with a leading axis of dates if it varies.
    error_cov: eqx.AbstractVar[Float[Array, "*dates p p"]]
    # A `Status`. Where it is not OK the other fields mean nothing.
    status: eqx.AbstractVar[Int[Array, ""]]

    @abc.abstractmethod
    def transition(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "n N"]:
        """`s[t]`, from `s[t-1]` and the shocks in their own units."""

    @abc.abstractmethod
    def observe(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "p N"]:
        """`y[t]` without its measurement error."""

    @abc.abstractmethod
    def variables(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "v N"]:
        """All that the model reports at `t`, in the order of `Model.variables`."""

    def given(self, state: Float[Array, "n N"], now: Now) -> "Period":
        """The period as a function of its shocks alone.

        A filter tries several shocks at one state. Override this to do the state's work once.
        """
        return _GenericPeriod(self, state, now)

    def as_linear(self) -> "LinearSpace | None":
        """The matrices of `f` and `g`, if both are linear in the state and the shocks."""
        return None

    def dates_covered(self, *, errors: bool = True) -> int | None:
        """Count the dates for which the time-varying matrices are known, or None if none varies.

        Args:
            errors: Whether the covariance of the measurement errors counts as one of them.
        """
        return _dates(self.error_cov, 2) if errors else None

    @property
    def rest(self) -> Float[Array, " n"]:
        """Where simulations start: the deterministic steady state, if there is one."""
        return self.initial.mean

    def centre(self, periods: int) -> Float[Array, "*dates p"]:
        """The observables at rest, which `prefilter` takes to be the data's means."""
        now = Now(jnp.array(0), jnp.zeros((len(self.shocks.volatility.positions), 1)))
        return self.observe(self.rest[:, None], jnp.zeros((self.shocks.size, 1)), now)[:, 0]

    def domain(self) -> dict[str, tuple[float, float]]:
        """For a concrete space: limits of variables and shocks, past which it extrapolates."""
        return {}

    def error_cov_at(self, t: Int[Array, ""]) -> Float[Array, "p p"]:
        return at_date(self.error_cov, t, 2)

    @property
    def has_density(self) -> bool:
        """Whether `log_density` replaces the Gaussian error. `observe` is then only `y`'s mean."""
        return False

    def log_density(
        self,
        y: Float[Array, " p"],
        state: Float[Array, "n N"],
        shocks: Float[Array, "m N"],
        now: Now,
    ) -> Float[Array, " N"]:
        """The log-density of `y[t]`, whose missing cells are NaN, where `has_density` holds."""
        raise NotImplementedError


class Period(eqx.Module):
    """`f` and `g` at given states."""

    @abc.abstractmethod
    def transition(self, shocks: Float[Array, "m N"]) -> Float[Array, "n N"]: ...

    @abc.abstractmethod
    def observe(self, shocks: Float[Array, "m N"]) -> Float[Array, "p N"]: ...

    def jacobian(self, shocks: Float[Array, "m N"]) -> Float[Array, "p m N"]:
        """The derivative of `observe` in the shocks, for each particle."""

        def along(direction: Array) -> Array:
            tangent = jnp.broadcast_to(direction[:, None], shocks.shape)
            return jax.jvp(self.observe, (shocks,), (tangent,))[1]

        return jax.vmap(along, out_axes=1)(jnp.eye(shocks.shape[0]))


class _GenericPeriod(Period):
    space: StateSpace
    state: Float[Array, "n N"]
    now: Now

    def transition(self, shocks: Float[Array, "m N"]) -> Float[Array, "n N"]:
        return self.space.transition(self.state, shocks, self.now)

    def observe(self, shocks: Float[Array, "m N"]) -> Float[Array, "p N"]:
        return self.space.observe(self.state, shocks, self.now)


class Affine(eqx.Module):
    """`constant + trend * t + state @ s[t-1] + shocks @ u[t]`, where `t` is the row from 0.

    Each of `constant`, `state` and `shocks` may have a leading axis of dates.
    """

    constant: Float[Array, "*dates rows"]
    state: Float[Array, "*dates rows n"]
    shocks: Float[Array, "*dates rows m"]
    trend: Float[Array, " rows"] | None = None

    def at(self, t: Int[Array, ""]) -> "Affine":
        """The matrices of row `t`, with the trend in the constant."""
        constant = at_date(self.constant, t, 1)
        if self.trend is not None:
            constant = constant + self.trend * t
        return Affine(constant, at_date(self.state, t, 2), at_date(self.shocks, t, 2))

    def __call__(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], t: Int[Array, ""]
    ) -> Float[Array, "rows N"]:
        now = self.at(t)
        return (
            now.constant[:, None]
            + batched.apply(now.state, state)
            + batched.apply(now.shocks, shocks)
        )


class LinearSpace(StateSpace):
    """Linear Gaussian if its shocks are Gaussian; otherwise so given their scales."""

    dynamics: Affine
    measurement: Affine
    report: Affine
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "*dates p p"]
    status: Int[Array, ""]

    def as_linear(self) -> "LinearSpace":
        return self

    def dates_covered(self, *, errors: bool = True) -> int | None:
        counts = [super().dates_covered(errors=errors)]
        for part in self.dynamics, self.measurement, self.report:
            counts += [_dates(part.constant, 1), _dates(part.state, 2), _dates(part.shocks, 2)]
        return min((count for count in counts if count is not None), default=None)

    def centre(self, periods: int) -> Float[Array, " p"]:
        first, trend = super().centre(periods), self.measurement.trend
        return first if trend is None else first + trend * (periods - 1) / 2

    def transition(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "n N"]:
        return self.dynamics(state, shocks, now.t)

    def observe(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "p N"]:
        return self.measurement(state, shocks, now.t)

    def variables(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "v N"]:
        return self.report(state, shocks, now.t)


def require_data_dates(space: StateSpace, periods: int, name: str) -> None:
    """JAX would repeat the last row of a matrix that ends too soon."""
    covered = space.dates_covered()
    if covered is not None and covered < periods:
        raise DataError(
            f"The time-varying matrices of {name} cover {covered} dates, but the data have "
            f"{periods}. Give the matrices a row for each date."
        )


def _dates(array: Array, rank: int) -> int | None:
    return array.shape[0] if array.ndim > rank else None


def at_date(array: Array, t: Int[Array, ""], rank: int) -> Array:
    """Row `t` of an array that has an axis of dates before its `rank` own axes; else the array."""
    return array if array.ndim == rank else jax.lax.dynamic_index_in_dim(array, t, keepdims=False)
