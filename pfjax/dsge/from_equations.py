"""`from_equations`: a DSGE model whose equations are a Python function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from pfjax.dsge.model import DSGE, build_model
from pfjax.dsge.solver import Solver
from pfjax.dsge.specification import Covariance, Measurement
from pfjax.dsge.symbolic.equations import Assignment, Equation, Equations
from pfjax.dsge.symbolic.expressions import Kind, Number, Symbol
from pfjax.dsge.symbolic.tracing import trace
from pfjax.errors import ModelError
from pfjax.statespace.names import Named, Names, distinct_names, finite_numbers, require_known
from pfjax.statespace.shocks import GivenFeatures


def from_equations(
    equations: Callable[[Any, Any, Any, Any, Any], Any],
    params: Mapping[str, float],
    *,
    variables: Sequence[str],
    stderr: Mapping[str, float],
    correlations: Mapping[tuple[str, str], float] | None = None,
    steady_state: Callable[[Any], Mapping[str, Any]] | None = None,
    guess: Mapping[str, float] | None = None,
    observables: Sequence[str] = (),
    measurement_errors: Mapping[str, float] | None = None,
    solver: Solver | None = None,
    shocks: GivenFeatures = None,
    init: str = "stationary",
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    name: str | None = None,
) -> DSGE:
    """Make a DSGE model from equilibrium conditions that are written in Python.

        E[t] equations(lag, now, lead, u, p) = 0

    The function is traced once and differentiated symbolically, as a model file's equations are.

    Args:
        equations: Takes the variables at `t-1`, `t` and `t+1`, the shocks and the parameters, each
            read as `now.c` or `now["c"]`. It is written with `jax.numpy`, and returns one residual
            for each variable: a list, or a dict whose keys name the equations.
        params: The parameters' values.
        variables: The variables' names. There is one equation for each.
        stderr: Each shock's name and s.d., which becomes the parameter `stderr_<name>`.
        correlations: By pair of shocks, or of observables with measurement errors.
        steady_state: A function of `p`, in `jax.numpy`, that returns the steady state by name. It
            may set parameters too. Without it the steady state is searched for.
        guess: Where that search starts. A variable left out starts at zero.
        observables: The variables that the data hold.
        measurement_errors: The s.d. of each observable that has one.
        solver, shocks, init: As for `load_mod`.
        priors: NumPyro distributions, by parameter.
        bounds: `(lower, upper)` limits in estimation, by parameter.
        name: What messages and reports call the model. By default it is the function's name.
    Returns:
        A model like those of `load_mod`.
    Example:
        An asset's price `q` is its discounted future plus a dividend `d`, so it responds to a shock
        by `1 / (1 - beta * rho)`.

        >>> def asset(lag, now, lead, u, p):
        ...     return [now.q - p.beta * lead.q - now.d, now.d - p.rho * lag.d - u.e]
        >>> params = {"beta": 0.8, "rho": 0.625}
        >>> model = pj.from_equations(asset, params, variables=["q", "d"], stderr={"e": 0.1})
        >>> round(float(pj.solve(model).rules.loc["e", "q"]), 6)
        2.0
    """
    if not callable(equations):
        raise ModelError(f"equations must be a function, not {equations!r}.")
    if steady_state and not callable(steady_state):
        raise ModelError(f"steady_state must be a function, not {steady_state!r}.")
    try:
        inspect.signature(equations).bind(*range(5))
    except TypeError:
        raise ModelError("equations must take five arguments: (lag, now, lead, u, p).") from None
    params, stderr = finite_numbers("params", params), finite_numbers("stderr", stderr)
    guess = finite_numbers("guess", guess or {})
    variables = distinct_names("variables", variables)
    observables = distinct_names("observables", observables)
    distinct_names("The variables, shocks and parameters", (*variables, *stderr, *params))
    require_known(guess, variables, "The guess has no variable %r.")
    pairs = dict(correlations or {})
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise ModelError('correlations takes pairs of names, as in {("e", "u"): 0.3}.')
    of_errors = {pair: value for pair, value in pairs.items() if pair[0] in observables}
    errors = Covariance(finite_numbers("measurement_errors", measurement_errors or {}), of_errors)
    return build_model(
        Equations(
            variables=variables,
            auxiliaries=(),
            shocks=tuple(stderr),
            parameters=tuple(params),
            equations=tuple(_read(equations, variables, tuple(stderr), tuple(params))),
            steady_function=steady_state and (lambda p: steady_state(Named("parameter", p))),
            guess=tuple(Assignment(Symbol("variable", n), Number(v)) for n, v in guess.items()),
        ),
        params,
        name=name or getattr(equations, "__name__", "model"),
        covariance=Covariance(stderr, {p: v for p, v in pairs.items() if p not in of_errors}),
        measurement=Measurement(observables, errors),
        shocks=shocks,
        solver=solver,
        init=init,
        priors=priors,
        bounds=bounds,
    )


def _read(function: Callable, variables: Names, shocks: Names, params: Names) -> list[Equation]:
    """Trace the user's function into one expression tree for each equation."""
    groups: list[tuple[Kind, Names, int]] = [("variable", variables, s) for s in (-1, 0, 1)]
    groups += [("shock", shocks, 0), ("parameter", params, 0)]
    tags: list[str] = []

    def residuals(values: list[list[Any]]) -> list[Any]:
        arguments = [
            Named(kind, dict(zip(names, group, strict=True)))
            for (kind, names, _), group in zip(groups, values, strict=True)
        ]
        result = function(*arguments)
        if result is None:
            raise ModelError("The equations return nothing. Return a list or a dict of residuals.")
        listed = result if isinstance(result, list | tuple) else [result]
        tagged = result.items() if isinstance(result, Mapping) else [(None, r) for r in listed]
        outputs = []
        for tag, residual in tagged:
            outputs.append(jnp.asarray(residual))
            if outputs[-1].dtype == bool:
                raise ModelError("Write an equation as its residual, left - right, not with ==.")
            tags.extend(["" if tag is None else f" {tag!r}"] * outputs[-1].size)
        return outputs

    symbols = [[Symbol(kind, name, shift) for name in names] for kind, names, shift in groups]
    try:
        trees = trace(residuals, symbols)
    except jax.errors.JAXTypeError as error:
        raise ModelError(
            "The equations must be written with jax.numpy, not with math, NumPy or `if` on a "
            f"variable or a parameter. JAX says: {str(error).splitlines()[0]}"
        ) from error
    numbered = enumerate(zip(trees, tags, strict=True), 1)
    return [Equation(tree, f"equation {number}{tag}") for number, (tree, tag) in numbered]
