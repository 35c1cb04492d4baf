"""Forwards to `pfjax.inference.mcmc.chains`."""

from pfjax.inference.mcmc.chains import ChainSampler
from pfjax.inference.mcmc.kernel import MarkovKernel as Kernel

__all__ = ["ChainSampler", "Kernel"]
