"""`mala.py` of version 0.1.0, which the manual of that version told users to follow.

It stands for a user's own sampler, so it must keep working without any change.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.samplers.base import Arrays, Job, Target
from pfjax.inference.samplers.chains import ChainSampler
from pfjax.inference.samplers.covariance import from_draws, recent
from pfjax.inference.samplers.kernel import Kernel, is_new, metropolis
from pfjax.inference.samplers.mode import Bell
from pfjax.inference.samplers.moves import best_size

# Each step's length is the tuned one times one of these, at random.
_SIZES = np.array([0.6, 1.0, 1.5])


@dataclasses.dataclass(frozen=True)
class MALA(ChainSampler):
    """Langevin proposals, scaled by a dense covariance that is learnt during warm-up."""

    _cost: ClassVar[int] = 2

    def lengths(self, dimension: int) -> tuple[int, int]:
        return max(2000, 200 * dimension), max(1000, 100 * dimension)

    def kernel(self, job: Job, tuning: Arrays) -> Kernel:
        return Langevin(job.target)

    def first_tuning(self, job: Job, bell: Bell) -> Arrays:
        # Roberts and Rosenthal (1998).
        return {"factor": bell.factor, "scale": np.float64(1.4 / len(bell.centre) ** (1 / 6))}

    def adapt(self, job: Job, state: Arrays, since: int) -> Arrays:
        tuning, step = state["tuning"], int(state["step"])
        size = best_size({name: x[:, since:step] for name, x in state["trace"].items()}, _SIZES)
        factor = from_draws(recent(state, "position"), tuning["factor"])
        return state | {"tuning": {"factor": factor, "scale": tuning["scale"] * size}}

    def tuned(self, tuning: Arrays) -> dict:
        return {"scale": float(tuning["scale"])}


class Langevin(Kernel):
    target: Target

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
