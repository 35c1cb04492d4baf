"""Draws of the shocks' scales: the log-volatilities and the Student-t mixing variables.

Given its scale a shock is Gaussian. The scales are drawn from their own law, or from a proposal
that uses the data, with the importance weights that correct for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.filters.base import LOG_2PI
from pfjax.linalg.batched import total
from pfjax.statespace.shocks import ShockLaw, Tails


class Factor(NamedTuple):
    """The factor `exp(linear * h - precision * h^2 / 2)`, for each log-volatility `h`."""

    linear: Float[Array, "*dates k"]
    precision: Float[Array, "*dates k"]

    def log(self, h: Float[Array, "k N"]) -> Float[Array, " N"]:
        return total(h * (self.linear[:, None] - self.precision[:, None] * h / 2))


class ScaleProposal(NamedTuple):
    """What the data say of a date's scales.

    Attributes:
        volatility: The approximate density of this date's and later data, in its log-volatilities.
        resolved: For each Student-t shock, the share of its variance that the data explain.
        squares: The square of each such shock's estimate, in units of its `stderr`.
    """

    volatility: Factor
    resolved: Float[Array, "*dates j"]
    squares: Float[Array, "*dates j"]


class ScaleDraws(NamedTuple):
    """One date's draws of the scales.

    Attributes:
        volatility: The log-volatilities.
        multiples: The factor by which each shock is multiplied. None if the shocks are Gaussian.
        log_weights: The log of the draws' own density over the proposal's.
    """

    volatility: Float[Array, "k N"]
    multiples: Float[Array, "m N"] | None
    log_weights: Float[Array, " N"] | float


def draw_scales(
    law: ShockLaw,
    previous: Float[Array, "k N"],
    normals: Float[Array, "k+j N"],
    proposal: ScaleProposal | None,
) -> ScaleDraws:
    """Draw a date's scales, given the previous log-volatilities and standard normal draws.

    With no `proposal` the log-volatilities follow their own law.
    """
    if law.gaussian:
        return ScaleDraws(previous, None, 0.0)
    volatility, count = law.volatility, previous.shape[0]
    h, log_weights = draw_volatility(
        volatility.persistence[:, None] * previous,
        volatility.sd,
        normals[:count],
        None if proposal is None else proposal.volatility,
    )
    tails = normals[count:]
    if law.tails.positions:
        resolved, squares = jnp.zeros_like(law.tails.df), jnp.zeros_like(tails)
        if proposal is not None:
            own = law.log_scales(h, squares)[jnp.array(law.tails.positions)]
            resolved, squares = proposal.resolved, proposal.squares[:, None] * jnp.exp(-2 * own)
        tails, tail_weights = draw_tails(law.tails, resolved, squares, tails)
        log_weights = log_weights + tail_weights
    return ScaleDraws(h, jnp.exp(law.log_scales(h, tails)), log_weights)


def draw_volatility(
    mean: Float[Array, "k #N"],
    sd: Float[Array, " k"],
    normals: Float[Array, "k N"],
    factor: Factor | None,
) -> tuple[Float[Array, "k N"], Float[Array, " N"] | float]:
    """Draw from `N(mean, sd^2)` times the factor, and return the log importance weights too."""
    if factor is None:
        return mean + sd[:, None] * normals, 0.0
    shrink = jax.lax.rsqrt(1 + factor.precision * sd**2)
    gradient = factor.linear[:, None] - factor.precision[:, None] * mean
    eta = (sd * shrink**2)[:, None] * gradient + shrink[:, None] * normals
    return mean + sd[:, None] * eta, total(normals**2 - eta**2) / 2 + jnp.sum(jnp.log(shrink))


def draw_tails(
    tails: Tails,
    resolved: Float[Array, " j"],
    squares: Float[Array, "j N"],
    normals: Float[Array, "j N"],
) -> tuple[Float[Array, "j N"], Float[Array, " N"]]:
    """Draw `log(mixing) / 2` for Student-t shocks, and return the log importance weights too.

    `1 / mixing` is Gamma, and is so again given its shock. The cube of a normal draw is nearly
    Gamma (Wilson and Hilferty, 1931) and is smooth in the degrees of freedom. The weight corrects
    for the difference. `resolved` and `squares` are as in `ScaleProposal`.
    """
    shape, rate = tails.df[:, None] / 2, tails.df[:, None] / 2 - 1
    centre, proposal_rate = shape + resolved[:, None] / 2 - 1 / 3, rate + squares / 2
    base = 1 + normals / (3 * jnp.sqrt(centre))
    log_base = jnp.log(jnp.where(base > 0, base, 1.0))
    log_precision = jnp.log(centre / proposal_rate) + 3 * log_base
    # Both densities are those of the log of the precision.
    log_prior = (
        shape * (jnp.log(rate) + log_precision)
        - rate * jnp.exp(log_precision)
        - jax.lax.lgamma(shape)
    )
    log_proposal = (jnp.log(centre) - LOG_2PI - normals**2) / 2 + log_base
    return -log_precision / 2, total(jnp.where(base > 0, log_prior - log_proposal, -jnp.inf))
