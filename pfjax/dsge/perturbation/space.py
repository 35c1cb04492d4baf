"""The state space of a solution of order 2 or 3."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.dsge.perturbation.polynomial import InShocks, Polynomial
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import InitialLaw, Now, Period, Shocks, States, StateSpace


class PolynomialSpace(StateSpace):
    """A state space whose functions are polynomials in the state and the shocks.

    Attributes:
        dynamics: Polynomials whose values, stacked, are the next state.
        measurement: Those of the observables.
        report: Those of the declared variables.
        trend: The slopes of the observables' trends, or None.
    """

    dynamics: tuple[Polynomial, ...]
    measurement: Polynomial
    report: Polynomial
    trend: Float[Array, " p"] | None
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "p p"]
    status: Int[Array, ""]

    @property
    def rest(self) -> Float[Array, " n"]:
        return jnp.zeros_like(self.initial.mean)

    def higher_derivatives(self) -> tuple[Array, ...]:
        def stacked(degree: int) -> Array:
            rows = *self.dynamics, self.measurement
            parts = [part.derivatives(degree, self.shocks.size) for part in rows]
            size = max(part.shape[1] for part in parts)
            pads = [[(0, 0)] + [(0, size - part.shape[1])] * degree for part in parts]
            return jnp.concatenate(list(map(jnp.pad, parts, pads)))

        return tuple(map(stacked, range(2, len(self.report.coefficients))))

    def centre(self, periods: int) -> Float[Array, " p"]:
        first = super().centre(periods)
        return first if self.trend is None else first + self.trend * (periods - 1) / 2

    def given(self, state: States, now: Now) -> Period:
        extended = self._extended(state, now)
        constant, *others = self.measurement.at(extended).coefficients
        if self.trend is not None:
            constant = constant + (self.trend * now.t)[:, None, None]
        return _PolynomialPeriod(self.dynamics, extended, InShocks((constant, *others)))

    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        return _advance(self.dynamics, self._extended(state, now), shocks)

    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        return self.given(state, now).observe(shocks)

    def variables(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "v N"]:
        return self.report.at(self._extended(state, now))(shocks)

    def _extended(self, state: States, now: Now) -> Array:
        """Append the log-volatilities to the state at order 3, where they enter the rules."""
        third_order = len(self.report.coefficients) > 3
        if not (third_order and self.shocks.volatility.positions):
            return state
        count = max(state.shape[1], now.volatility.shape[1])
        parts = [jnp.broadcast_to(part, (len(part), count)) for part in (state, now.volatility)]
        return jnp.concatenate(parts)


class _PolynomialPeriod(Period):
    dynamics: tuple[Polynomial, ...]
    state: States
    observed: InShocks

    def transition(self, shocks: Shocks) -> States:
        return _advance(self.dynamics, self.state, shocks)

    def observe(self, shocks: Shocks) -> Float[Array, "p N"]:
        return self.observed(shocks)

    def jacobian(self, shocks: Shocks) -> Float[Array, "p m N"]:
        return self.observed.jacobian(shocks)


def _advance(dynamics: tuple[Polynomial, ...], state: Array, shocks: Array) -> Array:
    return jnp.concatenate([block.at(state)(shocks) for block in dynamics])
