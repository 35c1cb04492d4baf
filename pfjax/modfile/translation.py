"""Turns what the reader collected into the arguments of `build_model`. Nothing is solved here."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pfjax.dsge.specification import Covariance, KnownScales, Measurement
from pfjax.dsge.symbolic.equations import Assignment, Equations
from pfjax.dsge.symbolic.expressions import Call, Expression, Number, Symbol
from pfjax.errors import ModelError, suggest
from pfjax.modfile.blocks.estimated_params import parameter_name
from pfjax.modfile.blocks.model import ModelBlock
from pfjax.modfile.blocks.steady_state import closed_form, guesses, parameters_read, unknown_guesses
from pfjax.modfile.calibration import Calibration
from pfjax.modfile.reader import Reader, Snapshot
from pfjax.modfile.semantics.names import Written
from pfjax.modfile.semantics.operators import translate
from pfjax.modfile.semantics.trees import names_in, nodes
from pfjax.modfile.source import listing
from pfjax.modfile.syntax.parser import Syntax

SteadyFunction = Callable[[Mapping[str, Any]], Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Translation:
    """The arguments of `build_model` that come from a file's equations and values."""

    equations: Equations
    params: dict[str, float]
    covariance: Covariance
    measurement: Measurement
    scales: KnownScales | None
    start: dict[str, float]


def translate_file(
    reader: Reader,
    snapshot: Snapshot,
    path: Path,
    steady_state: SteadyFunction | None,
    observables: Sequence[str] | None,
) -> Translation:
    """Translate a file's equations, and choose the values that go with them.

    Args:
        reader: The reader, after its pass through the file. Warnings are added to it.
        snapshot: The values that the model takes.
        path: The file, to name it in messages.
        steady_state, observables: As for `load_mod`.
    """
    names = reader.names
    if all(entry.local for entry in reader.entries):
        raise ModelError(f"{path.name} has no equations. They go between `model;` and `end;`.")
    calibration = Calibration(reader, snapshot)
    levels = calibration.levels()
    block = ModelBlock(reader.entries, names, reader.trees, levels)
    closed = None
    if reader.steady_blocks and steady_state is None:
        closed = closed_form(reader.steady_blocks, names, reader.trees, levels)
    measurement = _measurement(reader, calibration, observables)
    roots = [*measurement.trends.values()]
    roots += [tree for one in block.equations for tree in (one.residual, one.static) if tree]
    params = calibration.parameters(_needed(roots, closed), optional=steady_state is not None)
    covariance = calibration.covariance(names.of("shock"), every=True)
    reader.warnings += [*calibration.warnings(), *_kinks(block, path)]
    if closed is None and steady_state is None:
        reader.warnings += unknown_guesses(snapshot.values, names)
    equations = Equations(
        variables=names.of("variable"),
        auxiliaries=block.auxiliaries,
        shocks=names.of("shock"),
        parameters=names.of("parameter"),
        equations=block.equations,
        steady_state=closed,
        steady_function=steady_state,
        guess=guesses(snapshot.values, names, params),
        auxiliary_steady_state=block.auxiliary_steady_state,
        linear=reader.linear,
        check_steady_state=not (reader.unchecked or reader.estimation.diffuse),
    )
    start = _start(reader, params, covariance, measurement.errors)
    return Translation(equations, params, covariance, measurement, _scales(reader), start)


def _needed(roots: list[Expression], closed: Sequence[Assignment] | None) -> set[str]:
    """Find the parameters that the model reads and that its steady state does not set first."""
    assigned = {one.target.name for one in closed or () if one.target.kind == "parameter"}
    return (names_in("parameter", *roots) - assigned) | parameters_read(closed or ())


def _measurement(
    reader: Reader, calibration: Calibration, chosen: Sequence[str] | None
) -> Measurement:
    variables = reader.names.of("variable")
    observables = tuple(reader.observables if chosen is None else chosen)
    for name in observables:
        if name not in variables:
            hint = suggest(name, variables)
            raise ModelError(f"observables=: {name!r} is not a variable. {hint}")
    calibration.require_observed([*reader.observables, *observables])
    for name, slope in reader.trends.items():
        if name not in (*reader.observables, *observables):
            raise reader.source.error(slope.base, f"{name!r} has a trend, but is not in varobs.")
    # The error of a series that `observables=` leaves out is no longer a parameter.
    for key in list(reader.estimated.lines):
        if any(name in variables and name not in observables for name in key[1:]):
            del reader.estimated.lines[key]
    return Measurement(
        observables,
        calibration.covariance(observables, every=False),
        {o: _slope(reader, reader.trends[o]) for o in observables if o in reader.trends},
        reader.estimation.first_obs,
    )


def _slope(reader: Reader, written: Written) -> Expression:
    """Translate the slope of an observable's trend, as a function of the parameters."""

    def resolve(node: Syntax, arguments: list[Expression], position: int) -> Expression | None:
        if node.kind == "apply":
            return None
        if node.text not in reader.names and ("helper", node.text) in reader.workspace.values:
            return Number(reader.workspace.number(Written(node, written.base)))
        return Symbol("parameter", reader.names.require(node.text, position, "parameter"))

    return translate(written, resolve, reader.names, reader.trees)


def _scales(reader: Reader) -> KnownScales | None:
    if not reader.scales:
        return None
    estimation = reader.estimation
    if reader.at_estimation and "heteroskedastic_filter" not in estimation.options:
        reader.warn(
            estimation.position,
            "as in Dynare, heteroskedastic_shocks is ignored, because this command lacks the "
            "option heteroskedastic_filter.",
        )
        return None
    return reader.scales.from_period(estimation.first_obs)


def _start(reader: Reader, params: dict[str, float], *laws: Covariance) -> dict[str, float]:
    """Find where Dynare's estimation would start, for the names whose calibration differs.

    An estimated parameter that has no calibrated value is added to `params` instead.
    """
    values: dict[tuple[str, ...], float] = {("parameter", n): x for n, x in params.items()}
    for law in laws:
        values |= {("variance", name): sd for name, sd in law.stderr.items()}
        values |= {("correlation", *pair): r for pair, r in law.correlations.items()}
    start = {}
    for key, line in reader.estimated.lines.items():
        number = reader.estimated.start(key, values.get(key, math.nan))
        if not math.isfinite(number):
            message = f"{parameter_name(key)} is estimated, but has no value to start from."
            raise reader.source.error(line.position, message)
        if key not in values:
            params[key[1]] = number
        elif number != values[key]:
            start[parameter_name(key)] = number
    return start


def _kinks(block: ModelBlock, path: Path) -> list[str]:
    """Warn of `max`, `abs` and the like, since perturbation sees only one side of a kink."""
    moving: set[Expression] = set()
    kinks = set()
    for node in nodes(*(equation.residual for equation in block.equations)):
        if isinstance(node, Symbol) and node.kind in ("variable", "shock"):
            moving.add(node)
        elif isinstance(node, Call) and not moving.isdisjoint(node.arguments):
            moving.add(node)
            if node.operation in ("min", "max", "abs", "sign"):
                kinks.add(f"{node.operation}()")
            elif node.operation in ("lt", "le", "gt", "ge", "eq", "ne"):
                kinks.add("a comparison")
    message = (
        f"{path.name} applies {listing(sorted(kinks))} to a variable. Perturbation ignores the "
        "kink, as it does in Dynare, so this is no occasionally binding constraint."
    )
    return [message] if kinks else []
