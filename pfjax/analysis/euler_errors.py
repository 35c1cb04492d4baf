"""`euler_errors`: how far a solution is from satisfying the model's equations."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.analysis.common import arguments, domain, labels, spaces
from pfjax.dsge.model import DSGE
from pfjax.dsge.model_structure import ModelStructure
from pfjax.dsge.solve import require_dsge
from pfjax.dsge.symbolic.equation_errors import EquationErrors
from pfjax.errors import ModelError, PfjaxError, warn
from pfjax.linalg import quadrature
from pfjax.results import Result
from pfjax.runtime.keys import Key, required_key
from pfjax.statespace.model import Model
from pfjax.statespace.paths import draw_paths
from pfjax.statespace.space import Now, StateSpace

# The Gauss-Hermite nodes for each shock, by the number of shocks. Solvers use fewer by default.
_HERMITE = {1: 15, 2: 9, 3: 5, 4: 4}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EulerErrors(Result):
    """The result of `euler_errors`. Both tables have a row for each period or point of the grid.

    Attributes:
        errors: The signed errors, with a column for each equation.
        points: The lagged variables and the shocks at which they were measured.
        problems: The warnings that were given.
    """

    errors: pd.DataFrame
    points: pd.DataFrame
    problems: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each equation's mean and largest absolute error, and their logs to base ten."""
        sizes = self.errors.abs()
        table = pd.DataFrame({"mean": sizes.mean(), "max": sizes.max()})
        logs = np.log10(table.clip(lower=np.finfo(float).eps)).add_prefix("log10_")
        return pd.concat([table, logs], axis=1)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(max_rows=60, float_format="{:.3g}".format)
        return "\n".join([f"Euler errors at {len(self.errors):,} points", table, *self.problems])


class _Points(NamedTuple):
    """The points at which the errors are measured.

    Attributes:
        state: The solution's own lagged state, which pruning may have enlarged.
        lags: The lagged variables that it stands for, in levels.
        shocks, volatility: The period's shocks and log-volatilities.
    """

    state: Float[Array | np.ndarray, "n N"]
    lags: Float[Array | np.ndarray, "s N"]
    shocks: Float[Array | np.ndarray, "m N"]
    volatility: Float[Array | np.ndarray, "k N"]


def euler_errors(
    model: Model,
    params: Any = None,
    *,
    periods: int | None = None,
    grid: Mapping[str, Any] | None = None,
    units: str | None = None,
    key: Key | None = None,
) -> EulerErrors:
    """Measure the accuracy of a DSGE model's solution by its equations' residuals (Judd, 1992).

    An exact solution has `E[t] F(x[t-1], x[t], x[t+1], u[t]) = 0` at every state. This puts the
    solver's decision rules into `F`, takes the expectation by quadrature over the next period's
    shocks, and divides each residual by the equation's largest term.

    Args:
        model: A DSGE model with Gaussian shocks, which may have stochastic volatility. Its solver
            is the one that is judged: see `with_solver`.
        params: A dict of parameter values, or a result of `maximize`. Names left out keep the
            model's values.
        periods: The length of a simulation from the steady state, along which the errors are
            measured. By default 1,000.
        grid: In place of a simulation, a dict from lagged variables and shocks to their values, in
            levels. Every combination is a point, with the others at the steady state.
        units: A variable, such as consumption. The error of an equation that has expectations and
            that variable is then the change in the variable's current value that would remove it.
            It is a share of that value if the equations make the variable positive.
        key: A JAX key or a whole number. A simulation needs one.
    Returns:
        An `EulerErrors`, whose `to_frame()` has each equation's mean and largest error.
    Example:
        The growth model's linear solution misses its Euler equation by under 0.1% of consumption.

        >>> model = pj.models.growth(solver=pj.Perturbation(order=1))
        >>> found = pj.euler_errors(model, grid={"z": [-0.05, 0.05]}, units="c")
        >>> print(1e-6 < found.to_frame()["max"].iloc[0] < 1e-3)
        True
    """
    model = _reporting_all(require_dsge(arguments.as_model(model), "euler_errors"))
    point, system = arguments.one_point(model, params, "euler_errors"), model.structure.system
    if grid is not None and periods is not None:
        raise PfjaxError("euler_errors takes periods= for a simulation or grid=, not both.")
    space = spaces.without_known_scales(spaces.law_of_motion(model, point))
    if space.shocks.tails.positions:
        raise ModelError(
            "euler_errors does not take StudentT shocks, under which exp(shock) has no "
            "expectation. Load the model with Gaussian shocks."
        )
    steady = model.structure.steady_on_host(point)
    measure = EquationErrors(system, steady.inputs, units)
    size = space.shocks.size + len(space.shocks.volatility.positions)
    if size in _HERMITE:
        nodes, weights = quadrature.gauss_hermite(size, _HERMITE[size])
    else:
        nodes, weights = quadrature.fifth_degree(size)
    room = {"nodes": len(weights), "variables": len(system.names)}
    levels = np.exp if model.structure.loglinear else np.asarray
    rest = steady.values[system.states, None]
    if grid is None:
        count = arguments.count("periods", periods, 1000)
        arguments.require_room(periods=count, **room)
        key = required_key(key, "With no grid= given, euler_errors simulates")
        points = _simulated(space, key, count, tuple(system.states.tolist()))
        points = points._replace(lags=np.hstack([rest, levels(points.lags)[:, :-1]]))
    else:
        points = _on_grid(model, space, rest, grid, room)
    forward = tuple(system.forward.tolist())
    now, ahead = map(levels, _visit(space, points, jax.device_put(nodes), forward))
    errors = measure(np.asarray(points.lags), now, ahead, np.asarray(points.shocks), weights)

    index = labels.counted(now.shape[1], "period" if grid is None else "point")
    lags = pd.DataFrame(points.lags.T, index, [f"{system.names[j]}(-1)" for j in system.states])
    shocks = pd.DataFrame(np.asarray(points.shocks).T, index, list(model.shocks))
    visited = pd.DataFrame(now.T, index, list(system.names)).join(shocks)
    problems = domain.departures(space, visited, "The simulation" if grid is None else "The grid")
    table = pd.DataFrame(errors.T, index, measure.labels)
    if (undefined := table.isna().sum()).any():
        problems.append(
            f"The solution takes {undefined.idxmax()} to where it has no value at "
            f"{undefined.max():,} of {len(table):,} points, as with a negative consumption. The "
            "means leave those out, and so understate the error."
        )
    warn(*problems)
    return EulerErrors(table, lags.iloc[:, : len(system.lagged)].join(shocks), tuple(problems))


def _reporting_all(model: DSGE) -> DSGE:
    """Make the model report its auxiliary variables too, and drop a wide initial distribution."""
    if model.structure.system.equations.auxiliaries or model.structure.init == "wide":
        return dataclasses.replace(model, structure=_declaring_all(model.structure))
    return model


@functools.lru_cache(maxsize=8)
def _declaring_all(structure: ModelStructure) -> ModelStructure:
    system = copy.copy(structure.system)
    system.equations = dataclasses.replace(system.equations, variables=system.names, auxiliaries=())
    return dataclasses.replace(structure, system=system, init="steady_state")


@eqx.filter_jit
def _simulated(space: StateSpace, key: PRNGKeyArray, periods: int, states: tuple) -> _Points:
    """Simulate the path that `simulate` draws from this key. Its `lags` are one period ahead."""
    paths = draw_paths(space, jax.random.fold_in(key, 1), *spaces.at_rest(space, 1), periods)

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, _Points]:
        shocks, now = inputs[0], Now(jnp.array(0), inputs[1])
        lags = space.variables(state, shocks, now)[np.array(states)]
        return space.transition(state, shocks, now), _Points(state, lags, *inputs)

    _, points = jax.lax.scan(step, paths.start, (paths.shocks, paths.volatility))
    return jax.tree.map(lambda array: array[..., 0].T, points)


def _on_grid(model: DSGE, space: StateSpace, rest: np.ndarray, grid: Any, room: dict) -> _Points:
    """Build every combination of the grid's values, with all else at the steady state `rest`."""
    system = model.structure.system
    if not isinstance(grid, Mapping) or not grid:
        raise PfjaxError(f"grid= takes a dict such as {{'k': [20, 22, 24]}}, not {grid!r}.")
    rows = {system.names[j]: row for row, j in enumerate(system.lagged)}
    rows |= {name: len(rest) + row for row, name in enumerate(model.shocks)}
    names = [str(name).removesuffix("(-1)") for name in grid]
    arguments.chosen(names, list(rows), "lagged variable or shock")
    axes = [_axis(name, values) for name, values in grid.items()]
    count = math.prod(map(len, axes))
    arguments.require_room(points=count, **room)
    table = np.tile(np.vstack([rest, np.zeros((space.shocks.size, 1))]), count)
    combinations = np.meshgrid(*axes, indexing="ij")
    table[[rows[name] for name in names]] = np.reshape(combinations, (-1, count))
    lags, shocks = np.split(table, [len(rest)])
    deviations = np.log(lags / rest) if model.structure.loglinear else lags - rest
    state = model.solver.state_from_deviations(system, deviations)
    return _Points(state, lags, shocks, np.zeros((len(space.shocks.volatility.positions), count)))


def _axis(name: str, given: Any) -> Float[np.ndarray, " values"]:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise PfjaxError(f"grid[{name!r}] must be a list of finite numbers, not {given!r}.")
    return values


@eqx.filter_jit
def _visit(
    space: StateSpace, points: _Points, nodes: Float[Array, "m+k H"], forward: tuple
) -> tuple[Float[Array, "v N"], Float[Array, "f H N"]]:
    """Evaluate all variables now, and the forward-looking ones next period at each node."""
    law, now = space.shocks, Now(jnp.array(0), jnp.asarray(points.volatility))
    state, shocks = jnp.asarray(points.state), jnp.asarray(points.shocks)
    later = space.transition(state, shocks, now)

    def after(node: Array) -> Array:
        volatility = law.volatility.step(now.volatility, node[law.size :, None])
        scales = jnp.exp(law.log_scales(volatility, jnp.zeros((0, 1))))
        drawn = scales * (law.root @ node[: law.size, None])
        return space.variables(later, drawn, Now(now.t, volatility))[np.array(forward, int)]

    return space.variables(state, shocks, now), jax.lax.map(after, nodes.T).swapaxes(0, 1)
