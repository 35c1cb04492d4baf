"""Sequential Monte Carlo: particles go from the prior to the posterior as the temperature rises.

A particle keeps its likelihood estimate until a move is accepted. So the filter's noise is part of
the particle, every stage has a proper target, and the last one is exact (Duan and Fulop 2015).
BlackJAX's own loop evaluates the likelihood anew at each stage, so only its parts are used.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, require_count
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import flow, proposals
from pfjax.inference.mcmc.base import (
    Arrays,
    Run,
    Sampler,
    SampleTask,
    key_of,
    require_between,
    seeds,
)
from pfjax.inference.mcmc.covariance import from_draws
from pfjax.inference.mcmc.kernel import Pace, advance, log_density, noise_sd
from pfjax.runtime.devices import workers
from pfjax.runtime.progress import Progress

# The steps of one sweep over the particles, and the particles that are handed out together.
_SWEEP, _BLOCK = 4, 32
# The summed squared jumps, in s.d., that leave a particle a correlation of about 0.2 with its past.
_FAR_ENOUGH = 3.0
_MOST_STAGES = 2000


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMC(Sampler):
    """Adaptive tempering, for posteriors with several modes. It also estimates the evidence.

    `sample`'s `chains` are separate populations of `draws` particles each. There is no warm-up.

    Args:
        ess: The share of effective particles that each rise in temperature leaves.
        steps: The most Metropolis-Hastings steps at one temperature. Fewer are taken once the
            particles have moved far enough.
    """

    uses_start: ClassVar[bool] = False
    ess: float = 0.6
    steps: int = 60

    def __post_init__(self) -> None:
        require_between("ess", self.ess, 0, 1)
        require_count("steps", self.steps)

    def lengths(self, dimension: int) -> tuple[int, int]:
        return max(500, 50 * dimension), 0

    def run(self, job: SampleTask) -> Run:
        pace = Pace(1, 1024)
        state = job.checkpoint.run(
            lambda: _start(job), lambda state: self._advance(job, state, pace), lambda s: s["done"]
        )
        last = {
            "acceptance": state["records"]["acceptance"].mean(axis=1),
            "unsolved": np.zeros(job.chains * job.draws, bool),
        }
        trace = jax.tree.map(
            lambda x: x.reshape(job.chains, job.draws, *x.shape[1:]), state["particles"] | last
        )
        measured = {
            "temperatures": state["temperatures"].tolist(),
            "log_evidences": state["log_evidences"].tolist(),
            "weight_variance": float(state["weight_variance"]),
            "unsolved_before": int(state["unsolved"]),
        }
        if job.lik.filter.random:
            measured["log_likelihood_sd"] = _noise(job, state)
        return Run(trace, measured)

    def _advance(self, job: SampleTask, state: Arrays, pace: Pace) -> Arrays:
        """Move the next particles; at the end of a sweep, tune, and perhaps raise the heat."""
        count, first = job.chains * job.draws, int(state["next"])
        batch = _BLOCK * workers() if jax.default_backend() == "cpu" else count
        rows = slice(first, min(count, first + pace.size * batch))
        keys = seeds(job.generator(1, int(state["sweep"])), count)[rows]
        with pace.timing(-(-len(keys) // batch)):
            particles = {name: x[rows] for name, x in state["particles"].items()}
            # The first sweep only evaluates the draws from the prior.
            steps = _SWEEP if state["sweep"] else 1
            particles, trace = _move(job, state["tuning"], particles, keys, steps)
        state = state | {
            "particles": {n: _put(x, rows, particles[n]) for n, x in state["particles"].items()},
            "records": {n: _put(x, rows, trace[n]) for n, x in state["records"].items()},
            "unsolved": state["unsolved"] + trace["unsolved"].sum(),
            "next": np.int64(rows.stop % count),
        }
        done = int(100 * state["temperatures"][-1])
        job.report(Progress("tempering", done, 100, acceptance=float(trace["acceptance"].mean())))
        return state if state["next"] else self._end_sweep(job, state)

    def _end_sweep(self, job: SampleTask, state: Arrays) -> Arrays:
        records, sweep = state["records"], state["sweep"]
        state = state | {"sweep": sweep + 1}
        if not sweep:
            return self._heat(job, state)
        state["tuning"] = proposals.reweigh(state["tuning"], records)
        state["moved"] = state["moved"] + (records["acceptance"] * records["jump"]).sum(1).mean()
        state["steps"] = state["steps"] + _SWEEP
        # What stays of the duplicates after the last stage is lost from the result.
        last = bool(state["temperatures"][-1] == 1)
        effort = 2 if last else 1
        if state["moved"] < effort * _FAR_ENOUGH and state["steps"] < effort * self.steps:
            return state
        return state | {"done": np.bool_(True)} if last else self._heat(job, state)

    def _heat(self, job: SampleTask, state: Arrays) -> Arrays:
        """Raise the temperature, weigh and resample the particles, and fit the moves to them."""
        particles, temperature = state["particles"], state["temperatures"][-1]
        # Only the draws from the prior can lie outside the bounds.
        alive = np.isfinite(log_density(particles)) & (state["inside"] | (temperature > 0))
        values = np.where(alive, particles["log_likelihood"], -np.inf).reshape(job.chains, -1)
        _check(values, len(state["temperatures"]))
        key = key_of(seeds(job.generator(2, int(state["sweep"])), 1)[0])
        rise, gains, variance, parents = jax.device_get(
            _weigh(values, 1 - temperature, np.float64(self.ess), key)
        )
        temperature = np.float64(1.0 if rise >= 1 - temperature else temperature + rise)
        rows = (parents + job.draws * np.arange(job.chains)[:, None]).ravel()
        particles = {name: x[rows] for name, x in particles.items()}
        old, positions = state["tuning"]["law"]["factor"], particles["position"]
        factor = from_draws(positions[None], old, effective=10.0 * len(np.unique(rows)))
        law = flow.from_bell(GaussianApproximation(positions.mean(axis=0), factor))
        return state | {
            "particles": particles,
            "tuning": state["tuning"] | {"law": law, "temperature": temperature},
            "temperatures": np.append(state["temperatures"], temperature),
            "log_evidences": state["log_evidences"] + gains,
            "weight_variance": state["weight_variance"] + variance,
            "moved": np.float64(0),
            "steps": np.int64(0),
        }


def _start(job: SampleTask) -> Arrays:
    job.report(Progress("start", 0, 100))
    count, dimension = job.chains * job.draws, len(job.coordinates.names)
    key = key_of(seeds(job.generator(0), 1)[0])
    positions, inside = jax.device_get(_from_prior(job.coordinates, key, np.zeros(count, bool)))
    particles = proposals.Moves(job.target).unevaluated(positions)
    # Quartiles, since a prior may have no variance.
    low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    widths = np.where(high > low, (high - low) / 1.35, np.ones(dimension))
    law = flow.from_bell(GaussianApproximation(middle, np.diag(widths)))
    return {
        "particles": particles,
        "inside": inside,
        "tuning": proposals.first_tuning(law, leaps=True),
        "records": {
            name: np.zeros((count, _SWEEP), kind)
            for name, kind in {"acceptance": float, "jump": float, "move": int}.items()
        },
        "temperatures": np.zeros(1),
        "log_evidences": np.zeros(job.chains),
        "weight_variance": np.float64(0),
        "done": np.bool_(False),
        **dict.fromkeys(("next", "sweep", "unsolved"), np.int64(0)),
    }


@jax.jit
def _from_prior(coordinates: Coordinates, key: PRNGKeyArray, rows: Array) -> tuple[Array, Array]:
    """As many draws as `rows`, and which lie within the bounds. The others stand at zero."""
    columns = []
    for index, (name, prior) in enumerate(coordinates.priors.items()):
        try:
            columns.append(prior.sample(jax.random.fold_in(key, index), rows.shape))
        except NotImplementedError:
            raise ModelError(
                f"SMC starts from the prior, and that of {name!r} cannot be drawn from. Give it a "
                "proper prior, or use RandomWalk()."
            ) from None
    z = coordinates.unconstrain(jnp.stack(columns, axis=-1))
    return jnp.where(jnp.isfinite(z), z, 0.0), jnp.isfinite(z).all(axis=1)


def _move(
    job: SampleTask, tuning: Arrays, particles: Arrays, keys: np.ndarray, steps: int
) -> tuple[Arrays, Arrays]:
    kernel = proposals.Moves(job.target)
    return advance(kernel, tuning, particles, keys, 0, steps, room=_SWEEP, width=_BLOCK)


@jax.jit
def _weigh(
    values: Float[Array, "chains n"], most: Array, share: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Array, Array]:
    """The rise in temperature, the gains in log evidence, their variance, and the parents."""
    from blackjax.smc import ess, resampling, solver

    count = values.shape[1]
    # Particles with no likelihood are lost at any rise, so the share is of the others.
    share = share * jnp.isfinite(values).mean()
    centred = (values - values.max()).ravel()
    rise = jnp.maximum(ess.ess_solver(lambda x: x, centred, share, most, solver.dichotomy), 1e-300)
    weights = jax.nn.softmax(rise * values, axis=1)
    keys = jax.random.split(key, len(values))
    parents = jax.vmap(lambda key, row: resampling.systematic(key, row, count))(keys, weights)
    gains = jax.nn.logsumexp(rise * values, axis=1) - jnp.log(count)
    return rise, gains, (weights**2).sum(axis=1).mean() - 1 / count, parents


def _check(values: np.ndarray, stages: int) -> None:
    alive = np.isfinite(values).sum(axis=1).min()
    if alive < min(5, values.shape[1]):
        raise ModelError(
            f"Only {alive} of a population's {values.shape[1]} draws from the prior lie within the "
            "bounds and have a solution. Narrow the priors, take more draws, or use RandomWalk()."
        )
    if stages > _MOST_STAGES:
        raise ModelError(
            f"SMC did not reach the posterior in {_MOST_STAGES} stages. Narrow the priors, lower "
            "ess=, or give the filter more particles."
        )


def _noise(job: SampleTask, state: Arrays) -> float:
    """The log-likelihood's s.d. at the best particle, since the median may lie between modes."""
    best = state["particles"]["position"][np.argmax(log_density(state["particles"]))]
    copies = proposals.Moves(job.target).unevaluated(np.tile(best, (_BLOCK, 1)))
    copies, _ = _move(job, state["tuning"], copies, seeds(job.generator(3), _BLOCK), 1)
    return noise_sd(copies["log_likelihood"])


def _put(array: np.ndarray, rows: slice, values: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[rows] = values
    return array
