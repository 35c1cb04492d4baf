"""The one particle loop: look ahead, resample, move. A `ParticleKernel` says how particles move.

The estimate is the product over dates of the mean weight, which is unbiased for any guess of the
future and any proposal whose weights are exact (Del Moral, 2004).

Resampling resets a weight `w` to `w / stop_gradient(w)`. That is one, but it keeps the
derivative of the particle's whole ancestry, so the gradient of the estimate is a consistent
estimate of the score (Ścibior and Wood, 2021).
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from pfjax.filters.base import Randomness
from pfjax.filters.particles.draws import Shapes, date_draws, open_draws, uniforms
from pfjax.filters.particles.resampling import IN_BOUNDS, SCHEMES

# A gradient stores the particles of every date up to this many bytes, and beyond it recomputes.
_GRADIENT_BYTES = 600e6
# A state this large has exploded. Its cube can still be squared.
EXPLODED = 1e30
# One gather for all rows comes out transposed in memory, so a few rows are read as one vector.
_GATHERED_ROWS = 4


class WeightedParticles(NamedTuple):
    """Weighted particles. The particle axis is the last of every array."""

    particles: PyTree
    log_weights: Float[Array, " N"]


class ParticleKernel(eqx.Module):
    """One filter's proposal and weights, at one parameter point."""

    # What `move` and `ahead` need of each date, along a leading axis.
    dates: eqx.AbstractVar[PyTree]

    @abc.abstractmethod
    def start(self, draws: Float[Array, "r N"]) -> WeightedParticles:
        """Particles before the first date, weighted to have their prior law."""

    @abc.abstractmethod
    def move(
        self, cloud: WeightedParticles, draws: Float[Array, "d N"], date: PyTree
    ) -> tuple[WeightedParticles, Any]:
        """The cloud after a date, and a record of the move.

        Each weight is multiplied by the density of the draw and the data over the proposal's.
        A NaN counts as zero.
        """

    @abc.abstractmethod
    def position(self, particles: PyTree) -> Float[Array, " N"]:
        """A number that is close for particles that are alike, by which they can be sorted."""

    def ahead(self, cloud: WeightedParticles, date: PyTree) -> Float[Array, " N"] | None:
        """The log of a guess of how well each particle will explain this date and the later ones.

        It steers the resampling before the date, and is divided out after it.
        """
        return None


class LoopSettings(NamedTuple):
    """How many particles there are, what they draw, and how they are resampled."""

    particles: int
    # The standard normal draws of one particle, at the start and at each date.
    start_draws: int
    date_draws: int
    resampling: str = "systematic"
    # Resample when the effective sample size is below this share: 1 is always, and 0 never.
    threshold: float = 1.0
    # Sorting first makes the estimates from nearby draws agree (Deligiannidis et al., 2018).
    sort: bool = False

    @property
    def shapes(self) -> Shapes:
        count = self.particles
        points = 1 if self.resampling == "systematic" else count
        return Shapes((self.start_draws, count), (self.date_draws, count), (points,))


class Step(NamedTuple):
    """One date, for a caller that keeps something of it."""

    date: PyTree
    # Each particle's place in the previous date's cloud.
    ancestors: Int[Array, " N"]
    weighted: WeightedParticles
    record: Any


class Pass(NamedTuple):
    # The log of the mean weight before each date and after the last, with the guess of the future
    # in it. Their sum is the log-likelihood. With no resampling it is all in the last.
    log_means: Float[Array, " T+1"]
    # The effective sample size of the same weights.
    ess: Float[Array, " T+1"]
    first: WeightedParticles
    last: WeightedParticles
    kept: Any

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return jnp.sum(self.log_means)


class Scaled(NamedTuple):
    """Weights with the mean divided out of their logs. If all are zero, they are made equal."""

    log_mean: Float[Array, ""]
    log_weights: Float[Array, " N"]
    # Proportional to the weights.
    weights: Float[Array, " N"]
    ess: Float[Array, ""]


def scaled(log_weights: Float[Array, " N"]) -> Scaled:
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    largest = stop_gradient(jnp.max(log_weights))
    alive = largest > -jnp.inf
    relative = jnp.where(alive, log_weights - largest, 0.0)
    weights = jnp.exp(relative)
    total = jnp.sum(weights)
    log_mean = jnp.log(total / weights.shape[0])
    ess = jnp.where(alive, total**2 / jnp.sum(weights**2), 0.0)
    return Scaled(largest + log_mean, relative - log_mean, weights, stop_gradient(ess))


def take(particles: PyTree, ancestors: Int[Array, " N"]) -> PyTree:
    def rows(array: Array) -> Array:
        if array.ndim == 2 and 0 < len(array) <= _GATHERED_ROWS:
            starts = array.shape[1] * jnp.arange(len(array), dtype=ancestors.dtype)
            return array.reshape(-1).at[starts[:, None] + ancestors].get(**IN_BOUNDS)
        return array.at[..., ancestors].get(**IN_BOUNDS)

    return jax.tree.map(rows, particles)


@jax.custom_jvp
def only_derivative(log_weights: Array) -> Array:
    """Zero, with the derivative of its argument. Unlike `x - stop_gradient(x)` it costs nothing."""
    return jnp.zeros_like(log_weights)


@only_derivative.defjvp
def _pass_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX 0.10 drops custom rules from a scan that it has differentiated in reverse. This zero has
    # its derivative without one, so that second derivatives are right.
    (x,) = primals
    return jnp.where(jnp.isfinite(x), x - stop_gradient(x), 0.0), tangents[0]


def _resample(
    kernel: ParticleKernel, plan: LoopSettings, particles: PyTree, now: Scaled, normals: Array
) -> tuple[Int[Array, " N"], WeightedParticles]:
    unmoved, always = jnp.arange(plan.particles, dtype=jnp.int32), plan.threshold >= 1
    due = now.log_mean > -jnp.inf if always else now.ess < plan.threshold * plan.particles

    def draw(weights: Array, particles: PyTree, normals: Array) -> Array:
        points, scheme = uniforms(normals), SCHEMES[plan.resampling]
        if plan.sort:
            order = jnp.argsort(kernel.position(particles)).astype(jnp.int32)
            drawn = order[scheme(weights[order], points)]
        else:
            drawn = scheme(weights, points)
        return drawn if always else jnp.where(due, drawn, unmoved)

    # Even when it is always taken, the branch keeps XLA from drawing again for each row gathered.
    inputs = stop_gradient((now.weights, particles, normals))
    ancestors = jax.lax.cond(eqxi.unvmap_any(due), draw, lambda *_: unmoved, *inputs)
    particles, log_weights = take((particles, now.log_weights), ancestors)
    reset = only_derivative(log_weights)
    return ancestors, WeightedParticles(
        particles, reset if always else jnp.where(due, reset, log_weights)
    )


def run(
    kernel: ParticleKernel,
    plan: LoopSettings,
    randomness: Randomness,
    keep: Callable[[Step], Any] = lambda _: None,
) -> Pass:
    """Filter all dates, and stack what `keep` takes from each."""
    periods = jax.tree.leaves(kernel.dates)[0].shape[0]
    start_draws, tokens = open_draws(randomness, plan.shapes, periods)

    def step(
        cloud: WeightedParticles, inputs: tuple[PyTree, PyTree]
    ) -> tuple[WeightedParticles, tuple]:
        date, token = inputs
        draws = date_draws(token, plan.shapes)
        guess = kernel.ahead(cloud, date)
        now = scaled(cloud.log_weights if guess is None else cloud.log_weights + guess)
        if plan.threshold > 0:
            ancestors, cloud = _resample(kernel, plan, cloud.particles, now, draws.resampling)
            if guess is not None:
                cloud = cloud._replace(log_weights=cloud.log_weights - take(guess, ancestors))
        else:
            ancestors, now = jnp.arange(plan.particles), now._replace(log_mean=jnp.array(0.0))
            # A dead particle lingers. If it overflowed, the gradient would be NaN.
            bounded = jax.tree.map(lambda a: jnp.clip(a, -EXPLODED, EXPLODED), cloud.particles)
            cloud = cloud._replace(particles=bounded)
        cloud, record = kernel.move(cloud, draws.moves, date)
        return cloud, (now.log_mean, now.ess, keep(Step(date, ancestors, cloud, record)))

    first = kernel.start(start_draws)
    last, (log_means, ess, kept) = _scan(step, first, (kernel.dates, tokens), periods)
    end = scaled(last.log_weights)
    return Pass(jnp.append(log_means, end.log_mean), jnp.append(ess, end.ess), first, last, kept)


def _scan(
    step: Callable, first: WeightedParticles, inputs: PyTree, periods: int
) -> tuple[WeightedParticles, tuple]:
    """`lax.scan`, whose gradient stores clouds and nothing of the work within a date."""
    cloud_bytes = sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(first))
    if cloud_bytes * periods <= _GRADIENT_BYTES:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, inputs)
    stored = max(int(_GRADIENT_BYTES // cloud_bytes), math.isqrt(periods))
    return eqxi.scan(step, first, inputs, kind="checkpointed", checkpoints=stored)
