"""Densities and quantiles of priors, computed from `log_prob`, which every distribution has."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import integrate

POINTS = 801
_TAILS = (1e-4, 1 - 1e-4)


class Priors:
    """Several NumPyro distributions, evaluated together so that one compilation serves all."""

    def __init__(self, laws: Mapping[str, Any]) -> None:
        self.laws = dict(laws)

        def densities(grids: Float[Array, "d n"]) -> Float[Array, "d n"]:
            pairs = zip(self.laws.values(), grids, strict=True)
            return jnp.exp(jnp.stack([law.log_prob(grid) for law, grid in pairs]))

        self._densities = jax.jit(densities)

    def support(self, name: str) -> tuple[float, float]:
        support = self.laws[name].support
        lower = getattr(support, "lower_bound", -np.inf)
        return float(lower), float(getattr(support, "upper_bound", np.inf))

    def densities(self, grids: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Evaluate each density on its own grid of `POINTS` values. It is zero off the support."""
        if not self.laws:
            return {}
        with warnings.catch_warnings(action="ignore"):
            values = np.asarray(self._densities(np.stack([grids[name] for name in self.laws])))
        return dict(zip(self.laws, np.where(np.isfinite(values), values, 0.0), strict=True))

    def quantiles(self, near: Mapping[str, float], *levels: float) -> dict[str, np.ndarray]:
        """Find each distribution's quantiles, by integrating its density with the trapezoid rule.

        The grids lie in an unbounded coordinate, in which tails are thin and densities have no
        poles. Each starts very wide, and is twice narrowed to where nearly all the mass is.

        Args:
            near: A value of each parameter, around which its first grid is densest.
            levels: The probabilities of the quantiles.
        """
        centres = {name: self._free(name, near[name]) for name in self.laws}
        # Even steps in the inverse sinh reach from tiny to huge distances.
        steps = np.sinh(np.linspace(-1, 1, POINTS) * 24) * 1e-8
        free = {name: centre + steps * max(1, abs(centre)) for name, centre in centres.items()}
        for _ in range(2):
            for name, share in self._shares(free).items():
                low, high = np.interp(_TAILS, share, free[name])
                free[name] = np.linspace(low, high, POINTS)
        return {
            name: self._bounded(name, np.interp(levels, share, free[name]))
            for name, share in self._shares(free).items()
        }

    def _shares(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Compute each distribution function on a grid in the unbounded coordinate."""
        grids = {name: self._bounded(name, grid) for name, grid in free.items()}
        found = {}
        for name, density in self.densities(grids).items():
            mass = integrate.cumulative_trapezoid(density, grids[name], initial=0)
            found[name] = mass / mass[-1] if mass[-1] > 0 else np.linspace(0, 1, POINTS)
        return found

    def _free(self, name: str, value: float) -> float:
        """Map a value to the unbounded coordinate: by a log, a logit or the inverse sinh."""
        lower, upper = self.support(name)
        if np.isinf(lower) and np.isinf(upper):
            return float(np.arcsinh(value))
        above, below = (gap if 0 < gap < np.inf else 1.0 for gap in (value - lower, upper - value))
        return float(np.log(above / below))

    def _bounded(self, name: str, free: np.ndarray) -> np.ndarray:
        """Map the unbounded coordinate back to the parameter's own."""
        lower, upper = self.support(name)
        free = np.clip(free, -300, 300)
        if np.isinf(lower):
            return np.sinh(free) if np.isinf(upper) else upper - np.exp(-free)
        if np.isinf(upper):
            return lower + np.exp(free)
        return lower + (upper - lower) / (1 + np.exp(-free))
