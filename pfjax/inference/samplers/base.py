"""Forwards to `pfjax.inference.mcmc.base`."""

from pfjax.inference.mcmc.base import Arrays, Run, Sampler
from pfjax.inference.mcmc.base import LogPosterior as Target
from pfjax.inference.mcmc.base import SampleTask as Job

__all__ = ["Arrays", "Job", "Run", "Sampler", "Target"]
