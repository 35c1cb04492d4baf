"""Forwards to `pfjax.inference.mcmc.kernel`."""

from pfjax.inference.mcmc.kernel import MarkovKernel as Kernel
from pfjax.inference.mcmc.kernel import is_new, metropolis

__all__ = ["Kernel", "is_new", "metropolis"]
