"""The deterministic steady state: in closed form, from a user's function, or by search."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.steady_state.newton import ReferenceSteadyState, continue_steady_state
from pfjax.dsge.steady_state.roots import RootFinder
from pfjax.dsge.steady_state.search import search, undetermined
from pfjax.dsge.steady_state.static import StaticModel, holds
from pfjax.dsge.symbolic.equations import Assignment, Rejection, Step
from pfjax.dsge.symbolic.expressions import Symbol
from pfjax.dsge.symbolic.graph import ZERO
from pfjax.dsge.symbolic.program import Program
from pfjax.dsge.symbolic.system import System
from pfjax.errors import ModelError, suggest
from pfjax.statespace.names import require_known


class Steady(NamedTuple):
    """A steady state at one parameter point, in NumPy or in JAX.

    Attributes:
        inputs: What the system's programs take: the variables, the shocks' means and the
            parameters.
        values: The variables alone, auxiliary ones included.
        found: Whether it is a steady state. If not, the other two are not to be relied on.
        rejected: Whether each of the closed form's reasons to reject a point holds.
    """

    inputs: Any
    values: Any
    found: Any
    rejected: Any = ()


class SteadyState:
    """The steady state as a function of the vector of declared parameters.

    Args:
        system: The equations, with their closed form or their guess.
        params: The model's own values, at which a numerical steady state is first searched for.
    Attributes:
        static: The equations that a steady state solves.
        nodes: The system's inputs as formulas, from the closed form or the guess.
        numerical: Whether it must be searched for.
        reasons: The closed form's reasons to reject a point.
        roots: What finds each root that it needs, with the label of its equations.
        tests: The nodes of those equations and of those reasons' conditions.
    """

    def __init__(self, system: System, params: Float[np.ndarray, " k"]) -> None:
        self.system, self.static = system, StaticModel(system)
        equations, graph = system.equations, system.graph
        self._parameters = dict(zip(system.parameters, equations.parameters, strict=True))
        self._returned = self._probe_function(params)
        returned = [graph.leaf(("returned", name)) for name in self._returned]
        self._defaults, self._leaves = params, system.parameters + returned
        self.reasons: list[str] = []
        self.roots: list[tuple[RootFinder, str]] = []
        self.tests: list[int] = []
        self.nodes, conditions = self._assigned(returned)
        self._given = Program(graph, self._leaves, [self.nodes, conditions])

        guess = dict(zip(system.inputs, self.nodes, strict=True))
        at_guess = graph.substitute(self.static.residuals, guess)
        # The guess may solve the equations identically, as zero does in a linear model without
        # constants. Then there is nothing to find or to check.
        identity = bool(np.all(at_guess == ZERO))
        closed = equations.steady_state is not None or equations.steady_function is not None
        self.numerical = not (closed or identity)
        self._checked = equations.check_steady_state and closed and not identity

    def _probe_function(self, params: np.ndarray) -> tuple[str, ...]:
        """Check the user's function, and list the names that it returns."""
        equations = self.system.equations
        if equations.steady_function is None:
            return ()
        try:
            shapes = jax.eval_shape(self._call_function, params)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The steady-state function must be written with jax.numpy, not with math, NumPy, "
                "SciPy or `if` on a parameter. Or give a guess, and the steady state is searched "
                f"for. JAX says: {str(error).splitlines()[0]}"
            ) from error
        require_known(
            shapes,
            self.system.names + equations.parameters,
            "The steady-state function returns %r, which is neither a variable nor a parameter.",
        )
        for name, value in shapes.items():
            if getattr(value, "shape", None) != ():
                raise ModelError(f"The steady-state function must give one number for {name!r}.")
        return tuple(shapes)

    def _call_function(self, params: Any) -> dict[str, Any]:
        equations = self.system.equations
        assert equations.steady_function is not None
        named = dict(zip(equations.parameters, params, strict=True))
        try:
            result = equations.steady_function(named)
        except KeyError as error:
            raise ModelError(
                f"The steady-state function asks for the unknown name {error}. "
                + suggest(str(error).strip("'"), named)
            ) from error
        if not isinstance(result, Mapping):
            raise ModelError("The steady-state function must return a dict from names to values.")
        return dict(result)

    def _assigned(self, returned: list[int]) -> tuple[list[int], list[int]]:
        """Run all the steps symbolically, for the nodes of the inputs and of the conditions."""
        system, equations = self.system, self.system.equations
        scope = dict(zip(equations.parameters, system.parameters, strict=True))
        scope |= dict.fromkeys(system.names + equations.shocks, ZERO)
        helpers: dict[str, int] = {}
        conditions: list[int] = []

        def resolve(symbol: Symbol) -> int:
            names = helpers if symbol.kind == "local" else scope
            if symbol.name not in names:
                raise ModelError(f"The steady state uses {symbol.name!r} before it has a value.")
            return names[symbol.name]

        def run(steps: tuple[Step, ...]) -> None:
            graph = system.graph
            for one in steps:
                if isinstance(one, Assignment):
                    names = helpers if one.target.kind == "local" else scope
                    names[one.target.name] = graph.read(one.value, resolve)
                elif isinstance(one, Rejection):
                    conditions.append(graph.read(one.condition, resolve))
                    self.reasons.append(one.reason)
                else:
                    unknowns = [graph.leaf(("root", target.name)) for target in one.targets]
                    helpers.update(zip((x.name for x in one.targets), unknowns, strict=True))
                    *residuals, needed = (
                        graph.read(tree, resolve) for tree in (*one.residuals, one.needed)
                    )
                    known = self._leaves, one.start, self._extended(np, self._defaults)
                    self.roots.append(
                        (RootFinder(system, unknowns, residuals, needed, *known), one.label)
                    )
                    self._leaves = self._leaves + unknowns
                    self.tests += [*residuals, needed]

        run(equations.guess)
        scope.update(zip(self._returned, returned, strict=True))
        run(equations.steady_state or ())
        run(equations.auxiliary_steady_state)
        self.tests += conditions
        inputs = system.names + equations.shocks + equations.parameters
        return [scope[name] for name in inputs], conditions

    def needed(self, also: list[int]) -> set[str]:
        """Find the parameters whose own values the steady state, the equations or `also` read."""
        system, graph = self.system, self.system.graph
        used = set(graph.leaves(*system.residuals, *self.static.residuals, *also))
        first = len(system.inputs) - len(self._parameters)
        final = zip(self._parameters, self.nodes[first:], strict=True)
        values = [*self.nodes[:first], *(node for leaf, node in final if leaf in used)]
        read = graph.leaves(*values, *self.tests)
        return {self._parameters[leaf] for leaf in read if leaf in self._parameters}

    @property
    def overwritten(self) -> set[str]:
        """The parameters that the steady state sets, whatever their own values."""
        read = set(self.system.graph.leaves(*self.nodes, *self.tests))
        return {name for leaf, name in self._parameters.items() if leaf not in read}

    def _extended(self, xp: Any, params: Any) -> Any:
        """Append to the parameters what the user's function returns at them, and then the roots."""
        if self._returned:
            result = self._call_function(params)
            params = xp.concatenate(
                [params, xp.asarray([result[n] for n in self._returned], float)]
            )
        for finder, _ in self.roots:
            params = xp.concatenate([params, finder(xp, params)])
        return params

    def __call__(self, params: Float[Array, " k"]) -> Steady:
        """Compute the steady state in pure JAX, with derivatives of any order."""
        size = len(self.system.names)
        inputs, conditions = self._given(self._extended(jnp, params))
        if self.numerical:
            known = inputs[size:]
            inputs = jnp.concatenate([continue_steady_state(self.reference, known), known])
        found = jnp.isfinite(inputs[:size]).all()
        if self.reasons:
            found &= jnp.all(conditions == 0)
        if self._checked:
            found &= holds(*self.static.check(jax.lax.stop_gradient(inputs))).all()
        return Steady(inputs, inputs[:size], found)

    def given(self, params: Float[np.ndarray, " k"]) -> np.ndarray:
        """Compute the system's inputs from the closed form or the guess, in NumPy."""
        return self._given_on_host(params)[0]

    def _given_on_host(self, params: Float[np.ndarray, " k"]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self._given.on_host(self._extended(np, params))

    def on_host(self, params: Float[np.ndarray, " k"]) -> Steady:
        """Compute the steady state in NumPy. A failed search gives its nearest miss."""
        size, (inputs, conditions) = len(self.system.names), self._given_on_host(params)
        found = bool(np.isfinite(inputs[:size]).all() and not conditions.any())
        if self.numerical:
            start = self.reference.values
            if np.array_equal(params, self._defaults, equal_nan=True):
                inputs[:size], found = start, self.reference.found
            else:
                inputs[:size], found = search(self.static, start, inputs[size:])
        if self._checked:
            found &= bool(holds(*self.static.check.on_host(inputs)).all())
        return Steady(inputs, inputs[:size], found, conditions != 0)

    @functools.cached_property
    def reference(self) -> ReferenceSteadyState:
        """The steady state at the model's own values, from which all others are continued."""
        guess, known = np.split(self.given(self._defaults), [len(self.system.names)])
        values, found = search(self.static, guess, known)
        pinned = np.zeros(len(values), bool)
        if found:
            pinned[undetermined(self.static.around_on_host(values, known))] = True
        return ReferenceSteadyState(self.static, values, found, np.nan_to_num(known), pinned)
