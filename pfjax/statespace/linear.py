"""State spaces that are linear in the state and the shocks, with their matrices exposed."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from pfjax.errors import DataError
from pfjax.linalg import batched
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import InitialLaw, Now, StateSpace, at_date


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


def dates_covered(space: StateSpace, *, errors: bool = True) -> int | None:
    """The number of dates for which time-varying matrices are known; None if none varies."""
    ranks: list[tuple[Array, int]] = [(space.error_cov, 2)] if errors else []
    if isinstance(space, LinearSpace):
        for part in space.dynamics, space.measurement, space.report:
            ranks += [(part.constant, 1), (part.state, 2), (part.shocks, 2)]
    return min((array.shape[0] for array, rank in ranks if array.ndim > rank), default=None)


def require_data_dates(space: StateSpace, periods: int, name: str) -> None:
    """JAX would repeat the last row of a matrix that ends too soon."""
    covered = dates_covered(space)
    if covered is not None and covered < periods:
        raise DataError(
            f"The time-varying matrices of {name} cover {covered} dates, but the data have "
            f"{periods}. Give the matrices a row for each date."
        )
