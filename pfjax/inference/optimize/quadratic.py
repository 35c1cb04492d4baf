"""The quadratic that describes a peak, and what follows from it: errors and flat directions.

It is `slope @ step - step @ curvature @ step / 2` about `point`, in the parameters' own units.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from pfjax.inference.optimize.objective import Vector

Matrix = Float[np.ndarray, "d d"]
Mask = Bool[np.ndarray, " d"]


@dataclasses.dataclass(frozen=True)
class Quadratic:
    point: Vector
    slope: Vector
    curvature: Matrix
    # Positive definite. A curvature below this cannot be told from zero.
    resolution: Matrix
    # The parameters on a limit. The rest is conditional on them.
    held: Mask
    # False if rounding error swamps the curvature.
    reliable: bool = True

    def about(self, point: Vector) -> "Quadratic":
        """The same function, expanded at another point."""
        slope = self.slope - self.curvature @ (point - self.point)
        return dataclasses.replace(self, point=point, slope=slope)

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Curvatures as multiples of the resolution, with their directions as columns."""
        inner = np.ix_(~self.held, ~self.held)
        directions = np.zeros((len(self.point), np.sum(~self.held)))
        if self.held.all():
            return np.zeros(0), directions
        sizes, directions[~self.held] = linalg.eigh(self.curvature[inner], self.resolution[inner])
        return sizes, directions

    @property
    def covariance(self) -> Matrix:
        """The inverse curvature over the directions in which there is a peak."""
        sizes, directions = self._spectrum
        firm = sizes > 1
        return directions[:, firm] / sizes[firm] @ directions[:, firm].T

    @property
    def newton_step(self) -> Vector:
        return self.covariance @ self.slope

    @property
    def gain(self) -> float:
        """The rise that the Newton step promises."""
        return float(self.slope @ self.newton_step) / 2

    @property
    def flat(self) -> list[np.ndarray]:
        """Groups of parameters that can move together with no measurable loss."""
        return self._groups(np.abs(self._spectrum[0]) <= 1)

    @property
    def rising(self) -> list[np.ndarray]:
        """Groups along which the point is a trough."""
        return self._groups(self._spectrum[0] < -1)

    @property
    def undetermined(self) -> Mask:
        mask = np.zeros_like(self.held)
        for group in self.flat + self.rising:
            mask[group] = True
        return mask

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        # A parameter is involved if these directions would hold most of its variance even with
        # a curvature as large as the resolution.
        directions = self._spectrum[1][:, chosen]
        variance = np.sum(directions**2, axis=1)
        share = variance / (variance + np.diag(self.covariance) + 1e-300)
        return linked(directions, (share > 0) & (share >= min(0.5, 0.75 * share.max())))


def linked(directions: np.ndarray, involved: Mask) -> list[np.ndarray]:
    """The involved rows of `directions`, in groups that no direction need join."""
    index = np.flatnonzero(involved)
    if not len(index):
        return []
    rows = directions[index] / np.linalg.norm(directions[index], axis=1, keepdims=True)
    count, labels = connected_components(np.abs(rows @ rows.T) > 0.01, directed=False)
    return [index[labels == label] for label in range(count)]


def named(groups: Sequence[np.ndarray], names: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(names[index] for index in group) for group in groups)
