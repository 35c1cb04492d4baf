"""Models whose equations are a Python function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pj
from pfjax.dsge.checking import check_model

PARAMS = {"alpha": 0.3, "beta": 0.95}


def growth(lag, now, lead, u, p):
    return {
        "Euler": 1 / now.c - p.beta * p.alpha * lead.y / now.k / lead["c"],
        "output": now.y - jnp.exp(u.e) * lag.k**p.alpha,
        "resources": now.y - now.c - now.k,
    }


def closed_form(p):
    k = (p.alpha * p["beta"]) ** (1 / (1 - p.alpha))
    return {"k": k, "y": k**p.alpha, "c": k**p.alpha - k}


def build(equations=growth, params=PARAMS, **options):
    return pj.from_equations(
        equations, params, **({"variables": ["c", "k", "y"], "stderr": {"e": 0.1}} | options)
    )


def test_the_rule_is_brock_and_mirmans():
    model = build(steady_state=closed_form, solver=pj.Perturbation(2))
    rule = pj.solve(model, {"alpha": 0.4}).rules["k"]
    k = (0.4 * 0.95) ** (1 / 0.6)
    # The exact rule is k = alpha beta exp(e) k(-1)^alpha, whatever the risk.
    expected = {"constant": k, "k(-1)": 0.4, "k(-1)*k(-1)": -0.12 / k}
    assert rule.to_dict() == pytest.approx(expected | {"e": k, "k(-1)*e": 0.4, "e*e": k / 2})


def test_the_steady_state_is_searched_for_without_a_closed_form():
    found, given = check_model(build(guess={"k": 1})), check_model(build(steady_state=closed_form))
    assert found.problem is None
    np.testing.assert_allclose(found.steady_state, given.steady_state)
    assert found.residuals.index[0] == "equation 1 'Euler'"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.array([[1.0, 2, 3], [0, 1, 0], [4, 0, 1]]) @ x**2,
        lambda x: jnp.log1p(x) * jnp.sum(jnp.sqrt(x)) - jnp.prod(x[:2]),
        lambda x: jnp.where(x > 0.4, jnp.square(x), jax.nn.sigmoid(x))[::-1],
        lambda x: jnp.concatenate([jnp.expm1(x[1:]), jnp.maximum(x[:1], 0.1)]),
        lambda x: jax.scipy.special.erf(x)[np.array([2, 0, 1])] / jnp.outer(x, x).mean(axis=0),
        lambda x: jax.scipy.stats.norm.cdf(x) + jax.scipy.stats.norm.pdf(x),
        lambda x: jnp.where(x < 0.4, jnp.log(0.4 - x), jnp.clip(x, 0, 0.6)),
        lambda x: jnp.cumsum(x) * (x > 0.3),
    ],
)
def test_array_code_is_read_with_its_derivatives(function):
    def equations(lag, now, lead, u, p):
        return function(jnp.array([now.c, now.k, now.y]))

    point = np.array([0.2, 0.5, 0.7])
    model = build(equations, {}, steady_state=lambda p: dict(zip("cky", point, strict=True)))
    np.testing.assert_allclose(
        check_model(model).residuals, jax.jit(function)(point), equal_nan=False
    )
    (jacobian,) = model.structure.system.derivatives(1).on_host(np.append(point, 0))
    expected = jax.jit(jax.jacfwd(function))(point)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(model.structure.system.split(jacobian).now, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equations": lambda b, x, f, u, p: [p.alfa]}, "Unknown parameter 'alfa'.*'alpha'"),
        ({"equations": lambda b, x, f, u, p: [x.c, x.k]}, "2 equations for 3 variables"),
        ({"equations": lambda b, x, f, u, p: [math.exp(x.c)]}, "written with jax.numpy"),
        ({"equations": lambda b, x, f, u, p: [np.exp(x.c)]}, "written with jax.numpy"),
        ({"equations": lambda b, x, f, u, p: [x.c == 1]}, "not with =="),
        ({"equations": lambda b, x, f, u, p: [jnp.floor(x.c)]}, "operation 'floor'"),
        ({"equations": lambda b, x, f, u, p: None}, "return nothing"),
        ({"equations": lambda x, p: None}, "five arguments"),
        ({"steady_state": lambda p: {"kk": 1.0}}, "returns 'kk'"),
        ({"steady_state": lambda p: {"k": math.exp(p.beta)}}, "written with jax.numpy"),
        ({"params": PARAMS | {"k": 1}}, "'k' occurs twice"),
        ({"params": PARAMS | {"stderr_e": 1}}, "'stderr_e' is taken"),
        ({"params": {"alpha": "0.3"}}, "one finite number"),
        ({"guess": {"z": 1}}, "no variable 'z'"),
        ({"observables": ["z"]}, "'z' is not a variable"),
        ({"measurement_errors": {"y": 1}}, "no observable 'y'"),
        ({"init": "difuse"}, "Did you mean 'diffuse'"),
        ({"solver": 2}, "solver= takes"),
        ({"bounds": {"gamma": (0, 1)}}, "'gamma' is to be estimated"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(pj.ModelError, match=message):
        build(**options)
