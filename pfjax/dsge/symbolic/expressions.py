"""Expressions as trees: what a model file is read into, and what the solvers work from."""

import dataclasses
from typing import Literal

# "steady" is a variable's steady-state value. "local" is a helper that an assignment defined.
Kind = Literal["variable", "shock", "parameter", "steady", "local"]

# The operations and their numbers of arguments. A comparison is 1 or 0. `normcdf` and `normpdf`
# are those of the standard normal law.
OPERATIONS = {
    **dict.fromkeys(("add", "sub", "mul", "div", "pow", "min", "max"), 2),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), 2),
    **dict.fromkeys(("neg", "exp", "log", "log10", "sqrt", "cbrt", "abs", "sign"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("erf", "erfc", "normcdf", "normpdf"), 1),
}


@dataclasses.dataclass(frozen=True)
class Number:
    value: float


@dataclasses.dataclass(frozen=True)
class Symbol:
    """A name in an expression.

    Attributes:
        shift: The number of periods ahead. A lag is negative.
    """

    kind: Kind
    name: str
    shift: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """An operation on expressions, compared by identity so that a shared subtree is read once."""

    operation: str
    arguments: tuple["Expression", ...]


Expression = Number | Symbol | Call
