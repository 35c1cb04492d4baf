"""Symbolic derivatives and their evaluation, against finite differences and closed forms."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

from pfjax.dsge.symbolic.expressions import OPERATIONS, Call, Number, Symbol
from pfjax.dsge.symbolic.graph import Graph
from pfjax.dsge.symbolic.program import Program


def to_third_order(graph, node, leaf):
    nodes = [node]
    for _ in range(3):
        nodes.append(graph.derivative(nodes[-1], leaf))
    return nodes


def applied(graph, operation, x):
    inner = graph("add", graph("mul", x, x), graph.number(1.1 if operation == "acosh" else 0.1))
    return graph(operation, *[inner, graph("exp", graph("neg", x))][: OPERATIONS[operation]])


@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_derivative_is_the_finite_difference_of_the_one_before(operation):
    graph = Graph()
    x = graph.leaf("x")
    program = Program(graph, [x], [to_third_order(graph, applied(graph, operation, x), x)])
    for point in 0.3, 0.8:
        below, at, above = (program.on_host(np.array([point + h]))[0] for h in (-1e-6, 0, 1e-6))
        assert np.isfinite(at).all()
        np.testing.assert_allclose(at[1:], (above - below)[:3] / 2e-6, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("operation", "expected"),
    [("normcdf", stats.norm.cdf), ("normpdf", stats.norm.pdf), ("log10", math.log10)],
)
def test_functions_that_are_rewritten(operation, expected):
    graph = Graph()
    x = graph.leaf("x")
    (value,) = Program(graph, [x], [graph(operation, x)]).on_host(np.array([0.7]))
    assert value == pytest.approx(expected(0.7), rel=1e-14)


def test_compiled_values_and_derivatives_are_those_of_the_host():
    graph = Graph()
    x = graph.leaf("x")
    nodes = [to_third_order(graph, applied(graph, operation, x), x) for operation in OPERATIONS]
    program, point = Program(graph, [x], [nodes]), np.array([0.3])
    (values,), (slopes,) = jax.jit(lambda x: jax.jvp(program, (x,), (np.ones(1),)))(point)
    (expected,) = program.on_host(point)
    np.testing.assert_allclose(values, expected, rtol=1e-12, equal_nan=False)
    np.testing.assert_allclose(slopes[:, :3], expected[:, 1:], rtol=1e-10, atol=1e-12)


def test_a_whole_power_that_is_a_parameter_has_derivatives_at_zero_and_below():
    graph = Graph()
    x, p = graph.leaf("x"), graph.leaf("p")
    program = Program(graph, [x, p], [to_third_order(graph, graph("pow", x, p), x)])
    np.testing.assert_array_equal(program.on_host(np.array([0.0, 2.0]))[0], [0, 0, 2, 0])
    slopes = jax.jit(jax.jacfwd(program))
    np.testing.assert_allclose(slopes(np.array([-3.0, 2.0]))[0][:, 0], [-6, 2, 0, 0])
    np.testing.assert_allclose(slopes(np.array([0.0, 2.0]))[0][:, 0], [0, 2, 0, 0])


def test_a_sum_of_thousands_of_terms():
    graph, x, tree = Graph(), Symbol("variable", "x"), Number(0.0)
    for k in range(5000):
        tree = Call("add", (tree, Call("mul", (Number(float(k)), x))))
    node = graph.read(tree, graph.leaf)
    assert graph.numbers[graph.derivative(node, graph.leaf(x))] == 4999 * 2500
