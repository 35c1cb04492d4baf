"""`NUTS`: the No-U-Turn sampler with a dense mass matrix, for likelihoods that are smooth."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, PfjaxError, require_count
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.base import Arrays, LogPosterior, SampleTask, require_between
from pfjax.inference.mcmc.chains import ChainSampler
from pfjax.inference.mcmc.covariance import from_draws_and_gradients, recent
from pfjax.inference.mcmc.kernel import MarkovKernel, is_new, is_unsolved, log_density, metropolis
from pfjax.runtime.devices import spread
from pfjax.runtime.keys import key_of, seeds

# A trajectory that starts from this log-density diverges at its first step.
_ABOVE_ALL = 1e100
# With this many parameters, the searches for modes gain from a program that has no gradient.
_MANY_PARAMETERS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class NUTS(ChainSampler):
    """The No-U-Turn sampler (Hoffman and Gelman, 2014), for a likelihood that is smooth.

    It is Hamiltonian Monte Carlo: each step follows the gradient along a leapfrog trajectory, which
    is doubled until it turns back on itself. The warm-up learns a dense mass matrix from the draws
    and their gradients, and tunes the step size by dual averaging. The trajectories are BlackJAX's.

    If the filter is random, each trajectory keeps one set of its random numbers, and a Metropolis
    step between trajectories renews them. So an unbiased filter gives the exact posterior. A biased
    one keeps a single set throughout, and the result is marked as approximate.

    Args:
        acceptance: The mean acceptance rate to which the step size is tuned. A higher rate gives
            shorter steps and fewer divergences.
        depth: The most doublings, from 1 to 15. A trajectory has at most `2 ** depth` steps.
    """

    acceptance: float = 0.8
    depth: int = 8
    _cost: ClassVar[int] = 3

    def __post_init__(self) -> None:
        require_between("acceptance", self.acceptance, 0, 1)
        require_count("depth", self.depth)
        require_between("depth", int(self.depth), 0, 16)

    def lengths(self, dimension: int) -> tuple[int, int]:
        return 1000, max(300, 10 * dimension)

    def check(self, lik: Likelihood) -> None:
        if not lik.filter.smooth:
            raise PfjaxError(
                f"NUTS needs a likelihood that is smooth in the parameters, and that of "
                f"{lik.filter!r} is not. Use RandomWalk(), MALA() or SMC()."
            )

    def holds_noise(self, lik: Likelihood) -> bool:
        return not lik.filter.unbiased

    def windows(self, warmup: int) -> list[int]:
        return [round(share * warmup) for share in (0.15, 0.35, 0.7, 1.0) if share * warmup >= 10]

    def kernel(self, job: SampleTask, tuning: Arrays) -> MarkovKernel:
        return NUTSKernel(job.target, self.acceptance, int(self.depth))

    def _evaluate(self, job: SampleTask, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
        if not job.lik.filter.exact or points.shape[1] < _MANY_PARAMETERS:
            return super()._evaluate(job, points, keys)
        return spread(_exact_density, job.target, points, algebra=True)

    def first_tuning(self, job: SampleTask, approximation: GaussianApproximation) -> Arrays:
        return {
            "factor": approximation.scale,
            "step_size": np.float64(0.7 / len(approximation.mean) ** 0.25),
            "adapting": np.bool_(False),
            "fixed_noise": np.bool_(False),
            "seed": seeds(job.generator(3), 1)[0],
        }

    def begin(
        self, job: SampleTask, tuning: Arrays, approximation: GaussianApproximation, sd: float
    ) -> tuple[Arrays, Arrays]:
        """Start the chains, check that they have gradients, and turn on the dual averaging."""
        tuning = tuning | {"fixed_noise": np.bool_(self.holds_noise(job.lik))}
        tuning, chains = super().begin(job, tuning, approximation, sd)
        for column in np.flatnonzero(~np.isfinite(chains["gradient"]).all(axis=0))[:1]:
            raise ModelError(
                f"The likelihood has no derivative in {job.coordinates.names[column]!r} near the "
                "mode. Use RandomWalk() or SMC(), which need none."
            )
        tuning = tuning | {"adapting": np.bool_(bool(self.windows(job.warmup)))}
        return tuning, chains | _dual_averaging(tuning, job.chains)

    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        """Pool the chains' step sizes, learn the mass matrix, and restart the dual averaging."""
        tuning, chains = state["tuning"], state["chains"]
        last = bool(state["step"] == job.warmup)
        step_size = np.exp(np.median(chains["averaging"][:, 1]))
        tuning = tuning | {"step_size": step_size, "adapting": np.bool_(not last)}
        # The last window tunes the step size alone, to the final mass matrix.
        if not last:
            draws, gradients = recent(state, "position"), recent(state, "gradient")
            tuning["factor"] = from_draws_and_gradients(draws, gradients, tuning["factor"])
        return state | {"tuning": tuning, "chains": chains | _dual_averaging(tuning, job.chains)}

    def tuned(self, tuning: Arrays) -> dict:
        return {"step_size": float(tuning["step_size"])}


def _exact_density(target: LogPosterior, z: Float[Array, " d"]) -> Float[Array, ""]:
    return target.log_density(z, None)


def _dual_averaging(tuning: Arrays, count: int) -> Arrays:
    """Make the state of BlackJAX's dual averaging for `count` chains, at the present step size."""
    log_step = np.log(tuning["step_size"])
    return {"averaging": np.tile([log_step, log_step, 1.0, 0.0, log_step], (count, 1))}


class NUTSKernel(MarkovKernel):
    """One step of NUTS.

    A chain also carries its `gradient`, the `seed` of the filter's random numbers, and the state of
    the dual `averaging` that tunes its step size during the warm-up.
    """

    target: LogPosterior
    acceptance: float
    depth: int = eqx.field(static=True)

    def unevaluated(self, positions: Float[np.ndarray, "rows d"]) -> Arrays:
        return super().unevaluated(positions) | {
            "gradient": np.zeros_like(positions),
            "seed": np.zeros((len(positions), 2), np.uint32),
            "averaging": np.ones((len(positions), 5)),
        }

    def blank(self) -> Arrays:
        gradient = np.zeros(len(self.target.coordinates.names))
        own = {"energy": 0.0, "n_steps": 0, "diverging": False, "gradient": gradient}
        return super().blank() | own

    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> tuple[Arrays, Arrays]:
        """Renew the filter's random numbers by a Metropolis step, and then run a trajectory.

        These are parts 0 and 1 of one loop around BlackJAX's kernel, so that the gradient is
        compiled only once. A new chain takes only part 0, and one with an exact filter only part 1.
        """

        def part(index: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            chain, probing = carry[0], index == 0
            move_key, noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 3)
            fresh = jnp.where(tuning["fixed_noise"], tuning["seed"], jax.random.key_data(noise_key))
            seed = jnp.where(probing, fresh, chain["seed"])
            moved, end, record = self._trajectory(chain, tuning, seed, probing, move_key)
            gain = end["log_likelihood"] - chain["log_likelihood"]
            renewed, _ = metropolis(accept_key, chain, end | {"seed": seed}, gain)
            averaging = self._tune(chain["averaging"], record["acceptance"])
            moved = chain | moved | {"averaging": averaging}
            return jax.tree.map(lambda a, b: jnp.where(probing, a, b), renewed, moved), record

        first = jnp.where(is_new(chain) | self.target.core.filter.random, 0, 1)
        return jax.lax.fori_loop(first, jnp.where(is_new(chain), 1, 2), part, (chain, self.blank()))

    def _trajectory(
        self, chain: Arrays, tuning: Arrays, seed: Array, probing: Array, key: PRNGKeyArray
    ) -> tuple[Arrays, Arrays, Arrays]:
        """Run one trajectory under the filter's `seed`, or if `probing`, only evaluate the chain.

        A probe takes a step of size zero from an impossibly high density. It diverges at once,
        and leaves the value and the gradient at the trajectory's end.

        Returns:
            The point that was drawn, the end with the lower density, and the step's record.
        """
        from blackjax.mcmc import hmc, nuts

        def point(state: Any) -> Arrays:
            entries = self.target.describe(state.position, state.logdensity)
            return entries | {"gradient": state.logdensity_grad}

        adapted = jnp.exp(chain["averaging"][0])
        step_size = jnp.where(tuning["adapting"], adapted, tuning["step_size"])
        density = jnp.where(probing, _ABOVE_ALL, log_density(chain))
        state, info = nuts.build_kernel()(
            key,
            hmc.HMCState(chain["position"], density, chain["gradient"]),
            lambda z: self.target.log_density(z, key_of(seed)),
            jnp.where(probing, 0.0, step_size),
            tuning["factor"] @ tuning["factor"].T,
            self.depth,
        )
        left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        lower = left.logdensity < right.logdensity
        end = point(jax.tree.map(lambda a, b: jnp.where(lower, a, b), left, right))
        record = {
            "acceptance": info.acceptance_rate,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "unsolved": is_unsolved(end),
            "diverging": info.is_divergent,
            "gradient": state.logdensity_grad,
        }
        return point(state), end, record

    def _tune(self, state: Float[Array, " 5"], acceptance: Array) -> Float[Array, " 5"]:
        """Update the dual averaging of the log step size with one trajectory's acceptance rate."""
        from blackjax.adaptation import step_size

        # This gamma is gentler than Stan's, since the first step size is already near the best.
        # Wide swings would cost long trajectories, and leave the averaged step too small.
        _, update, _ = step_size.dual_averaging_adaptation(self.acceptance, gamma=0.2)
        return jnp.stack(update(step_size.DualAveragingAdaptationState(*state), acceptance))
