"""An emulator of the log posterior density: a cheap function fitted to its values and gradients.

It is a concave quadratic plus a network with one hidden layer. A gradient holds as many numbers as
there are parameters, so a few thousand evaluations fit it where values alone would not (Li,
Holbrook, Shahbaba and Baldi, 2019). Beyond the farthest of them it falls with the cube of the
distance, so its exponential is integrable whatever the fit.

The network's units are of one of two kinds. Plain ones grow only linearly. `cubic` ones are cubic
near zero, as the first correction to a Gaussian is, and then grow quadratically. They fit better,
but with few points they can make a false peak where there are none.

An emulator is a dict of arrays, so that a checkpoint can hold it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from pfjax.inference.curvature import GaussianApproximation, Points, Vector
from pfjax.inference.mcmc.base import Arrays
from pfjax.runtime.keys import key_of, seeds

# The hidden units that read all the coordinates, and the knots of those that read one.
_HIDDEN, _KNOTS = 128, np.linspace(-3, 3, 5, dtype=np.float32)
# The fit always gets this many points, repeated if need be, so that it is compiled only once.
_POINTS, _BATCH = 2**13, 128
_LEARNING_RATE = 0.01
# The penalties on the network's weights, against the sum of the points' losses.
_SPARSITY, _RIDGE = 0.25, 0.3
# How steeply the emulator falls beyond its points, and how many s.d. beyond them that begins.
_FENCE, _MARGIN = 5.0, 0.5
# A gradient is left out if it is about this many times as long as is usual under a Gaussian.
_STEEPEST = 6.0


def gaussian_emulator(gaussian: GaussianApproximation) -> Arrays:
    """Make the emulator that equals a Gaussian's log-density, up to a constant."""
    dimension = len(gaussian.mean)
    weights = {
        "level": np.zeros(()),
        "slope": np.zeros(dimension),
        "root": np.eye(dimension),
        "bends": np.zeros((len(_KNOTS), dimension)),
        "input": np.zeros((dimension, _HIDDEN)),
        "offset": np.zeros(_HIDDEN),
        "output": np.zeros(_HIDDEN),
    }
    return {
        "mean": gaussian.mean,
        "factor": gaussian.scale,
        "inverse": np.linalg.inv(gaussian.scale),
        "sd": np.linalg.norm(gaussian.scale, axis=1),
        "cubic": np.float64(0),
        "reach": np.float64(np.inf),
        "weights": weights,
    }


def emulate(emulator: Arrays, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """Evaluate the emulator at unconstrained coordinates."""
    weights, gap = emulator["weights"], z - emulator["mean"]
    # The network reads the parameters themselves, since few of them interact.
    x, u = gap @ emulator["inverse"].T, gap / emulator["sd"]
    quadratic = x @ weights["slope"] - jnp.sum((x @ weights["root"]) ** 2 + 0.02 * x**2, -1) / 2
    bends = jnp.sum(weights["bends"] * _bend(u[..., None, :] - _KNOTS[:, None]), axis=(-1, -2))
    hidden = u @ weights["input"] + weights["offset"]
    network = (jnp.where(emulator["cubic"], hidden / 2, 1.0) * _bend(hidden)) @ weights["output"]
    beyond = jax.nn.relu(distance(emulator, z) - emulator["reach"] - _MARGIN)
    return weights["level"] + quadratic + bends + network - _FENCE * beyond**3


def distance(emulator: Arrays, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """Measure the distance from the emulator's mean, with each coordinate in its own s.d."""
    return jnp.sqrt(1 + jnp.sum(((z - emulator["mean"]) / emulator["sd"]) ** 2, axis=-1))


def _bend(x: Array) -> Array:
    return jnp.sqrt(1 + x**2)


def fit_emulator(
    gaussian: GaussianApproximation,
    points: Points,
    heights: Vector,
    gradients: Points,
    generator: np.random.Generator,
    *,
    cubic: bool,
) -> Arrays:
    """Fit an emulator, under losses that forgive a few large errors.

    Args:
        gaussian: The posterior's rough mean and covariance, from which the fit starts.
        points: Where the log-density was evaluated, with the latest last.
        heights: The log-density there, less a floor below which it only matters that it is low.
            It may be `-inf`.
        gradients: Its gradients.
        generator: The source of the starting weights and of the batches.
        cubic: The kind of the network's units.
    Returns:
        The emulator, or the Gaussian one if the fit is not finite.
    """
    first, (count, dimension) = gaussian_emulator(gaussian), points.shape
    start = first["weights"] | {
        "level": np.float64(np.median(np.maximum(heights, 0)) + dimension / 2),
        "input": generator.normal(0, dimension**-0.5, (dimension, _HIDDEN)),
        "offset": generator.normal(0, 1, _HIDDEN),
    }
    inside = heights > 0
    reach = np.max(distance(first, jnp.asarray(points[inside])), initial=np.sqrt(1 + dimension))
    first |= {"cubic": np.float64(cubic), "reach": np.float64(reach)}
    # Beside a cliff, where the likelihood vanishes, a gradient is huge and mostly noise.
    slopes = np.linalg.norm(gradients @ gaussian.scale, axis=1)
    usable, gaps = inside & (slopes < _STEEPEST * np.sqrt(dimension + 10)), points - gaussian.mean
    rows = np.resize(np.arange(count)[-_POINTS:], _POINTS)
    data = gaps, np.logaddexp(heights, 0), np.where(usable[:, None], gradients, 0.0), usable
    # Single precision halves the time, and is ample once the points are centred.
    centred, size = first | {"mean": np.zeros(dimension)}, min(count, _POINTS)
    inputs = _cast((centred, start, [array[rows] for array in data], size), np.float32)
    # A GPU would otherwise multiply with 10 bits.
    with jax.default_matmul_precision("highest"):
        weights = _cast(_train(*inputs, key_of(seeds(generator, 1)[0])), np.float64)
    finite = all(np.isfinite(array).all() for array in weights.values())
    return first | {"weights": weights} if finite else first


def _cast(tree: PyTree, kind: type) -> PyTree:
    return jax.tree.map(lambda array: np.asarray(array, kind), tree)


@jax.jit
def _train(emulator: Arrays, start: Arrays, data: list, count: Array, key: PRNGKeyArray) -> Arrays:
    """Minimise the loss of `fit_emulator` by Adam."""
    import optax

    updates = int(np.clip(200 * len(emulator["mean"]), 1000, 8000))
    rate = optax.warmup_cosine_decay_schedule(0.0, _LEARNING_RATE, updates // 20, updates)
    adam = optax.adam(lambda step: jnp.float32(rate(step)), b2=0.99)
    optimiser = optax.chain(optax.clip_by_global_norm(10.0), adam)

    def loss(weights: Arrays, rows: Array) -> Array:
        points, heights, gradients, usable = (array[rows] for array in data)
        values, pull_back = jax.vjp(lambda z: emulate(emulator | {"weights": weights}, z), points)
        slopes = (pull_back(jnp.ones_like(values))[0] - gradients) @ emulator["factor"]
        misfit = 2 * jnp.sqrt(1 + jnp.sum(slopes**2, axis=1)) * usable
        misfit += optax.huber_loss(jax.nn.softplus(values), heights, delta=1.0)
        sizes = jnp.abs(weights["input"]).sum() + jnp.abs(weights["bends"]).sum()
        squares = jnp.sum(weights["output"] ** 2) + jnp.sum((weights["root"] - start["root"]) ** 2)
        return misfit.mean() + (_SPARSITY * sizes + _RIDGE * squares) / count

    def update(carry: tuple, rows: Array) -> tuple[tuple, None]:
        weights, state = carry
        change, state = optimiser.update(jax.grad(loss)(weights, rows), state)
        return (optax.apply_updates(weights, change), state), None

    batches = jax.random.randint(key, (updates, _BATCH), 0, _POINTS)
    return jax.lax.scan(update, (start, optimiser.init(start)), batches)[0][0]
