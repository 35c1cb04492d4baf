"""Two ways to fit each date's factor of the importance density.

`fit_by_regression`, the default, fits it to the gradient in `h` of the whole `log p(y | h)`.
`fit_by_quadrature` follows Li and Koopman, who fit it to that date's prediction error alone. That
is less accurate, since a trend's variance at `t` moves only the later errors.

Each takes a fixed number of smooth steps on fixed points. So the fit depends on no key, and its
derivative in the parameters is exact.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.conditional import density, kalman
from pfjax.filters.conditional.density import Density, ImportanceParameters
from pfjax.filters.conditional.forms import FEW, ConditionallyLinear
from pfjax.filters.conditional.kalman import ConditionalInputs, State
from pfjax.linalg import batched
from pfjax.linalg.quadrature import gauss_hermite

# The longest move of the mean path in one step, in an 8-norm over the dates.
_LONGEST_MOVE = 4.0
# The first steps only raise whole paths to the data's scale, which Newton's steps do slowly.
SCALING_STEPS = 2
# Added to the draws' variances in the regression. Along a row of `h` that hardly varies, the slope
# would be noise over a tiny number. Factors that hold such a slope trap a search there.
_LEAST_VARIANCE = 1e-2
_TINY = 1e-8
# The number of steps of the fit by quadrature.
_QUADRATURE_STEPS = 15
# Added to the variance of `h`, so that the nodes differ where it is known.
_NODE_VARIANCE = 1e-4


class Schedule(NamedTuple):
    """The settings of `fit_by_regression`, and of the factors that are made from its fit.

    Attributes:
        steps: Their number.
        share: The share of the way to the new fit that a step goes.
        widening: A factor's curvature is divided by one plus this times the variance of `h`. The
            posterior is more skewed where it is wider, and its long tail makes the largest weights.
    """

    steps: int
    share: float
    widening: float


def schedule(form: ConditionallyLinear) -> Schedule:
    """Choose the settings for a model by the size of its `h`."""
    # Blocks that are fitted apart all react to the same forecast error, so need shorter steps.
    return Schedule(20, 0.7, 0.4) if form.size <= FEW else Schedule(24, 0.5, 0.3)


class Fit(NamedTuple):
    """A fit of the factors, before they are widened.

    Attributes:
        centre: The mean path of `h`.
        pull: The gradient at the centre of the log of the factors that give that mean. It is also
            minus the gradient of the log prior there.
        curvature: The fitted curvature of log p(y | h) around the centre.
        variance: That of the draws of `h`.
    """

    centre: Float[Array, "T k"]
    pull: Float[Array, "T k"]
    curvature: Float[Array, "T k k"]
    variance: Float[Array, "T k"]

    @classmethod
    def first(cls, form: ConditionallyLinear, periods: int) -> "Fit":
        """Start at the prior's mean path, with a mild curvature."""
        own, zero = density.prior_law(form.process, periods), jnp.zeros((periods, form.size))
        return cls(density.draw(own, zero[..., None]).h[..., 0], zero, own.spread / 4, zero)

    def factors(self, form: ConditionallyLinear, safe: float | Array = 1.0) -> ImportanceParameters:
        """Make the factors that keep the mean path. `safe` scales their widening and ridge."""
        block, ridge = form.block, safe * form.ridge
        scale = jax.lax.rsqrt(1 + safe * schedule(form).widening * self.variance)
        total = jnp.sum(self.curvature, axis=-1)
        together = np.kron(np.eye(total.shape[1] // block), np.ones((block, block)))
        along = together * total[:, :, None] * (total / (total @ together + _TINY))[:, None, :]
        curvature = self.curvature + ridge * (along - self.curvature)
        curvature *= scale[:, :, None] * scale[:, None, :]
        return ImportanceParameters(self.pull + times(curvature, self.centre), curvature)


def fit_by_regression(form: ConditionallyLinear, sample: ConditionalInputs) -> Fit:
    """Fit the factors by regressing the gradient of `log p(y | h)` on draws of `h`.

    Each step draws antithetic paths from the current density. The mean of their gradients gives a
    factor's linear term, and minus the regression's slope gives its curvature. The mean path then
    takes a damped Newton step.
    """
    periods, plan = sample.t.shape[0], schedule(form)
    normals = jnp.asarray(fixed_normals(periods, form.size, form.block))

    def step(state: tuple[Fit, Array], scaling: Array) -> tuple[tuple[Fit, Array], None]:
        now, score = state
        factors = ImportanceParameters(score + times(now.curvature, now.centre), now.curvature)
        paths = density.draw(density.from_factors(form.process, factors), normals).h
        move, deviations = paths[..., 0] - now.centre, paths[..., 1:] - paths[..., :1]
        share = jnp.where(scaling, 0.0, plan.share * _trust(move, form.block))
        centre = now.centre + share * move
        pull = now.pull + share * (score - times(now.curvature, move) - now.pull)
        found = regress(form, sample, centre, deviations)
        curvature = now.curvature + plan.share * (found.curvature - now.curvature)
        later = Fit(centre, pull, curvature, jnp.mean(deviations**2, -1)), found.score
        scaled = now._replace(centre=centre + shift_to_scale(form, found.score)), score
        return jax.tree.map(partial(jnp.where, scaling), scaled, later), None

    first = Fit.first(form, periods)
    return jax.lax.scan(step, (first, first.pull), jnp.arange(plan.steps) < SCALING_STEPS)[0][0]


class Regression(NamedTuple):
    """The mean of `log p(y | h)` over some paths, its mean gradient, and its fitted curvature."""

    value: Float[Array, ""]
    score: Float[Array, "T k"]
    curvature: Float[Array, "T k k"]


def regress(
    form: ConditionallyLinear,
    sample: ConditionalInputs,
    centre: Float[Array, "T k"],
    deviations: Float[Array, "T k pairs"],
) -> Regression:
    """Evaluate `log p(y | h)` and its gradient on antithetic paths around `centre`."""
    h = centre[..., None] + jnp.concatenate([deviations, -deviations], axis=-1)
    total, scores = jax.value_and_grad(lambda h: jnp.sum(kalman.terms(form, sample, h)))(h)
    up, down = jnp.split(scores, 2, axis=-1)
    curvature = _curvature(deviations, (up - down) / 2, form.block)
    return Regression(total / h.shape[-1], scores.mean(-1), curvature)


def shift_to_scale(form: ConditionallyLinear, score: Float[Array, "T k"]) -> Float[Array, " k"]:
    """Say how far to raise each log-variance that is far too small for the data.

    Its score grows as the ratio of the right variance to it.
    """
    shift = jnp.log1p(jax.nn.softplus(4 * score.mean(0) - 2))
    return shift * (np.arange(form.size) < form.log_variances)


def times(matrices: Float[Array, "T k k"], vectors: Float[Array, "T k"]) -> Float[Array, "T k"]:
    return jnp.sum(matrices * vectors[:, None], axis=-1)


def _trust(move: Float[Array, "T k"], block: int) -> Float[Array, " k"]:
    """Choose the share of its move that each block makes, since long Newton steps overshoot."""
    length = jnp.sum((move / _LONGEST_MOVE) ** 8, axis=0).reshape(-1, block).sum(axis=1)
    return jnp.repeat((1 + length) ** (-1 / 8), block)


@cache
def fixed_normals(periods: int, k: int, block: int) -> Float[np.ndarray, "T k 1+pairs"]:
    """Make the fixed draws: zeros, then normals that are orthogonal over any few adjacent dates.

    Their paths have almost exactly the right variance, so 16 fit better than 64 random ones.
    """
    pairs = max(16, 8 * block)
    generator, cycle = np.random.default_rng(0), np.arange(periods * block) % pairs
    rotations = np.linalg.qr(generator.normal(size=(k // block, pairs, pairs)))[0]
    rows = rotations[:, cycle].reshape(-1, periods, block, pairs).swapaxes(0, 1)
    signs = generator.choice([-1.0, 1.0], size=(periods, k, 1))
    normals = np.sqrt(pairs) * signs * rows.reshape(periods, k, pairs)
    return np.pad(normals, ((0, 0), (0, 0), (1, 0)))


def _curvature(
    deviations: Float[Array, "T k N"], scores: Float[Array, "T k N"], block: int
) -> Float[Array, "T k k"]:
    """Regress the scores on the deviations by block, and return minus the slopes, semidefinite."""
    periods, k, count = deviations.shape
    product, transposed = batched.product, batched.transposed
    d, s = (x.reshape(-1, block, count).swapaxes(0, 1) for x in (deviations, scores))
    gram, cross = jnp.mean(d[:, None] * d, axis=-1), jnp.mean(d[:, None] * s, axis=-1)
    gram += _LEAST_VARIANCE * batched.identity(gram)
    # In standardised units the fit does not depend on how `h` is scaled or rotated.
    whitener = batched.inverse_root(gram)
    slopes = product(product(whitener, cross), transposed(product(whitener, gram)))
    standard = positive_part(-(slopes + transposed(slopes)) / 2)
    blocks = product(product(transposed(whitener), standard), whitener)
    blocks = blocks.reshape(block, block, periods, -1).transpose(2, 3, 0, 1)
    return (blocks[:, :, :, None] * np.eye(k // block)[:, None, :, None]).reshape(periods, k, k)


def positive_part(matrix: Float[Array, "b b N"]) -> Float[Array, "b b N"]:
    """Take the negative eigenvalues of symmetric matrices to zero, smoothly.

    It uses the Newton-Schulz iteration for the matrix sign, stopped early to round off the corner.
    """

    def sharpen(sign: Array, _: None) -> tuple[Array, None]:
        return 1.5 * sign - batched.product(sign, batched.product(sign, sign)) / 2, None

    norm = jnp.sqrt(jnp.sum(matrix**2, axis=(0, 1)) + 1e-6)
    sign, _ = jax.lax.scan(sharpen, matrix / norm, length=6)
    return batched.product(batched.product(matrix, sign), batched.identity(sign) + sign) / 2


@cache
def pruned_grid(nodes: int, k: int) -> tuple[Float[np.ndarray, "k J"], Float[np.ndarray, " J"]]:
    """Make the Gauss-Hermite grid in `k` dimensions, without the nodes of negligible weight."""
    points, products = gauss_hermite(k, nodes)
    weights = gauss_hermite(1, nodes)[1]
    kept = products >= weights[0] * weights[(nodes + 1) // 2 - 1] ** (k - 1) / nodes
    return points[:, kept], products[kept] / products[kept].sum()


@cache
def _least_squares(nodes: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute the maps from values at the nodes to `b` and `C` in `b @ z - z @ C @ z / 2`."""
    z, weights = pruned_grid(nodes, k)
    design = np.vstack([np.ones(len(weights)), z, -(z[:, None] * z).reshape(k * k, -1) / 2])
    solution = np.linalg.pinv((design * np.sqrt(weights)).T) * np.sqrt(weights)
    return solution[1 : k + 1], solution[k + 1 :].reshape(k, k, -1)


def fit_by_quadrature(
    form: ConditionallyLinear, sample: ConditionalInputs, nodes: int
) -> ImportanceParameters:
    """Fit the factors as Li and Koopman do, to each date's `log p(y[t] | y[1..t-1], h)`.

    Each step puts a Gauss-Hermite grid on each date's current marginal law of `h`, and fits a
    quadratic there by weighted least squares. The paper does not say at which past `h` the Kalman
    filter runs. Here it is the mean path.
    """
    z, _ = pruned_grid(nodes, form.size)
    to_linear, to_curvature = _least_squares(nodes, form.size)

    def one_date(
        state: State, row: tuple[Array, Array, ConditionalInputs]
    ) -> tuple[State, ImportanceParameters]:
        mean, cov, date = row
        whitener = batched.inverse_root(cov)
        h = mean[:, None] + cov @ whitener.T @ np.pad(z, ((0, 0), (1, 0)))
        result = kalman.step(form, state, h, date)
        values = result.log_density[1:]
        standard = positive_part((to_curvature @ values)[..., None])[..., 0]
        curvature = whitener.T @ standard @ whitener
        factor = ImportanceParameters(whitener.T @ to_linear @ values + curvature @ mean, curvature)
        at_mean = jax.tree.map(lambda a: jnp.broadcast_to(a[..., :1], a.shape), result.state)
        return at_mean, factor

    def step(factors: ImportanceParameters, _: None) -> tuple[ImportanceParameters, None]:
        moments = _moments(density.from_factors(form.process, factors))
        first = kalman.start(form, 1 + z.shape[1])
        fitted = jax.lax.scan(one_date, first, (*moments, sample))[1]
        # It takes half a step, since whole steps can cycle.
        return jax.tree.map(lambda old, new: (old + new) / 2, factors, fitted), None

    own = density.prior_law(form.process, sample.t.shape[0])
    initial = ImportanceParameters(_moments(own)[0], own.spread)
    return jax.lax.scan(step, initial, length=_QUADRATURE_STEPS)[0]


def _moments(chain: Density) -> tuple[Float[Array, "T k"], Float[Array, "T k k"]]:
    """Compute each date's mean and covariance of `h` under the importance density."""

    def step(before: tuple[Array, Array], law: Density) -> tuple[tuple, tuple]:
        mean, cov = before
        transition = jnp.diag(law.persistence) + law.root @ law.feedback
        root = law.root @ law.spread
        mean = law.intercept + law.root @ law.offset + transition @ mean
        cov = transition @ cov @ transition.T + root @ root.T
        return (mean, cov), (mean, cov + _NODE_VARIANCE * jnp.eye(len(mean)))

    first = jnp.zeros_like(chain.offset[0]), jnp.zeros_like(chain.root[0])
    return jax.lax.scan(step, first, chain)[1]
