"""A user's own `Optimizer`, on functions whose maxima are known in closed form."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize

import pfjax as pj
from pfjax.inference.optimize.base import LocalMaximum, Optimizer


class NelderMead(Optimizer):
    def __init__(self, first=None):
        self.first = first

    def search(self, objective, starts):
        first, options = self.first or starts[0], {"maxfev": 200}
        return optimize.minimize(
            lambda point: -objective(point), first, method="Nelder-Mead", options=options
        ).x


@dataclasses.dataclass
class Ascent(Optimizer):
    steps: int
    needs_gradient = True

    def search(self, objective, starts):
        point = starts[0]
        for _ in range(self.steps):
            point = point + 0.01 * objective.gradients([point])[1][0]
        return LocalMaximum(point, objective(point), finished=self.steps > 1)


@pytest.fixture(scope="module")
def two_maxima(formula):
    """The maxima are at x0 = -1 and x0 = 1, with x1 = 2, and the curvatures there are 40 and 16."""
    return formula(lambda x: -5 * (x[0] ** 2 - 1) ** 2 - 8 * (x[1] - 2) ** 2, [-0.5, 1.0])


@pytest.fixture(scope="module")
def noisy(formula):
    """The maximum is at (2, 0), with x1 on its bound and a standard error of 1/4 for x0."""
    return formula(
        lambda x: -8 * (x[0] - 2) ** 2 - 40 * x[1], [1.0, 0.5], bounds={"x1": (0, 1)}, noise=0.05
    )


def test_a_search_alone_gives_estimates_errors_a_checkpoint_and_a_file(two_maxima, tmp_path):
    # From the model's own start, L-BFGS would end at -1.
    fit = pj.maximize(two_maxima, NelderMead([0.5, 1.0]), checkpoint=tmp_path / "state")
    assert fit.params == pytest.approx({"x0": 1, "x1": 2})
    assert fit.stderr == pytest.approx({"x0": 40**-0.5, "x1": 0.25})
    assert (fit.method, fit.converged) == ("NelderMead(first=[0.5, 1.0]) and then L-BFGS", True)
    assert repr(pj.load_run(fit.save(tmp_path / "fit.nc"))) == repr(fit)
    again = pj.maximize(two_maxima, NelderMead([0.5, 1.0]), checkpoint=tmp_path / "state")
    assert again.params == fit.params
    with pytest.raises(pj.PfjaxError, match="differs in its method"):
        pj.maximize(two_maxima, NelderMead(), checkpoint=tmp_path / "state")


def test_a_noisy_likelihood_is_finished_by_regression(noisy):
    (fit,) = pj.maximize_many(noisy, [noisy.data], NelderMead())
    assert fit.params["x0"] == pytest.approx(2, abs=0.03)
    assert fit.stderr["x0"] == pytest.approx(0.25, rel=0.1)
    assert (fit.at_bound, fit.converged) == ({"x1": 0}, True)


def test_a_gradient_method_is_judged_on_its_own_result(two_maxima, noisy):
    fit = pj.maximize(two_maxima, Ascent(100))
    assert (fit.method, fit.params) == ("Ascent(steps=100)", pytest.approx({"x0": -1, "x1": 2}))
    with pytest.warns(pj.PfjaxWarning, match="Ascent ran out of iterations"):
        pj.maximize(two_maxima, Ascent(1), stderr=False)
    with pytest.raises(pj.PfjaxError, match="Ascent needs a likelihood that is smooth"):
        pj.maximize(noisy, Ascent(100))


@pytest.mark.parametrize("found", [None, [1.0], [2.0, -0.1], [np.nan, 0.5], ["a", "b"], (0, [1])])
def test_a_search_that_returns_no_usable_point_is_told_so(noisy, found):
    class Wrong(Optimizer):
        def search(self, objective, starts):
            return found

    with pytest.raises(pj.PfjaxError, match=r"Wrong\.search must return a vector of x0, x1"):
        pj.maximize(noisy, Wrong())


def test_an_optimiser_may_give_its_points_as_lists(formula):
    class Grid(pj.Optimizer):
        def search(self, objective, starts):
            points = [(a, b) for a in (0.0, 1.0, 2.0) for b in (0.0, 3.0)]
            return points[np.argmax(objective.values(points))]

    lik = formula(lambda x: -((x[0] - 1) ** 2) - (x[1] - 3) ** 2, [0.0, 0.0], noise=0.01)
    assert pj.maximize(lik, Grid(), stderr=False).params == {"x0": 1.0, "x1": 3.0}
