"""The `model` block: from equations as written to equations with one lead and one lag."""

import dataclasses
from collections.abc import Mapping, Sequence

from pfjax.dsge.symbolic.equations import Assignment, Equation
from pfjax.dsge.symbolic.expressions import Expression, Number, Symbol
from pfjax.modfile.blocks.auxiliaries import Auxiliaries
from pfjax.modfile.semantics.names import Declared, Names, Written
from pfjax.modfile.semantics.operators import translate
from pfjax.modfile.semantics.trees import ONE, ZERO, Trees, names_in, nodes
from pfjax.modfile.source import listing, shorten
from pfjax.modfile.syntax.keywords import refusal
from pfjax.modfile.syntax.parser import Piece, Syntax, parse

MAX_SHIFT = 1_000
# Of deflators and growth factors that refer to one another.
_MAX_TREND_DEPTH = 20
_KINDS_IN_PASSING = {
    **dict.fromkeys(("e", "endogenous"), "variable"),
    **dict.fromkeys(("x", "exogenous"), "shock"),
    **dict.fromkeys(("p", "parameter"), "parameter"),
}


@dataclasses.dataclass(frozen=True)
class Entry:
    """An equation, or with `local` set the definition of a `#` variable."""

    position: int
    sides: tuple[Written, ...]
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    local: str = ""


def read_entry(piece: Piece, names: Names) -> Entry:
    """Parse an entry, and declare the names that it declares in passing."""
    *labels, last = parse(names.source, piece, "model_entry")
    if piece.text.startswith("#"):
        return Entry(piece.position, (Written(last, piece.position),), local=str(labels[0]))
    tags = dict(tag for group in labels for tag in group)
    for key in tags.keys() & {"mcp", "bind", "relax"}:
        raise names.source.error(piece.position, refusal("occasionally binding constraints", key))
    sides = [side for side in last if side is not None]
    declared = [(value, key) for key, value in tags.items() if len(key) > 1]
    declared += [(node.text, node.declares) for node in nodes(*sides) if "|" in piece.text]
    for name, key in declared:
        if key in _KINDS_IN_PASSING:
            names.add(name, Declared(_KINDS_IN_PASSING[key], piece.position))
    start = piece.position + min(node.offset for node in nodes(sides[0]))
    return Entry(start, tuple(Written(side, piece.position) for side in sides), tags)


class ModelBlock:
    """`levels` holds the steady-state values of the exogenous variables."""

    def __init__(
        self, entries: Sequence[Entry], names: Names, trees: Trees, levels: Mapping[str, float]
    ) -> None:
        self._names, self._trees, self._levels = names, trees, levels
        self._source = names.source
        self._auxiliaries = Auxiliaries(trees, names, levels)
        self._locals: dict[str, Expression] = {}
        self._open_trends: list[Written] = []
        self._dated_trends: dict[tuple[Written, int], Expression] = {}
        self._logs = {
            name: self._add_log(name)
            for name in names.of("variable")
            if "log" in names[name].modifiers
        }
        self.equations = self._equations(entries)
        self.auxiliaries = tuple(self._auxiliaries.residuals)
        self.auxiliary_steady_state = tuple(
            Assignment(Symbol("variable", name), value)
            for name, value in self._auxiliaries.steady_state.items()
        )

    def _equations(self, entries: Sequence[Entry]) -> tuple[Equation, ...]:
        dynamic, static = [], []
        labels: list[str] = []
        for entry in entries:
            title = f" {shorten(entry.tags['name'])!r}" if entry.tags.get("name") else ""
            label = f"equation {len(labels) + 1}{title} ({self._source.place(entry.position)})"
            self._auxiliaries.owner = label
            left, right, *_ = *map(self._translate, entry.sides), ZERO
            if entry.local:
                self._define_local(entry, left)
            elif "static" in entry.tags:
                static.append(self._auxiliaries.static(self._trees.call("sub", left, right)))
            else:
                dynamic.append((entry, self._trees.call("sub", left, right)))
                labels.append(label)
        if len(static) != sum("dynamic" in entry.tags for entry, _ in dynamic):
            message = "each [static] equation needs one [dynamic] equation, and the reverse."
            raise self._source.error(entries[0].position, message)
        self._check_counts([residual for _, residual in dynamic], entries[0].position)
        residuals = self._auxiliaries.shorten([residual for _, residual in dynamic], labels)
        own = [
            Equation(residual, label, static.pop(0) if "dynamic" in entry.tags else None)
            for residual, label, (entry, _) in zip(residuals, labels, dynamic, strict=True)
        ]
        added = [
            Equation(residual, f"the definition of {name} for {self._auxiliaries.owners[name]}")
            for name, residual in self._auxiliaries.residuals.items()
        ]
        return (*own, *added)

    def _check_counts(self, residuals: list[Expression], position: int) -> None:
        variables = self._names.of("variable")
        used = names_in("variable", *residuals, *self._auxiliaries.residuals.values())
        unused = [name for name in variables if name not in used]
        absent = f" No equation has {listing(unused)}." if unused else ""
        if len(residuals) != len(variables):
            raise self._source.error(
                position,
                f"the model has {len(residuals)} equations for {len(variables)} endogenous "
                f"variables, and needs one for each.{absent}",
            )
        if unused:
            message = f"nothing determines a declared variable.{absent}"
            raise self._source.error(self._names[unused[0]].position, message)

    def _define_local(self, entry: Entry, value: Expression) -> None:
        if entry.local in self._names or entry.local in self._locals:
            message = f"the model-local variable {entry.local!r} is already declared. Rename it."
            raise self._source.error(entry.position, message)
        self._locals[entry.local] = value

    def _add_log(self, name: str) -> str:
        """`var(log) y` makes `LOG_y` the variable solved for, and adds `y = exp(LOG_y)`."""
        level = Symbol("variable", name)
        self._auxiliaries.owner = f"var(log) {name}"
        log = self._auxiliaries.add(f"LOG_{name}", self._trees.call("log", level))
        exponential = self._trees.call("exp", Symbol("variable", log))
        self._auxiliaries.residuals[log] = self._trees.call("sub", level, exponential)
        return log

    def _translate(self, written: Written) -> Expression:
        return translate(written, self._resolve, self._names, self._trees)

    def _resolve(self, node: Syntax, arguments: list[Expression], at: int) -> Expression | None:
        name = node.text
        if name in self._locals:
            if arguments:
                raise self._source.error(at, f"the model-local {name!r} takes no lead or lag.")
            return self._locals[name]
        if name in self._names:
            shift = self._periods(name, arguments, at) if node.kind == "apply" else 0
            return self._symbol(name, shift - self._names[name].predetermined)
        match name.lower(), arguments:
            case "steady_state", [inner]:
                return self._trees.substitute(self._auxiliaries.static(inner), _as_steady)
            case "expectation", [date, inner]:
                shift = self._periods(name, [date], at)
                definition = self._trees.shift(inner, -shift)
                return self._auxiliaries.standing_for("EXPECT", definition, shift)
            case "diff", [inner]:
                return self._difference(inner)
        return None

    def _periods(self, name: str, arguments: list[Expression], position: int) -> int:
        match arguments:
            case [Number(value)] if value.is_integer() and abs(value) <= MAX_SHIFT:
                return int(value)
        raise self._source.error(
            position,
            f"{name}(...) takes a lead or a lag: a whole number, up to {MAX_SHIFT:,} either way. "
            "For a product, write `*`.",
        )

    def _symbol(self, name: str, shift: int) -> Expression:
        declared, call = self._names[name], self._trees.call
        if declared.kind == "parameter":
            return Symbol("parameter", name)
        if declared.kind == "deterministic":
            return Number(self._levels.get(name, 0.0))
        if declared.kind == "shock":
            return Symbol("shock", name, shift)
        if declared.kind != "variable":
            return self._trend(declared, shift)
        value: Expression = Symbol("variable", self._logs.get(name, name), shift)
        value = call("exp", value) if name in self._logs else value
        for key, operation in (("deflator", "mul"), ("log_deflator", "add")):
            if key in declared.modifiers:
                value = call(operation, value, self._dated(declared.modifiers[key], shift))
        return value

    def _trend(self, declared: Declared, shift: int) -> Expression:
        """A trend relative to its value today, from the growth in between."""
        [growth] = declared.modifiers.values()
        logs = declared.kind == "log_trend"
        forward, backward = ("add", "sub") if logs else ("mul", "div")
        value: Expression = ZERO if logs else ONE
        for date in range(1, shift + 1) if shift > 0 else range(0, shift, -1):
            factor = self._dated(growth, date)
            value = self._trees.call(forward if shift > 0 else backward, value, factor)
        return value

    def _dated(self, written: Written, shift: int) -> Expression:
        """A deflator or a growth factor at the date `shift`, its trends still relative to today."""
        if written in self._open_trends or len(self._open_trends) >= _MAX_TREND_DEPTH:
            raise self._source.error(written.base, "this deflator or trend depends on itself.")

        def resolve(node: Syntax, arguments: list[Expression], at: int) -> Expression | None:
            if node.text not in self._names:
                return None
            own = self._periods(node.text, arguments, at) if node.kind == "apply" else 0
            return self._symbol(node.text, shift + own)

        if (written, shift) not in self._dated_trends:
            self._open_trends.append(written)
            self._dated_trends[written, shift] = translate(
                written, resolve, self._names, self._trees
            )
            self._open_trends.pop()
        return self._dated_trends[written, shift]

    def _difference(self, inner: Expression) -> Expression:
        """As in Dynare, past differences are lags of one auxiliary variable."""
        dated = [
            n for n in nodes(inner) if isinstance(n, Symbol) and n.kind in ("variable", "shock")
        ]
        latest = max((symbol.shift for symbol in dated), default=1)
        current = self._trees.shift(inner, -min(latest, 0))
        change = self._trees.call("sub", current, self._trees.shift(current, -1))
        return change if latest > 0 else self._auxiliaries.standing_for("DIFF", change, latest)


def _as_steady(symbol: Symbol) -> Symbol:
    return Symbol("steady", symbol.name) if symbol.kind == "variable" else symbol
