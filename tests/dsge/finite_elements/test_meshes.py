"""What is decided at load: the states, the unknown functions, the options and the refusals."""

import numpy as np
import pytest

import pfjax as pj
from pfjax.linalg import quadrature
from pfjax.modfile.loading import rebuild


def labels(model):
    reduction = model.solver.mesh.reduction
    return [one.label for one in reduction.axes], [one.label for one in reduction.unknowns]


def test_the_growth_model_reduces_to_the_papers_problem(growth):
    assert labels(growth) == (["k(-1)", "z"], ["l"])
    assert growth.solver.mesh.elements == (14, 10)


@pytest.mark.parametrize(
    ("equations", "states", "unknowns"),
    [
        ("p = 0.9*p(+1) + z; z = 0.5*z(-1) + e; w = p - p(-1);", ["z"], ["p"]),
        ("p = 0.9*p(+1) + z; z = 0.5*z(-1) + w; w = 0.2*w(-1) + e;", ["z", "w"], ["p"]),
        ("p = 0.9*p(+1) + z - z(-1); z = 0.5*z(-1) + e; w = z;", ["z(-1)", "z"], ["p"]),
        ("p = 0.9*p(+1) + w; z = 0.5*z(-1) + e; w = exp(z) - 1 + e;", ["z", "e"], ["p"]),
        ("p = 0.9*w(+1) + z; z = 0.5*z(-1) + e; exp(w) = 1 + p;", ["z"], ["p"]),
        # A parameter may be set to zero, so no formula divides by one.
        ("p = 0.9*p(+1) + w; z = 0.5*z(-1) + e; p^3 + p = a*w + z;", ["z"], ["p", "w"]),
        ("p = exp(z) - 1; z = 0.5*z(-1) + e; w = p(-1);", [], []),
    ],
)
def test_only_what_is_needed_is_approximated(written, equations, states, unknowns):
    text = f"var p z w; varexo e; parameters a; a = 2; model; {equations} end;"
    assert labels(written(text + "shocks; var e; stderr 0.01; end;")) == (states, unknowns)


def test_too_many_states_are_refused_with_the_size():
    with pytest.raises(pj.ModelError, match=r"has \d+ states .* at most 4.* [\d,]+ nodes .* GB"):
        pj.models.sticky_wages(solver=pj.FiniteElements())


@pytest.mark.parametrize("law", [pj.StochasticVolatility, pj.StudentT])
def test_other_shock_laws_are_refused_by_name(law):
    with pytest.raises(pj.ModelError, match=rf"does not take {law.__name__} shocks \(e\)"):
        pj.models.growth(solver=pj.FiniteElements(), shocks=law("e"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elements": 0}, "at least 1"),
        ({"elements": 2.5}, "whole number"),
        ({"elements": [14, 10]}, "dict by the names"),
        ({"elements": "many"}, "dict by the names"),
        ({"elements": {"kk": 4}}, r"'kk' is not a state .* k\(-1\), z"),
        ({"elements": 1000}, "1,002,001 nodes .* limit is 5,000"),
        ({"elements": 40, "legendre": 50}, "points of quadrature"),
        ({"width": float("nan")}, "positive width"),
        ({"bounds": {"k": (30, 20)}}, "rising order"),
        ({"bounds": {"k": (0, 40)}}, "above zero"),
        ({"bounds": {"k": (10, 40)}, "nodes": {"k": (10, 20, 40)}}, "no other option"),
        ({"nodes": {"k": "abc"}}, "rising order"),
        ({"legendre": 1}, "from 2 to 100"),
    ],
)
def test_bad_options_are_refused(growth, options, message):
    with pytest.raises(pj.ModelError, match=message):
        growth.with_solver(pj.FiniteElements(**options))


def test_a_saved_recipe_keeps_the_mesh():
    solver = pj.FiniteElements({"k": 6}, bounds={"k": (15, 35)}, nodes={"z": [-0.1, 0, 0.1]})
    model = pj.models.growth(solver=solver)
    again = rebuild(model.source.recipe)
    assert again.description.fingerprint == model.description.fingerprint
    assert again.solver.mesh.elements == (6, 2)
    assert again.solver.mesh.bounds == {0: (15.0, 35.0)}


@pytest.mark.parametrize("shocks", [1, 3, 7])
def test_the_rule_for_many_shocks_has_the_normal_moments(shocks):
    nodes, weights = quadrature.fifth_degree(shocks)
    direction = np.random.default_rng(shocks).standard_normal(shocks)
    z = direction @ nodes / np.linalg.norm(direction)
    assert [weights @ z**n for n in range(6)] == pytest.approx([1, 0, 1, 0, 3, 0], abs=1e-12)
