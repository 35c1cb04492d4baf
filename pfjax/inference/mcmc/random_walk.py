"""`RandomWalk`: Metropolis-Hastings for any likelihood that is exact or estimated without bias."""

import dataclasses
from typing import ClassVar

import numpy as np

from pfjax.errors import PfjaxError
from pfjax.inference.curvature import GaussianApproximation, Vector
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc import correlated_noise, proposals
from pfjax.inference.mcmc.base import Arrays, LogPosterior, SampleTask, require_between
from pfjax.inference.mcmc.chains import ChainSampler, dispersed_starts
from pfjax.inference.mcmc.covariance import from_draws, recent, window
from pfjax.inference.mcmc.flow import fit_flow, gaussian_flow
from pfjax.inference.mcmc.kernel import MarkovKernel
from pfjax.inference.mcmc.soft_bounds import choose_widths, soften
from pfjax.runtime.keys import seeds

# Above this s.d. of the log-likelihood, a chain with fresh noise sticks for long.
_NOISY = 1.5
# Only a nearly Gaussian posterior allows this mean squared jump, in s.d. On a curved ridge the jump
# can be half of it while the chains have seen just the straight middle, and have yet to stick.
_GAUSSIAN_JUMP = 0.9
# For this share of the warm-up the chains follow this power of the density. They then reach the
# ends of a long ridge, where the flow must be right or a chain that gets there sticks.
_TEMPERED_SHARE, _TEMPERED_POWER = 0.6, 0.6


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomWalk(ChainSampler):
    """An adaptive Metropolis-Hastings sampler that needs no gradient, and suits particle filters.

    In unconstrained coordinates it proposes z' = z + c L e, where e is standard normal and L L' is
    the posterior's covariance. L starts from the curvature at the mode, and the warm-up tunes both
    L and c. A chain keeps the likelihood estimate with which its point was accepted. So an unbiased
    filter gives the exact posterior at any number of particles (Andrieu, Doucet and Holenstein,
    2010).

    Args:
        leaps: Whether to mix in long Crank-Nicolson proposals. They are drawn with an approximation
            of the posterior, which is a Gaussian or a normalising flow that the warm-up fits. They
            leave the target as it is, and give more effective draws.
        correlation: The correlation of a particle filter's random numbers from one step to the
            next (Deligiannidis, Doucet and Pitt, 2018). With 0 they are fresh. By default they are
            fresh if the log-likelihood's s.d. is below 1.5, and otherwise the correlation is tuned.
            With 1 they never change, and the posterior is only approximate.
    """

    stretch: ClassVar[int] = 5
    _retunings: ClassVar[int] = 2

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
        """Make the transition. With correlated noise, the filter also sorts its particles."""
        core = job.lik.core
        if "correlation" in tuning:
            core = dataclasses.replace(core, filter=core.filter.with_sorting())
        return proposals.MixtureKernel(LogPosterior(core, job.coordinates))

    def first_tuning(self, job: SampleTask, approximation: GaussianApproximation) -> Arrays:
        tuning = proposals.first_tuning(approximation, crank_nicolson=self.leaps)
        return tuning | {"widths": np.full(len(approximation.mean), np.inf)}

    def begin(
        self, job: SampleTask, tuning: Arrays, approximation: GaussianApproximation, sd: float
    ) -> tuple[Arrays, Arrays]:
        """Decide whether the filter's noise is fixed, fresh or correlated, and start the chains."""
        if job.lik.filter.random and self.correlation == 1:
            return super().begin(
                job, tuning | {"seed": seeds(job.generator(3), 1)[0]}, approximation, sd
            )
        if not self._correlates(job, sd):
            return super().begin(job, tuning, approximation, sd)
        tuning = tuning | {"correlation": np.float64(0), "measured_correlation": np.float64(0)}
        kernel, noise = self.kernel(job, tuning), correlated_noise.draw(job, job.generator(3))
        # With no correlation yet, a chain that must try another start also gets other noise.
        chains = dispersed_starts(job, kernel, tuning, approximation, noise=noise)
        found = np.array(
            correlated_noise.tune(job, kernel, tuning, approximation.mean, self.correlation)
        )
        return tuning | {"correlation": found[0], "measured_correlation": found[1]}, chains

    def _correlates(self, job: SampleTask, sd: float) -> bool:
        if self.correlation is None:
            return sd > _NOISY and correlated_noise.fits_in_memory(job)
        return job.lik.filter.random and self.correlation > 0

    def adapt(self, job: SampleTask, state: Arrays, since: int) -> Arrays:
        """Tune the moves' shares and the walk's scale, and fit the Gaussian or the flow again."""
        tuning = proposals.adapt_moves(state["tuning"], window(state, since))
        bounds, z = job.coordinates.bounds, recent(state, "position")
        flexible = self.leaps and _needs_flow(job, state, since)
        earlier = tuning.get("widths", np.full(z.shape[2], np.inf))
        widths = choose_widths(bounds, np.concatenate(z)) if flexible else earlier
        u, old = _softened(job, widths, z)[0], tuning["flow"]["factor"]
        if np.any(widths != earlier):
            before = _softened(job, earlier, z)[0]
            old = (u.std(axis=(0, 1)) / before.std(axis=(0, 1)))[:, None] * old
        flow = gaussian_flow(GaussianApproximation(u.mean(axis=(0, 1)), from_draws(u, old)))
        power = 1.0
        if flexible:
            power = _TEMPERED_POWER if state["step"] < _TEMPERED_SHARE * job.warmup else 1.0
            flow = _fit_to_warmup(job, state, flow, widths, power)
        fitted = {"flow": flow, "widths": widths, "power": np.float64(power)}
        return state | {"tuning": tuning | fitted}

    def tuned(self, tuning: Arrays) -> dict:
        share = proposals.crank_nicolson_share(tuning)
        found = {"scale": float(tuning["scale"]), "leap_share": share}
        if "correlation" in tuning:
            found["noise_correlation"] = float(tuning["correlation"])
            found["log_likelihood_correlation"] = float(tuning["measured_correlation"])
        return found


def _needs_flow(job: SampleTask, state: Arrays, since: int) -> bool:
    """Say whether there are enough points to fit a flow, and the Gaussian has proved too poor."""
    flow = state["tuning"]["flow"]
    if job.chains * state["step"] < 1000 + 50 * len(flow["mean"]):
        return False
    fitted = flow["weights"]["last_tails"].any()
    return bool(fitted or proposals.noise_free_jump(window(state, since)) < _GAUSSIAN_JUMP)


def _fit_to_warmup(
    job: SampleTask, state: Arrays, flow: Arrays, widths: Vector, power: float
) -> Arrays:
    """Fit `flow` to the posterior density to the `power`, at all the proposals so far."""
    trace = window(state, 0)
    # They go in the order of the steps, so that the latest are kept if there are too many.
    proposed, densities = (np.concatenate(trace[n].swapaxes(0, 1)) for n in ("proposal", "density"))
    points, at_points = _softened(job, widths, proposed)
    draws, at_draws = _softened(job, widths, np.concatenate(recent(state, "position")))
    typical = (recent(state, "log_likelihood") + recent(state, "log_prior")).ravel()
    usable = np.isfinite(at_points)
    heights = power * densities[usable] - at_points[usable]
    generator = job.generator(5, int(state["step"]))
    return fit_flow(flow, points[usable], heights, draws, power * typical - at_draws, generator)


def _softened(job: SampleTask, widths: Vector, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map points to the coordinates u of the proposals, with the log Jacobian of each point."""
    u, slopes = soften(job.coordinates.bounds, widths, z)
    return u, slopes.sum(axis=-1)
