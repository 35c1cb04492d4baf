"""A Gaussian approximation of what the data say of the volatilities and the Student-t scales.

A linear smoother, run at given scales, estimates each standardised shock `z` and explains a share
`r` of its variance. Multiplying that shock's variance by `w` multiplies the likelihood by

    exp(z^2 (w - 1) / (2 D)) / sqrt(D),        D = 1 - r + r w.

A quadratic in the log-volatility is fitted to the log of each of these, and the quadratics are
combined along the volatility's autoregression by a backward and a forward pass.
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
    """The smoothed scales at every date, and the proposal that they imply.

    Attributes:
        volatility, variance: The smoothed means and variances of the log-volatilities.
        tails: `log(mixing) / 2` for each Student-t shock.
        proposal: That of each date's scales.
        ahead: The approximate density of a date's and later data, in the log-volatilities before
            it.
    """

    volatility: Float[Array, "T k"]
    variance: Float[Array, "T k"]
    tails: Float[Array, "T j"]
    proposal: ScaleProposal
    ahead: Factor

    def log_scales(self, law: ShockLaw) -> Float[Array, "T m"]:
        return law.log_scales(self.volatility.T, self.tails.T).T


def flat_path(law: ShockLaw, periods: int) -> ScalePath:
    """Return the path to start from, with every scale at one and nothing known."""
    k = jnp.zeros((periods, len(law.volatility.positions)))
    j = jnp.zeros((periods, len(law.tails.positions)))
    return ScalePath(k, k, j, ScaleProposal(Factor(k, k), j, j), Factor(k, k))


def refit(
    law: ShockLaw, used: ScalePath, squares: Float[Array, "T m"], resolved: Float[Array, "T m"]
) -> ScalePath:
    """Update the scales from a smoother that ran at the scales `used`.

    `squares` and `resolved` are its `z^2` and `r`, for every date and shock.
    """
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
        gradient, curvature = _local_quadratic(
            shift, path.variance, squares[:, volatile], resolved[:, volatile]
        )
        precision = curvature * weight[:, volatile]
        local = Factor(gradient + precision * path.volatility, precision)
        factor, ahead = _backward(law.volatility, local)
        mean, variance = _forward(law.volatility, factor, ahead)
        damped = path.volatility + jnp.tanh(mean - path.volatility)
        proposal = ScaleProposal(factor, resolved[:, heavy], sizes)
        return ScalePath(damped, variance, path.tails, proposal, ahead), None

    return jax.lax.scan(iterate, used, length=_ITERATIONS)[0]


def _local_quadratic(
    shift: Array, variance: Array, squares: Array, resolved: Array
) -> tuple[Array, Array]:
    """Average the log-likelihood's gradient and curvature over a log-volatility's law.

    The curvature is the average information, which is positive, and exact where `r` is one.
    """
    nodes = shift + jnp.sqrt(variance + 1e-12) * _NODES[:, None, None]
    multiple = jnp.exp(2 * nodes)
    spread = 1 - resolved + resolved * multiple
    share, square = resolved * multiple / spread, squares * multiple / spread**2
    weights = _WEIGHTS[:, None, None]
    return jnp.sum(weights * (square - share), 0), jnp.sum(weights * 2 * share * square, 0)


def _backward(volatility: Volatility, local: Factor) -> tuple[Factor, Factor]:
    """Accumulate the dates' factors backwards, in each date's `h` and in the one before it."""

    def step(later: Factor, own: Factor) -> tuple[Factor, tuple[Factor, Factor]]:
        now = Factor(later.linear + own.linear, later.precision + own.precision)
        carried = volatility.persistence / (1 + now.precision * volatility.sd**2)
        earlier = Factor(carried * now.linear, carried * volatility.persistence * now.precision)
        return earlier, (now, earlier)

    zero = jnp.zeros_like(volatility.sd)
    return jax.lax.scan(step, Factor(zero, zero), local, reverse=True)[1]


def _forward(volatility: Volatility, factors: Factor, ahead: Factor) -> tuple[Array, Array]:
    """Compute the log-volatilities' smoothed means and variances from the backward pass."""

    def step(law: tuple[Array, Array], factor: Factor) -> tuple[tuple, tuple]:
        shrink = 1 / (1 + factor.precision * volatility.sd**2)
        carried, fresh = shrink * volatility.persistence, shrink * volatility.sd**2
        law = carried * law[0] + fresh * factor.linear, carried**2 * law[1] + fresh
        return law, law

    variance = volatility.initial_sd**2 / (1 + ahead.precision[0] * volatility.initial_sd**2)
    return jax.lax.scan(step, (variance * ahead.linear[0], variance), factors)[1]


def without_future(path: ScalePath) -> ScalePath:
    """Remove the later data from each date's proposal, for a filter that does not look ahead."""
    local = jax.tree.map(
        lambda factor, ahead: factor.at[:-1].add(-ahead[1:]), path.proposal.volatility, path.ahead
    )
    ahead = jax.tree.map(jnp.zeros_like, path.ahead)
    return path._replace(proposal=path.proposal._replace(volatility=local), ahead=ahead)
