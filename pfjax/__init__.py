"""Estimate nonlinear and non-Gaussian macroeconomic models by their likelihood.

The public names are listed in `__init__.pyi`. Each is imported at its first use, so that
importing the package, or asking the command for help, does not wait for JAX.
"""

import os
import sys

import jaxlib.version
import lazy_loader

# Likelihoods need float64. JAX reads the variable when it is imported, and never again.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# XLA reads its flags at its first use, and a user's own win. On a CPU it compiles a loop as a whole
# only if a step touches under 1 kB. Filters are long loops of small steps, and run up to twice as
# fast under a higher limit. It also leaves the widest vector registers unused unless it is asked.
_flags = {"xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=100000"}
# A version that did not know this flag would stop the process.
if jaxlib.version.__version_info__ < (0, 13):
    _flags["xla_cpu_prefer_vector_width"] = "512"
for _name, _value in _flags.items():
    if _name not in (_given := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{_given} --{_name}={_value}".strip()

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
