"""A user's own solver under the verbs, against an asset price that is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj

ASSET = """
var q d; varexo e; parameters beta rho; beta = 0.8; rho = 0.625;
model; q = beta*q(+1) + d; d = 1 + rho*(d(-1) - 1) + e; end;
steady_state_model; d = 1; q = 1/(1 - beta); end;
shocks; var e; stderr 0.1; end;
varobs q;
estimated_params; stderr e, uniform_pdf, , , 0.01, 1; end;
"""
# The price's deviation is the dividend's over `1 - beta * rho`, which is one half.
PRICES = pd.DataFrame({"q": 5 + 0.2 * np.random.default_rng(0).normal(size=12)})


class TimeIteration(pj.Solver):
    def state_space(self, problem):
        lag, now, lead, shocks = problem.jacobian()
        states, forward = problem.system.states, problem.system.forward

        def step(_, impact):
            return -jnp.linalg.inv(now.at[:, states].add(lead @ (impact @ lag)[forward]))

        impact = jax.lax.fori_loop(0, 100, step, jnp.zeros_like(now))
        converged = jnp.allclose(impact, step(0, impact))
        return problem.linear_space(impact @ lag, impact @ shocks, converged)


class Myopic(pj.Solver):
    """Its agents expect the steady state, so its answer differs from any of pfjax's own."""

    def state_space(self, problem):
        lag, now, _, shocks = problem.jacobian()
        return problem.linear_space(-jnp.linalg.solve(now, lag), -jnp.linalg.solve(now, shocks))


@pytest.fixture(scope="module")
def lik(written):
    return pj.Likelihood(written(ASSET, solver=TimeIteration()), PRICES)


def test_the_likelihood_is_that_of_the_exact_autoregression(lik):
    lags = np.abs(np.arange(12) - np.arange(12)[:, None])
    law = stats.multivariate_normal(np.full(12, 5), 0.2**2 / (1 - 0.625**2) * 0.625**lags)
    assert lik() == pytest.approx(law.logpdf(PRICES["q"]), abs=1e-9)
    # Here the iteration is too slow for its hundred steps.
    with pytest.raises(pj.ModelError, match="does not converge"):
        lik.model.solved({"beta": 0.9999, "rho": 0.9999})


def test_simulations_and_responses_follow_the_exact_rule(lik):
    expected = 0.2 * 0.625 ** np.arange(4)
    path = pj.simulate(lik.model, shocks=pd.DataFrame({"e": [0.1, 0, 0, 0]}))
    np.testing.assert_allclose(path["q"], 5 + expected)
    np.testing.assert_allclose(pj.irf(lik.model, periods=4)["e"]["q"], expected)


def test_solve_shows_the_solvers_own_rule():
    def asset(lag, now, lead, u, p):
        return [now.q - 0.8 * lead.q - now.d, now.d - 0.625 * lag.d - u.e]

    model = pj.from_equations(asset, {}, variables="q d", stderr={"e": 0.1}, solver=Myopic())
    expected = {"constant": 0, "d(-1)": 0.625, "e": 1}
    assert pj.solve(model).rules["q"].to_dict() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::pfjax.PfjaxWarning")
def test_a_run_is_saved_and_then_asks_for_its_likelihood(lik, tmp_path):
    posterior = pj.sample(lik, pj.RandomWalk(), draws=20, warmup=20, chains=1, key=0)
    posterior.save(tmp_path / "run")
    with pytest.raises(pj.PfjaxError, match="lik="):
        pj.load_run(tmp_path / "run").likelihood()
    assert pj.load_run(tmp_path / "run", lik=lik).likelihood() is lik


def test_a_solver_with_the_name_of_a_built_in_one_is_not_rebuilt_as_that(written):
    class Perturbation(pj.Perturbation):
        pass

    assert written(ASSET, solver=pj.Perturbation()).recipe()
    assert written(ASSET, solver=Perturbation()).recipe() is None


def test_a_solver_that_returns_no_state_space_is_named(written):
    class Forgetful(pj.Solver):
        def state_space(self, problem):
            problem.jacobian()

    with pytest.raises(pj.ModelError, match=r"Forgetful\.state_space must return a StateSpace"):
        written(ASSET, solver=Forgetful()).solved(None)
