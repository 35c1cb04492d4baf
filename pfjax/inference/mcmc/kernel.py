"""One step of a Markov chain, and the one compiled loop that repeats it for many chains."""

import abc
import contextlib
import time
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pfjax.inference.mcmc.base import Arrays, LogPosterior, key_of
from pfjax.runtime.devices import batch_width, from_every_process, spread

# The most steps in one call. Fewer need no new compilation.
LONGEST = 512
# How long one call should take, so that progress shows and Ctrl-C is heard.
_SECONDS = 2.0


class MarkovKernel(eqx.Module):
    """A transition. A chain has at least a `position`, a `log_likelihood` and a `log_prior`.

    A chain whose `log_likelihood` is NaN spends its step on evaluating it where it stands. So the
    program that moves the chains also starts them, and a likelihood is compiled only once.
    """

    target: eqx.AbstractVar[LogPosterior]

    def unevaluated(self, positions: Float[np.ndarray, "rows d"]) -> Arrays:
        """Chains at `positions`, with their likelihoods still unknown."""
        unknown = np.full(len(positions), np.nan)
        return {"position": positions, "log_likelihood": unknown, "log_prior": unknown}

    @abc.abstractmethod
    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> tuple[Arrays, Arrays]:
        """The chain after one step, and a record of the step."""

    @abc.abstractmethod
    def blank(self) -> Arrays:
        """A record of zeros. It has at least `acceptance` and `unsolved`."""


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
) -> tuple[Arrays, Arrays]:
    """The chains after `steps` more steps, and the steps' records over (chain, step).

    A step's random numbers depend on its chain's seed and its own number alone, so the draws do
    not depend on how a run is cut into calls.
    """
    # Only the length of the last array is read: it fixes the room for records.
    shared = kernel, tuning, np.int64(first), np.int64(steps), np.zeros(room, bool)
    # On a CPU the width is the same for any number of chains, and so is the compiled program.
    on_cpu = jax.default_backend() == "cpu"
    width = width if on_cpu else batch_width(len(seeds))
    # A particle filter is a batch already, and a batch of them would leave the cache.
    in_turn = on_cpu and width > 1 and kernel.target.core.filter.random
    chains, trace = spread(_walk, shared, (chains, seeds), width=width, in_turn=in_turn)
    return chains, {name: values[:, :steps] for name, values in trace.items()}


def evaluate(
    kernel: MarkovKernel, tuning: Arrays, points: Float[np.ndarray, "rows d"], seeds: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """The log posterior density at each point under its own seed."""
    # In batches, since every row comes back with room for the records of a long call.
    batches = [slice(first, first + 256) for first in range(0, len(points), 256)]
    return np.concatenate(
        [
            log_density(advance(kernel, tuning, kernel.unevaluated(points[b]), seeds[b], 0, 1)[0])
            for b in batches
        ]
    )


class Pace:
    """How much work to put in the next call. The clock decides it, and it decides no draw."""

    def __init__(self, first: int, most: int) -> None:
        self.size, self._most = first, most

    @contextlib.contextmanager
    def timing(self, size: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        wanted = _SECONDS * size / max(time.monotonic() - began, 1e-6)
        wanted = max(1, min(wanted, 8 * self.size, self._most))
        self.size = int(from_every_process(np.int64(wanted)).min())


def _walk(shared: tuple, row: tuple[Arrays, Array]) -> tuple[Arrays, Arrays]:
    (kernel, tuning, first, steps, room), (chain, seed) = shared, row

    def kept(chain: Arrays, record: Arrays) -> Arrays:
        return record | {name: chain[name] for name in ("position", "log_likelihood", "log_prior")}

    def one(index: Int[Array, ""], carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        chain, trace = carry
        chain, record = kernel.step(chain, tuning, jax.random.fold_in(key_of(seed), first + index))
        return chain, jax.tree.map(lambda a, x: a.at[index].set(x), trace, kept(chain, record))

    trace = jax.tree.map(
        lambda x: jnp.zeros_like(x, shape=room.shape + jnp.shape(x)), kept(chain, kernel.blank())
    )
    return jax.lax.fori_loop(0, steps, one, (chain, trace))


def metropolis(
    key: PRNGKeyArray, here: Arrays, there: Arrays, log_ratio: Float[Array, ""]
) -> tuple[Arrays, Arrays]:
    """Accept `there` with the probability `exp(log_ratio)`; NaN rejects.

    The likelihood at `here` is the stored one. Estimating it anew would change the target.
    """
    # Importing BlackJAX starts the backend, which must wait for `jax.distributed.initialize`.
    from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

    log_ratio = jnp.where(is_new(here), 0.0, safe_energy_diff(log_ratio, 0.0))
    chain, (_, acceptance, _) = static_binomial_sampling(key, log_ratio, here, here | there)
    return chain, {"acceptance": acceptance, "unsolved": is_unsolved(there)}


def is_unsolved(point: Arrays) -> Array:
    """Whether the prior allows a point at which the model has no solution or no likelihood."""
    return jnp.isneginf(point["log_likelihood"]) & jnp.isfinite(point["log_prior"])


def is_new(chain: Arrays) -> Array:
    return jnp.isnan(chain["log_likelihood"])


def log_density(chain: Arrays) -> np.ndarray:
    return chain["log_likelihood"] + chain["log_prior"]


def noise_sd(values: np.ndarray) -> float:
    """The s.d. of a point's log-likelihood estimates. A zero estimate does not bias a chain."""
    finite = values[np.isfinite(values)]
    return float(finite.std(ddof=1)) if len(finite) > 1 else np.inf
