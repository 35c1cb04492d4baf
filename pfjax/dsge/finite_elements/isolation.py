"""Solving one equation for one variable in closed form, where that is safe at every state."""

from pfjax.dsge.symbolic.formulas import Signs, factors
from pfjax.dsge.symbolic.graph import ONE, ZERO, Graph

_INVERSES = {"exp": "log", "log": "exp"}


def isolate(signs: Signs, residual: int, leaf: int, parameters: set[int]) -> int | None:
    """Solve `residual = 0` for a leaf in closed form.

    The equation must be linear in the leaf, or in one exponential or logarithm that holds it.

    Args:
        signs: What is known never to vanish, and so may be divided by.
        residual, leaf: The nodes of the equation and of the variable.
        parameters: The leaves of the parameters, which are never divided by.
    Returns:
        The node of the formula, or None if there is no safe one.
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
    """Write the residual as `slope * part + intercept`, and return those two nodes.

    It returns None unless the residual is linear in `part`, and depends on `leaf` in no other way.
    """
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
        # Written as `-x` and not `0 - x`, the slope can be split into its factors.
        return graph("neg", slopes[1]), graph(operation, *intercepts)
    if operation in ("add", "sub", "neg"):
        return graph(operation, *slopes), graph(operation, *intercepts)
    if operation in ("mul", "div") and slopes[1] == ZERO:
        return graph(operation, slopes[0], intercepts[1]), graph(operation, *intercepts)
    if operation == "mul" and slopes[0] == ZERO:
        return graph(operation, slopes[1], intercepts[0]), graph(operation, *intercepts)
    return None


def _can_divide(signs: Signs, slope: int, parameters: set[int]) -> bool:
    """Refuse a divisor that can vanish, or has a parameter, which may be zero, as a factor."""
    by_parameter = factors(signs.graph, slope, divisors=False) & parameters
    return not by_parameter and signs.nonzero(slope)
