"""Solving one equation for one variable in closed form, where that is safe at every state."""

from pfjax.dsge.symbolic.formulas import Signs
from pfjax.dsge.symbolic.graph import ONE, ZERO, Graph

_INVERSES = {"exp": "log", "log": "exp"}


def isolate(signs: Signs, residual: int, leaf: int, parameters: set[int]) -> int | None:
    """The formula for `leaf` that makes `residual` zero, or None.

    The equation must be linear in the leaf, or in one exponential or logarithm that holds it.
    """
    graph = signs.graph
    while True:
        wrappers = [
            node
            for node in graph.reachable([residual])
            if graph.operations[node] in _INVERSES and graph.support[node] & graph.support[leaf]
        ]
        for part in (leaf, *wrappers[-1:]):
            if line := _line(graph, residual, part, leaf):
                break
        if line is None or not _can_divide(signs, line[0], parameters):
            return None
        formula = graph("div", graph("neg", line[1]), line[0])
        if part == leaf:
            return formula
        inverted = graph(_INVERSES[graph.operations[part]], formula)
        residual = graph("sub", graph.arguments[part][0], inverted)


def _line(graph: Graph, residual: int, part: int, leaf: int) -> tuple[int, int] | None:
    """The slope and the intercept in `part`, if the residual is linear in it and in no other way
    depends on `leaf`."""
    lines: dict[int, tuple[int, int] | None] = {}
    for node in graph.reachable([residual]):
        if node == part:
            lines[node] = ONE, ZERO
        elif not graph.support[node] & graph.support[leaf]:
            lines[node] = ZERO, node
        else:
            known = [line for one in graph.arguments[node] if (line := lines[one])]
            whole = known and len(known) == len(graph.arguments[node])
            lines[node] = _combined(graph, graph.operations[node], known) if whole else None
    return lines[residual]


def _combined(graph: Graph, operation: str, lines: list[tuple[int, int]]) -> tuple[int, int] | None:
    slopes, intercepts = zip(*lines, strict=True)
    if operation == "sub" and slopes[0] == ZERO:
        # As a negation the slope shows its factors.
        return graph("neg", slopes[1]), graph(operation, *intercepts)
    if operation in ("add", "sub", "neg"):
        return graph(operation, *slopes), graph(operation, *intercepts)
    if operation in ("mul", "div") and slopes[1] == ZERO:
        return graph(operation, slopes[0], intercepts[1]), graph(operation, *intercepts)
    if operation == "mul" and slopes[0] == ZERO:
        return graph(operation, slopes[1], intercepts[0]), graph(operation, *intercepts)
    return None


def _can_divide(signs: Signs, slope: int, parameters: set[int]) -> bool:
    """Not by what can vanish, nor by a parameter, which a user may set to zero to drop a term."""
    graph = signs.graph
    stack, seen = [slope], set()
    while stack:
        if (top := stack.pop()) not in seen:
            seen.add(top)
            factors = {"mul": 2, "div": 1, "neg": 1}.get(graph.operations[top], 0)
            stack += graph.arguments[top][:factors]
    return seen.isdisjoint(parameters) and signs.nonzero(slope)
