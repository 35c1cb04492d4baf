"""The density of the standardised disturbances, with their volatilities and tails integrated out.

Given its path, a disturbance with stochastic volatility is the observation of a scalar hidden
Markov model, whose forward recursion on a grid gives the integral over the log-volatility `h`.
Student-t tails have a closed form.

The recursion works in `eta = h / vol_sd`, whose innovations have unit variance, and its grid
follows a Gaussian approximation of `eta` given the disturbances. With `eta = centre + x` and the
prior precision `L`, the prior is that of `x` times `exp(-centre' L x - centre' L centre / 2)`. So
one transition matrix serves every date, and few points cover even an outlier such as 2020Q2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pfjax.filters.base import LOG_2PI
from pfjax.linalg.batched import total
from pfjax.statespace.shocks import ShockLaw

_POINTS = 32
# The grid's step is below both of these: the first in `eta`, and the second in `h`.
_STEP_IN_ETA, _STEP_IN_H = 1.15, 0.35
# The nodes of the three-point Gauss-Hermite rule, whose weights are in `_mean`.
_NODES = math.sqrt(3) * np.array([-1.0, 0, 1])
_REFITS = 3
# A draw's grid is moved by at most this much in `eta` from the fitted mean.
_SHIFT = 8.0


class Volatilities(NamedTuple):
    """A Gaussian approximation of `eta` given the disturbances.

    Attributes:
        mean, variance: Its moments by date.
        information: The precision that each date's disturbance adds to the prior.
    """

    mean: Float[Array, "T M"]
    variance: Float[Array, "T M"]
    information: Float[Array, "T M"]


class Density(NamedTuple):
    """The law of each of `M` independent disturbances.

    Attributes:
        live: The dates at which it holds. At the others all disturbances are standard normal.
        persistence, sd: Those of each log-volatility. The s.d. is zero where there is none.
        first: The variance of `eta` at the first date.
        df: The degrees of freedom, which are infinite for a normal law. None if all are.
        volatile: The positions of the disturbances that have a log-volatility.
    """

    live: Bool[Array, " T"]
    persistence: Float[Array, " M"]
    sd: Float[Array, " M"]
    first: Float[Array, " M"]
    df: Float[Array, " M"] | None
    volatile: tuple[int, ...]

    @classmethod
    def of(cls, law: ShockLaw, size: int, live: Array) -> "Density":
        volatility, zeros = law.volatility, jnp.zeros(size)
        rows = np.array(volatility.positions, int)
        persistence, sd, initial_sd = (
            zeros.at[rows].set(values)
            for values in (volatility.persistence, volatility.sd, volatility.initial_sd)
        )
        first = 1 + (persistence * initial_sd / jnp.where(sd > 0, sd, 1.0)) ** 2
        df = (zeros + jnp.inf).at[np.array(law.tails.positions, int)].set(law.tails.df)
        tails = df if law.tails.positions else None
        return cls(live, persistence, sd, first, tails, volatility.positions)

    def flat(self) -> Volatilities:
        """Make the approximation that puts every log-volatility at zero."""
        return Volatilities(*jnp.zeros((3, len(self.live), len(self.sd))))

    def refit(self, old: Volatilities, w: Array, hidden: Array) -> Volatilities:
        """Take a few steps of Gaussian variational inference.

        Args:
            old: The approximation so far.
            w: The disturbances' means.
            hidden: The share of their variances that is unresolved, and so says nothing of `h`.
        """

        def step(old: Volatilities, _: Any) -> tuple[Volatilities, None]:
            precision, tail, _ = self._precisions(old, w, hidden)
            scale = self.live[:, None] * self.sd
            slope = scale * (_mean(precision) * w**2 - 1 + hidden)
            information = 2 * scale**2 * w**2 * _mean(precision * (1 - tail))
            mean, variance, _ = self._smooth(slope + information * old.mean, information)
            # Newton's method overshoots on an exponential, so no step moves `h` by more than one.
            longest = jnp.max(jnp.abs(self.sd * (mean - old.mean)), axis=0)
            mean = old.mean + (mean - old.mean) / jnp.maximum(longest, 1.0)
            return Volatilities(mean, variance, information), None

        return jax.lax.scan(step, old, length=_REFITS)[0] if self.volatile else old

    def quadratic(self, fit: Volatilities, w: Array, hidden: Array) -> tuple[Array, Array]:
        """Approximate minus the log-density near a path.

        Returns:
            The mean precision, which times `w` is the gradient, and a positive approximation of
            the Hessian's diagonal, by the identity of Louis (1982).
        """
        precision, tail, squares = self._precisions(fit, w, hidden)
        mean = _mean(precision)
        loss = 2 * _mean(precision * tail) + squares * _mean((precision - mean) ** 2)
        live = self.live[:, None]
        return jnp.where(live, mean, 1.0), jnp.where(live, mean / (1 + loss / mean), 1.0)

    def excess(
        self, fit: Volatilities, w: Array, hidden: Array, responses: Float[Array, "T M r"]
    ) -> Float[Array, "r r"]:
        """Compute by how much the diagonal of `quadratic` overstates the Hessian along `responses`.

        It matters where a direction scales a shock at many dates, which its volatility can absorb.
        """
        precision, tail, _ = self._precisions(fit, w, hidden)
        live, responses = self.live[:, None], jnp.moveaxis(responses, 2, 1)
        diagonal = live * (self.quadratic(fit, w, hidden)[1] - _mean(precision * (1 - 2 * tail)))
        moved = diagonal[:, None] * responses
        if self.volatile:
            coupling = (2 * live * self.sd * w * _mean(precision * (1 - tail)))[:, None]
            moved += coupling * self._smooth(coupling * responses, fit.information[:, None])[0]
        return jnp.einsum("tim,tjm->ij", responses, moved)

    def log(self, fit: Volatilities, w: Float[Array, "T M N"]) -> Float[Array, " N"]:
        """Compute the log-density of each path of disturbances."""
        rows, h = np.array(self.volatile, int), jnp.zeros_like(w)
        if self.volatile:
            part, information = self._volatile_part(), fit.information[:, rows]
            centre = self._centres(fit, w)
            h = h.at[:, rows].set(part.sd[:, None] * centre)
        at_centre = _log_kernel(w**2, h, None if self.df is None else self.df[:, None])
        at_centre = jnp.where(self.live[:, None, None], at_centre, _log_kernel(w**2, 0.0, None))
        value = total(at_centre.reshape(-1, w.shape[2]))
        if not self.volatile:
            return value
        value += part._on_grid(centre, w[:, rows])[0]
        # The grid's error on the Gaussian approximation is known, and is nearly its error here.
        # It matters only if the volatility is close to a random walk with tiny steps.
        x = part._grid()[0]
        rough = part._forward(lambda info: (-info[:, None] * x**2 / 2)[:, :, None], information, 1)
        return value + jnp.sum(part._smooth(0 * information, information)[2]) - rough[0]

    def draw(self, key: PRNGKeyArray, fit: Volatilities, w: Array) -> Float[Array, "T k N"]:
        """Draw the log-volatilities given each path, by sampling backwards on the grid."""
        if not self.volatile:
            return w[:, :0]
        part, rows = self._volatile_part(), np.array(self.volatile)
        x, transition, _ = part._grid()
        shift_key, key = jax.random.split(key)
        # Each draw has a grid of its own, so that together they have no gaps.
        shifts = jax.random.uniform(shift_key, w[0, rows].shape) - 0.5
        centre = self._centres(fit, w) + (x[:, 1:2] - x[:, :1]) * shifts
        filtered = part._on_grid(centre, w[:, rows])[1]

        def step(onward: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            sums = jnp.cumsum(inputs[0] * onward, axis=1)
            chosen = jnp.sum(sums < inputs[1][:, None] * sums[:, -1:], axis=1)
            onward = jax.vmap(lambda matrix, row: matrix[row].T)(transition, chosen)
            return onward, jnp.take_along_axis(x, chosen, axis=1)

        inputs = filtered, jax.random.uniform(key, centre.shape)
        drawn = jax.lax.scan(step, jnp.ones_like(filtered[0]), inputs, reverse=True)[1]
        return part.sd[:, None] * (centre + drawn)

    def _centres(self, fit: Volatilities, w: Float[Array, "T M N"]) -> Float[Array, "T k N"]:
        """Centre the grid for each path, by a step of limited length from the fitted mean."""
        part, rows = self._volatile_part(), np.array(self.volatile)
        mean, variance, information = (array[:, None, rows] for array in fit)
        squares = w[:, rows].mT ** 2 * jnp.exp(2 * part.sd * (part.sd * variance - mean))
        if part.df is not None:
            squares *= (1 + 1 / part.df) / (1 + (squares - 2) / part.df)
        slope = self.live[:, None, None] * part.sd * (squares - 1)
        step = part._smooth(slope + information * mean, information)[0] - mean
        return jax.lax.stop_gradient(mean + _SHIFT * jnp.tanh(step / _SHIFT)).mT

    def _precisions(self, fit: Volatilities, w: Array, hidden: Array) -> tuple[Array, Array, Array]:
        """Describe each disturbance at each node of `h`.

        Returns:
            Its precision, the share of a Student t's divisor that its square makes up, and that
            mean square, which is the same at all nodes.
        """
        spread = jnp.sqrt(fit.variance + 1e-12)
        precision = jnp.exp(-2 * self.sd * (fit.mean + _NODES[:, None, None] * spread))
        squares = w**2 + hidden / _mean(precision)
        if self.df is None:
            return precision, jnp.zeros_like(precision), squares
        inverse = 1 / self.df
        divisor = 1 + inverse * (squares * precision - 2)
        return precision * (1 + inverse) / divisor, inverse * squares * precision / divisor, squares

    def _smooth(self, linear: Array, information: Array) -> tuple[Array, Array, Array]:
        """Multiply the prior of `eta` by `exp(linear eta - information eta^2 / 2)` at each date.

        Returns:
            The product's means and variances, and its log integral if `linear` is zero.
        """
        rho = self.persistence

        def forward(prior: tuple, site: tuple) -> tuple[tuple, tuple]:
            shrink = 1 / (1 + prior[1] * site[1])
            mean, variance = (prior[0] + prior[1] * site[0]) * shrink, prior[1] * shrink
            return (rho * mean, rho**2 * variance + 1), (mean, variance, shrink)

        def backward(later: tuple, filtered: list) -> tuple[tuple, tuple]:
            mean, variance = filtered
            ahead = rho**2 * variance + 1
            gain = rho * variance / ahead
            smoothed = mean + gain * (later[0] - rho * mean), variance / ahead + gain**2 * later[1]
            return smoothed, smoothed

        last, (*filtered, shrink) = jax.lax.scan(
            forward, (0 * linear[0], self.first + 0 * information[0]), (linear, information)
        )
        mean, variance = jax.lax.scan(backward, last, filtered, reverse=True)[1]
        return mean, variance, jnp.sum(jnp.log(shrink), axis=0) / 2

    def _volatile_part(self) -> "Density":
        rows = np.array(self.volatile)
        vectors = self.persistence[rows], self.sd[rows], self.first[rows]
        df = None if self.df is None else self.df[rows]
        return Density(self.live, *vectors, df, tuple(range(len(rows))))

    def _grid(self) -> tuple[Float[Array, "k G"], Float[Array, "k G G"], Float[Array, "k G"]]:
        """Make the points `x`, the masses of moves to each row from each column, and the first."""
        step = jax.lax.rsqrt(_STEP_IN_ETA**-2 + (self.sd / _STEP_IN_H) ** 2)[:, None]
        x, width = step * (np.arange(_POINTS) - (_POINTS - 1) / 2), step / math.sqrt(2 * math.pi)
        moves = x[:, :, None] - self.persistence[:, None, None] * x[:, None]
        first = self.first[:, None]
        start = width * jax.lax.rsqrt(first) * jnp.exp(-(x**2) / first / 2)
        return x, width[:, :, None] * jnp.exp(-(moves**2) / 2), start

    def _on_grid(self, centre: Float[Array, "T k #N"], w: Array) -> tuple[Array, Array]:
        """Integrate over `eta`. The log integral leaves out the density of `w` at `centre`."""
        x, rho, sd = self._grid()[0][:, :, None], self.persistence[:, None], self.sd[:, None]
        first = centre[:1] / self.first[:, None]
        innovations = jnp.concatenate([first, centre[1:] - rho * centre[:-1]])
        tilts = innovations.at[:-1].add(-rho * innovations[1:])
        df = None if self.df is None else self.df[:, None, None]

        def log_factor(date: tuple[Array, ...]) -> Array:
            live, squares, tilt = date[0], date[1][:, None], date[2][:, None]
            fit = _log_kernel(squares, sd[:, None] * x, df) - _log_kernel(squares, 0.0, df)
            return jnp.minimum(live * fit - tilt * x, 300.0)

        dates = self.live, w**2 * jnp.exp(-2 * sd * centre), tilts
        value, filtered = self._forward(log_factor, dates, w.shape[2])
        return value - jnp.sum(centre * tilts, axis=(0, 1)) / 2, filtered

    def _forward(self, log_factor: Callable, dates: Any, count: int) -> tuple[Array, Array]:
        """Integrate a product of factors over the prior of `x`, and keep the filtered masses."""
        _, transition, start = self._grid()

        def step(predicted: Array, date: Any) -> tuple[Array, tuple[Array, Array]]:
            joint = predicted * jnp.exp(log_factor(date))
            mass = jnp.ones((len(start), 1, _POINTS)) @ joint + 1e-300
            return transition @ joint / mass, (mass, joint)

        first = jnp.broadcast_to(start[:, :, None], (*start.shape, count))
        masses, filtered = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, dates)[1]
        return jnp.sum(jnp.log(masses), axis=(0, 1, 2)), filtered


def _mean(at_nodes: Float[Array, "3 T M"]) -> Float[Array, "T M"]:
    return (at_nodes[0] + 4 * at_nodes[1] + at_nodes[2]) / 6


def _log_kernel(squares: Array, h: Array | float, df: Array | None) -> Array:
    """Compute the log-density of a disturbance whose s.d. is `exp(h)`, from its square."""
    scaled = squares * jnp.exp(-2 * h)
    normal = -h - (LOG_2PI + scaled) / 2
    if df is None:
        return normal
    nu = jnp.where(jnp.isfinite(df), df, 4.0)
    return jnp.where(jnp.isfinite(df), log_student(scaled, 1, nu, nu - 2) - h, normal)


def log_student(squares: Array, dimension: Any, df: Any, divisor: Any) -> Array:
    """Compute the log-density of a spherical Student t, from a point's squared length.

    With `divisor = df` it is the standard t, and with `df - 2` its variance is one.
    """
    power = (df + dimension) / 2
    constant = gammaln(power) - gammaln(df / 2) - dimension / 2 * jnp.log(math.pi * divisor)
    return constant - power * jnp.log1p(squares / divisor)
