"""`MALA`: the Metropolis-adjusted Langevin algorithm, which also takes a particle filter."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import Arrays, LogPosterior, SampleTask
from pfjax.inference.mcmc.chains import ChainSampler
from pfjax.inference.mcmc.covariance import window
from pfjax.inference.mcmc.kernel import MarkovKernel, Step, is_new, metropolis
from pfjax.inference.mcmc.proposals import best_size

# Each step's length is the tuned one times one of these, at random.
_SIZES = np.array([0.6, 1.0, 1.5])


@dataclasses.dataclass(frozen=True)
class MALA(ChainSampler):
    """The Metropolis-adjusted Langevin algorithm: a random walk that drifts up the gradient.

    In unconstrained coordinates it proposes z' = z + (c^2 / 2) L L' g + c L e, where g is the
    gradient of the log posterior, e is standard normal and L L' is the posterior's covariance. The
    warm-up tunes L and c.

    With a particle filter, a chain keeps the gradient that came with its likelihood estimate. The
    gradient only shapes the proposal, so its bias and noise leave the target exact (Nemeth,
    Sherlock and Fearnhead, 2016).
    """

    _cost: ClassVar[int] = 2

    def kernel(self, job: SampleTask, tuning: Arrays) -> MarkovKernel:
        return LangevinKernel(job.target)

    def first_tuning(self, job: SampleTask, approximation: GaussianApproximation) -> Arrays:
        # The best scale falls with the sixth root of the dimension (Roberts and Rosenthal, 1998).
        return {
            "factor": approximation.scale,
            "scale": np.float64(1.4 / len(approximation.mean) ** (1 / 6)),
        }

    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        """Move the scale towards the size that went furthest, and learn the covariance."""
        scale = state["tuning"]["scale"] * best_size(window(state, since), _SIZES)
        return super().adapt(job, state | {"tuning": state["tuning"] | {"scale": scale}}, since)

    def tuned(self, tuning: Arrays) -> dict:
        return {"scale": float(tuning["scale"])}


class LangevinKernel(MarkovKernel):
    """One step of MALA. A chain also carries the `gradient` of its log-density."""

    target: LogPosterior

    def unevaluated(self, positions: Float[np.ndarray, "rows d"]) -> Arrays:
        return super().unevaluated(positions) | {"gradient": np.zeros_like(positions)}

    def blank(self) -> Arrays:
        return super().blank() | {"move": 0, "jump": 0.0}

    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> Step:
        """Propose z + L offset, where the offset is one Euler step of a Langevin diffusion."""
        from blackjax.mcmc.diffusions import DiffusionState, overdamped_langevin

        size_key, move_key, noise_key, accept_key = jax.random.split(key, 4)
        factor, z = tuning["factor"], chain["position"]
        move = jax.random.choice(size_key, len(_SIZES))
        time = jnp.where(is_new(chain), 0.0, (tuning["scale"] * jnp.asarray(_SIZES)[move]) ** 2 / 2)

        def drift(gradient: Array) -> Array:
            """Compute L' g and cap its length, since a huge drift would always be rejected."""
            scaled = factor.T @ gradient
            return scaled / jnp.maximum(1.0, jnp.linalg.norm(scaled) / (2 * len(z) ** 0.5 + 2))

        def density(offset: Array) -> tuple[Array, Array]:
            value_and_gradient = jax.value_and_grad(self.target.log_density)
            value, gradient = value_and_gradient(z + factor @ offset, noise_key)
            return value, jnp.where(jnp.isfinite(gradient), gradient, 0.0)

        origin = DiffusionState(jnp.zeros_like(z), 0.0, drift(chain["gradient"]))
        offset, value, gradient = overdamped_langevin(density)(move_key, origin, time)
        there = self.target.describe(z + factor @ offset, value) | {"gradient": gradient}
        forward, back = offset - time * origin.logdensity_grad, -offset - time * drift(gradient)
        gain = value - chain["log_likelihood"] - chain["log_prior"]
        log_ratio = gain + (forward @ forward - back @ back) / (4 * time)
        chain, outcome = metropolis(accept_key, chain, there, log_ratio)
        return chain, outcome | {"move": move, "jump": jnp.mean(offset**2)}
