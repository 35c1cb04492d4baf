"""Work that is timed on both devices, from parameter values to log-likelihoods on the host.

Each function returns a call, and the number of likelihoods that the call evaluates. One core takes
a batch a few rows at a time, so its time is measured on a shorter batch where the whole is slow.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import pfjax as pj
from benchmarks.gpu.checks import medium

Work = tuple[Callable[[], Any], int]


def on_cpu() -> bool:
    import jax

    return jax.default_backend() == "cpu"


def particles(name: str, count: int) -> Work:
    model = getattr(pj.models, name)()
    lik = pj.Likelihood(model, pj.models.data(name), filter=pj.Bootstrap(count))
    return lambda: float(lik(key=0)), 1


def single(lik: Any, point: dict[str, float]) -> Work:
    return lambda: float(lik(point, 0)), 1


def batch(lik: Any, point: dict[str, float], count: int) -> Work:
    """Evaluate `count` points near `point`, each of which needs its own solution of the model."""
    # The limit on memory leaves room for the other processes that share the device.
    generator = np.random.default_rng(0)
    points = {name: x * (1 - 0.001 * generator.random(count)) for name, x in point.items()}
    return lambda: pj.evaluate_many(lik, points, key=0, memory="16 GB").to_numpy(), count


def smc_sweep(count: int) -> Work:
    """Move a population as `SMC` does within a stage, which is nearly all that it does."""
    import jax

    from pfjax.inference.coordinates import choose_coordinates
    from pfjax.inference.curvature import GaussianApproximation
    from pfjax.inference.mcmc import proposals, smc
    from pfjax.inference.mcmc.base import SampleTask
    from pfjax.runs.checkpoint import Checkpoint
    from pfjax.runtime.keys import seeds

    lik = pj.Likelihood(pj.models.istc_sv(), pj.models.data("istc_sv"), filter=pj.Guided(32))
    coordinates, key = choose_coordinates(lik.model), jax.random.key(0)
    job = SampleTask(lik, coordinates, key, count, count, 0, 1, Checkpoint(None, {}), print)
    start = np.asarray(coordinates.start)
    tuning = proposals.first_tuning(GaussianApproximation(start, 0.02 * np.eye(len(start))))
    population = proposals.MixtureKernel(job.target).unevaluated(np.tile(start, (count, 1)))
    keys = seeds(job.generator(0), count)
    return lambda: smc._move(job, tuning, population, keys, 4)[0]["log_likelihood"], 4 * count


RACES: dict[str, Callable[[], Work]] = {
    "medium_sv, a batch of 256": lambda: batch(*medium(2, volatility=True), 8 if on_cpu() else 256),
    "medium_sv, one likelihood": lambda: single(*medium(2, volatility=True)),
    "istc_sv, SMC on 4,096 points with Guided(32)": lambda: smc_sweep(64 if on_cpu() else 4096),
    "medium at order 1, 4,096 Kalman likelihoods": lambda: batch(*medium(1), 4096),
    "growth, Bootstrap(1_000_000)": lambda: particles("growth", 1_000_000),
}
