"""Each way to measure a quadratic recovers one that is known."""

import numpy as np
import pytest

from pfjax.inference import curvature
from pfjax.inference.coordinates import Bounds

H = np.array([[4.0, 1.0], [1.0, 0.5]])
MODE, POINT = np.array([1.0, -2.0]), np.array([0.5, -1.0])


def values(points):
    return 3 - np.einsum("ni,ij,nj->n", points - MODE, H, points - MODE) / 2


def by_gradients():
    bounds = Bounds(np.array([0.5, -np.inf]), np.full(2, np.inf))
    return curvature.from_gradients(
        lambda points: (values(points), (MODE - points) @ H), bounds, POINT, np.zeros(2, bool)
    )


def by_regression():
    points = np.random.default_rng(0).normal(POINT, 1, (60, 2))
    spoilt = values(points)
    spoilt[0] = -np.inf
    return curvature.by_regression(MODE, np.eye(2), points, spoilt).about(POINT)


@pytest.mark.parametrize(
    "measure",
    [by_gradients, by_regression, lambda: curvature.from_values(values, POINT, np.eye(2))],
)
def test_the_value_gradient_and_curvature_are_those_of_the_function(measure):
    found = measure()
    assert found.value == pytest.approx(values(POINT[None])[0])
    np.testing.assert_allclose(found.gradient, H @ (MODE - POINT), atol=1e-6)
    np.testing.assert_allclose(found.curvature, H, rtol=1e-6)
