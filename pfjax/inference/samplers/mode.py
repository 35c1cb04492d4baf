"""Forwards to `pfjax.inference.curvature`."""

from pfjax.inference.curvature import GaussianApproximation as Bell

__all__ = ["Bell"]
