"""Dynare's and MATLAB's functions of plain numbers, for the values that a file computes once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "min": np.minimum,
    "max": np.maximum,
    "ln": np.log,
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "cbrt", "abs", "sign")
    },
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "mod", "power")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfinv", "gamma", "gammaln")},
    "lgamma": special.gammaln,
    "fix": np.trunc,
    "inv": np.reciprocal,
    "real": np.positive,
    "round": lambda x: np.copysign(np.floor(abs(x) + 0.5), x),
    "normcdf": lambda x, mean=0.0, sd=1.0: special.ndtr((x - mean) / sd),
    "norminv": lambda p, mean=0.0, sd=1.0: mean + sd * special.ndtri(p),
    "normpdf": lambda x, mean=0.0, sd=1.0: (
        np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    ),
    "logncdf": lambda x, mean=0.0, sd=1.0: special.ndtr((np.log(x) - mean) / sd),
}


def calculate(name: str, *arguments: float) -> float:
    """Apply the function `name`. A complex result is NaN, and a wrong arity raises `TypeError`."""
    function = FUNCTIONS[name]
    # A ufunc would take a surplus argument for its output.
    if getattr(function, "nin", len(arguments)) != len(arguments):
        raise TypeError(name)
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, arguments)))
