"""The Metropolis-adjusted Langevin algorithm, also with a particle filter's gradient.

A chain keeps the gradient that came with its likelihood estimate. The gradient only shapes the
proposal, so its bias and noise leave the target exact (Nemeth, Sherlock and Fearnhead 2016).
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import Arrays, LogPosterior, SampleTask
from pfjax.inference.mcmc.chains import ChainSampler
from pfjax.inference.mcmc.covariance import from_draws, recent
from pfjax.inference.mcmc.kernel import MarkovKernel, is_new, metropolis
from pfjax.inference.mcmc.proposals import best_size

# Each step's length is the tuned one times one of these, at random.
_SIZES = np.array([0.6, 1.0, 1.5])


@dataclasses.dataclass(frozen=True)
class MALA(ChainSampler):
    """Langevin proposals, scaled by a dense covariance that is learnt during warm-up."""

    _cost: ClassVar[int] = 2

    def lengths(self, dimension: int) -> tuple[int, int]:
        return max(2000, 200 * dimension), max(1000, 100 * dimension)

    def kernel(self, job: SampleTask, tuning: Arrays) -> MarkovKernel:
        return Langevin(job.target)

    def first_tuning(self, job: SampleTask, bell: GaussianApproximation) -> Arrays:
        # Roberts and Rosenthal (1998).
        return {"factor": bell.scale, "scale": np.float64(1.4 / len(bell.mean) ** (1 / 6))}

    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        tuning, step = state["tuning"], int(state["step"])
        size = best_size({name: x[:, since:step] for name, x in state["trace"].items()}, _SIZES)
        factor = from_draws(recent(state, "position"), tuning["factor"])
        return state | {"tuning": {"factor": factor, "scale": tuning["scale"] * size}}

    def tuned(self, tuning: Arrays) -> dict:
        return {"scale": float(tuning["scale"])}


class Langevin(MarkovKernel):
    target: LogPosterior

    def unevaluated(self, positions: Float[np.ndarray, "rows d"]) -> Arrays:
        return super().unevaluated(positions) | {"gradient": np.zeros_like(positions)}

    def blank(self) -> Arrays:
        return {"acceptance": 0.0, "unsolved": False, "move": 0, "jump": 0.0}

    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> tuple[Arrays, Arrays]:
        from blackjax.mcmc.diffusions import DiffusionState, overdamped_langevin

        size_key, move_key, noise_key, accept_key = jax.random.split(key, 4)
        factor, z = tuning["factor"], chain["position"]
        move = jax.random.choice(size_key, len(_SIZES))
        time = jnp.where(is_new(chain), 0.0, (tuning["scale"] * jnp.asarray(_SIZES)[move]) ** 2 / 2)

        def drift(gradient: Array) -> Array:
            """In standard units, and bounded: a huge one would have every proposal rejected."""
            slope = factor.T @ gradient
            return slope / jnp.maximum(1.0, jnp.linalg.norm(slope) / (2 * len(z) ** 0.5 + 2))

        def density(offset: Array) -> tuple[Array, Array]:
            value, slope = jax.value_and_grad(self.target.log_density)(
                z + factor @ offset, noise_key
            )
            return value, jnp.where(jnp.isfinite(slope), slope, 0.0)

        origin = DiffusionState(jnp.zeros_like(z), 0.0, drift(chain["gradient"]))
        offset, value, gradient = overdamped_langevin(density)(move_key, origin, time)
        there = self.target.describe(z + factor @ offset, value) | {"gradient": gradient}
        forward, back = offset - time * origin.logdensity_grad, -offset - time * drift(gradient)
        gain = value - chain["log_likelihood"] - chain["log_prior"]
        log_ratio = gain + (forward @ forward - back @ back) / (4 * time)
        chain, outcome = metropolis(accept_key, chain, there, log_ratio)
        return chain, outcome | {"move": move, "jump": jnp.mean(offset**2)}
