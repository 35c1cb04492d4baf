"""The annealer's proposal: a Gaussian that follows a quadratic fitted to the latest evaluations.

A covariance learnt from where chains have been takes many times d^2 steps. A regression learns
from the value at every point tried, accepted or not, and needs about d^2 / 2 of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

# The prior s.d. of an entry of the curvature, where the last fit is the identity.
_SURPRISE = 0.3
# A fit changes no curvature by more than this factor.
_MOST_CHANGE = 3.0


class Proposal(NamedTuple):
    """At temperature `T`, the chains' law is about N(centre, T root root')."""

    centre: Float[Array, " d"]
    root: Float[Array, "d d"]


def memory_size(size: int) -> int:
    """How many evaluations a fit uses: three for each coefficient, while that is cheap."""
    return min(30 + 3 * (size + 1) * (size + 2) // 2, 900)


def refit(
    proposal: Proposal,
    points: Float[Array, "n d"],
    energies: Float[Array, " n"],
    anchor: Float[Array, " d"],
    temperature: Float[Array, ""],
) -> Proposal:
    """Update the quadratic near `anchor`, with the last one as the prior mean.

    `energies` are minus the tempered log-density at `points`, and infinite where there is none.
    """
    size, root = len(anchor), proposal.root * jnp.sqrt(temperature)
    steps = jnp.linalg.solve(root, (points - anchor).T).T
    slope, curvature = _regress(steps, energies)
    sizes, directions = jnp.linalg.eigh(curvature)
    sizes = jnp.clip(sizes, 1 / _MOST_CHANGE, _MOST_CHANGE)
    newton = -directions @ (directions.T @ slope / sizes)
    # The quadratic is trusted about as far as the points reach.
    newton = newton / jnp.maximum(1.0, jnp.linalg.norm(newton) / (2 * jnp.sqrt(size + 2)))
    fitted = Proposal(anchor + root @ newton, proposal.root @ directions / jnp.sqrt(sizes))
    sound = jnp.isfinite(fitted.centre).all() & jnp.isfinite(fitted.root).all()
    return Proposal(
        jnp.where(sound, fitted.centre, anchor), jnp.where(sound, fitted.root, proposal.root)
    )


def _regress(
    steps: Float[Array, "n d"], energies: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Bayesian regression on a quadratic, in its dual form, whose cost does not grow with d^2."""
    usable = jnp.isfinite(energies)
    steps = jnp.where(usable[:, None], steps, 0.0)
    excess = jnp.where(usable, energies - jnp.min(energies), 0.0)
    squares = jnp.sum(steps**2, axis=1)
    # A quadratic errs more at points that are far away or far up.
    error = 0.5 * (1 + (squares / (2 * steps.shape[1] + 4)) ** 2) + 0.05 * excess
    weights = usable / error
    products = steps @ steps.T
    kernel = 1e4 + 1e3 * products + _SURPRISE**2 * products**2 / 2
    system = kernel * jnp.outer(weights, weights) + jnp.eye(len(steps))
    duals = weights * cho_solve(cho_factor(system), weights * (excess - squares / 2))
    curvature = jnp.eye(steps.shape[1]) + _SURPRISE**2 * (steps.T * duals) @ steps
    return 1e3 * duals @ steps, curvature
