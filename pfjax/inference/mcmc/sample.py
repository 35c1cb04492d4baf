"""`sample`, which checks its arguments, runs a `Sampler`, and makes a `Posterior` of the draws."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pfjax.errors import PfjaxError, require_count, warn
from pfjax.inference import records
from pfjax.inference.coordinates import choose_coordinates
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.mcmc.base import Run, Sampler, SampleTask
from pfjax.inference.mcmc.emulated import EmulatedHMC
from pfjax.inference.mcmc.nuts import NUTS
from pfjax.inference.mcmc.posterior import Posterior, as_dataset
from pfjax.inference.mcmc.random_walk import RandomWalk
from pfjax.inference.mcmc.smc import SMC, can_start_from
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.compiled_code import make_room
from pfjax.runtime.devices import on_accelerator
from pfjax.runtime.keys import Key, key_or_zero
from pfjax.runtime.memory import require_memory
from pfjax.runtime.progress import Reporter, as_reporter
from pfjax.statespace.model import Params

# The whole trace is kept in memory, and may take up to 8 GB.
_MOST_BYTES = 8e9
# Four chains with this many particles each keep an accelerator busy.
_FILLING_PARTICLES = 10_000
# The entries of a sampler's trace that a result keeps, each with ArviZ's name for it.
_STATS = {
    "log_likelihood": "log_likelihood",
    "acceptance": "acceptance_rate",
    "unsolved": "unsolved",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
}


def sample(
    lik: Likelihood,
    method: Sampler | None = None,
    *,
    key: Key | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = 4,
    start: Params | None = None,
    priors: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: Reporter | None = None,
) -> Posterior:
    """Draw from the posterior distribution of the parameters that have priors.

    The target is proportional to likelihood times prior, and is zero outside the model's bounds and
    where it has no solution. The methods work in unconstrained coordinates, on all cores and
    devices. With an unbiased particle filter the target is still the exact posterior. A
    `PfjaxWarning` is given if the chains have not converged.

    Args:
        lik: The `Likelihood` of a model and its data.
        method: `RandomWalk()`, `MALA()`, `NUTS()`, `SMC()` or another `Sampler`. The default is
            `NUTS()` if the likelihood is smooth and not random, Hamiltonian Monte Carlo on an
            emulator for `Inversion` with draws, and otherwise `RandomWalk()`. On a GPU it is
            usually `SMC()`.
        key: A JAX key or a whole number, by default 0. The same call gives the same draws.
        draws: The number of draws to keep from each chain. The default depends on the method and
            the number of parameters, and chains that have not converged by then go on for longer.
        warmup: The number of steps of each chain before those, in which the method is tuned. The
            default is the method's, but no more than the larger of `draws` and 200.
        chains: The number of chains.
        start: Where the search for the mode starts, and the values of the parameters that are not
            sampled. It is a dict, or the result of `maximize` or `sample`.
        priors: NumPyro distributions by name. They replace the model's, and only these names are
            sampled.
        checkpoint: A file that keeps the run's state, so that the same call resumes it.
        progress: A function that is called every few seconds with an object that has `.stage`,
            `.done`, `.total` and `.acceptance`.
    Returns:
        A `Posterior`. Printing it shows a summary and the diagnostics, and `.draws` has the draws.
    Example:
        With y ~ N(mu, 1), a standard normal prior and the data 1, 2 and 3, mu is N(1.5, 0.5^2).

        >>> from numpyro.distributions import Normal
        >>> model = pj.LinearModel(
        ...     lambda p: dict(transition=0.0, design=1.0, state_cov=1.0, obs_intercept=p["mu"]),
        ...     {"mu": 0.0}, observables=["y"], priors={"mu": Normal(0, 1)})
        >>> lik = pj.Likelihood(model, pd.DataFrame({"y": [1.0, 2.0, 3.0]}))
        >>> posterior = pj.sample(lik, pj.RandomWalk(), key=0)
        >>> posterior.to_frame()[["mean", "sd", "r_hat"]].round(1)
            mean   sd  r_hat
        mu   1.5  0.5    1.0
    """
    make_room()
    require_likelihood(lik, "sample")
    if (plain := lik.filter.for_sampling()) is not lik.filter:
        lik = lik.with_filter(plain)
    if not isinstance(method, Sampler | None):
        raise PfjaxError(
            f"method must be a Sampler, such as NUTS() or RandomWalk(), not {method!r}."
        )
    report = as_reporter(progress)
    start = getattr(start, "params", start)
    coordinates = choose_coordinates(lik.model, priors=priors, start=start)
    for name in {"chain", "draw"} & set(coordinates.names):
        raise PfjaxError(f"Rename the parameter {name!r}: the draws have a dimension of that name.")
    method, notes = (method, []) if method else default_sampler(lik, coordinates.priors, warmup)
    method.check(lik)
    draws, most, warmup, chains = run_sizes(method, len(coordinates.names), draws, warmup, chains)
    key = key_or_zero(key)
    identity = records.identity_of(lik) | {
        "priors": (coordinates.names, coordinates.priors, coordinates.lower, coordinates.upper),
        "start": coordinates.origin,
        "method": repr(method),
        "key": key,
        "draws": (draws, most),
        "warmup": warmup,
        "chains": chains,
    }
    saved = Checkpoint(checkpoint, identity)
    job = SampleTask(lik, coordinates, key, draws, most, warmup, chains, saved, report)
    posterior = _collect(job, method, method.run(job), notes)
    if not posterior.converged:
        message = "The chains have not converged. " + " ".join(posterior.problems)
        warn(message)
    return posterior


def default_sampler(
    lik: Likelihood, priors: Mapping[str, Any], warmup: int | None
) -> tuple[Sampler, list[str]]:
    """Choose the default method for a likelihood, with a note that says why.

    A few chains leave an accelerator idle, unless one likelihood fills it. `SMC` has no warm-up, so
    a user who asks for one gets chains.
    """
    small = not lik.filter.dear and (lik.filter.size or 0) < _FILLING_PARTICLES
    valid = not lik.filter.random or lik.filter.for_sampling().unbiased
    if on_accelerator() and small and valid and warmup is None and can_start_from(priors.values()):
        return SMC(), ["SMC was chosen, since its thousands of points fill the GPU."]
    if lik.filter.smooth and not lik.filter.random:
        return NUTS(), ["NUTS was chosen, since the likelihood is smooth and has no noise."]
    if lik.filter.dear:
        return EmulatedHMC(), [
            "EmulatedHMC was chosen, since the likelihood is smooth but slow. It explores from one "
            "mode, and may miss a distant region: compare runs from other seeds and starts."
        ]
    return RandomWalk(), ["RandomWalk was chosen, since the likelihood is noisy or not smooth."]


def run_sizes(
    method: Sampler, dimension: int, draws: int | None, warmup: int | None, chains: int
) -> tuple[int, int, int, int]:
    """Check the numbers of draws, most draws, warm-up steps and chains, and fill in defaults."""
    usual_draws, usual_warmup = method.lengths(dimension)
    draws, most = (usual_draws, method.stretch * usual_draws) if draws is None else (draws, draws)
    require_count("draws", draws)
    require_count("chains", chains)
    warmup = min(usual_warmup, max(draws, 200)) if warmup is None else warmup
    require_count("warmup", warmup, least=0)
    warmup = warmup if usual_warmup else 0
    # The message offers a value for the largest of the three, with the others as they are.
    step, total = 8.0 * (2 * dimension + 7), float(most) + float(warmup)
    asked = {"chains": chains, "draws in each chain": draws, "warm-up steps in each chain": warmup}
    name = max(asked, key=asked.__getitem__)
    require_memory(name, asked[name], step * chains * total / asked[name], most=_MOST_BYTES)
    return int(draws), int(most), int(warmup), int(chains)


def _approximations(lik: Likelihood, method: Sampler) -> list[str]:
    """List each reason why the sampler's target is not the exact posterior."""
    reasons = []
    if lik.filter.random and method.holds_noise(lik):
        reasons.append("One set of the filter's random numbers served the whole run.")
    if not lik.filter.unbiased:
        reasons.append(f"The likelihood of {type(lik.filter).__name__} is an approximation.")
    if lik.filter.random and lik.core.presample:
        reasons.append(
            "With a presample the likelihood is a ratio of two estimates, whose bias is of the "
            "order of one over the number of particles."
        )
    return reasons


def _collect(job: SampleTask, method: Sampler, run: Run, notes: list[str]) -> Posterior:
    """Turn a run's coordinates into parameters, and record all that is needed to repeat it."""
    lik, coordinates = job.lik, job.coordinates
    values = np.asarray(coordinates.constrain(run.trace["position"]))
    stats = {name: run.trace[own] for own, name in _STATS.items() if own in run.trace}
    stats["log_prior"] = np.asarray(coordinates.log_prior_at(values))
    stats["lp"] = stats["log_likelihood"] + stats["log_prior"]
    reasons = _approximations(lik, method)
    met_unsolved = run.measured["unsolved_before"] or run.trace["unsolved"].any()
    record = records.describe_run(lik, coordinates.priors) | {
        "method": repr(method),
        "draws": values.shape[1],
        "warmup": run.measured.get("warmup", job.warmup),
        "chains": job.chains,
        "key": np.asarray(jax.random.key_data(job.key)).tolist(),
        "start": {name: float(value) for name, value in coordinates.origin.items()},
        "limits": coordinates.limits,
        "exact": not reasons,
        "notes": notes + reasons,
        "measured": run.measured | (job.support(run.trace["position"]) if met_unsolved else {}),
    }
    draws = dict(zip(coordinates.names, np.moveaxis(values, -1, 0), strict=True))
    return Posterior(
        as_dataset(draws),
        as_dataset(stats),
        lik.data,
        record,
        lik=lik,
        given_priors=coordinates.priors,
    )
