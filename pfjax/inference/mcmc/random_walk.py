"""Metropolis-Hastings for any likelihood, exact or estimated without bias."""

import dataclasses
from typing import ClassVar

import numpy as np

from pfjax.errors import PfjaxError
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc import correlated_noise, flow, proposals
from pfjax.inference.mcmc.base import Arrays, SampleTask, require_between, seeds
from pfjax.inference.mcmc.chains import ChainSampler, scatter
from pfjax.inference.mcmc.covariance import from_draws, recent
from pfjax.inference.mcmc.kernel import MarkovKernel

# Above this s.d. of the log-likelihood, a chain with fresh noise sticks for long.
_NOISY = 1.5
# A mean squared jump, in s.d., that only a nearly Gaussian posterior allows. On a curved ridge it
# can be half this while the chains have seen just the straight middle, and have yet to stick.
_FAST = 0.9
# For this share of the warm-up the chains follow this power of the density. They then reach the
# ends of a long ridge, where the approximation must be right or a chain that gets there sticks.
_EXPLORING, _FLATTER = 0.6, 0.6


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomWalk(ChainSampler):
    """Metropolis-Hastings, started from the mode's Hessian and tuned during warm-up.

    Args:
        leaps: Whether to mix the walk's steps with long moves that are drawn from an approximation
            of the posterior. They leave the target as it is, and multiply the effective draws.
        correlation: Of a particle filter's random numbers from one step to the next. With 0 they
            are fresh. By default they are fresh if the log-likelihood's s.d. is below 1.5, and
            else the correlation is tuned. With 1 they never change: the posterior is approximate.
    """

    stretch: ClassVar[int] = 5

    leaps: bool = True
    correlation: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.leaps, bool):
            raise PfjaxError(f"leaps must be True or False, not {self.leaps!r}.")
        if self.correlation not in (None, 0, 1):
            require_between("correlation", self.correlation, 0, 1)

    def lengths(self, dimension: int) -> tuple[int, int]:
        return max(2000, 120 * dimension), max(1000, 200 * dimension)

    def holds_noise(self, lik: Likelihood) -> bool:
        return self.correlation == 1

    def kernel(self, job: SampleTask, tuning: Arrays) -> MarkovKernel:
        correlated = "correlation" in tuning
        return proposals.Moves(
            correlated_noise.with_sorting(job.target) if correlated else job.target
        )

    def first_tuning(self, job: SampleTask, bell: GaussianApproximation) -> Arrays:
        return proposals.first_tuning(flow.from_bell(bell), leaps=self.leaps)

    def begin(
        self, job: SampleTask, tuning: Arrays, bell: GaussianApproximation, sd: float
    ) -> tuple[Arrays, Arrays]:
        if job.lik.filter.random and self.correlation == 1:
            return super().begin(job, tuning | {"seed": seeds(job.generator(3), 1)[0]}, bell, sd)
        if not self._correlates(job, sd):
            return super().begin(job, tuning, bell, sd)
        tuning = tuning | {"correlation": np.float64(0), "measured_correlation": np.float64(0)}
        kernel = self.kernel(job, tuning)
        # With no correlation yet, a chain that must try another start also gets other noise.
        chains = scatter(
            job, kernel, tuning, bell, noise=correlated_noise.draw(job, job.generator(3))
        )
        found = np.array(correlated_noise.tune(job, kernel, tuning, bell.mean, self.correlation))
        return tuning | {"correlation": found[0], "measured_correlation": found[1]}, chains

    def _correlates(self, job: SampleTask, sd: float) -> bool:
        if self.correlation is None:
            return sd > _NOISY and correlated_noise.fits_in_memory(job)
        return job.lik.filter.random and self.correlation > 0

    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        step, trace = int(state["step"]), state["trace"]
        tuning = proposals.reweigh(state["tuning"], {n: x[:, since:step] for n, x in trace.items()})
        positions = recent(state, "position")
        factor = from_draws(positions, tuning["law"]["factor"])
        law = flow.from_bell(GaussianApproximation(positions.mean(axis=(0, 1)), factor))
        power = 1.0
        if self.leaps and _worth_reshaping(job, state, since):
            power = _FLATTER if step < _EXPLORING * job.warmup else 1.0
            law = _reshape(job, state, law, power)
        return state | {"tuning": tuning | {"law": law, "power": np.float64(power)}}

    def tuned(self, tuning: Arrays) -> dict:
        found = {"scale": float(tuning["scale"]), "leap_share": proposals.leap_share(tuning)}
        if "correlation" in tuning:
            found["noise_correlation"] = float(tuning["correlation"])
            found["log_likelihood_correlation"] = float(tuning["measured_correlation"])
        return found


def _worth_reshaping(job: SampleTask, state: Arrays, since: int) -> bool:
    """Whether there are points enough for a fit, and a Gaussian leaves room to gain by one."""
    step, trace, law = int(state["step"]), state["trace"], state["tuning"]["law"]
    if job.chains * step < 1000 + 50 * len(law["centre"]):
        return False
    window = {name: x[:, since:step] for name, x in trace.items()}
    return bool(law["weights"]["last_bend"].any() or proposals.pace(window) < _FAST)


def _reshape(job: SampleTask, state: Arrays, law: Arrays, power: float) -> Arrays:
    """The Gaussian `law`, fitted to a power of the densities at all the proposals so far."""
    step = int(state["step"])
    # In the order of the steps, so that the latest are kept if there are too many.
    points, densities = (
        np.concatenate(state["trace"][name][:, :step].swapaxes(0, 1))
        for name in ("proposal", "density")
    )
    draws = np.concatenate(recent(state, "position"))
    typical = (recent(state, "log_likelihood") + recent(state, "log_prior")).ravel()
    generator = job.generator(5, step)
    return flow.fit(law, points, power * densities, draws, power * typical, generator)
