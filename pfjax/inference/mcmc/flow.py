"""A small normalising flow: an invertible map that makes the posterior nearly standard normal.

`RandomWalk` makes its long proposals in the flow's standard coordinates. The map has four layers:

1. A Yeo-Johnson (2000) transformation of each coordinate, with one power for each tail. It removes
   the skew of a parameter that is piled up at a bound.
2. A linear map that removes the correlations.
3. A masked autoregressive layer (Papamakarios, Pavlakou and Murray, 2017), which straightens a
   curved ridge or a funnel.
4. A second Yeo-Johnson transformation.

A flow is a dict of arrays, so that a checkpoint can hold it. With all its `weights` at zero, it is
the Gaussian that it was made from.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import Arrays
from pfjax.runtime.keys import key_of, seeds

# The number of hidden units in the autoregressive layer.
_HIDDEN = 48
# The fit always gets this many points, repeated if need be, so that it is compiled only once.
_POINTS = 2**14
# Each update of the fit uses this many points and this many draws.
_BATCH, _DRAWS_IN_BATCH = 128, 32
# A chain sticks where the flow's density is too low, and only wastes a step where it is too high.
# So the square of a shortfall is added to the loss, with this weight.
_SHORTFALL_WEIGHT = 1.5
_LEARNING_RATE = 0.02
_WEIGHT_DECAY = 0.03


def gaussian_flow(gaussian: GaussianApproximation) -> Arrays:
    """Make the flow with zero weights, which maps `gaussian` to the standard normal."""
    dimension = len(gaussian.mean)
    sd = np.linalg.norm(gaussian.scale, axis=1)
    # The root is triangular, so that the autoregression runs over the parameters in their order.
    root = np.linalg.qr((gaussian.scale / sd[:, None]).T).R.T
    shapes = {
        "first_tails": (4, dimension),
        "linear": (dimension, dimension),
        "input": (dimension, _HIDDEN),
        "offset": (_HIDDEN,),
        "output": (_HIDDEN, 2 * dimension),
        "last_tails": (4, dimension),
    }
    return {
        "mean": gaussian.mean,
        "factor": gaussian.scale,
        "sd": sd,
        "root": root,
        "inverse": np.linalg.inv(root),
        "weights": {name: np.zeros(shape) for name, shape in shapes.items()},
    }


def standardise(
    flow: Arrays, z: Float[Array, "*batch d"]
) -> tuple[Float[Array, "*batch d"], Float[Array, "*batch"]]:
    """Map the coordinates `z` to the flow's standard coordinates x.

    Returns:
        x, and log |dx / dz| without the linear layer's constant.
    """
    weights = flow["weights"]
    first, first_terms = _yeo_johnson(weights["first_tails"], (z - flow["mean"]) / flow["sd"])
    rotated = first @ flow["inverse"].T
    shift, log_scale = _autoregression(weights, rotated)
    residual = (rotated - shift) * jnp.exp(-log_scale)
    x, last_terms = _yeo_johnson(weights["last_tails"], residual)
    return x, jnp.sum(first_terms - log_scale + last_terms, axis=-1)


def restore(flow: Arrays, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """Map the standard coordinates `x` back. This is the inverse of `standardise`."""
    weights = flow["weights"]
    residual = _invert_yeo_johnson(weights["last_tails"], x)

    def one_pass(_: Array, rotated: Array) -> Array:
        shift, log_scale = _autoregression(weights, rotated)
        return shift + residual * jnp.exp(log_scale)

    # Each pass makes one more entry exact, since an entry depends on the earlier ones alone.
    passes = jnp.where(weights["linear"].any() | weights["output"].any(), len(x), 0)
    first = flow["root"] @ jax.lax.fori_loop(0, passes, one_pass, residual)
    return flow["mean"] + flow["sd"] * _invert_yeo_johnson(weights["first_tails"], first)


def _autoregression(weights: Arrays, rows: Array) -> tuple[Array, Array]:
    """Compute each entry's shift and log-scale from the entries before it, by a masked network."""
    order = np.arange(rows.shape[-1])
    # This is the last entry that each hidden unit may read.
    reach = np.linspace(0, len(order) - 1, _HIDDEN, endpoint=False).astype(int)
    hidden = rows @ (weights["input"] * (order[:, None] <= reach)) + weights["offset"]
    # The activation is quadratic near zero, for curved ridges, and only linear in the tails.
    hidden = jnp.sqrt(1 + hidden**2) - 1
    outputs = hidden @ (weights["output"] * np.tile(reach[:, None] < order, 2))
    shift, log_scale = jnp.split(outputs, 2, axis=-1)
    return shift + rows @ jnp.triu(weights["linear"], 1), log_scale / jnp.sqrt(1 + log_scale**2 / 4)


def _yeo_johnson(weights: Float[Array, "4 d"], values: Array) -> tuple[Array, Array]:
    """Compute sign(u) ((1 + |u|)^p - 1) / p for each coordinate, and the log of its derivative.

    The first two rows of `weights` shift and scale `values` into u. The other two give the power p
    for negative and for positive u.
    """
    u = (values - weights[0]) * jnp.exp(weights[1])
    power, size = _powers(weights, u), jnp.log1p(jnp.abs(u))
    return jnp.sign(u) * jnp.expm1(power * size) / power, weights[1] + (power - 1) * size


def _invert_yeo_johnson(weights: Float[Array, "4 d"], values: Array) -> Array:
    power = _powers(weights, values)
    u = jnp.sign(values) * jnp.expm1(jnp.log1p(power * jnp.abs(values)) / power)
    return u * jnp.exp(-weights[1]) + weights[0]


def _powers(weights: Float[Array, "4 d"], u: Array) -> Array:
    below, above = jnp.exp(2 * jnp.tanh(weights[2:]))
    return jnp.where(u < 0, below, above)


def fit_flow(
    flow: Arrays,
    points: Float[np.ndarray, "n d"],
    densities: Float[np.ndarray, " n"],
    draws: Float[np.ndarray, "m d"],
    typical: Float[np.ndarray, " m"],
    generator: np.random.Generator,
    *,
    of_draws: float = 0.03,
) -> Arrays:
    """Fit a flow's weights to the posterior densities that a warm-up has already evaluated.

    A warm-up's draws are worth a few hundred independent ones, which is too few to learn a shape
    from. But every proposal, accepted or not, came with its log-density. So the flow's log-density
    is regressed on those values under a Huber loss, with a further penalty where it falls short. A
    small term for its likelihood at the draws keeps its mass where they are.

    Args:
        flow: A result of `gaussian_flow`, from which the fit starts.
        points: The proposals, with the latest last.
        densities: The log posterior density at each point, which may be noisy or `-inf`.
        draws: The chains' positions.
        typical: The log posterior density at each draw.
        generator: The source of the starting weights and of the batches.
        of_draws: The weight of the draws' log-likelihood in the loss, beside the regression's.
    Returns:
        The fitted flow, or `flow` itself if no point is usable or the fit is not finite.
    """
    # Far below the draws' densities, all that matters is that the flow's be low too.
    floor = np.quantile(typical, 0.02) - 6
    usable = np.flatnonzero(np.abs((points - flow["mean"]) / flow["sd"]).max(axis=1) < 12)
    if not len(usable):
        return flow
    rows, kept = np.resize(usable[-_POINTS:], _POINTS), generator.integers(len(draws), size=_POINTS)
    distances = ((((draws - flow["mean"]) / flow["sd"]) @ flow["inverse"].T) ** 2).sum(axis=1)
    start = flow["weights"] | {
        "input": generator.normal(0, len(flow["sd"]) ** -0.5, flow["weights"]["input"].shape),
        "offset": generator.normal(0, 0.5, flow["weights"]["offset"].shape),
    }
    level = np.median(typical - floor + distances / 2)
    data = points[rows], np.logaddexp(densities[rows] - floor, 0.0), draws[kept], of_draws
    weights = jax.device_get(_train(flow, (start, level), data, key_of(seeds(generator, 1)[0])))
    finite = all(np.isfinite(array).all() for array in weights.values())
    return flow | {"weights": weights} if finite else flow


@jax.jit
def _train(flow: Arrays, start: tuple[Arrays, Array], data: tuple, key: PRNGKeyArray) -> Arrays:
    """Minimise the loss of `fit_flow` by AdamW, over the weights and the regression's constant."""
    import optax

    points, heights, draws, of_draws = data
    updates = int(np.clip(170 * points.shape[1], 500, 4000))
    rate = optax.warmup_cosine_decay_schedule(0.0, _LEARNING_RATE, updates // 20, updates)
    network = ({name: name in ("input", "output") for name in start[0]}, False)
    adam = optax.adamw(rate, b2=0.99, weight_decay=_WEIGHT_DECAY, mask=network)
    optimiser = optax.chain(optax.clip_by_global_norm(5.0), adam)

    def loss(guess: tuple[Arrays, Array], rows: Array) -> Array:
        weights, level = guess
        batch = jnp.concatenate([points[rows], draws[rows[:_DRAWS_IN_BATCH]]])
        x, log_jacobian = standardise(flow | {"weights": weights}, batch)
        at_points, at_draws = jnp.split(log_jacobian - jnp.sum(x**2, axis=1) / 2, [_BATCH])
        gaps = heights[rows] - jax.nn.softplus(at_points + level)
        errors = optax.huber_loss(gaps, delta=1.5) + _SHORTFALL_WEIGHT * jnp.maximum(gaps, 0) ** 2
        return errors.mean() - of_draws * at_draws.mean()

    def update(carry: tuple, rows: Array) -> tuple[tuple, None]:
        guess, state = carry
        change, state = optimiser.update(jax.grad(loss)(guess, rows), state, guess)
        return (optax.apply_updates(guess, change), state), None

    batches = jax.random.randint(key, (updates, _BATCH), 0, _POINTS)
    ((weights, _), _), _ = jax.lax.scan(update, (start, optimiser.init(start)), batches)
    return weights
