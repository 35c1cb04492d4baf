"""The course of a Markov chain run: start near the mode, adapt in windows, then draw."""

import abc
from typing import ClassVar, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from pfjax.errors import ModelError
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import diagnostics
from pfjax.inference.mcmc.base import Arrays, Run, Sampler, SampleTask, key_of, seeds
from pfjax.inference.mcmc.kernel import (
    LONGEST,
    MarkovKernel,
    Pace,
    advance,
    evaluate,
    log_density,
    noise_sd,
)
from pfjax.inference.mcmc.mode import find_mode
from pfjax.runtime.progress import Progress

# The purposes of the host's random numbers.
_STEPS, _START = range(2)
_NOISE_REPLICATES = 32


class ChainSampler(Sampler):
    """A sampler that runs Markov chains. They share one tuning, which is fixed after warm-up."""

    # The evaluations in a typical step.
    _cost: ClassVar[int] = 1

    @abc.abstractmethod
    def kernel(self, job: SampleTask, tuning: Arrays) -> MarkovKernel:
        """The transition that goes with `tuning`."""

    @abc.abstractmethod
    def first_tuning(self, job: SampleTask, bell: GaussianApproximation) -> Arrays:
        """A tuning from the mode and its curvature."""

    @abc.abstractmethod
    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        """The state, tuned to the trace so far. The last adaptation was at the step `since`."""

    @abc.abstractmethod
    def tuned(self, tuning: Arrays) -> dict:
        """The settings that a result records."""

    def windows(self, warmup: int) -> list[int]:
        """The steps of the warm-up after which the tuning changes."""
        shares = (0.02, 0.05, 0.1, 0.16, 0.24, 0.33, 0.43, 0.55, 0.7, 0.85, 1.0)
        return sorted({round(share * warmup) for share in shares if share * warmup >= 10})

    def begin(
        self, job: SampleTask, tuning: Arrays, bell: GaussianApproximation, sd: float
    ) -> tuple[Arrays, Arrays]:
        """The tuning and the chains of the first step. `sd` is the log-likelihood's."""
        return tuning, scatter(job, self.kernel(job, tuning), tuning, bell)

    def run(self, job: SampleTask) -> Run:
        pace = Pace(4, LONGEST)
        state = job.checkpoint.run(
            lambda: self._start(job),
            lambda state: self._advance(job, state, pace),
            lambda state: state["step"] >= state["total"],
        )
        trace = {name: x[:, job.warmup : state["total"]] for name, x in state["trace"].items()}
        measured = self.tuned(state["tuning"])
        measured["unsolved_before"] = int(state["trace"]["unsolved"][:, : job.warmup].sum())
        if job.lik.filter.random:
            centre = np.median(trace["position"], axis=(0, 1))
            measured["log_likelihood_sd"] = self._noise(job, centre)
        return Run(trace, measured)

    def _evaluate(self, job: SampleTask, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The log posterior density at each point under its own seed."""
        tuning = self.first_tuning(job, GaussianApproximation(points[0], np.eye(points.shape[1])))
        return evaluate(self.kernel(job, tuning), tuning, points, keys)

    def _noise(self, job: SampleTask, point: Float[np.ndarray, " d"]) -> float:
        if not job.lik.filter.random:
            return 0.0
        keys = seeds(job.generator(_START, 0), _NOISE_REPLICATES)
        return noise_sd(self._evaluate(job, np.tile(point, (len(keys), 1)), keys))

    def _start(self, job: SampleTask) -> Arrays:
        job.report(Progress("start", 0, job.warmup + job.draws))
        seed, start = seeds(job.generator(_START, 1), 1), np.asarray(job.coordinates.start)

        def density(points: np.ndarray) -> np.ndarray:
            return self._evaluate(job, points, np.repeat(seed, len(points), axis=0))

        if not np.isfinite(density(start[None])[0]):
            explain_start(job, seed[0])
        budget = job.chains * job.warmup * self._cost // 2
        rough = 0.0 if job.lik.filter.smooth else self._noise(job, start)
        bell = find_mode(density, job.coordinates, start, noise=rough, budget=budget)
        tuning, chains = self.begin(
            job, self.first_tuning(job, bell), bell, self._noise(job, bell.mean)
        )
        record = self.kernel(job, tuning).blank()
        record |= {name: chains[name][0] for name in ("position", "log_likelihood", "log_prior")}
        shape = job.chains, job.warmup + job.most_draws
        trace = {name: np.zeros_like(x, shape=shape + np.shape(x)) for name, x in record.items()}
        steps = {"step": np.int64(0), "total": np.int64(job.warmup + job.draws)}
        return steps | {"tuning": tuning, "chains": chains, "trace": trace}

    def _advance(self, job: SampleTask, state: Arrays, pace: Pace) -> Arrays:
        step, total = int(state["step"]), int(state["total"])
        windows = self.windows(job.warmup)
        stop = min(end for end in (*windows, job.warmup, total, step + pace.size) if end > step)
        tuning, keys = state["tuning"], seeds(job.generator(_STEPS), job.chains)
        with pace.timing(stop - step):
            kernel = self.kernel(job, tuning)
            chains, trace = advance(kernel, tuning, state["chains"], keys, step, stop - step)
        # Writing in place leaves the old state valid, since nothing past its step is ever read.
        for name, values in trace.items():
            state["trace"][name][:, step:stop] = values
        state = state | {"step": np.int64(stop), "chains": chains}
        if stop in windows:
            state = self.adapt(job, state, max([0, *(end for end in windows if end < stop)]))
        if stop == total < job.warmup + job.most_draws and not _settled(job, state):
            total = min(total + job.draws // 4, job.warmup + job.most_draws)
            state["total"] = np.int64(total)
        stage = "warm-up" if stop <= job.warmup else "sampling"
        job.report(Progress(stage, stop, total, acceptance=float(trace["acceptance"].mean())))
        return state


def _settled(job: SampleTask, state: Arrays) -> bool:
    """Whether the draws pass the result's tests of convergence with a margin."""
    draws = state["trace"]["position"][:, job.warmup : state["step"]]
    return bool(
        np.all(diagnostics.r_hat(draws) < (1 + diagnostics.R_HAT_LIMIT) / 2)
        and np.all(diagnostics.bulk_size(draws) >= 1.5 * diagnostics.FEWEST_EFFECTIVE)
    )


def scatter(
    job: SampleTask,
    kernel: MarkovKernel,
    tuning: Arrays,
    bell: GaussianApproximation,
    **extra: Arrays,
) -> Arrays:
    """Chains that start apart, as R-hat needs, at points whose densities are not far too low."""
    generator = job.generator(_START, 2)
    dimension = len(bell.mean)
    offsets = generator.standard_normal((job.chains, dimension)) @ bell.scale.T
    keys = seeds(generator, job.chains)

    def at(sizes: np.ndarray) -> Arrays:
        chains = kernel.unevaluated(bell.mean + sizes[:, None] * offsets) | extra
        return advance(kernel, tuning, chains, keys, 0, 1)[0]

    floor = log_density(at(np.zeros(job.chains))) - 2 * dimension - 5
    sizes = np.full(job.chains, 1.5)
    for _ in range(30):
        chains = at(sizes)
        low = ~(log_density(chains) > floor)
        if not low.any():
            return chains
        sizes[low] /= 2
        keys[low] = seeds(generator, low.sum())
    raise ModelError(
        "The chains cannot start: the likelihood is zero at almost every point near the start. "
        "Start elsewhere, or use more particles."
    )


def explain_start(job: SampleTask, seed: np.ndarray) -> NoReturn:
    """Say why the posterior has no density at the start."""
    coordinates = job.coordinates
    for name, prior in coordinates.priors.items():
        if not np.isfinite(prior.log_prob(coordinates.origin[name])):
            raise ModelError(
                f"The prior of {name!r} has no density at its start, {coordinates.origin[name]:g}. "
                "Give it another value in start=."
            )
    job.lik.require_finite(coordinates.origin, jax.random.fold_in(key_of(seed), 0))
    raise ModelError(
        "The likelihood at the start is zero under some keys. Start elsewhere, or use more "
        "particles."
    )
