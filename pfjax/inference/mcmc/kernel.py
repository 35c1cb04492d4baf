"""One step of a Markov chain, and the one compiled loop that repeats it for many chains."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from pfjax.inference.curvature import Points
from pfjax.inference.mcmc.base import Arrays, LogPosterior
from pfjax.runtime.devices import batch_width, on_accelerator, spread
from pfjax.runtime.keys import key_of

# The most steps in one call. Fewer need no new compilation.
LONGEST = 512
# What a trace keeps of a chain at each step, besides the kernel's own record.
KEPT = ("position", "log_likelihood", "log_prior")
# The outcome of one step or of several: the new state of the chain, and the record of the steps.
Step = tuple[Arrays, Arrays]


class MarkovKernel(eqx.Module):
    """The transition of a Markov chain, which a `ChainSampler` repeats in compiled code.

    A subclass declares the field `target` and writes `step`. `ChainSampler` has an example.

    A chain is a dict of arrays with at least a `position` (its unconstrained coordinates), a
    `log_likelihood` and a `log_prior`. If the `log_likelihood` is NaN, the chain is new, and `step`
    must evaluate it where it stands. So the program that moves the chains also starts them, and the
    likelihood is compiled only once. `accept_or_reject` does that for a subclass.

    Attributes:
        target: The log-density that the transition leaves invariant.
    """

    target: eqx.AbstractVar[LogPosterior]

    @abc.abstractmethod
    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> Step:
        """Take one step of one chain, in pure JAX.

        Args:
            chain: The present state.
            tuning: The arrays from the sampler's `first_tuning` or `adapt`.
            key: This step's random numbers.
        Returns:
            The next state, and a record of the step with the same entries as `blank()`.
        """

    def accept_or_reject(
        self, chain: Arrays, proposal: Array, key: PRNGKeyArray, correction: ArrayLike = 0.0
    ) -> Step:
        """Finish a Metropolis-Hastings step: evaluate the target at `proposal`, and decide.

        Args:
            chain: The present state, at the position z.
            proposal: The proposed position z'.
            key: The random numbers of the filter and of the decision. Do not also use it for z'.
            correction: log q(z | z') - log q(z' | z), which is zero for a symmetric proposal q.
        Returns:
            What `step` returns.
        """
        noise_key, accept_key = jax.random.split(key)
        z = jnp.where(is_new(chain), chain["position"], proposal)
        there = self.target.describe(z, self.target.log_density(z, noise_key))
        log_ratio = log_density(there) - log_density(chain) + correction
        return metropolis(accept_key, chain, there, log_ratio)

    def blank(self) -> Arrays:
        """Make a step's record with zero for every value. A subclass may add entries."""
        return {"acceptance": 0.0, "unsolved": False}

    def unevaluated(self, positions: Points) -> Arrays:
        """Make a new chain at each row of `positions`. A subclass may add entries of its own."""
        unknown = np.full(len(positions), np.nan)
        return {"position": positions, "log_likelihood": unknown, "log_prior": unknown}


def metropolis(key: PRNGKeyArray, here: Arrays, there: Arrays, log_ratio: Float[Array, ""]) -> Step:
    """Move from the state `here` to `there` with probability min(1, exp(`log_ratio`)).

    A ratio of NaN rejects, and a new chain always accepts. The ratio must use the likelihood that
    is stored in `here`: estimating it anew would change the target (Andrieu and Roberts, 2009).

    Returns:
        The next state, and a record of the probability and of whether `there` was unsolved.
    """
    # Importing BlackJAX starts the backend, which must wait for `jax.distributed.initialize`.
    from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

    log_ratio = jnp.where(is_new(here), 0.0, safe_energy_diff(log_ratio, 0.0))
    chain, (_, acceptance, _) = static_binomial_sampling(key, log_ratio, here, here | there)
    return chain, {"acceptance": acceptance, "unsolved": is_unsolved(there)}


def is_unsolved(point: Arrays) -> Array:
    """Say whether the prior allows a point at which the model has no solution or no likelihood."""
    return jnp.isneginf(point["log_likelihood"]) & jnp.isfinite(point["log_prior"])


def is_new(chain: Arrays) -> Array:
    """Say whether a chain's likelihood has yet to be evaluated."""
    return jnp.isnan(chain["log_likelihood"])


def log_density(chain: Arrays) -> np.ndarray:
    """Add a chain's stored log-likelihood and log prior."""
    return chain["log_likelihood"] + chain["log_prior"]


def advance(
    kernel: MarkovKernel,
    tuning: Arrays,
    chains: Arrays,
    seeds: np.ndarray,
    first: int,
    steps: int,
    *,
    room: int = LONGEST,
    width: int = 1,
) -> Step:
    """Take `steps` steps of every chain, on all cores and devices.

    A step's random numbers depend on its chain's seed and its own number alone, so the draws do
    not depend on how a run is cut into calls.

    Args:
        kernel, tuning: The transition and its settings.
        chains: The chains' states, stacked along a leading axis.
        seeds: One seed for each chain.
        first: The number of the first step.
        steps: How many steps to take, which is at most `room`.
        room: The length of the compiled program's trace. Another length compiles again.
        width: On a CPU, the number of chains that one call of the compiled program takes.
    Returns:
        The chains' last states, and the steps' records over (chain, step).
    """
    # Only the length of the last array is read. It sets the length of the compiled trace.
    shared = kernel, tuning, np.int64(first), np.int64(steps), np.zeros(room, bool)
    # On a CPU the width is the same for any number of chains, and so is the compiled program. An
    # accelerator takes as many chains at once as fit.
    on_cpu = not on_accelerator()
    width = width if on_cpu else batch_width(_run_chain, shared, (chains, seeds))
    # A particle filter is a batch already, and a batch of them would leave the cache.
    in_turn = on_cpu and width > 1 and kernel.target.core.filter.random
    options: Arrays = {
        "width": width,
        "in_turn": in_turn,
        "algebra": kernel.target.core.filter.exact,
    }
    chains, trace = spread(_run_chain, shared, (chains, seeds), **options)
    return chains, {name: values[:, :steps] for name, values in trace.items()}


def evaluate(kernel: MarkovKernel, tuning: Arrays, points: Points, seeds: np.ndarray) -> np.ndarray:
    """Evaluate the log posterior density at each point, under its own seed or under one for all.

    Each point is the first step of a new chain, so this uses the kernel's compiled program.
    """
    # The points go in batches, since every row comes back with room for a long call's records.
    densities, seeds = [], np.broadcast_to(seeds, (len(points), 2))
    for rows in (slice(first, first + 256) for first in range(0, len(points), 256)):
        chains, _ = advance(kernel, tuning, kernel.unevaluated(points[rows]), seeds[rows], 0, 1)
        densities.append(log_density(chains))
    return np.concatenate(densities)


def _run_chain(shared: tuple, row: tuple[Arrays, Array]) -> Step:
    """Repeat the kernel's step for one chain, and record each step. This is the compiled loop."""
    (kernel, tuning, first, steps, room), (chain, seed) = shared, row

    def kept(chain: Arrays, record: Arrays) -> Arrays:
        return record | {name: chain[name] for name in KEPT}

    def one(index: Int[Array, ""], carry: Step) -> Step:
        chain, trace = carry
        chain, record = kernel.step(chain, tuning, jax.random.fold_in(key_of(seed), first + index))
        return chain, jax.tree.map(lambda a, x: a.at[index].set(x), trace, kept(chain, record))

    trace = jax.tree.map(
        lambda x: jnp.zeros_like(x, shape=room.shape + jnp.shape(x)), kept(chain, kernel.blank())
    )
    return jax.lax.fori_loop(0, steps, one, (chain, trace))
