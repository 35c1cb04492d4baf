"""A Gaussian guess of what the data say of the volatilities and of the Student-t scales.

A linear smoother, run at given scales, estimates each standardised shock `z` and resolves a share
`r` of its variance. Multiplying that shock's variance by `w` multiplies the likelihood by

    exp(z^2 (w - 1) / (2 D)) / sqrt(D),        D = 1 - r + r w.

A quadratic in the log-volatility is fitted to each of these, and smoothed along its autoregression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.particles.kernels.scales import Factor, ScaleProposal
from pfjax.statespace.shocks import ShockLaw, Volatility

# Newton's method raises a log-volatility by at most a half at a time, so an outlier needs several.
_ITERATIONS = 4
_NODES, _WEIGHTS = np.array([-(3**0.5), 0.0, 3**0.5]), np.array([1, 4, 1]) / 6


class ScalePath(NamedTuple):
    # The smoothed log-volatilities, with their variances, and `log(mixing) / 2`.
    volatility: Float[Array, "T k"]
    variance: Float[Array, "T k"]
    tails: Float[Array, "T j"]
    hints: ScaleProposal
    # The guess of the density of a date's and later data, in the log-volatilities before it.
    ahead: Factor

    def log_scales(self, law: ShockLaw) -> Float[Array, "T m"]:
        return law.log_scales(self.volatility.T, self.tails.T).T


def flat_path(law: ShockLaw, periods: int) -> ScalePath:
    k = jnp.zeros((periods, len(law.volatility.positions)))
    j = jnp.zeros((periods, len(law.tails.positions)))
    return ScalePath(k, k, j, ScaleProposal(Factor(k, k), j, j), Factor(k, k))


def refit(
    law: ShockLaw, used: ScalePath, squares: Float[Array, "T m"], resolved: Float[Array, "T m"]
) -> ScalePath:
    """The scales implied by a smoother that ran at the scales `used`. `squares` is `z^2`."""
    volatile, heavy = (np.array(part.positions, int) for part in (law.volatility, law.tails))
    before, df = used.log_scales(law), law.tails.df
    sizes = (squares * jnp.exp(2 * before))[:, heavy]

    def iterate(path: ScalePath, _: None) -> tuple[ScalePath, None]:
        own = path._replace(tails=jnp.zeros_like(path.tails)).log_scales(law)[:, heavy]
        excess = sizes * jnp.exp(-2 * own)
        path = path._replace(tails=jnp.log((df - 2 + excess) / (df + resolved[:, heavy])) / 2)
        # A Student-t shock can be large by itself, and so says less of its volatility.
        weight = jnp.ones_like(squares).at[:, heavy].set((df - 2) / (df - 2 + excess))
        shift = (path.log_scales(law) - before)[:, volatile]
        slope, curvature = _site(shift, path.variance, squares[:, volatile], resolved[:, volatile])
        precision = curvature * weight[:, volatile]
        tilt, ahead = _backward(
            law.volatility, Factor(slope + precision * path.volatility, precision)
        )
        mean, variance = _forward(law.volatility, tilt, ahead)
        damped = path.volatility + jnp.tanh(mean - path.volatility)
        hints = ScaleProposal(tilt, resolved[:, heavy], sizes)
        return ScalePath(damped, variance, path.tails, hints, ahead), None

    return jax.lax.scan(iterate, used, length=_ITERATIONS)[0]


def _site(shift: Array, variance: Array, squares: Array, resolved: Array) -> tuple[Array, Array]:
    """The log-likelihood's mean slope and curvature over a log-volatility's smoothed law.

    The curvature is the average information, which is positive, and exact for a resolved shock.
    """
    nodes = shift + jnp.sqrt(variance + 1e-12) * _NODES[:, None, None]
    multiple = jnp.exp(2 * nodes)
    spread = 1 - resolved + resolved * multiple
    share, square = resolved * multiple / spread, squares * multiple / spread**2
    weights = _WEIGHTS[:, None, None]
    return jnp.sum(weights * (square - share), 0), jnp.sum(weights * 2 * share * square, 0)


def _backward(volatility: Volatility, sites: Factor) -> tuple[Factor, Factor]:
    def step(later: Factor, site: Factor) -> tuple[Factor, tuple[Factor, Factor]]:
        now = Factor(later.linear + site.linear, later.precision + site.precision)
        carried = volatility.persistence / (1 + now.precision * volatility.sd**2)
        earlier = Factor(carried * now.linear, carried * volatility.persistence * now.precision)
        return earlier, (now, earlier)

    zero = jnp.zeros_like(volatility.sd)
    return jax.lax.scan(step, Factor(zero, zero), sites, reverse=True)[1]


def _forward(volatility: Volatility, tilts: Factor, ahead: Factor) -> tuple[Array, Array]:
    def step(law: tuple[Array, Array], tilt: Factor) -> tuple[tuple, tuple]:
        shrink = 1 / (1 + tilt.precision * volatility.sd**2)
        carried, fresh = shrink * volatility.persistence, shrink * volatility.sd**2
        law = carried * law[0] + fresh * tilt.linear, carried**2 * law[1] + fresh
        return law, law

    variance = volatility.initial_sd**2 / (1 + ahead.precision[0] * volatility.initial_sd**2)
    return jax.lax.scan(step, (variance * ahead.linear[0], variance), tilts)[1]


def without_future(path: ScalePath) -> ScalePath:
    """With hints that speak of each date's own shocks alone."""
    sites = jax.tree.map(
        lambda tilt, ahead: tilt.at[:-1].add(-ahead[1:]), path.hints.volatility, path.ahead
    )
    ahead = jax.tree.map(jnp.zeros_like, path.ahead)
    return path._replace(hints=path.hints._replace(volatility=sites), ahead=ahead)
