"""The built-in functions of numbers."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfjax.matlab import terms
from pfjax.matlab.arithmetic import FUNCTIONS as PLAIN
from pfjax.matlab.errors import MatlabError, require_size
from pfjax.matlab.library.operators import inverse, operate
from pfjax.matlab.terms import MAX_FORMULAS, elementwise, tidy
from pfjax.matlab.values import Cell, joined, numbers, scalar, shape_of, text

_ZERO, _ONE = scalar(0), scalar(1)


class Builtin(NamedTuple):
    """A function, which returns a value or a tuple of them.

    Attributes:
        formulas: How many of its first arguments may depend on the parameters. The others must be
            plain numbers, as a size must.
    """

    function: Callable[..., Any]
    formulas: int = 0


def _each(operation: str, count: int = 1) -> Callable[..., np.ndarray]:
    def function(*arguments: Any) -> np.ndarray:
        if len(arguments) != count:
            raise TypeError
        return elementwise(operation, *map(numbers, arguments))

    return function


_log, _exp = _each("log"), _each("exp")


def _axis(array: np.ndarray, dimension: np.ndarray | None = None) -> int:
    """Return the axis that MATLAB reduces: along a row vector, or else down the columns."""
    if dimension is None:
        return 1 if len(array) == 1 else 0
    if numbers(dimension).size != 1 or dimension.item() not in (1, 2):
        raise MatlabError("a dimension must be 1 or 2")
    return int(dimension.item()) - 1


_UFUNCS: dict[str, Any] = {"add": np.add, "mul": np.multiply, "min": np.fmin, "max": np.fmax}


def _accumulated(operation: str, value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    array = numbers(value)
    if array.dtype != object:
        return _UFUNCS[operation].accumulate(array.astype(float), _axis(array, dimension))
    pairwise: Any = np.frompyfunc(functools.partial(terms.apply, operation), 2, 1)
    return pairwise.accumulate(array, _axis(array, dimension))


def _reduced(operation: str, value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    array = numbers(value)
    if not array.size:
        return {"add": _ZERO, "mul": _ONE}.get(operation, array)
    return tidy(_accumulated(operation, array, dimension).take([-1], _axis(array, dimension)))


def _extreme(operation: str, a: Any, b: Any = None, dimension: Any = None) -> Any:
    """Compute `max` or `min`, which pass over NaN. Of plain numbers it gives the place too."""
    array = numbers(a)
    if b is not None and dimension is None:
        plain = object not in (array.dtype, numbers(b).dtype)
        result = elementwise(operation, array, numbers(b))
        return _UFUNCS[operation](array.astype(float), numbers(b)) if plain else result
    best = _reduced(operation, array, dimension)
    if array.dtype == object or not array.size:
        return best
    return best, 1.0 + np.argmax(array == best, _axis(array, dimension), keepdims=True)


def _any(value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    """Compute `any`, to which a NaN is false."""
    return operate(">", _reduced("add", operate(">", _each("abs")(value), _ZERO), dimension), _ZERO)


def _all(value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    return operate("==", _reduced("add", operate("==", value, _ZERO), dimension), _ZERO)


def _mean(value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    count = numbers(value).shape[_axis(numbers(value), dimension)]
    return operate("/", _reduced("add", value, dimension), scalar(count))


def _demean(value: Any) -> np.ndarray:
    return operate("-", value, _mean(value))


def _variance(value: Any) -> np.ndarray:
    count = numbers(value).shape[_axis(numbers(value))]
    squares = _reduced("add", operate(".^", _demean(value), scalar(2)))
    return operate("/", squares, scalar(max(count - 1, 1)))


def _detrend(array: np.ndarray, degree: Any = "linear") -> np.ndarray:
    degree = degree if isinstance(degree, str) else degree.item()
    if degree in (0, "constant"):
        return _demean(array)
    if degree not in (1, "linear"):
        raise MatlabError("`detrend` is supported only for a constant or a line")
    time = np.expand_dims(np.linspace(-1, 1, array.shape[_axis(array)]), 1 - _axis(array))
    return _demean(array) - time * _mean(time * array) / _mean(time**2)


def _diff(value: Any) -> np.ndarray:
    array = numbers(value)
    return operate("-", *(np.delete(array, end, _axis(array)) for end in (0, -1)))


def _norm(value: Any, order: Any = None) -> np.ndarray:
    sizes = _each("abs")(value)
    if isinstance(order, str) and order == "fro":
        sizes, order = sizes.reshape(-1, 1), None
    power = 2.0 if order is None else float(order if isinstance(order, str) else order.item())
    if 1 not in sizes.shape:
        if power not in (1, math.inf):
            raise MatlabError("the `norm` of a matrix is supported only for 1, Inf and 'fro'")
        return _reduced("max", _reduced("add", sizes, scalar(1 if power == 1 else 2)))
    if power == math.inf:
        return _reduced("max", sizes)
    return operate("^", _reduced("add", operate(".^", sizes, scalar(power))), scalar(1 / power))


def _normal(name: str, x: Any, mean: Any = _ZERO, sd: Any = _ONE) -> np.ndarray:
    standard = _each(name)(operate("./", operate("-", x, mean), sd))
    return standard if name == "normcdf" else operate("./", standard, sd)


def _log_gamma(value: Any) -> np.ndarray:
    """Compute `gammaln`, for a formula by Stirling's series at x + 12, to about 1e-13."""
    if numbers(value).dtype != object:
        return _each("gammaln")(value)
    z = operate("+", value, scalar(12))
    total = operate("-", operate(".*", operate("-", z, scalar(0.5)), _log(z)), z)
    total = operate("+", total, scalar(math.log(2 * math.pi) / 2))
    for power, divisor in (1, 12), (3, -360), (5, 1260), (7, -1680):
        total = operate("+", total, operate("/", operate(".^", z, scalar(-power)), scalar(divisor)))
    for shift in range(12):
        total = operate("-", total, _log(operate("+", value, scalar(shift))))
    return total


def _shape(sizes: tuple[Any, ...]) -> list[int]:
    """Read sizes given singly or as a vector. One size means a square, and [] becomes -1."""
    parts = [np.maximum(numbers(part), 0) for part in sizes]
    require_size(*(size for part in parts for size in part.flat[:3]))
    shape = [int(size) for part in parts for size in (part.flat[:3] if part.size else [-1])] or [1]
    if len(shape) > 2:
        raise MatlabError("an array may have two axes at most")
    return shape * 2 if len(shape) == 1 else shape


def repeated(value: Any, *sizes: Any) -> Any:
    """Compute `repmat`."""
    array, shape = value if isinstance(value, Cell) else numbers(value), _shape(sizes)
    require_size(*array.shape, *shape, **({"limit": MAX_FORMULAS} if array.dtype == object else {}))
    if isinstance(value, str):
        return joined([[value] * shape[1]] * shape[0])
    return np.tile(array, shape)


def _diag(value: Any) -> np.ndarray:
    array = numbers(value)
    if 1 not in array.shape:
        return tidy(np.diag(array)[:, None])
    require_size(array.size, array.size, limit=MAX_FORMULAS)
    return np.diag(array.ravel())


def _kron(left: Any, right: Any) -> np.ndarray:
    a, b = numbers(left), numbers(right)
    blocks = elementwise("mul", a[:, None, :, None], b[None, :, None, :])
    return blocks.reshape(len(a) * len(b), -1)


def _linspace(first: Any, last: Any, count: np.ndarray | None = None) -> np.ndarray:
    require_size(size := 100 if count is None else count.item())
    shares = np.linspace(0, 1, int(size))[None] if size > 1 else _ONE
    return operate("+", first, operate("*", operate("-", last, first), shares))


def _find(array: np.ndarray, count: np.ndarray | None = None) -> np.ndarray:
    places = 1.0 + np.flatnonzero(array.ravel("F"))[: count if count is None else int(count.item())]
    return places[None] if len(array) == 1 else places[:, None]


def _sort(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sort(array, _axis(array)), 1.0 + np.argsort(array, _axis(array), kind="stable")


def _is_nan(value: Any) -> np.ndarray:
    return operate("~=", value, value)


def _is_real(value: Any) -> np.ndarray:
    """Compute `isreal`. Where MATLAB gets a complex number, pfjax has a NaN."""
    return operate("==", _reduced("add", _is_nan(value).reshape(-1, 1)), _ZERO)


def _size(value: Any, dimension: np.ndarray | None = None) -> np.ndarray:
    shape = np.array([shape_of(value)], float)
    return shape if dimension is None else shape[:, [_axis(shape, dimension)]]


def _along(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    return lambda x, dimension=None: function(numbers(x), _axis(x, dimension), keepdims=True)


def _square(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    def checked(array: np.ndarray) -> np.ndarray:
        require_size(len(array), limit=1000)
        return np.atleast_2d(function(numbers(array).astype(float)))

    return checked


def _constant(x: float | bool) -> Builtin:
    return Builtin(functools.partial(repeated, scalar(x)))


_SMOOTH = """exp log log10 sqrt abs sign sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    erf erfc"""
_OF_FORMULAS: dict[str, Callable[..., Any]] = {
    **{name: _each(name) for name in _SMOOTH.split()},
    **{name: functools.partial(_reduced, op) for name, op in (("sum", "add"), ("prod", "mul"))},
    "cumsum": functools.partial(_accumulated, "add"),
    "cumprod": functools.partial(_accumulated, "mul"),
    "log2": lambda x: operate("/", _log(x), scalar(math.log(2))),
    "log1p": lambda x: _log(operate("+", x, _ONE)),
    "expm1": lambda x: operate("-", _exp(x), _ONE),
    "gammaln": _log_gamma,
    "gamma": lambda x: _exp(_log_gamma(x)) if numbers(x).dtype == object else _each("gamma")(x),
    "mean": _mean,
    "var": _variance,
    "std": lambda x: _each("sqrt")(_variance(x)),
    "demean": _demean,
    "diff": _diff,
    "norm": _norm,
    "any": _any,
    "all": _all,
    "not": lambda x: operate("==", x, _ZERO),
    "logical": lambda x: operate("~=", x, _ZERO),
    "isnan": _is_nan,
    "isinf": lambda x: operate("==", _each("abs")(x), scalar(math.inf)),
    "isfinite": lambda x: operate("<", _each("abs")(x), scalar(math.inf)),
    "isreal": _is_real,
    "imag": lambda x: operate("+", _is_nan(x), _ZERO),
    **dict.fromkeys(("real", "double", "full", "squeeze"), lambda x: operate("+", x, _ZERO)),
    "inv": lambda x: inverse(numbers(x)),
    "diag": _diag,
    "trace": lambda x: _reduced("add", np.diag(numbers(x))[None]),
    "transpose": lambda x: numbers(x).T,
    "flipud": lambda x: x[::-1] if isinstance(x, Cell) else numbers(x)[::-1],
    "fliplr": lambda x: x[:, ::-1] if isinstance(x, Cell) else numbers(x)[:, ::-1],
    "reshape": lambda x, *sizes: x.reshape(_shape(sizes), order="F"),
    "repmat": repeated,
    "size": _size,
    "length": lambda x: scalar(max(shape_of(x)) * (0 not in shape_of(x))),
    "numel": lambda x: scalar(math.prod(shape_of(x))),
    "rows": lambda x: scalar(shape_of(x)[0]),
    "columns": lambda x: scalar(shape_of(x)[1]),
    "isempty": lambda x: scalar(0 in shape_of(x)),
    "isscalar": lambda x: scalar(shape_of(x) == (1, 1)),
}
_OF_SEVERAL_FORMULAS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_extreme, name) for name in ("min", "max")},
    **{name: functools.partial(_normal, name) for name in ("normcdf", "normpdf")},
    "logncdf": lambda x, *law: _normal("normcdf", _log(x), *law),
    "lognpdf": lambda x, *law: operate("./", _normal("normpdf", _log(x), *law), x),
    "power": functools.partial(operate, ".^"),
    "realpow": functools.partial(operate, ".^"),
    "times": functools.partial(operate, ".*"),
    "nthroot": lambda x, n: operate(
        ".*", _each("sign")(x), operate(".^", _each("abs")(x), operate("./", _ONE, n))
    ),
    "and": functools.partial(operate, "&"),
    "or": functools.partial(operate, "|"),
    "dot": lambda a, b: operate("*", numbers(a).reshape(1, -1), numbers(b).reshape(-1, 1)),
    "kron": _kron,
    "horzcat": lambda *parts: joined([parts]),
    "vertcat": lambda *parts: joined([[part] for part in parts]),
}
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: _each(name) for name in ("floor", "ceil", "round", "fix", "erfinv", "cbrt")},
    "mod": lambda a, b: np.where(b == 0, a, _each("mod", 2)(a, b)),
    "rem": lambda a, b: a - _each("fix")(operate("./", a, b)) * b,
    "factorial": lambda x: np.round(PLAIN["gamma"](numbers(x) + 1.0)),
    "eye": lambda *sizes: np.eye(_shape(sizes)[0], _shape(sizes)[1]),
    "median": _along(np.median),
    "nanmean": lambda x, *d: _along(np.nansum)(x, *d) / _along(np.sum)(~np.isnan(x), *d),
    "detrend": _detrend,
    "find": _find,
    "sort": _sort,
    "det": _square(np.linalg.det),
    "chol": _square(lambda x: np.linalg.cholesky(x.T).T),
    "str2double": lambda x: scalar(float(text(x))),
}
_CONSTANTS = {
    **{"zeros": 0.0, "ones": 1.0, "true": True, "false": False},
    **{"pi": math.pi, "realmax": sys.float_info.max},
    **dict.fromkeys(("Inf", "inf"), math.inf),
    **dict.fromkeys(("NaN", "nan", "NA"), math.nan),
}
FUNCTIONS: dict[str, Builtin] = {
    **{name: Builtin(function) for name, function in _OF_NUMBERS.items()},
    **{name: Builtin(function, 1) for name, function in _OF_FORMULAS.items()},
    **{name: Builtin(function, sys.maxsize) for name, function in _OF_SEVERAL_FORMULAS.items()},
    **{name: _constant(x) for name, x in _CONSTANTS.items()},
    "eps": Builtin(lambda x=_ONE: np.spacing(np.abs(x))),
    "linspace": Builtin(_linspace, 2),
}
