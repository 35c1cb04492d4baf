"""`FiniteElements`: its options, and the steps from a parameter point to a state space."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.dsge.finite_elements import newton
from pfjax.dsge.finite_elements.expansion import expand
from pfjax.dsge.finite_elements.galerkin import Galerkin
from pfjax.dsge.finite_elements.mesh import Mesh, plan_mesh, require_few_states
from pfjax.dsge.finite_elements.reduction import Blocks
from pfjax.dsge.finite_elements.rules import Interpolant, Rules
from pfjax.dsge.finite_elements.space import ElementSpace, explain_failure
from pfjax.dsge.perturbation.first_order import FirstOrder, first_order
from pfjax.dsge.solver import Problem, Solver
from pfjax.dsge.steady_state.base import SteadyState
from pfjax.dsge.symbolic.formulas import Signs
from pfjax.errors import ModelError
from pfjax.linalg.covariance import covariance_root
from pfjax.statespace.model import Description
from pfjax.statespace.shocks import ShockFeature
from pfjax.statespace.space import StateSpace
from pfjax.statespace.status import Status

ByState = tuple[tuple[str, Any], ...]
_MOST_POINTS = 100


class FiniteElements(Solver):
    """Solve a model of up to four states globally, by Galerkin's method on finite elements.

    Each unknown rule is its second-order expansion plus a function that is linear along each state
    within each element. That function's values at the nodes make the equations' expected errors
    orthogonal to every basis function (McGrattan, 1999; Fernández-Villaverde and Rubio-Ramírez,
    2004). `euler_errors` measures the accuracy.

    The elements are smallest at the steady state. A state is a lagged variable, today's value of an
    exogenous process, or a shock that enters other equations directly.

    Args:
        elements: Their number along every state, or a dict from some states to theirs. The default
            falls with the number of states, and is 14 by 10 for the growth model.
        width: The mesh reaches this many s.d. to each side of the steady state. It is placed anew
            at each parameter point.
        bounds: A dict from states to `(lower, upper)` in levels, which then stay fixed.
        nodes: A dict from states to all the edges of their elements, in levels.
        legendre: Gauss-Legendre points along each state, in each element.
        hermite: Gauss-Hermite nodes for each shock. By default 7, 5 or 3, for 1, 2 or 3 shocks.
    Example:
        >>> solver = pj.FiniteElements({"k": 20}, bounds={"k": (15, 35)})
        >>> pj.models.growth(solver=solver).solver
        FiniteElements(elements={'k': 20}, bounds={'k': (15.0, 35.0)})
    """

    elements: int | ByState | None = eqx.field(static=True)
    width: float = eqx.field(static=True)
    bounds: ByState = eqx.field(static=True)
    nodes: ByState = eqx.field(static=True)
    legendre: int = eqx.field(static=True)
    hermite: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        elements: int | Mapping[str, int] | None = None,
        *,
        width: float = 4.5,
        bounds: Mapping[str, Sequence[float]] | None = None,
        nodes: Mapping[str, Sequence[float]] | None = None,
        legendre: int = 2,
        hermite: int | None = None,
    ) -> None:
        if isinstance(elements, Iterable):
            self.elements = _by_state("elements", elements, _count)
        else:
            self.elements = None if elements is None else _count("elements", elements)
        if not (isinstance(width, numbers.Real) and 0 < width < math.inf):
            raise ModelError(f"FiniteElements takes a positive width=, in s.d., not {width!r}.")
        self.width = float(width)
        self.bounds = _by_state("bounds", bounds, lambda name, pair: _rising(name, pair, 2))
        self.nodes = _by_state("nodes", nodes, _rising)
        counted = self.elements if isinstance(self.elements, tuple) else ()
        if twice := dict(self.nodes).keys() & dict(self.bounds + counted):
            raise ModelError(f"nodes= fixes the mesh of {min(twice)!r}: give it no other option.")
        # With one point an element there are fewer points than nodes.
        self.legendre = _count("legendre", legendre, 2, _MOST_POINTS)
        self.hermite = None if hermite is None else _count("hermite", hermite, 1, _MOST_POINTS)
        self.mesh = None

    def __repr__(self) -> str:
        usual = FiniteElements()
        shown = [
            f"{field.name}={dict(value) if isinstance(value, tuple) else value}"
            for field in dataclasses.fields(self)
            if field.init and (value := getattr(self, field.name)) != getattr(usual, field.name)
        ]
        return f"FiniteElements({', '.join(shown)})"

    def check_shocks(self, features: Sequence[ShockFeature]) -> None:
        for feature in features:
            reason = (
                "global decisions depend on the volatility, so it must be a state. Write it in the "
                "model, as in `z = rho*z(-1) + exp(h)*e;` with an equation for h"
                if feature.volatile_shocks
                else "under such tails exp(shock) has no expectation. Use Gaussian shocks"
            )
            raise ModelError(
                f"FiniteElements does not take {type(feature).__name__} shocks "
                f"({', '.join(feature.names)}): {reason}, or solve by Perturbation."
            )

    def prepare(self, steady_state: SteadyState, description: Description) -> Self:
        system, name = steady_state.system, description.name
        if not system.equations.shocks:
            raise ModelError(f"{name} has no shocks, from which FiniteElements sizes its mesh.")
        declared = [description.params.get(one, 0.0) for one in system.equations.parameters]
        blocks = Blocks(system, Signs(system, steady_state.on_host(np.array(declared)).inputs))
        require_few_states(name, blocks.axes, blocks.expectations)
        prepared = copy.copy(self)
        object.__setattr__(prepared, "mesh", plan_mesh(name, blocks.reduction(), self))
        return prepared

    def state_space(self, problem: Problem) -> StateSpace:
        assert self.mesh is not None
        system = problem.system
        jacobian, *tensors = system.derivatives(2)(problem.steady.inputs)
        first = first_order(system, jacobian)
        start = problem.start(first.states, first.shocks)
        rules = Rules(self.mesh.reduction, problem.steady.inputs, None)
        outcome = newton.Outcome(jnp.zeros((0, 0)), jnp.ones(()), jnp.zeros((0, 0)))
        if rules.reduction.unknowns:
            galerkin = self._galerkin(self.mesh, problem, rules, first, tensors)
            outcome = newton.solve(galerkin, (problem.status == Status.OK) & first.solved)
            rules = galerkin.with_values(outcome.values).rules
        return ElementSpace(
            rules=rules,
            declared=len(system.equations.variables),
            observed=tuple(problem.observed.tolist()),
            offset=problem.offset,
            trend=problem.trend,
            initial=start.law,
            shocks=problem.shocks,
            error_cov=problem.error_cov,
            status=problem.final_status(first.solved, outcome.reached == 1, start),
            reached=outcome.reached,
            last_errors=outcome.last_errors,
        )

    def _galerkin(
        self, mesh: Mesh, problem: Problem, rules: Rules, first: FirstOrder, tensors: list[Array]
    ) -> Galerkin:
        """Set up the Galerkin equations, on a mesh that is placed by the expansion."""
        expansion = expand(problem, mesh.reduction, first, tensors)
        zeros = jnp.zeros((len(expansion.constant), math.prod(n + 1 for n in mesh.elements)))
        interpolant = Interpolant(mesh.edges(rules, expansion, self.width), *expansion[:3], zeros)
        root = problem.shocks.root[np.array(mesh.reduction.shocks, int)]
        nodes, weights = mesh.expectation
        return Galerkin(
            rules=dataclasses.replace(rules, interpolant=interpolant),
            shocks=covariance_root(root @ root.T) @ nodes,
            weights=jnp.asarray(weights),
            legendre=self.legendre,
        )

    def explain(self, attempt: Callable[[], StateSpace]) -> str | None:
        space = attempt()
        assert isinstance(space, ElementSpace)
        return explain_failure(space)


def _count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ModelError(f"FiniteElements takes a whole number as {name}, not {value!r}.")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ModelError(f"FiniteElements needs {name} to be {allowed}, not {value}.")
    return int(value)


def _rising(name: str, given: Any, count: int | None = None) -> tuple[float, ...]:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    sized = values.ndim == 1 and len(values) == (count or max(len(values), 2))
    if not (sized and np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise ModelError(
            f"FiniteElements takes {count or 'two or more'} finite numbers in rising order as "
            f"{name}, not {given!r}."
        )
    return tuple(values.tolist())


def _by_state(name: str, given: Any, check: Callable[[str, Any], Any]) -> ByState:
    """Check a dict by state, and store it as hashable pairs. A saved run passes such pairs."""
    try:
        chosen = dict(() if given is None else given)
    except (TypeError, ValueError):
        raise ModelError(
            f"FiniteElements takes {name}= as a dict by the names of states, not {given!r}."
        ) from None
    return tuple((str(key), check(f"{name}[{key!r}]", value)) for key, value in chosen.items())
