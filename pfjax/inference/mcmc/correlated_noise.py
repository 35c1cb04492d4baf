"""The correlated pseudo-marginal method (Deligiannidis, Doucet and Pitt, 2018).

A step is accepted on the ratio of two likelihood estimates. Here the filter's standard normal
draws u, its noise, are part of the chain, and move only a little at each step. If the particles are
also sorted before resampling, the two estimates' errors largely cancel, and few particles suffice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.mcmc.base import Arrays, SampleTask
from pfjax.inference.mcmc.kernel import MarkovKernel, advance
from pfjax.runtime.keys import key_of, seeds

_CANDIDATES = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
# The paper's optimal s.d. for the log of the ratio of two estimates.
_BEST_SD = 1.4
# The number of pairs of estimates from which that s.d. is measured.
_PAIRS = 32
# The most memory that the noise of all chains may take. A checkpoint holds it too.
_MOST_BYTES = 2**28


def fits_in_memory(job: SampleTask) -> bool:
    """Say whether the filter exposes its noise, and whether that of all chains is small enough."""
    arrays = jax.eval_shape(job.lik.noise, job.key).values()
    return 0 < job.chains * sum(x.size * x.dtype.itemsize for x in arrays) <= _MOST_BYTES


def draw(job: SampleTask, generator: np.random.Generator) -> Arrays:
    """Draw fresh noise for each chain, stacked along a leading axis."""
    rows = [job.lik.noise(key_of(seed)) for seed in seeds(generator, job.chains)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *rows)


def propose(noise: Arrays, correlation: Float[Array, ""], key: PRNGKeyArray) -> Arrays:
    """Move the noise u to rho u + sqrt(1 - rho^2) e, which is standard normal if u and e are."""
    moved = {}
    for index, (name, old) in enumerate(sorted(noise.items())):
        new = jax.random.normal(jax.random.fold_in(key, index), old.shape, old.dtype)
        moved[name] = (correlation * old + jnp.sqrt(1 - correlation**2) * new).astype(old.dtype)
    return moved


def tune(
    job: SampleTask, kernel: MarkovKernel, tuning: Arrays, point: np.ndarray, given: float | None
) -> tuple[float, float]:
    """Choose the noise's correlation from pairs of likelihood estimates at one point.

    It takes the smallest candidate under which the log ratio of a pair has an s.d. of at most 1.4,
    or within 15% of the least that any achieves. A larger one would make the noise mix slowly.

    Args:
        job: The call of `sample`.
        kernel, tuning: The transition that moves the noise, and its settings.
        point: The coordinates at which to measure, usually the mode.
        given: The user's correlation, if there is one. It is then the only candidate.
    Returns:
        The correlation of the noise, and the one that it gives the pairs of log-likelihoods.
    """
    generator, candidates = job.generator(2), _CANDIDATES if given is None else (given,)
    values = []
    for _ in range(-(-_PAIRS // job.chains)):
        chains = kernel.unevaluated(np.tile(point, (job.chains, 1)))
        chains["noise"], keys = draw(job, generator), seeds(generator, job.chains)
        tunings = [tuning | {"correlation": np.float64(value)} for value in (1.0, *candidates)]
        ends = [advance(kernel, one, chains, keys, 0, 1)[0] for one in tunings]
        values.append([end["log_likelihood"] for end in ends])
    table = np.concatenate(values, axis=1)
    table = table[:, np.isfinite(table).all(axis=0)]
    if table.shape[1] < 3 or not np.ptp(table[0]) > 0:
        return candidates[-1], np.nan
    errors = np.sqrt(np.mean((table[1:] - table[0]) ** 2, axis=1))
    best = np.argmax(errors <= max(_BEST_SD, 1.15 * errors.min()))
    return candidates[best], np.corrcoef(table[0], table[1 + best])[0, 1]
