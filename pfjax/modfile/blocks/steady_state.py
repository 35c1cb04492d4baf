"""What a file says of the steady state: `initval`, `steady_state_model` and `homotopy_setup`."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence

from pfjax.dsge.symbolic.equations import Assignment, Step
from pfjax.dsge.symbolic.expressions import Expression, Kind, Number, Symbol
from pfjax.errors import ModelError, suggest
from pfjax.modfile.semantics.names import Names, Written
from pfjax.modfile.semantics.operators import translate
from pfjax.modfile.semantics.trees import Trees, number_of, symbols
from pfjax.modfile.semantics.workspace import Key, Value, Workspace, derived
from pfjax.modfile.source import listing
from pfjax.modfile.syntax.keywords import refusal
from pfjax.modfile.syntax.parser import Syntax, parse
from pfjax.modfile.syntax.statements import Statement


def read_levels(block: Statement, workspace: Workspace, trees: Trees) -> None:
    """Store the values in an `initval` or `endval` block."""
    for entry in block.entries:
        name, written = workspace.names.assigned(entry, "variable", "shock", "deterministic")
        value = workspace.evaluate(written)
        if workspace.names.kind(name) == "variable":
            value = dataclasses.replace(value, formula=_formula(written, workspace, trees))
        workspace.set(("level", name), value)


def _formula(written: Written, workspace: Workspace, trees: Trees) -> Expression | None:
    """Express a guess as a function of the parameters, so that it follows them in estimation."""

    def resolve(node: Syntax, arguments: list[Expression], position: int) -> Expression | None:
        if node.kind == "apply":
            return None
        if workspace.names.kind(node.text) == "parameter":
            return Symbol("parameter", node.text)
        level = workspace.values.get(("level", node.text))
        number = workspace.evaluate(Written(node, written.base)).number
        return level.formula if level and level.formula else Number(number)

    try:
        return translate(written, resolve, workspace.names, trees)
    except ModelError:
        return None


def guesses(
    values: Mapping[Key, Value], names: Names, params: Mapping[str, float]
) -> tuple[Assignment, ...]:
    """List the known guesses, each as its formula unless a parameter in it has changed since."""
    assignments = []
    done: dict[Expression, float] = {}
    for name in names.of("variable", "shock"):
        level = values.get(("level", name))
        if level is None or not math.isfinite(level.number):
            continue
        guess = level.formula or Number(level.number)
        number = number_of(guess, lambda symbol: params.get(symbol.name, math.nan), done)
        if not math.isclose(number, level.number, rel_tol=1e-12, abs_tol=1e-14):
            guess = Number(level.number)
        if guess != Number(0.0):
            kind: Kind = "shock" if names.kind(name) == "shock" else "variable"
            assignments.append(Assignment(Symbol(kind, name), guess))
    return tuple(assignments)


def unknown_guesses(values: Mapping[Key, Value], names: Names) -> list[str]:
    """Warn if some guesses could not be computed, since another guess may find another root."""
    levels = {name: values.get(("level", name)) for name in names.of("variable")}
    lost = {name: one for name, one in levels.items() if one and not math.isfinite(one.number)}
    return [
        f"{names.source.place(one.position)}: there is no usable guess for {listing(list(lost))}, "
        f"so the search for the steady state goes without. {one.problem}".rstrip()
        for one in list(lost.values())[:1]
    ]


def read_homotopy(block: Statement, workspace: Workspace) -> dict[Key, Value]:
    """Read the final values of `homotopy_setup`, which the next `steady` command sets."""
    final: dict[Key, Value] = {}
    for entry in block.entries:
        name, second, *fields = parse(workspace.source, entry, "fields")
        workspace.names.require(name, entry.position, "parameter", "shock", "deterministic")
        if second is not None or len(fields) not in (1, 2) or fields[-1][0] is None:
            message = "syntax error: write `name, final;` or `name, initial, final;`."
            raise workspace.source.error(entry.position, message)
        final[workspace.key(str(name))] = workspace.evaluate(Written(fields[-1][0], entry.position))
    return final


def closed_form(
    blocks: Sequence[Statement], names: Names, trees: Trees, levels: Mapping[str, float]
) -> tuple[Assignment, ...]:
    """Translate `steady_state_model` into assignments. `levels` holds the exogenous values."""
    assigned: dict[str, Symbol] = {}

    def resolve(node: Syntax, arguments: list[Expression], position: int) -> Expression | None:
        name, kind = node.text, names.kind(node.text)
        if node.kind == "apply":
            if kind is None:
                return None
            raise names.source.error(position, f"{name} takes no lead or lag in a steady state.")
        if name in assigned or kind == "parameter":
            return assigned.get(name, Symbol("parameter", name))
        if kind in ("shock", "deterministic"):
            return Number(levels.get(name, 0.0))
        if name.lower() in ("inf", "nan"):
            return None
        hint = "" if kind else " " + suggest(name[:100], [*names, *assigned])
        message = f"steady_state_model uses {name!r} before it sets it.{hint}"
        raise names.source.error(position, message)

    assignments = []
    for entry in (entry for block in blocks for entry in block.entries):
        if call := re.match(r"\[[^\]]*\]\s*=\s*(\w+)", entry.text):
            raise names.source.error(entry.position, refusal("external functions", call[1]))
        name, syntax = parse(names.source, entry, "assignment")
        value = translate(Written(syntax, entry.position), resolve, names, trees)
        kind: Kind = "local"
        if name in names:
            names.require(name, entry.position, "variable", "parameter")
            kind = "variable" if names.kind(name) == "variable" else "parameter"
        assigned[str(name)] = Symbol(kind, str(name))
        assignments.append(Assignment(assigned[name], value))
    return tuple(assignments)


def parameters_read(closed: Sequence[Step], roots: Sequence[Expression]) -> set[str]:
    """Find the parameters that a closed form, and then `roots`, read before that form sets them."""
    read: set[Symbol] = set()
    assigned: set[Symbol] = set()
    done: dict[Expression, None] = {}
    for step in (step for step in closed if isinstance(step, Assignment)):
        # The other kinds of step read only locals.
        read |= set(symbols(step.value, done=done)) - assigned
        assigned.add(step.target)
    read |= set(symbols(*roots)) - assigned
    return {symbol.name for symbol in read if symbol.kind == "parameter"}


def run_steady(assignments: Sequence[Assignment], workspace: Workspace, position: int) -> None:
    """Store the steady state for the statements after `steady` to read.

    Without a closed form the steady state needs a search, so its values are marked as unknown.
    """
    if not assignments:
        reason = "it uses the result of `steady`. Give a steady_state_model block, or the number."
        workspace.doubt_levels(position, reason)
        return
    known: dict[Expression, Value] = {}
    for target, expression in ((one.target, one.value) for one in assignments):
        inputs = symbols(expression)
        parts = {s: known.get(s) or workspace.parameter(s.name, position) for s in inputs}
        number = number_of(expression, lambda symbol, parts=parts: parts[symbol].number)  # type: ignore[misc]
        known[target] = derived(number, position, list(parts.values()))
        if target.kind != "local":
            workspace.set(workspace.key(target.name), known[target])
