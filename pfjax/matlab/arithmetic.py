"""Dynare's and MATLAB's functions of plain numbers, for the values that a file computes once."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# The module `operator` or NumPy has each of these under the same name.
_OPERATORS = ("add", "sub", "mul", "neg", "lt", "le", "gt", "ge", "eq", "ne")
_ELEMENTARY = ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "cbrt", "power")
_PIECEWISE = ("abs", "sign", "floor", "ceil", "trunc", "mod", "fmod")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in _OPERATORS},
    **{name: getattr(np, name) for name in (*_ELEMENTARY, *_PIECEWISE, *_TRIGONOMETRIC)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfinv", "gamma", "gammaln")},
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "ln": np.log,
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
