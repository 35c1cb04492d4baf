"""`SMC`: sequential Monte Carlo from the prior to the posterior, by tempering the likelihood.

A particle here is a vector of parameters. The run is a series of stages, one for each temperature.
A stage has several sweeps, and a sweep takes a few Metropolis-Hastings steps with every particle.

BlackJAX's own loop evaluates the likelihood anew at each stage, which is wrong for a noisy one. So
only its parts are used.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, require_count
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import proposals
from pfjax.inference.mcmc.base import Arrays, Run, Sampler, SampleTask, require_between
from pfjax.inference.mcmc.covariance import from_draws
from pfjax.inference.mcmc.diagnostics import noise_sd
from pfjax.inference.mcmc.flow import gaussian_flow
from pfjax.inference.mcmc.kernel import Step, advance, log_density
from pfjax.runtime.devices import on_accelerator, workers
from pfjax.runtime.keys import key_of, seeds
from pfjax.runtime.progress import CallSize, Progress

# The number of steps in a sweep, and the number of particles that a core takes at a time.
_SWEEP, _BLOCK = 4, 32
# Once its squared jumps, in s.d., add up to this, a particle's autocorrelation is about 0.2.
_FAR_ENOUGH = 3.0
_MOST_STAGES = 2000
# What is kept of each step of a sweep, to tune the moves, and its type.
_RECORDS = {"acceptance": float, "jump": float, "move": int}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMC(Sampler):
    """Sequential Monte Carlo with adaptive tempering, for posteriors with several modes.

    Particles are drawn from the prior, and pass through the targets prior * likelihood^phi as phi
    rises from 0 to 1 (Del Moral, Doucet and Jasra, 2006). Each stage weights them by the likelihood
    to the rise in phi, resamples them, and moves them with the proposals of `RandomWalk`. The
    product of the stages' mean weights estimates the marginal likelihood, for `log_evidence`.

    A particle keeps its likelihood estimate until a move is accepted, so an unbiased particle
    filter gives the exact posterior (Duan and Fulop, 2015). The priors must be proper. `sample`'s
    `chains` are separate populations of `draws` particles each, and there is no warm-up.

    Args:
        ess: The effective sample size that each rise in phi leaves, as a share of the particles.
            A higher share gives more stages.
        steps: The most Metropolis-Hastings steps in a stage, or twice that in the last. Fewer are
            taken once the particles have moved far enough.
    """

    ess: float = 0.6
    steps: int = 60

    def __post_init__(self) -> None:
        require_between("ess", self.ess, 0, 1)
        require_count("steps", self.steps)

    def lengths(self, dimension: int) -> tuple[int, int]:
        return max(1024 if on_accelerator() else 500, 50 * dimension), 0

    def run(self, job: SampleTask) -> Run:
        """Run the stages from the prior, or from the job's checkpoint."""
        calls = CallSize(1, 1024)
        state = job.checkpoint.run(
            lambda: _start(job), lambda s: self._advance(job, s, calls), lambda s: s["done"]
        )
        acceptance = state["records"]["acceptance"].mean(axis=1)
        last = {"acceptance": acceptance, "unsolved": np.zeros(len(acceptance), bool)}
        shape = job.chains, job.draws
        trace = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), state["particles"] | last)
        measured = {
            "temperatures": state["temperatures"].tolist(),
            "log_evidences": state["log_evidences"].tolist(),
            "weight_variance": float(state["weight_variance"]),
            "unsolved_before": int(state["unsolved"]),
        }
        if job.lik.filter.random:
            measured["log_likelihood_sd"] = _noise(job, state)
        return Run(trace, measured)

    def _advance(self, job: SampleTask, state: Arrays, calls: CallSize) -> Arrays:
        """Move the next particles of the present sweep, and end the sweep after the last one."""
        count, first = job.chains * job.draws, int(state["next"])
        batch = count if on_accelerator() else _BLOCK * workers()
        rows = slice(first, min(count, first + calls.size * batch))
        keys = seeds(job.generator(1, int(state["sweep"])), count)[rows]
        with calls.timing(-(-len(keys) // batch)):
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
        """Tune the moves, and end the stage if the particles have moved far enough."""
        records, sweep = state["records"], state["sweep"]
        state = state | {"sweep": sweep + 1}
        if not sweep:
            return self._next_stage(job, state)
        state["tuning"] = proposals.adapt_moves(state["tuning"], records)
        state["moved"] = state["moved"] + (records["acceptance"] * records["jump"]).sum(1).mean()
        state["steps"] = state["steps"] + _SWEEP
        # The last stage moves twice as far, since nothing later will separate its duplicates.
        last = bool(state["temperatures"][-1] == 1)
        effort = 2 if last else 1
        if state["moved"] < effort * _FAR_ENOUGH and state["steps"] < effort * self.steps:
            return state
        return state | {"done": np.bool_(True)} if last else self._next_stage(job, state)

    def _next_stage(self, job: SampleTask, state: Arrays) -> Arrays:
        """Raise the temperature, weight and resample the particles, and fit the moves to them."""
        particles, temperature = state["particles"], state["temperatures"][-1]
        # Only the draws from the prior can lie outside the bounds.
        alive = np.isfinite(log_density(particles)) & (state["inside"] | (temperature > 0))
        values = np.where(alive, particles["log_likelihood"], -np.inf).reshape(job.chains, -1)
        _check_stage(values, len(state["temperatures"]))
        key = key_of(seeds(job.generator(2, int(state["sweep"])), 1)[0])
        reweighted = _reweight(values, 1 - temperature, np.float64(self.ess), key)
        rise, gains, variance, parents = jax.device_get(reweighted)
        temperature = np.float64(1.0 if rise >= 1 - temperature else temperature + rise)
        rows = (parents + job.draws * np.arange(job.chains)[:, None]).ravel()
        particles = {name: x[rows] for name, x in particles.items()}
        old, positions = state["tuning"]["flow"]["factor"], particles["position"]
        factor = from_draws(positions[None], old, effective=10.0 * len(np.unique(rows)))
        flow = gaussian_flow(GaussianApproximation(positions.mean(axis=0), factor))
        return state | {
            "particles": particles,
            "tuning": state["tuning"] | {"flow": flow, "temperature": temperature},
            "temperatures": np.append(state["temperatures"], temperature),
            "log_evidences": state["log_evidences"] + gains,
            "weight_variance": state["weight_variance"] + variance,
            "moved": np.float64(0),
            "steps": np.int64(0),
        }


def can_start_from(priors: Iterable[Any]) -> bool:
    """Say whether all these priors can be drawn from, which an improper one cannot."""
    try:
        for prior in priors:
            jax.eval_shape(prior.sample, jax.random.key(0))
    except NotImplementedError:
        return False
    return True


def _start(job: SampleTask) -> Arrays:
    """Draw the particles from the prior, and make the run's state at temperature zero."""
    job.report(Progress("start", 0, 100))
    count = job.chains * job.draws
    key = key_of(seeds(job.generator(0), 1)[0])
    positions, inside = jax.device_get(_from_prior(job.coordinates, key, np.zeros(count, bool)))
    particles = proposals.MixtureKernel(job.target).unevaluated(positions)
    # The widths come from quartiles, since a prior may have no variance.
    low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    widths = np.where(high > low, (high - low) / 1.35, 1.0)
    return {
        "particles": particles,
        "inside": inside,
        "tuning": proposals.first_tuning(GaussianApproximation(middle, np.diag(widths))),
        "records": {name: np.zeros((count, _SWEEP), kind) for name, kind in _RECORDS.items()},
        "temperatures": np.zeros(1),
        "log_evidences": np.zeros(job.chains),
        "weight_variance": np.float64(0),
        "done": np.bool_(False),
        **dict.fromkeys(("next", "sweep", "unsolved"), np.int64(0)),
    }


@jax.jit
def _from_prior(coordinates: Coordinates, key: PRNGKeyArray, rows: Array) -> tuple[Array, Array]:
    """Draw one particle from the prior for each entry of `rows`, of which only the length is read.

    Returns:
        The coordinates, and whether each draw is within the bounds. A value outside them gets zero.
    """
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


def _move(job: SampleTask, tuning: Arrays, particles: Arrays, keys: np.ndarray, steps: int) -> Step:
    """Take `steps` Metropolis-Hastings steps with each particle."""
    kernel = proposals.MixtureKernel(job.target)
    return advance(kernel, tuning, particles, keys, 0, steps, room=_SWEEP, width=_BLOCK)


@jax.jit
def _reweight(
    values: Float[Array, "chains n"], most: Array, share: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Array, Array]:
    """Choose the next temperature by bisection on the effective sample size, and resample.

    Args:
        values: Each particle's log-likelihood. A rise r gives it the weight exp(r * value).
        most: The largest rise, which takes the temperature to one.
        share: The effective sample size to leave, as a share of the particles.
        key: The random numbers for systematic resampling within each population.
    Returns:
        The rise, each population's log mean weight, the variance that this stage adds to a
        population's log evidence if its particles are independent, and each particle's parent.
    """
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


def _check_stage(values: np.ndarray, stages: int) -> None:
    """Refuse to go on if a population has almost no particles left, or the stages never end."""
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
    """Measure the log-likelihood's s.d. at the best particle. The median may lie between modes."""
    best = state["particles"]["position"][np.argmax(log_density(state["particles"]))]
    copies = proposals.MixtureKernel(job.target).unevaluated(np.tile(best, (_BLOCK, 1)))
    copies, _ = _move(job, state["tuning"], copies, seeds(job.generator(3), _BLOCK), 1)
    return noise_sd(copies["log_likelihood"])


def _put(array: np.ndarray, rows: slice, values: np.ndarray) -> np.ndarray:
    """Copy `array` with new `values` in `rows`. An interrupted run saves the old state intact."""
    array = array.copy()
    array[rows] = values
    return array
