"""Reads a function written in `jax.numpy` as expression trees, by way of its jaxpr."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from pfjax.dsge.symbolic.expressions import OPERATIONS, Call, Expression, Number
from pfjax.errors import ModelError

_ONE = Number(1.0)
_KEPT = ("copy", "copy_p", "reduce_precision")
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
)
# They only move numbers about, so applying them to positions shows where each one goes.
_MOVES = (
    *("broadcast_in_dim", "concatenate", "stack", "unstack", "pad", "reshape", "rev", "slice"),
    *("split", "squeeze", "tile", "transpose"),
)
_INDEXED = ("gather", "dynamic_slice")
_RUNNING = {"cumsum": "add", "cumprod": "mul"}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}


def _call(operation: str, *arguments: Expression) -> Call:
    return Call(operation, arguments)


def _choose(condition: Expression, otherwise: Expression, then: Expression) -> Call:
    rest = _call("gate", _call("sub", _ONE, condition), otherwise)
    return _call("add", _call("gate", condition, then), rest)


_ELEMENTWISE: dict[str, Callable[..., Expression]] = {
    **{name: functools.partial(_call, name) for name in OPERATIONS},
    "add_any": functools.partial(_call, "add"),
    "and": functools.partial(_call, "mul"),
    "or": functools.partial(_call, "max"),
    "not": lambda x: _call("sub", _ONE, x),
    "square": lambda x: _call("mul", x, x),
    "rsqrt": lambda x: _call("pow", x, Number(-0.5)),
    "exp2": lambda x: _call("pow", Number(2.0), x),
    "expm1": lambda x: _call("sub", _call("exp", x), _ONE),
    "log1p": lambda x: _call("log", _call("add", _ONE, x)),
    "logistic": lambda x: _call("div", _ONE, _call("add", _ONE, _call("exp", _call("neg", x)))),
    "clamp": lambda low, x, high: _call("min", _call("max", x, low), high),
    "select_n": _choose,
}


def trace(function: Callable[..., Any], symbols: Any) -> list[Expression]:
    """Trace a function, and write each entry of its result as an expression tree.

    Args:
        function: A function of one pytree of scalars, written with `jax.numpy`.
        symbols: That pytree, with a `Symbol` for each scalar.
    """
    leaves, structure = jax.tree.flatten(symbols)
    zeros = jax.tree.unflatten(structure, [np.float64(0)] * len(leaves))
    outputs = _run(jax.make_jaxpr(function)(zeros), [np.array(leaf, object) for leaf in leaves])
    return [tree for output in outputs for tree in _trees(output).ravel()]


def _trees(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else _each(lambda x: Number(float(x)), array)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _run(closed: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Interpret a jaxpr. A value is an array of trees, or of numbers until it meets a symbol."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else values[atom])

    for step in jaxpr.eqns:
        results = _apply(step, [read(atom) for atom in step.invars])
        values.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(step: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = step.primitive.bind(*operands, **step.params)
    return [np.asarray(one) for one in (results if step.primitive.multiple_results else [results])]


def _apply(step: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, options = step.primitive.name, step.params
    symbolic = [operand.dtype == object for operand in operands]
    if name in _CALLS and options.get("name") == "ndtr" and any(symbolic):
        # Newer JAX computes the normal c.d.f. by approximations that have no exact derivatives.
        return [_each(_ELEMENTWISE["normcdf"], *operands)]
    if name in _CALLS:
        inner = options.get("jaxpr") or options["call_jaxpr"]
        return _run(inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ()), operands)
    if not any(symbolic):
        return _bind(step, operands)
    if name in _KEPT or (name == "convert_element_type" and _is_exact(step)):
        return operands
    if name in _MOVES or (name in _INDEXED and not any(symbolic[1:])):
        return _move(step, operands, len(operands) if name in _MOVES else 1)
    trees = [_trees(operand) for operand in operands]
    if name == "integer_pow":
        return [_each(lambda x: _call("pow", x, Number(float(options["y"]))), *trees)]
    if name in _ELEMENTWISE and (name != "select_n" or len(trees) == 3):
        return [_each(_ELEMENTWISE[name], *trees)]
    if name in _REDUCTIONS:
        return [_reduce(_REDUCTIONS[name], trees[0], options["axes"])]
    if name in _RUNNING and not options["reverse"]:
        combine = np.frompyfunc(functools.partial(_call, _RUNNING[name]), 2, 1)
        return [combine.accumulate(trees[0], options["axis"])]
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        return [_contract(trees[0], trees[1], *options["dimension_numbers"][0])]
    raise ModelError(
        f"The equations use the JAX operation {name!r}, which cannot be differentiated "
        "symbolically. Write them with arithmetic, powers, elementary functions, sums and products."
    )


def _is_exact(step: JaxprEqn) -> bool:
    """Test whether a conversion keeps the value, as one to an integer would not."""
    source = getattr(step.invars[0].aval, "dtype", None)
    return source == np.bool_ or np.issubdtype(step.params["new_dtype"], np.floating)


def _move(step: JaxprEqn, operands: list[np.ndarray], data: int) -> list[np.ndarray]:
    """Apply an operation that only rearranges entries, by applying it to their positions."""
    pool: list[Expression] = []
    positions = []
    for operand in operands[:data]:
        positions.append(len(pool) + np.arange(operand.size, dtype=float).reshape(operand.shape))
        pool.extend(_trees(operand).ravel())
    moved = _bind(step, [*positions, *operands[data:]])
    return [_each(lambda position: pool[int(position)], places) for places in moved]


def _reduce(operation: str, trees: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    combine = np.frompyfunc(functools.partial(_call, operation), 2, 1)
    for axis in sorted(axes, reverse=True):
        trees = np.asarray(combine.reduce(trees, axis), object)
    return trees


def _contract(
    left: np.ndarray, right: np.ndarray, left_axes: Sequence[int], right_axes: Sequence[int]
) -> np.ndarray:
    count = len(left_axes)
    left = np.moveaxis(left, left_axes, range(count))
    right = np.moveaxis(right, right_axes, range(count))
    spread = left.reshape(left.shape + (1,) * (right.ndim - count))
    right = np.expand_dims(right, tuple(range(count, left.ndim)))
    return _reduce("add", _each(functools.partial(_call, "mul"), spread, right), range(count))
