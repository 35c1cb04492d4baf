"""A law close to the posterior, as an invertible map from the coordinates to a standard normal.

The map bends each coordinate's tails, rotates, passes through a masked autoregressive layer
(Papamakarios, Pavlakou and Murray 2017) and bends the tails again. The bends straighten a parameter
that is piled at a bound, and the layer a curved ridge or a funnel. With zero weights the law is the
Gaussian that it starts from.

Fit the approximation to the posterior densities that a warm-up has already paid for.

A warm-up's draws are worth a few hundred independent ones: too few to learn a shape from. But
every proposal, accepted or not, came with its log-density. So the law is fitted to those values by
robust least squares, and only lightly to the draws, which keeps its mass where they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import Arrays, key_of, seeds

_HIDDEN = 48


def from_bell(bell: GaussianApproximation) -> Arrays:
    dimension = len(bell.mean)
    sd = np.linalg.norm(bell.scale, axis=1)
    # Triangular, so that the autoregression runs over the parameters in their own order.
    root = np.linalg.qr((bell.scale / sd[:, None]).T).R.T
    shapes = {
        "first_bend": (4, dimension),
        "mixing": (dimension, dimension),
        "inward": (dimension, _HIDDEN),
        "offset": (_HIDDEN,),
        "outward": (_HIDDEN, 2 * dimension),
        "last_bend": (4, dimension),
    }
    return {
        "centre": bell.mean,
        "factor": bell.scale,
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


# Room for this many points, so that one compilation serves every window.
_ROOM = 2**14
_BATCH, _DRAWS_IN_BATCH = 128, 32
_DRAWS_WEIGHT = 0.1
_RATE = 0.02
_DECAY = 0.03


def fit(
    law: Arrays,
    points: Float[np.ndarray, "n d"],
    densities: Float[np.ndarray, " n"],
    draws: Float[np.ndarray, "m d"],
    typical: Float[np.ndarray, " m"],
    generator: np.random.Generator,
) -> Arrays:
    """The Gaussian `law`, reshaped to `densities` at `points`. `typical` are those at `draws`."""
    # Far below the draws' densities, all that matters is that the law be low too.
    floor = np.quantile(typical, 0.02) - 6
    usable = np.flatnonzero(np.abs((points - law["centre"]) / law["sd"]).max(axis=1) < 12)
    if not len(usable):
        return law
    rows, kept = np.resize(usable[-_ROOM:], _ROOM), generator.integers(len(draws), size=_ROOM)
    distances = ((((draws - law["centre"]) / law["sd"]) @ law["inverse"].T) ** 2).sum(axis=1)
    start = law["weights"] | {
        "inward": generator.normal(0, len(law["sd"]) ** -0.5, law["weights"]["inward"].shape),
        "offset": generator.normal(0, 0.5, law["weights"]["offset"].shape),
    }
    level = np.median(typical - floor + distances / 2)
    data = points[rows], np.logaddexp(densities[rows] - floor, 0.0), draws[kept]
    weights = jax.device_get(_train(law, (start, level), data, key_of(seeds(generator, 1)[0])))
    sound = all(np.isfinite(array).all() for array in weights.values())
    return law | {"weights": weights} if sound else law


@jax.jit
def _train(law: Arrays, start: tuple[Arrays, Array], data: tuple, key: PRNGKeyArray) -> Arrays:
    import optax

    points, heights, draws = data
    updates = int(np.clip(170 * points.shape[1], 500, 4000))
    rate = optax.warmup_cosine_decay_schedule(0.0, _RATE, updates // 20, updates)
    network = ({name: name in ("inward", "outward") for name in start[0]}, False)
    adam = optax.adamw(rate, b2=0.99, weight_decay=_DECAY, mask=network)
    optimiser = optax.chain(optax.clip_by_global_norm(5.0), adam)

    def loss(guess: tuple[Arrays, Array], rows: Array) -> Array:
        weights, level = guess
        batch = jnp.concatenate([points[rows], draws[rows[:_DRAWS_IN_BATCH]]])
        x, log_slope = standardise(law | {"weights": weights}, batch)
        at_points, at_draws = jnp.split(log_slope - jnp.sum(x**2, axis=1) / 2, [_BATCH])
        errors = optax.huber_loss(jax.nn.softplus(at_points + level), heights[rows], delta=1.5)
        return errors.mean() - _DRAWS_WEIGHT * at_draws.mean()

    def update(carry: tuple, rows: Array) -> tuple[tuple, None]:
        guess, state = carry
        change, state = optimiser.update(jax.grad(loss)(guess, rows), state, guess)
        return (optax.apply_updates(guess, change), state), None

    batches = jax.random.randint(key, (updates, _BATCH), 0, _ROOM)
    ((weights, _), _), _ = jax.lax.scan(update, (start, optimiser.init(start)), batches)
    return weights
