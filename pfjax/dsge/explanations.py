"""Why a model has no solution at a point, and what to try. All of it runs on the host."""

from collections.abc import Iterable, Mapping

import numpy as np

from pfjax.dsge.eigenvalues import Pencil
from pfjax.dsge.model_structure import ModelStructure
from pfjax.dsge.steady_state.base import Steady
from pfjax.dsge.steady_state.static import holds
from pfjax.dsge.symbolic.system import System
from pfjax.statespace.status import Status

_LISTED = 8
# For a failure of the compiled solution at a point where the host finds no fault.
_OTHERWISE = {
    Status.BAD_PARAMETER: "A parameter is outside its range. Check the trends and correlations.",
    Status.NO_STEADY_STATE: (
        "A steady state exists at this point, but could not be reached from the one at the model's "
        "own values. Give the model values or a guess nearer to this point."
    ),
    Status.NO_UNIQUE_STABLE_SOLUTION: (
        "The Blanchard-Kahn conditions hold, but the first-order solution is too ill-conditioned "
        "to compute. Look for nearly collinear equations, or for variables of very different size."
    ),
    Status.NO_STATIONARY_START: 'A root is too near 1 for a stationary start. Use init="diffuse".',
    Status.NOT_CONVERGED: (
        "The first-order solution exists, but the nonlinear one does not converge at this point. "
        "Try other parameter values, or Perturbation(order=1)."
    ),
}


def explain(structure: ModelStructure, point: Mapping[str, float], status: Status) -> str:
    """Say why the compiled solution failed with this status at a concrete point."""
    if fault := parameter_fault(structure, point):
        return fault
    steady = structure.steady_on_host(point)
    fault = model_fault(structure, steady, start=status is Status.NO_STATIONARY_START)
    if not fault and status is Status.NOT_CONVERGED:
        fault = _curvature_fault(structure.system, steady)
    return fault or _OTHERWISE[status]


def model_fault(structure: ModelStructure, steady: Steady, *, start: bool) -> str | None:
    """Find the first fault in the steady state, the linear solution or, if asked, its start."""
    system = structure.system
    if not steady.found:
        return _steady_fault(structure, steady)
    variables = system.equations.variables
    if structure.loglinear and (bad := np.flatnonzero(steady.values[: len(variables)] <= 0)).size:
        found = _listed(f"{variables[i]} = {steady.values[i]:g}" for i in bad)
        return f"loglinear needs a positive steady state, but {found}. Write the model in logs."
    (jacobian,) = system.derivatives(1).on_host(steady.inputs)
    if (rows := np.flatnonzero(~np.isfinite(jacobian).all(axis=1))).size:
        return _no_derivative(system, rows)
    pencil = Pencil(system, jacobian)
    fault = _singular_fault(system, pencil) or _stability_fault(system, pencil)
    return fault or (_start_fault(system, pencil) if start else None)


def parameter_fault(structure: ModelStructure, point: Mapping[str, float]) -> str | None:
    """Name the first parameter that is outside its range, if one is."""
    for name, value in point.items():
        if not np.isfinite(value):
            return f"The parameter {name} is {value}. Give it a finite value."
    for name in structure.scales.divisors:
        if point[name] == 0:
            return f"{name} must be positive, since the shock has a known s.d. at some dates."
    for feature in structure.features:
        if fault := feature.fault(point, stationary=structure.init != "steady_state"):
            return fault
    return structure.shocks.fault(point) or structure.errors.fault(point)


def _steady_fault(structure: ModelStructure, steady: Steady) -> str:
    system, static = structure.system, structure.steady_state.static
    for place in np.flatnonzero(steady.rejected):
        return f"There is no steady state at this point. {structure.steady_state.reasons[place]}"
    if (bad := np.flatnonzero(~np.isfinite(steady.values))).size:
        roots = _listed(dict.fromkeys(label for _, label in structure.steady_state.roots))
        return (
            f"The steady state has no finite value for {_listed(system.names[i] for i in bad)}. "
            "Look for a division by zero, or a log or a power of a negative number, at these "
            "parameter values." + f" Or the equations may have no root ({roots})." * bool(roots)
        )
    residuals, terms = static.check.on_host(steady.inputs)
    if structure.steady_state.numerical:
        local = static.around_on_host(*np.split(steady.inputs, [len(system.names)]))
        failing = ~local.solved if not local.solved.all() else residuals != 0
        if not failing.any():
            return _no_derivative(system, np.flatnonzero(~np.isfinite(local.jacobian).all(axis=1)))
        opening = "No steady state was found. At the nearest miss these equations do not hold:"
        advice = (
            "Give a better guess (initval) or the steady state itself (steady_state_model). "
            "A variable that grows, such as a random walk with drift, has none: detrend it."
        )
    else:
        failing = ~holds(residuals, terms)
        opening = "The steady state that is given does not solve these equations:"
        advice = "Correct it, or give only a guess (initval) and it is searched for."
    sizes = np.nan_to_num(abs(residuals), nan=np.inf)
    rows = sorted(np.flatnonzero(failing), key=lambda i: -sizes[i])
    lines = [f"  {system.labels[i]}: residual {residuals[i]:.3g}" for i in rows[:_LISTED]]
    if np.isnan(residuals).any():
        cause = "A residual of nan comes from 0/0, or a log or power of a negative number."
        advice = f"{cause} {advice}"
    more = [f"  and {len(rows) - _LISTED} more"] * (len(rows) > _LISTED)
    return "\n".join([opening, *lines, *more, advice])


def dropped_residuals(structure: ModelStructure, point: Mapping[str, float]) -> str | None:
    """Name the equations that a steady state which is accepted unchecked does not solve."""
    steady_state, labels = structure.steady_state, structure.system.labels
    inputs = steady_state.given(structure.declared(np, point))
    residuals, terms = steady_state.static.check.on_host(inputs)
    rows = np.flatnonzero(np.isfinite(residuals) & ~holds(residuals, terms))
    return _listed(f"{residuals[i]:.3g} in {labels[i]}" for i in rows) or None


def _no_derivative(system: System, rows: Iterable[int]) -> str:
    return (
        f"At the steady state there is no finite derivative of "
        f"{_listed(system.labels[i] for i in rows)}. Look for a log, a root or a fractional power "
        "of something that is zero there."
    )


def _curvature_fault(system: System, steady: Steady) -> str | None:
    """Name the equations that have no finite second or third derivative."""
    _, *tensors = system.derivatives(3).on_host(steady.inputs)
    rows = {
        row
        for group, tensor in zip(system.groups * 2, tensors, strict=True)
        for row, derivatives in zip(group.equations, tensor, strict=True)
        if not np.isfinite(derivatives).all()
    }
    return _no_derivative(system, sorted(rows)) if rows else None


def _singular_fault(system: System, pencil: Pencil) -> str | None:
    equations, variables = pencil.collinear()
    if not len(equations):
        return None
    labels = _listed(system.labels[i] for i in equations)
    cause = (
        f"These equations are collinear, so one of them adds nothing to the others: {labels}."
        if len(equations) > 1
        else f"To first order, {labels} involves no variable."
    )
    return (
        f"There is no unique solution. {cause} That leaves "
        f"{_listed(system.names[i] for i in variables)} undetermined. Replace a redundant equation "
        "(Walras's law is a common source) with the one that is missing."
    )


def _stability_fault(system: System, pencil: Pencil) -> str | None:
    """Say which of the Blanchard-Kahn conditions fails, if one does."""
    needed, found = len(system.forward), pencil.unstable
    if found == needed and pencil.rank_condition():
        return None
    forward = f" ({_listed(system.names[i] for i in system.forward)})" if needed else ""
    counts = (
        f"{found} eigenvalue{'s' * (found != 1)} larger than 1 in modulus for {needed} "
        f"forward-looking variable{'s' * (needed != 1)}{forward}"
    )
    if found == needed:
        return (
            f"There is no unique stable solution: the Blanchard-Kahn rank condition fails. The "
            f"model has {counts}, but an explosive root belongs to states that those cannot "
            "offset. Look for an explosive process together with an indeterminate block."
        )
    moduli = np.abs(pencil.eigenvalues)
    nearest = np.sort(moduli[np.argsort(np.abs(np.log(moduli + 1e-300)))[:4]])
    if found > needed:
        verdict = "There is no stable solution"
        advice = "an explosive process, or a lead written as a lag"
    else:
        verdict = "The solution is not unique (indeterminacy)"
        advice = (
            "a policy rule that responds too weakly, or a stock that is not dated by the period "
            "in which it is chosen"
        )
    return (
        f"{verdict}: the Blanchard-Kahn conditions fail, with {counts}. A unique stable solution "
        f"needs as many of one as of the other. The moduli nearest to 1 are "
        f"{', '.join(f'{value:.6g}' for value in nearest)}. Look for {advice}."
    )


def _start_fault(system: System, pencil: Pencil) -> str | None:
    nonstationary = [system.names[i] for i in pencil.nonstationary()]
    declared = [name for name in nonstationary if name in system.equations.variables]
    if not nonstationary:
        return None
    return (
        f"There is a unit root in {_listed(declared or nonstationary)}, so the model has no "
        'stationary law to start from. Use init="diffuse" (diffuse_filter in a model file), or '
        'init="steady_state", or write the model in growth rates.'
    )


def _listed(items: Iterable[str]) -> str:
    texts = list(items)
    return ", ".join(texts[:_LISTED]) + f" and {len(texts) - _LISTED} more" * (len(texts) > _LISTED)
