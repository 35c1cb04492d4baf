"""Correlated noise: how far the filter's random numbers may move in one step.

A step is accepted on the ratio of two likelihood estimates. If their random numbers are close and
the particles are sorted, their errors largely cancel, and few particles suffice (Deligiannidis,
Doucet and Pitt 2018).
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from pfjax.inference.mcmc.base import Arrays, LogPosterior, SampleTask, key_of, seeds
from pfjax.inference.mcmc.kernel import MarkovKernel, advance

_CANDIDATES = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
# The s.d. of the log of the ratio that they find best.
_BEST_SD = 1.4
_PAIRS = 32
# For all chains together. A checkpoint holds them too.
_MOST_BYTES = 2**28


def with_sorting(target: LogPosterior) -> LogPosterior:
    """The target with its particles sorted before resampling, if its filter can do that."""
    if not hasattr(target.core.filter, "sort"):
        return target
    sorting = dataclasses.replace(target.core.filter, sort=True)  # type: ignore[call-arg]
    return eqx.tree_at(lambda target: target.core.filter, target, sorting)


def fits_in_memory(job: SampleTask) -> bool:
    arrays = jax.eval_shape(job.lik.noise, job.key).values()
    return 0 < job.chains * sum(x.size * x.dtype.itemsize for x in arrays) <= _MOST_BYTES


def draw(job: SampleTask, generator: np.random.Generator) -> Arrays:
    """Each chain's own standard normal arrays."""
    rows = [job.lik.noise(key_of(seed)) for seed in seeds(generator, job.chains)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *rows)


def tune(
    job: SampleTask, kernel: MarkovKernel, tuning: Arrays, point: np.ndarray, given: float | None
) -> tuple[float, float]:
    """The noise's correlation, and the one measured between successive log-likelihoods."""
    generator, candidates = job.generator(2), _CANDIDATES if given is None else (given,)
    values = []
    for _ in range(-(-_PAIRS // job.chains)):
        chains = kernel.unevaluated(np.tile(point, (job.chains, 1)))
        chains["noise"], keys = draw(job, generator), seeds(generator, job.chains)
        tunings = [tuning | {"correlation": np.float64(value)} for value in (1.0, *candidates)]
        values.append(
            [advance(kernel, t, chains, keys, 0, 1)[0]["log_likelihood"] for t in tunings]
        )
    table = np.concatenate(values, axis=1)
    table = table[:, np.isfinite(table).all(axis=0)]
    if table.shape[1] < 3 or not np.ptp(table[0]) > 0:
        return candidates[-1], np.nan
    # The smallest that suffices, or that does about as well as any: the noise must mix too.
    errors = np.sqrt(np.mean((table[1:] - table[0]) ** 2, axis=1))
    best = np.argmax(errors <= max(_BEST_SD, 1.15 * errors.min()))
    return candidates[best], np.corrcoef(table[0], table[1 + best])[0, 1]
