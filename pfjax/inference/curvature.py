"""The local quadratic of a log-density, and three ways to measure it.

Each way takes plain NumPy functions or arrays, and returns a `Quadratic`:

- `from_gradients` differences an exact gradient. It gives a smooth likelihood's standard errors.
- `from_values` differences the values alone. The samplers and Laplace's approximation use it.
- `by_regression` fits noisy values. It gives a particle likelihood's standard errors.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from pfjax.inference.coordinates import Bounds

Vector = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "n d"]
Matrix = Float[np.ndarray, "d d"]
Mask = Bool[np.ndarray, " d"]
# A function's value at each row of a matrix, and its value and gradient at each row.
Density = Callable[[Points], Float[np.ndarray, " n"]]
Gradients = Callable[[Points], tuple[Float[np.ndarray, " n"], Points]]

# The relative error of a Hessian's diagonal, when it comes from differences of the exact gradient.
_PRECISION = 1e-8
# A parameter counts as having no effect if its standard error would exceed 1e4 typical moves.
_NO_EFFECT = 1e-8


class GaussianApproximation(NamedTuple):
    """The normal distribution N(mean, scale @ scale.T). `scale` need not be triangular."""

    mean: Vector
    scale: Matrix

    @property
    def centre(self) -> Vector:
        """`mean`, under the name that samplers written for version 0.1 use."""
        return self.mean

    @property
    def factor(self) -> Matrix:
        """`scale`, under the name that samplers written for version 0.1 use."""
        return self.scale


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """The expansion f(point + s) = value + gradient @ s - s @ curvature @ s / 2.

    Attributes:
        point: Where the function is expanded.
        value: The function's value there.
        gradient: Its gradient there.
        curvature: Its negative Hessian there.
        resolution: A positive definite matrix that measures the error of `curvature`. A direction
            whose curvature is below its resolution counts as flat.
        active_bounds: Which parameters are on a bound. The properties take those as fixed.
        reliable: False if rounding error swamps the curvature.
    """

    point: Vector
    value: float
    gradient: Vector
    curvature: Matrix
    resolution: Matrix
    active_bounds: Mask
    reliable: bool = True

    def about(self, point: Vector) -> "Quadratic":
        """Expand the same quadratic at another point."""
        step = point - self.point
        gradient = self.gradient - self.curvature @ step
        value = self.value + (self.gradient + gradient) @ step / 2
        return dataclasses.replace(self, point=point, value=value, gradient=gradient)

    @property
    def covariance(self) -> Matrix:
        """The inverse of the curvature, over the directions in which it is clearly positive."""
        sizes, directions = self._spectrum
        curved = sizes > 1
        return directions[:, curved] / sizes[curved] @ directions[:, curved].T

    @property
    def root(self) -> np.ndarray:
        """A matrix R with `covariance` = R R', and a column for each of those directions."""
        sizes, directions = self._spectrum
        return directions[:, sizes > 1] / np.sqrt(sizes[sizes > 1])

    @property
    def newton_step(self) -> Vector:
        return self.covariance @ self.gradient

    @property
    def gain(self) -> float:
        """The rise in value that the Newton step predicts."""
        return float(self.gradient @ self.newton_step) / 2

    @property
    def flat(self) -> list[np.ndarray]:
        """Groups of parameters, as positions, that can move together with no measurable loss."""
        return self._groups(np.abs(self._spectrum[0]) <= 1)

    @property
    def convex(self) -> list[np.ndarray]:
        """Groups of parameters along which the function curves upwards, as at a saddle point."""
        return self._groups(self._spectrum[0] < -1)

    @property
    def undetermined(self) -> Mask:
        """Which parameters are in a flat or a convex group."""
        mask = np.zeros_like(self.active_bounds)
        for group in self.flat + self.convex:
            mask[group] = True
        return mask

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the curvature relative to the resolution, and their eigenvectors."""
        inside = ~self.active_bounds
        directions = np.zeros((len(self.point), np.sum(inside)))
        if not inside.any():
            return np.zeros(0), directions
        block = np.ix_(inside, inside)
        sizes, directions[inside] = linalg.eigh(self.curvature[block], self.resolution[block])
        return sizes, directions

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        # A parameter is involved if these directions would hold most of its variance even with
        # a curvature as large as the resolution.
        directions = self._spectrum[1][:, chosen]
        variance = np.sum(directions**2, axis=1)
        share = variance / (variance + np.diag(self.covariance) + 1e-300)
        return linked(directions, (share > 0) & (share >= min(0.5, 0.75 * share.max())))


def linked(directions: np.ndarray, involved: Mask) -> list[np.ndarray]:
    """Split the `involved` rows of `directions` into groups that are orthogonal to each other."""
    index = np.flatnonzero(involved)
    if not len(index):
        return []
    rows = directions[index] / np.linalg.norm(directions[index], axis=1, keepdims=True)
    count, labels = connected_components(np.abs(rows @ rows.T) > 0.01, directed=False)
    return [index[labels == label] for label in range(count)]


def named(groups: Sequence[np.ndarray], names: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Turn groups of positions into groups of names."""
    return tuple(tuple(names[index] for index in group) for group in groups)


def conditional_sd(gradients: Gradients, bounds: Bounds, point: Vector) -> Vector:
    """Estimate each parameter's standard error given the others, |H[i, i]|^(-1/2).

    It takes one-sided differences of the gradient, and caps each result at `bounds.typical`.
    """
    typical = bounds.typical(point)
    steps = 1e-6 * bounds.nearest(point)[1] * np.clip(np.abs(point), 1e-3 * typical, typical)
    values, found = gradients(np.vstack([point, point + np.diag(steps)]))
    diagonal = np.abs((np.diag(found[1:]) - found[0]) / steps) * np.isfinite(values[1:])
    return np.maximum(diagonal, typical**-2) ** -0.5


def from_gradients(
    gradients: Gradients,
    bounds: Bounds,
    point: Vector,
    active_bounds: Mask,
    exact_hessian: Callable[[Vector], Matrix] | None = None,
    *,
    rough: bool = False,
) -> Quadratic:
    """Measure the quadratic by central differences of an exact gradient.

    Row i of the Hessian is (g(x + h e_i) - g(x - h e_i)) / 2h, with h at 1e-4 of the parameter's
    conditional s.d. That is right to about seven digits. Rounding error shows as asymmetry, which
    sets the resolution, and if it is large a longer step is tried as well.

    Args:
        gradients: The values and the gradients at the rows of a matrix.
        bounds: No difference crosses them.
        point: Where to expand.
        active_bounds: Which parameters are on a bound.
        exact_hessian: The Hessian at a point. It replaces the differences wherever it is finite.
        rough: Whether the gradient is right to only a few digits. The steps are then far longer,
            and an asymmetry is forgiven if it is small beside the curvature in every direction.
    """
    sd = conditional_sd(gradients, bounds, point)
    (value,), (gradient,) = gradients(point[None])

    def rounding(hessian: Matrix) -> Vector:
        """Bound the asymmetry's effect on the eigenvalues by its row sums (Gershgorin)."""
        return np.abs(hessian - hessian.T) @ (sd * ~active_bounds) * (sd * ~active_bounds)

    def differences(steps: Vector) -> Matrix:
        """Beside a bound or a point with no value, the difference is one-sided."""
        up = np.minimum(steps, (bounds.upper - point) / 2)
        down = np.minimum(steps, (point - bounds.lower) / 2)
        points = point + np.vstack([np.diag(up), -np.diag(down)])
        values, found = gradients(points)
        usable, size = np.isfinite(values)[:, None], len(point)
        points, found = np.where(usable, points, point), np.where(usable, found, gradient)
        spans = np.diag(points[:size] - points[size:])
        return (found[:size] - found[size:]) / np.where(spans > 0, spans, np.inf)[:, None]

    hessian = None if exact_hessian is None else exact_hessian(point)
    if hessian is None and rough:
        hessian, free = differences(0.05 * sd), np.ix_(~active_bounds, ~active_bounds)
        own = (hessian * np.outer(sd, sd))[free]
        ratios = np.linalg.eigvals(np.linalg.pinv(own + own.T) @ (own - own.T))
        if np.abs(ratios).max(initial=0) < 0.25:
            hessian[free] = (hessian + hessian.T)[free] / 2
    elif hessian is None or not np.isfinite(hessian).all():
        hessian = differences(1e-4 * sd)
        if rounding(hessian).max() > 1e-5:
            hessian = min(hessian, differences(3e-3 * sd), key=lambda h: rounding(h).max())
    error = _PRECISION * np.abs(np.diag(hessian)) + 2 * rounding(hessian) / sd**2
    reliable = bool(rounding(hessian).max() < 0.05)
    # Just off a curved ridge, the Hessian gains about the gradient over the parameter's size.
    leftover = 4 * np.abs(gradient) / np.maximum(np.abs(point), sd)
    resolution = np.diag(error + leftover + _NO_EFFECT / bounds.typical(point) ** 2)
    # The row of a parameter on its bound is one-sided, and so less exact than its column.
    hessian = np.where(active_bounds[:, None] & ~active_bounds, hessian.T, hessian)
    curvature = -(hessian + hessian.T) / 2
    return Quadratic(point, value, gradient, curvature, resolution, active_bounds, reliable)


def from_values(density: Density, point: Vector, steps: Matrix) -> Quadratic:
    """Measure the quadratic by central differences of values, in one batch of d^2 + d + 1.

    Args:
        density: The function's value at each row of a matrix. It may be `-inf`.
        point: Where to expand.
        steps: Its columns are the directions and the lengths of the differences.
    Returns:
        The expansion of u -> density(point + steps @ u) at u = 0.
    """
    size = len(point)
    first, second = np.triu_indices(size, 1)
    # Halfway between two axes, at the same distance, so the cubic terms weigh no more there.
    offsets = np.concatenate([steps.T, (steps.T[first] + steps.T[second]) / np.sqrt(2)])
    values = density(point + np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    value, (ahead, behind) = values[0], values[1:].reshape(2, -1)
    known = np.isfinite(ahead) & np.isfinite(behind)
    ahead, behind = np.where(known, ahead, value), np.where(known, behind, value)
    along = 2 * value - ahead - behind
    # An axis that leaves the region with a solution counts as steep, so that it is halved next.
    own = np.where(known[:size], along[:size], 4.0 * max(1.0, np.median(along)))
    usable = known[size:] & known[first] & known[second]
    curvature = np.diag(own)
    cross = np.where(usable, along[size:] - (own[first] + own[second]) / 2, 0.0)
    curvature[first, second] = curvature[second, first] = cross
    gradient = (ahead - behind)[:size] / 2
    rounding = np.diag(np.full(size, 4 * np.spacing(abs(value))))
    return Quadratic(np.zeros(size), value, gradient, curvature, rounding, np.zeros(size, bool))


def by_regression(
    point: Vector, precision: Matrix, points: Points, values: np.ndarray
) -> Quadratic:
    """Fit the quadratic to noisy values by robust least squares.

    The resolution is three times the standard error of a typical diagonal coefficient.

    Args:
        point: Where to expand.
        precision: The inverse covariance of the region of interest. Points far outside it get
            little weight.
        points: Where the function was evaluated. It takes more than (d + 1)(d + 2) / 2 of them.
        values: The values there. Those that are not finite are left out.
    """
    size, usable = len(point), np.isfinite(values)
    whiten = linalg.cholesky(precision)
    steps = (points[usable] - point) @ whiten.T
    i, j = np.triu_indices(size)
    products = -steps[:, i] * steps[:, j] * np.where(i == j, 0.5, 1.0)
    design = np.column_stack([np.ones(len(steps)), steps, products])
    weights = 1 / (1 + (np.sum(steps**2, axis=1) / (size + 3 * np.sqrt(2 * size))) ** 4)
    highest = values[usable].max(initial=-np.inf)
    coefficients, errors = _robust_least_squares(design, values[usable] - highest, weights)
    whitened = np.zeros((size, size))
    whitened[i, j] = whitened[j, i] = coefficients[1 + size :]
    resolution = 3 * np.median(errors[1 + size :][i == j]) * precision
    gradient, curvature = whiten.T @ coefficients[1 : 1 + size], whiten.T @ whitened @ whiten
    value = highest + coefficients[0]
    return Quadratic(point, value, gradient, curvature, resolution, np.zeros(size, bool))


def inverse(matrix: Matrix) -> Matrix:
    """Invert a positive definite matrix."""
    return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))


def _robust_least_squares(
    design: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return coefficients and their standard errors, by iteratively reweighted least squares.

    The Cauchy weights discount outliers, such as points at which a particle filter collapsed.
    """
    count, size = design.shape
    if count <= size:
        return np.zeros(size), np.full(size, 1e6)
    robust = weights
    for _ in range(4):
        unscaled = inverse(design.T * robust @ design + 1e-8 * np.eye(size))
        coefficients = unscaled @ (design.T @ (robust * values))
        residuals = (values - design @ coefficients) * np.sqrt(weights)
        typical = np.quantile(np.abs(residuals), 0.5, weights=weights, method="inverted_cdf")
        scale = 1.48 * typical * np.sqrt(count / (count - size)) + 1e-9
        robust = weights / (1 + (residuals / (3 * scale)) ** 2)
    return coefficients, scale * np.sqrt(np.diag(unscaled))
