"""The variables at one point of the code, and how those of two branches become one."""

import dataclasses
import math
from collections import ChainMap
from typing import Any, NamedTuple

import numpy as np

from pfjax.matlab.parser import Code
from pfjax.matlab.terms import Choice, Scalar, tidy
from pfjax.matlab.values import Unknown, is_numeric

# A variable that is cleared has the value None. Changes go to the first of the maps.
Variables = ChainMap[str, Any]


class State(NamedTuple):
    """All that a branch can change.

    Attributes:
        variables, globals: Those of the present function, and those that all share.
        path: The condition on the parameters under which the code gets here, which is 1 or 0.
    """

    variables: Variables
    globals: Variables
    path: Scalar

    def copy(self, path: Scalar) -> "State":
        return State(self.variables.copy(), self.globals.copy(), path)


@dataclasses.dataclass
class Frame:
    """One call of a function.

    Attributes:
        code: The file that it is in.
        shared: The names that it declares global.
        exits: The state at each `return` that depends on the parameters, and the mark of the
            terms at the start of its branch.
        flag: The name of an output that reports a failure unless it is zero.
    """

    code: Code
    shared: set[str] = dataclasses.field(default_factory=set)
    exits: list[tuple[State, int]] = dataclasses.field(default_factory=list)
    flag: str = ""


class Rejection(NamedTuple):
    """The parameters have no steady state where `condition` holds, for the `reason` given."""

    condition: Scalar
    reason: str


def merged(choice: Choice, yes: Variables, no: Variables, place: str) -> Variables:
    """Join the variables of two branches. One that cannot be a formula becomes `Unknown`."""
    result = no.copy()
    for name in dict.fromkeys([*yes.maps[0], *no.maps[0]]):
        unknown = Unknown(f"the size or the text of {name!r} depends on the parameters at {place}")
        result[name] = _either(choice, yes.get(name), no.get(name), unknown)
    return result


def _either(choice: Choice, yes: Any, no: Any, unknown: Unknown) -> Any:
    if yes is no or (isinstance(yes, str) and isinstance(no, str) and yes == no):
        return yes
    if isinstance(yes, dict) and isinstance(no, dict):
        return {name: _either(choice, yes.get(name), no.get(name), unknown) for name in yes | no}
    # MATLAB would stop if it used what a branch left unset, so a NaN stands for that.
    given = [value for value in (yes, no) if value is not None]
    if not all(map(is_numeric, given)):
        return unknown if given[1:] else given[0]
    filled = [value for value in given if value.size] or given
    if filled[0].size != filled[-1].size or len({min(x.shape, default=0) for x in filled}) > 1:
        return unknown
    a, b = (
        x.reshape(filled[0].shape).astype(object if x.dtype == object else float)
        if x is not None and x.size
        else np.full(filled[0].shape, math.nan)
        for x in (yes, no)
    )
    return tidy(np.asarray(np.frompyfunc(choice, 2, 1)(a, b)))
