"""`sample`: from a likelihood and priors to a posterior."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from pfjax.errors import PfjaxError, PfjaxWarning, require_count
from pfjax.inference import records
from pfjax.inference.comparison.harmonic_mean import solved_share
from pfjax.inference.coordinates import choose_coordinates
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.mcmc.base import Run, Sampler, SampleTask
from pfjax.inference.mcmc.nuts import NUTS
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.mcmc.random_walk import RandomWalk
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.keys import Key, key_or_zero
from pfjax.runtime.progress import Reporter, require_reporter
from pfjax.statespace.model import Params

# The draws are held in memory: 8 GB of them.
_MOST_NUMBERS = 10**9
# The sampler's own records that a result keeps, under ArviZ's names.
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
    """Draw from the posterior, on all cores and devices. It warns if the chains do not converge.

    Args:
        method: `RandomWalk()`, `MALA()`, `NUTS()` or `SMC()`. By default one is chosen to suit the
            likelihood, and the result says which.
        draws: Kept from each chain. The default depends on the method and the dimension, and
            chains that have not converged by then go on.
        warmup: Steps of each chain before those, in which the method is tuned.
        start: Where the search for the mode starts, and the values of the parameters not sampled:
            a dict, or the result of `maximize` or `sample`.
        priors: NumPyro distributions by name. They replace the model's; only these are sampled.
        checkpoint: A file that keeps the run's state, so that the same call resumes it.
        progress: Called every few seconds with `.stage`, `.done`, `.total` and `.acceptance`.
    """
    require_likelihood(lik, "sample")
    if (plain := lik.filter.for_sampling()) is not lik.filter:
        lik = lik.with_filter(plain)
    if not isinstance(method, Sampler | None):
        raise PfjaxError(f"method must be RandomWalk(), MALA(), NUTS() or SMC(), not {method!r}.")
    require_reporter(progress)
    coordinates = choose_coordinates(
        lik.model, priors=priors, start=getattr(start, "params", start)
    )
    for name in {"chain", "draw"} & set(coordinates.names):
        raise PfjaxError(f"Rename the parameter {name!r}: the draws have a dimension of that name.")
    method, notes = _choose(lik) if method is None else (method, [])
    method.check(lik)
    sizes = _sizes(method, len(coordinates.names), draws, warmup, chains)
    key = key_or_zero(key)
    identity = records.identity_of(lik) | {
        "priors": (coordinates.names, coordinates.priors, coordinates.lower, coordinates.upper),
        "start": coordinates.origin,
        "method": repr(method),
        "key": key,
        "draws": (sizes["draws"], sizes["most_draws"]),
        "warmup": sizes["warmup"],
        "chains": sizes["chains"],
    }
    job = SampleTask(
        lik,
        coordinates,
        key,
        **sizes,
        checkpoint=Checkpoint(checkpoint, identity),
        report=progress or (lambda _: None),
    )
    posterior = _collect(job, method, method.run(job), notes)
    if not posterior.converged:
        message = "The chains have not converged. " + " ".join(posterior.problems)
        warnings.warn(message, PfjaxWarning, stacklevel=2)
    return posterior


def _choose(lik: Likelihood) -> tuple[Sampler, list[str]]:
    if lik.filter.smooth and not lik.filter.random:
        return NUTS(), ["NUTS was chosen, since the likelihood is smooth and has no noise."]
    return RandomWalk(), ["RandomWalk was chosen, since the likelihood is noisy or not smooth."]


def _sizes(
    method: Sampler, dimension: int, draws: int | None, warmup: int | None, chains: int
) -> dict[str, int]:
    usual_draws, usual_warmup = method.lengths(dimension)
    draws, most = (usual_draws, method.stretch * usual_draws) if draws is None else (draws, draws)
    require_count("draws", draws)
    require_count("chains", chains)
    warmup = min(usual_warmup, max(draws, 200)) if warmup is None else warmup
    require_count("warmup", warmup, least=0)
    warmup = warmup if usual_warmup else 0
    if int(chains) * (int(most) + int(warmup)) * (2 * dimension + 7) > _MOST_NUMBERS:
        raise PfjaxError(
            f"{chains} chains of {warmup} + {draws} steps need more than 8 GB. Take fewer draws."
        )
    return {
        "draws": int(draws),
        "most_draws": int(most),
        "warmup": int(warmup),
        "chains": int(chains),
    }


def _approximations(lik: Likelihood, method: Sampler) -> list[str]:
    """Each reason why the sampler's target is not the exact posterior."""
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
    lik, coordinates = job.lik, job.coordinates
    values = np.asarray(coordinates.constrain(run.trace["position"]))
    stats = {name: run.trace[own] for own, name in _STATS.items() if own in run.trace}
    stats["log_prior"] = np.asarray(coordinates.log_prior_at(values))
    stats["lp"] = stats["log_likelihood"] + stats["log_prior"]
    reasons = _approximations(lik, method)
    limits = zip(coordinates.names, coordinates.lower, coordinates.upper, strict=True)
    record = {
        **records.describe_likelihood(lik),
        "priors": records.describe_priors(coordinates.priors, lik.model),
        "method": repr(method),
        "draws": values.shape[1],
        "warmup": job.warmup,
        "chains": job.chains,
        "key": np.asarray(jax.random.key_data(job.key)).tolist(),
        "start": {name: float(value) for name, value in coordinates.origin.items()},
        "limits": {
            name: [float(x) if np.isfinite(x) else None for x in pair] for name, *pair in limits
        },
        "exact": not reasons,
        "notes": notes + reasons,
        "measured": run.measured | _support(job, run),
        "versions": records.versions(),
    }
    draws = dict(zip(coordinates.names, np.moveaxis(values, -1, 0), strict=True))
    return Posterior(
        _dataset(draws), _dataset(stats), lik.data, record, lik=lik, given_priors=coordinates.priors
    )


def _support(job: SampleTask, run: Run) -> dict[str, Any]:
    """What the harmonic mean will need to know of the region with a solution, if it has an edge."""
    if run.measured["unsolved_before"] or run.trace["unsolved"].any():
        # With too few draws there is no harmonic mean either.
        with contextlib.suppress(PfjaxError):
            z, generator = run.trace["position"], job.generator(4)
            return {"solved_of": solved_share(job.lik.model, job.coordinates, z, generator)}
    return {}


def _dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), np.array(values)) for name, values in arrays.items()},
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
    )
