"""Prior beliefs about what a model does: its responses, its moments and its fit to the variances.

They follow Dynare's `irf_calibration`, `moment_calibration` and `endogenous_prior`, and are always
taken from the first-order solution.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, Bool, Float

from pfjax.dsge.initial import first_order_start
from pfjax.dsge.perturbation.solver import linear_rule
from pfjax.dsge.solver import Problem
from pfjax.dsge.specification import Beliefs, Restriction

# The endogenous prior needs more than this many last rows with no value missing.
FEWEST_ROWS = 11
# The weights of the autocovariances in its Newey-West estimate.
_BARTLETT = 2 / 3, 1 / 3


@dataclasses.dataclass
class _Solution:
    """The first-order solution `x[t] = states @ x[t-1][rows] + shocks @ u[t]` at one point."""

    problem: Problem

    def __post_init__(self) -> None:
        self.problem, rule = linear_rule(self.problem)
        self.states, self.shocks, self.rows = rule.states, rule.shocks, self.problem.system.states

    def onward(self, first: Float[Array, "n k"], periods: int) -> Float[Array, "periods n k"]:
        """Follow deviations of the variables from their first period on."""

        def step(now: Array, _: None) -> tuple[Array, Array]:
            return self.states @ now[self.rows], now

        return jax.lax.scan(step, first, length=periods)[1]

    def covariance(self) -> Float[Array, "n n"]:
        """Compute the variables' covariance, which is NaN for one with a unit root."""
        problem, loading = self.problem, self.shocks @ self.problem.shocks.root
        init = "diffuse" if problem.init in ("diffuse", "wide") else "stationary"
        parts = self.states[self.rows], loading[self.rows]
        start = first_order_start(init, *parts, problem.system.radius)
        assert start.law.cov is not None
        cov = self.states @ start.law.cov @ self.states.T + loading @ loading.T
        wanders = jnp.abs(self.states - self.states @ start.stable).max(axis=1) > 1e-8
        return cov + jnp.diag(jnp.where(wanders, jnp.nan, 0.0))


def restricted_values(beliefs: Beliefs, problem: Problem) -> list[Array]:
    """Compute the response or the moment that each restriction bounds, at each of its periods."""
    solution, equations = _Solution(problem), problem.system.equations
    place, found = equations.variables.index, []
    if beliefs.responses:
        sd = 100.0 if beliefs.relative else jnp.linalg.norm(problem.shocks.root, axis=1)
        last = max(max(one.periods) for one in beliefs.responses)
        paths = solution.onward(solution.shocks * sd, last)
        for one in beliefs.responses:
            shock = equations.shocks.index(one.second)
            found.append(paths[np.array(one.periods) - 1, place(one.first), shock])
    if beliefs.moments:
        cov = solution.covariance()
        last = max(abs(lead) for one in beliefs.moments for lead in one.periods)
        lagged = solution.onward(jnp.nan_to_num(cov), last + 1)
        for one in beliefs.moments:
            i, j, leads = place(one.first), place(one.second), np.array(one.periods)
            products = jnp.where(leads > 0, lagged[abs(leads), j, i], lagged[abs(leads), i, j])
            correlations = products / jnp.sqrt(cov[i, i] * cov[j, j])
            found.append(jnp.where((leads == 0) & (i == j), cov[i, i], correlations))
    return found


def is_met(restriction: Restriction, values: Array) -> Bool[Array, ""]:
    """Test a restriction. As in Dynare, it is enough that it holds at one of its periods."""
    return jnp.any((values > restriction.lower) & (values < restriction.upper))


def endogenous_prior(problem: Problem, y: Float[Array, "T p"]) -> Float[Array, ""]:
    """Compute the log-density of the data's variances, given those of the model.

    This is the endogenous prior of Christiano, Trabandt and Walentin (2011). The sample variances
    count as normal around the model's, with a Newey-West covariance of two lags. The sample is the
    rows after the last missing value, less any trends.
    """
    variances = jnp.diag(_Solution(problem).covariance())[problem.observed]
    variances += jnp.diag(problem.error_cov)
    used = jnp.cumsum(jnp.isnan(y).any(axis=1)[::-1])[::-1, None] == 0
    count, y = used.sum(), jnp.nan_to_num(y)
    if problem.trend is not None:
        y -= np.arange(len(y))[:, None] * problem.trend
    squares = (y - jnp.sum(used * y, axis=0) / count) ** 2
    sample = jnp.sum(used * squares, axis=0) / count
    errors = used * (squares - sample)
    cov = errors.T @ errors / count
    for lag, weight in enumerate(_BARTLETT, 1):
        product = errors[lag:].T @ errors[:-lag] / (count - lag)
        cov += weight * (product + product.T)
    return jnp.asarray(multivariate_normal.logpdf(sample, variances, cov / count))
