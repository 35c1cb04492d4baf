"""Estimate nonlinear and non-Gaussian macroeconomic models by their likelihood.

The public names are listed in `__init__.pyi`. Each is imported at its first use, so that
importing the package, or asking the command for help, does not wait for JAX.
"""

import os
import sys

import lazy_loader

# Likelihoods need float64. JAX reads the variable when it is imported, and never again.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
