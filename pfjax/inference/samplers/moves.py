"""Forwards to `pfjax.inference.mcmc.proposals`."""

from pfjax.inference.mcmc.proposals import best_size

__all__ = ["best_size"]
