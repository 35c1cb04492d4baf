"""The methods of `estimate`: what is free, whether to sample, and how many particles to take."""

import dataclasses
import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import pfjax
from pfjax.analysis.monte_carlo_error import particles_needed
from pfjax.errors import ModelError, PfjaxError, PfjaxWarning, require_count, suggest, warn
from pfjax.inference.coordinates import choose_coordinates, free_names
from pfjax.inference.estimates import Estimates
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.base import Sampler
from pfjax.inference.mcmc.diagnostics import noise_sd
from pfjax.inference.mcmc.mala import MALA
from pfjax.inference.mcmc.nuts import NUTS
from pfjax.inference.mcmc.random_walk import RandomWalk
from pfjax.inference.mcmc.sample import default_sampler, run_sizes, sample
from pfjax.inference.mcmc.smc import SMC
from pfjax.inference.optimize.annealing import Annealing
from pfjax.inference.optimize.maximize import maximize
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.records import identity_of
from pfjax.runtime.keys import Key, as_key
from pfjax.runtime.progress import Reporter
from pfjax.statespace.model import Description
from pfjax.workflow.arguments import Names, names
from pfjax.workflow.filter_choice import examined_at
from pfjax.workflow.linear_start import linear_start

_log = logging.getLogger("pfjax")
SAMPLERS = {"random-walk": RandomWalk, "mala": MALA, "nuts": NUTS, "smc": SMC}
# Metropolis-Hastings gets the most from its time if the log-likelihood's s.d. is near 1. The aim at
# the mode is lower, since the s.d. grows away from it.
_FEW_PARTICLES, _MOST_PARTICLES, _WANTED_SD = 32, 8192, 0.7
_NOISE_KEYS = 16
# A dear filter's noise is measured at the start, where it may be far larger than at the mode.
_MOST_DEAR_DRAWS = 256


@dataclasses.dataclass(frozen=True)
class Estimator:
    """One estimation, checked and ready to run. `estimate` describes the options.

    Attributes:
        priors: The free parameters' priors. It is empty if the likelihood is to be maximised.
        tunes: Whether the noise at the mode decides the sampler's number of particles.
    """

    lik: Likelihood
    start: dict[str, float]
    free: tuple[str, ...]
    priors: dict[str, Any]
    sampler: Sampler | None
    draws: int | None
    warmup: int | None
    chains: int
    anneal: int | None
    mode: bool
    tunes: bool = False

    def __post_init__(self) -> None:
        """Find now what would otherwise stop the run after its search."""
        for name, least in (("draws", 1), ("warmup", 0), ("chains", 1), ("anneal", 0)):
            if (count := getattr(self, name)) is not None:
                require_count(name, count, least=least)
        if self.anneal:
            Annealing(evaluations=self.anneal)
        if self.samples:
            sampler = self._sampler_for(self.lik)
            sampler.check(self.lik)
            run_sizes(sampler, len(self.free), self.draws, self.warmup, self.chains)
        if not self.samples and (self.draws or self.warmup or self.sampler):
            message = "Nothing is sampled, so --draws, --warmup and --sampler have no effect."
            warn(message)

    @property
    def samples(self) -> bool:
        return bool(self.priors) and not self.mode

    @property
    def searches(self) -> bool:
        """Whether a search for the mode comes before the sampler."""
        return self.anneal != 0 and (self.sampler is None or self.sampler.uses_start)

    def identity(self, key: Key) -> tuple[dict[str, Any], dict[str, Any]]:
        """Gather all that decides the search, and all else that decides the sampling."""
        search = identity_of(self.lik) | {
            "version of pfjax": pfjax.__version__,
            "seed": as_key(key),
            "start": self.start,
            "free parameters": self.free,
            "priors": self.priors,
            "search": (self.samples, self.searches, self.anneal, self.tunes),
        }
        lengths = {"draws": self.draws, "warmup": self.warmup, "chains": self.chains}
        return search, {"sampler": repr(self.sampler), **lengths}

    def with_few_particles(self) -> "Estimator":
        """Start a filter small if it is to serve a search and then a sampler, and allows that."""
        if not (self.samples and self.searches and self.lik.filter.tunable):
            return self
        lik = self.lik.with_filter(self.lik.filter.with_size(_FEW_PARTICLES))
        return dataclasses.replace(self, lik=lik, tunes=True)

    def run(
        self, key: Key, checkpoints: Mapping[str, Path], progress: Reporter | None
    ) -> Estimates:
        """Search, and then sample if there is a posterior to sample."""
        start, lik = self.start, self.lik
        if self.searches or not self.samples:
            start = linear_start(
                lik, start, self.free, self.priors, key, progress, checkpoints.get("start")
            )
        if not self.samples:
            fit = self._maximize(start, key, checkpoints.get("mode"), progress)
            if (there := examined_at(lik, fit.params)) is lik:
                return fit
            _log.info("The series have second roots at these estimates, which will now be counted.")
            again = dataclasses.replace(self, lik=there)
            return again._maximize(fit.params, key, checkpoints.get("roots"), progress)
        sd, sampler = 0.0, self._sampler_for(lik)
        if self.searches and (self.anneal or not sampler.finds_mode):
            with warnings.catch_warnings():
                # A rough mode is start enough, and the chains' own diagnostics judge the result.
                warnings.simplefilter("ignore", PfjaxWarning)
                mode = self._maximize(start, key, checkpoints.get("mode"), progress)
            start, lik, sd = mode.params, examined_at(lik, mode.params), mode.log_likelihood_sd
        elif self.tunes:
            point = choose_coordinates(lik.model, free=self.free, start=start).origin
            sd = noise_sd(np.array([lik(point, seed) for seed in range(_NOISE_KEYS)]))
        count = min(particles_for(sd), _MOST_DEAR_DRAWS if lik.filter.dear else _MOST_PARTICLES)
        if self.tunes and count > _FEW_PARTICLES:
            _log.info(
                f"The log-likelihood's s.d. is {sd:.2g} where the sampler starts, so it takes "
                f"{count} particles. --particles sets their number."
            )
            lik = lik.with_filter(lik.filter.with_size(count))
        _log.info("Sampling the posterior...")
        return sample(
            lik,
            self.sampler,
            key=key,
            draws=self.draws,
            warmup=self.warmup,
            chains=self.chains,
            start=start,
            priors=self.priors,
            checkpoint=checkpoints.get("draws"),
            progress=progress,
        )

    def _sampler_for(self, lik: Likelihood) -> Sampler:
        return self.sampler or default_sampler(lik, self.priors, self.warmup)[0]

    def _maximize(
        self,
        start: dict[str, float],
        key: Key,
        checkpoint: Path | None,
        progress: Reporter | None,
    ) -> Maximum:
        _log.info(
            "Finding the posterior's mode..." if self.priors else "Maximising the likelihood..."
        )
        return maximize(
            self.lik,
            Annealing(evaluations=self.anneal) if self.anneal else None,
            key=key,
            start=start,
            free=self.free,
            posterior=bool(self.priors),
            # A sampler measures the curvature itself, in its own coordinates.
            stderr=not self.samples,
            checkpoint=checkpoint,
            progress=progress,
        )


def particles_for(sd: float) -> int:
    """Return the multiple of 32 particles that brings the s.d. that 32 have nearest to 0.7."""
    multiple = particles_needed(1, sd, _WANTED_SD)
    if not multiple < _MOST_PARTICLES / _FEW_PARTICLES:
        return _MOST_PARTICLES
    return _FEW_PARTICLES * max(round(multiple), 1)


def chosen_sampler(sampler: Sampler | str | None) -> Sampler | None:
    if isinstance(sampler, Sampler | None):
        return sampler
    for name, kind in SAMPLERS.items():
        if str(sampler).lower() in (name, kind.__name__.lower()):
            return kind()
    raise PfjaxError(f"There is no sampler {sampler!r}. " + suggest(str(sampler), SAMPLERS))


def chosen_names(model: Description, free: Names | None) -> tuple[str, ...]:
    """Return the parameters to estimate: those listed, or else all with a prior or bounds."""
    chosen = list({**model.priors, **model.bounds}) if free is None else names(free)
    if not chosen:
        raise ModelError(
            f"There is nothing to estimate in {model.name}. Give it estimated_params, or name the "
            "parameters for maximum likelihood with free= (--free)."
        )
    return free_names(model, chosen)


def chosen_priors(model: Description, free: tuple[str, ...], *, needed: bool) -> dict[str, Any]:
    """Return the free parameters' priors, or none if one is lacking and they are not `needed`."""
    lacking = ", ".join(name for name in free if name not in model.priors)
    if not lacking:
        return {name: model.priors[name] for name in free}
    if needed:
        raise ModelError(f"A posterior needs a prior in estimated_params for {lacking}.")
    # It is worth a warning only if priors that the user wrote are passed over.
    level = logging.WARNING if model.priors.keys() & free else logging.INFO
    _log.log(level, f"There is no prior for {lacking}, so the likelihood is maximised.")
    return {}
