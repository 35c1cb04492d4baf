"""A law close to the posterior, as an invertible map from the coordinates to a standard normal.

The map bends each coordinate's tails, rotates, passes through a masked autoregressive layer
(Papamakarios, Pavlakou and Murray 2017) and bends the tails again. The bends straighten a parameter
that is piled at a bound, and the layer a curved ridge or a funnel. With zero weights the law is the
Gaussian that it starts from.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.inference.mcmc.base import Arrays
from pfjax.inference.mcmc.mode import Bell

_HIDDEN = 48


def from_bell(bell: Bell) -> Arrays:
    dimension = len(bell.centre)
    sd = np.linalg.norm(bell.factor, axis=1)
    # Triangular, so that the autoregression runs over the parameters in their own order.
    root = np.linalg.qr((bell.factor / sd[:, None]).T).R.T
    shapes = {
        "first_bend": (4, dimension),
        "mixing": (dimension, dimension),
        "inward": (dimension, _HIDDEN),
        "offset": (_HIDDEN,),
        "outward": (_HIDDEN, 2 * dimension),
        "last_bend": (4, dimension),
    }
    return {
        "centre": bell.centre,
        "factor": bell.factor,
        "sd": sd,
        "root": root,
        "inverse": np.linalg.inv(root),
        "weights": {name: np.zeros(shape) for name, shape in shapes.items()},
    }


def standardise(
    law: Arrays, z: Float[Array, "*batch d"]
) -> tuple[Float[Array, "*batch d"], Float[Array, "*batch"]]:
    """The standard vector at `z`, and the log of the map's Jacobian up to a constant."""
    weights = law["weights"]
    bent, first_slope = _bend(weights["first_bend"], (z - law["centre"]) / law["sd"])
    rotated = bent @ law["inverse"].T
    shift, log_scale = _autoregression(weights, rotated)
    x, last_slope = _bend(weights["last_bend"], (rotated - shift) * jnp.exp(-log_scale))
    return x, jnp.sum(first_slope - log_scale + last_slope, axis=-1)


def restore(law: Arrays, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """The inverse of `standardise`."""
    weights = law["weights"]
    residual = _unbend(weights["last_bend"], x)

    def settle(_: Array, rotated: Array) -> Array:
        shift, log_scale = _autoregression(weights, rotated)
        return shift + residual * jnp.exp(log_scale)

    # Each pass makes one more entry exact, since an entry depends on the earlier ones alone.
    passes = jnp.where(weights["mixing"].any() | weights["outward"].any(), len(x), 0)
    rotated = jax.lax.fori_loop(0, passes, settle, residual)
    return law["centre"] + law["sd"] * _unbend(weights["first_bend"], law["root"] @ rotated)


def _autoregression(weights: Arrays, rows: Array) -> tuple[Array, Array]:
    """Each entry's shift and log-scale, as functions of the entries before it."""
    order = np.arange(rows.shape[-1])
    # The last entry that each hidden unit may read.
    reach = np.linspace(0, len(order) - 1, _HIDDEN, endpoint=False).astype(int)
    hidden = rows @ (weights["inward"] * (order[:, None] <= reach)) + weights["offset"]
    # Like a parabola near zero and linear beyond, so the tails stay tame.
    hidden = jnp.sqrt(1 + hidden**2) - 1
    outputs = hidden @ (weights["outward"] * np.tile(reach[:, None] < order, 2))
    shift, log_scale = jnp.split(outputs, 2, axis=-1)
    return shift + rows @ jnp.triu(weights["mixing"], 1), log_scale / jnp.sqrt(1 + log_scale**2 / 4)


def _powers(weights: Float[Array, "4 d"], u: Array) -> Array:
    below, above = jnp.exp(2 * jnp.tanh(weights[2:]))
    return jnp.where(u < 0, below, above)


def _bend(weights: Float[Array, "4 d"], values: Array) -> tuple[Array, Array]:
    """Yeo and Johnson's transformation with a power for each tail, and the log of its slope."""
    u = (values - weights[0]) * jnp.exp(weights[1])
    power, size = _powers(weights, u), jnp.log1p(jnp.abs(u))
    return jnp.sign(u) * jnp.expm1(power * size) / power, weights[1] + (power - 1) * size


def _unbend(weights: Float[Array, "4 d"], bent: Array) -> Array:
    power = _powers(weights, bent)
    u = jnp.sign(bent) * jnp.expm1(jnp.log1p(power * jnp.abs(bent)) / power)
    return u * jnp.exp(-weights[1]) + weights[0]
