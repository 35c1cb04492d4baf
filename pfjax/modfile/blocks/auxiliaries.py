"""Auxiliary variables, which leave one lead and one lag of each variable and none of a shock.

Where a long lead enters nonlinearly, `E[t] f(x[t+2])` is not `E[t] f(E[t+1] x[t+2])`. So the
auxiliary variable stands for the smallest whole term that the equation is linear in, given what
is known today. This is Dynare's rule, and orders 2 and 3 depend on it.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from pfjax.dsge.symbolic.expressions import Call, Expression, Number, Symbol
from pfjax.errors import ModelError
from pfjax.modfile.semantics.trees import Trees, fold

MAX_AUXILIARIES = 3_000


class Auxiliaries:
    def __init__(self, trees: Trees, taken: Container[str], means: Mapping[str, float]) -> None:
        self._trees, self._taken, self._means = trees, taken, means
        # Each auxiliary's equation, its steady state, and the equation that it was made for.
        self.residuals: dict[str, Expression] = {}
        self.steady_state: dict[str, Expression] = {}
        self.owners: dict[str, str] = {}
        self.owner = ""
        self._by_definition: dict[Expression, str] = {}
        self._leads: dict[Any, dict[str, int]] = {}
        self._static: dict[Any, Expression] = {}

    def static(self, expression: Expression) -> Expression:
        """`expression` in the steady state, as a function of the variables."""

        def still(symbol: Symbol) -> Expression:
            if symbol.kind == "shock":
                return Number(self._means.get(symbol.name, 0.0))
            return Symbol("variable" if symbol.kind == "steady" else symbol.kind, symbol.name)

        return self._trees.substitute(expression, still, self._static)

    def add(self, name: str, definition: Expression) -> str:
        """A new variable that equals `definition`, under `name` or one like it."""
        if len(self.residuals) >= MAX_AUXILIARIES:
            raise ModelError(
                f"{self.owner}: the leads and lags need more than the limit of "
                f"{MAX_AUXILIARIES:,} auxiliary variables."
            )
        while name in self._taken or name in self.residuals:
            name += "_"
        self.residuals[name] = self._trees.call("sub", Symbol("variable", name), definition)
        self.steady_state[name] = self.static(definition)
        self.owners[name] = self.owner
        return name

    def standing_for(self, role: str, definition: Expression, shift: int) -> Symbol:
        """The variable that equals `definition`, made if it is new, at the date `shift`."""
        if definition not in self._by_definition:
            name = f"AUX_{role}_{len(self.residuals) + 1}"
            self._by_definition[definition] = self.add(name, definition)
        return Symbol("variable", self._by_definition[definition], shift)

    def shorten(self, residuals: Sequence[Expression], owners: Sequence[str]) -> list[Expression]:
        """The equations with short leads and lags. The auxiliaries' own get the same treatment."""
        shortened = list(residuals)
        for rewrite in (self._lead_pass("variable", 1), self._lead_pass("shock", 0), self._lags()):
            earlier = list(self.residuals)
            for row, self.owner in enumerate(owners):
                shortened[row] = rewrite(shortened[row])
            for name in earlier:
                self.owner = self.owners[name]
                self.residuals[name] = rewrite(self.residuals[name])
        return shortened

    def _lead(self, expression: Expression, *kinds: str) -> int:
        def combine(node: Expression, below: list[dict[str, int]]) -> dict[str, int]:
            if isinstance(node, Symbol):
                below = [{node.kind: node.shift}]
            return {k: max([0, *(one.get(k, 0) for one in below)]) for k in ("variable", "shock")}

        leads = fold(expression, combine, done=self._leads)
        return max(leads[kind] for kind in kinds)

    def _is_linear_in_leads(self, node: Expression) -> bool:
        if not isinstance(node, Call):
            return False
        known = [self._lead(argument, "variable", "shock") == 0 for argument in node.arguments]
        return (
            node.operation in ("add", "sub", "neg")
            or (node.operation == "mul" and any(known))
            or (node.operation == "div" and known[1])
        )

    def _lead_pass(self, kind: str, allowed: int) -> Callable[[Expression], Expression]:
        """Removes the leads of `kind` that are longer than `allowed`."""

        def children(node: Any) -> Sequence[Expression]:
            opens = self._lead(node, kind) > allowed and self._is_linear_in_leads(node)
            return node.arguments if opens else ()

        def combine(node: Any, arguments: list[Expression]) -> Expression:
            if arguments:
                return self._trees.call(node.operation, *arguments)
            excess = max(self._lead(node, kind) - allowed, 0)
            term = self._trees.shift(node, -excess) if excess else node
            for _ in range(excess):
                term = self.standing_for("ENDO_LEAD" if allowed else "EXO_LEAD", term, 1)
            return term

        done: dict[Any, Expression] = {}
        return lambda residual: fold(residual, combine, children=children, done=done)

    def _lags(self) -> Callable[[Expression], Expression]:
        def replace(symbol: Symbol) -> Expression:
            allowed, role = (0, "EXO_LAG") if symbol.kind == "shock" else (1, "ENDO_LAG")
            term = Symbol(symbol.kind, symbol.name, max(symbol.shift, -allowed))
            for _ in range(-symbol.shift - allowed):
                term = self.standing_for(role, term, -1)
            return term

        done: dict[Any, Expression] = {}
        return lambda residual: self._trees.substitute(residual, replace, done)
