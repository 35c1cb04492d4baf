"""The values of the elementary operations, in NumPy on the host and in JAX when compiled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

_NAMES = {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"},
    **{"min": "minimum", "max": "maximum", "eq": "equal", "ne": "not_equal"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{name: name for name in ("exp", "log", "cbrt", "abs", "sign")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    return base**exponent


@_power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # An infinite or undefined derivative, as that of (-1)^p in p or of sqrt(x) at 0, would turn
    # the zero tangent of a fixed parameter into NaN, and with it every derivative.
    base, exponent = primals
    value = _power(base, exponent)
    vertical = (base == 0) & (exponent < 1)
    by_base = jnp.where(vertical, 0.0, exponent) * _power(
        jnp.where(vertical, 1.0, base), exponent - 1
    )
    by_exponent = value * jnp.log(jnp.where(base > 0, base, 1.0))
    return value, by_base * tangents[0] + by_exponent * tangents[1]


def _lowered(xp: Any, power: Callable[..., Any]) -> Callable[..., Any]:
    """Make the power that stands in a derivative of `x^p`.

    For a whole `p`, the derivatives past the p-th are zero at `x = 0` too, where `0 * 0^-1` is NaN.
    """

    def lowered(base: Any, exponent: Any) -> Any:
        vanishes = (base == 0) & (exponent < 0) & (exponent == xp.round(exponent))
        return xp.where(vanishes, 0.0, power(xp.where(vanishes, 1.0, base), exponent))

    return lowered


def _table(xp: Any, special: Any, power: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return {name: getattr(xp, function) for name, function in _NAMES.items()} | {
        "pow": power,
        "lowered_pow": _lowered(xp, power),
        # A product that is zero where the condition is, even if the value is NaN.
        "gate": lambda condition, value: xp.where(condition != 0, value, 0.0),
        "erf": special.erf,
        "erfc": special.erfc,
        "muladd": lambda a, b, c: a * b + c,
    }


ON_HOST = _table(np, scipy.special, np.power)
COMPILED = _table(jnp, jax.lax, _power)
