"""The first-order solution against the QZ decomposition, on random and on awkward models."""

import jax
import numpy as np
import pytest
import scipy.linalg

import pfjax as pj
from pfjax.dsge.perturbation.first_order import first_order

SIZE = 4


@pytest.fixture(scope="module")
def rule():
    """From the matrices of the lags, the current values and the leads to the rule."""

    def dense(lag, now, lead, u, p):
        return [sum(lag.values()) + sum(now.values()) + sum(lead.values()) + u.e] * SIZE

    system = pj.from_equations(dense, {}, variables="a b c d", stderr={"e": 1}).structure.system
    solve = jax.jit(lambda matrix: first_order(system, matrix).states)
    return lambda *matrices: np.asarray(solve(np.hstack([*matrices, np.ones((SIZE, 1))])))


def by_qz(lag, now, lead):
    zero, one = np.zeros((SIZE, SIZE)), np.eye(SIZE)
    pencil = np.block([[zero, one], [-lag, -now]]), np.block([[one, zero], [zero, lead]])
    *_, alpha, beta, _, basis = scipy.linalg.ordqz(*pencil, sort="iuc")
    if np.sum(abs(alpha) < abs(beta)) != SIZE or np.linalg.cond(basis[:SIZE, :SIZE]) > 1e10:
        return None
    return basis[SIZE:, :SIZE] @ np.linalg.inv(basis[:SIZE, :SIZE])


@pytest.mark.parametrize("kind", ["dense", "no current variable", "odd units"])
def test_random_models_solve_exactly_when_blanchard_and_kahn_say_so(rule, kind):
    random, solved = np.random.default_rng(0), 0
    for _ in range(200):
        matrices = random.normal(size=(3, SIZE, SIZE))
        rows, columns = np.ones((2, SIZE))
        if kind == "no current variable":
            matrices[1, 0] = 0
        if kind == "odd units":
            rows, columns = 10.0 ** random.uniform(-6, 6, (2, SIZE))
        expected = by_qz(*matrices)
        found = rule(*(rows[:, None] * matrices * columns)) * columns[:, None] / columns
        if expected is None:
            assert np.isnan(found).all()
        else:
            np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())
            solved += 1
    assert 40 < solved < 160


def with_roots(stable, unstable):
    """A model whose rule is `stable`, with the further roots of `unstable`, in a random basis."""
    basis = np.random.default_rng(1).normal(size=(SIZE, SIZE))
    rule = basis @ stable @ np.linalg.inv(basis)
    return rule, (unstable @ rule, -unstable - rule, np.eye(SIZE))


def test_unit_roots_solve_even_when_repeated(rule):
    stable = np.diag([1.0, 1.0, -1.0, 0.5]) + np.diag([1.0, 0, 0], 1)
    expected, matrices = with_roots(stable, np.diag([1.01, 2, 3, 4]))
    np.testing.assert_allclose(rule(*matrices), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("last_stable", "first_unstable"), [(1.0001, 2), (0.5, 1.0), (0.5, 0.9999)]
)
def test_a_root_just_on_the_wrong_side_is_noticed(rule, last_stable, first_unstable):
    roots = np.diag([0.1, 0.2, 0.3, last_stable]), np.diag([first_unstable, 2, 3, 4])
    assert np.isnan(rule(*with_roots(*roots)[1])).all()


def test_the_right_count_with_the_wrong_rank_has_no_solution(rule):
    lag, lead = np.diag([-2.0, 0, -0.5, -0.5]), np.diag([0, -2.0, 0, 0])
    assert np.isnan(rule(lag, np.eye(SIZE), lead)).all()


def test_collinear_equations_have_no_solution(rule):
    random = np.random.default_rng(2)
    for _ in range(100):
        matrices = random.normal(size=(3, SIZE, SIZE))
        matrices[:, 3] = 0.3 * matrices[:, 0] - 1.7 * matrices[:, 1]
        assert np.isnan(rule(*matrices)).all()


def test_a_model_with_no_lag_and_no_lead(written):
    model = written("var x y; varexo e; model; x = 2 + 3*e; y = x^2; end;")
    rules = pj.solve(model.with_solver(pj.Perturbation(2))).rules
    assert rules["y"][rules["y"] != 0].to_dict() == pytest.approx(
        {"constant": 4, "e": 12, "e*e": 9}
    )
