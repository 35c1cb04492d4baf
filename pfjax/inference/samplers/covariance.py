"""Forwards to `pfjax.inference.mcmc.covariance`."""

from pfjax.inference.mcmc.covariance import from_draws, recent

__all__ = ["from_draws", "recent"]
