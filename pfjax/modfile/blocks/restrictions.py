"""The blocks `irf_calibration` and `moment_calibration`, which restrict the prior."""

import math

from pfjax.dsge.specification import Restriction
from pfjax.modfile.semantics.names import Written
from pfjax.modfile.semantics.workspace import Workspace
from pfjax.modfile.source import shorten
from pfjax.modfile.syntax.parser import Piece, parse
from pfjax.modfile.syntax.statements import Statement

MAX_PERIOD = 1_000
_SIGNS = {"+": (0.0, math.inf), "-": (-math.inf, 0.0)}


def read_restrictions(block: Statement, workspace: Workspace) -> tuple[Restriction, ...]:
    """Read one block. As in Dynare, it replaces any earlier one of its kind."""
    of_responses = block.keyword == "irf_calibration"
    return tuple(_restriction(entry, workspace, of_responses) for entry in block.entries)


def _restriction(entry: Piece, workspace: Workspace, of_response: bool) -> Restriction:
    source, names, at = workspace.source, workspace.names, entry.position
    first, horizons, second, leads, limits = parse(source, entry, "restriction")
    names.require(first, at, "variable")
    names.require(second, at, "shock" if of_response else "variable")
    written, misplaced = (horizons, leads) if of_response else (leads, horizons)
    negated, start, stop = written or (None, str(int(of_response)), None)
    periods = range(int(start), int(stop or start) + 1)
    least = 1 if of_response else -MAX_PERIOD
    if misplaced or not periods or not least <= periods[0] <= periods[-1] <= MAX_PERIOD:
        form = "y(1:4), e, [0, 1]" if of_response else "y, c(-1), [0, 1]"
        raise source.error(at, f"write `{form};`, with periods from {least:,} to {MAX_PERIOD:,}.")
    lower, upper = _SIGNS.get(limits[0]) or (workspace.number(Written(x, at)) for x in limits)
    label = f"`{shorten(entry.text)}` ({source.place(at)})"
    signed = tuple(-period if negated else period for period in periods)
    return Restriction(str(first), str(second), signed, lower, upper, label)
