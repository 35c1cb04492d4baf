"""Fit the approximation to the posterior densities that a warm-up has already paid for.

A warm-up's draws are worth a few hundred independent ones: too few to learn a shape from. But
every proposal, accepted or not, came with its log-density. So the law is fitted to those values by
robust least squares, and only lightly to the draws, which keeps its mass where they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.mcmc.base import Arrays, key_of, seeds
from pfjax.inference.mcmc.flow import standardise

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
