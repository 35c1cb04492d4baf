import numpy as np
import pytest

import pfjax as pj


@pytest.mark.parametrize(
    ("name", "options", "case"),
    [
        ("growth", {}, "growth, linear, from the steady state"),
        ("istc_sv", {"shocks": None, "init": "stationary"}, "istc, linear"),
        ("sticky_wages", {}, "sticky wages"),
    ],
)
def test_each_model_on_its_data_has_the_reference_likelihood(reference, name, options, case):
    model = getattr(pj.models, name)(solver=pj.Perturbation(order=1), **options)
    value = pj.Likelihood(model, pj.models.data(name))()
    assert value == pytest.approx(reference(case)[0]["loglik"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "order", "estimated"),
    [("growth", 2, 10), ("istc_sv", 2, 18), ("medium_sv", 2, 40), ("sticky_wages", 1, 13)],
)
def test_each_model_starts_inside_its_priors(name, order, estimated):
    model = getattr(pj.models, name)()
    assert (model.solver.order, len(model.priors)) == (order, estimated)
    for parameter, prior in model.priors.items():
        lower = getattr(prior.support, "lower_bound", -np.inf)
        assert lower < model.params[parameter] < getattr(prior.support, "upper_bound", np.inf)


def test_the_us_cycles_are_centred_on_the_growth_models_steady_state():
    steady = pj.solve(pj.models.growth(solver=pj.Perturbation(order=1))).steady_state
    centres = np.exp(np.log(pj.models.data("growth_us")).mean())
    assert centres.to_dict() == pytest.approx({name: steady[name] for name in "ylx"}, rel=1e-6)
