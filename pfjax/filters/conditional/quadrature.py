"""Sites as Li and Koopman fit them: to each date's prediction error, on Gauss-Hermite nodes.

The paper does not say at which past `h` the Kalman filter runs. Here it is the mean path.
"""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.conditional import density, fitting, kalman
from pfjax.filters.conditional.density import Density, Sites
from pfjax.filters.conditional.forms import Form
from pfjax.filters.conditional.kalman import Date, State
from pfjax.linalg import algebra

_STEPS = 15
# Added to the variance of `h`, so that the nodes differ where it is known.
_RIDGE = 1e-4


@cache
def pruned_grid(nodes: int, k: int) -> tuple[Float[np.ndarray, "k J"], Float[np.ndarray, " J"]]:
    """The product grid for a standard normal, less the nodes whose weight is negligible."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights /= weights.sum()
    index = np.array(list(itertools.product(range(nodes), repeat=k))).T
    products = weights[index].prod(axis=0)
    kept = products >= weights[0] * weights[(nodes + 1) // 2 - 1] ** (k - 1) / nodes
    return points[index[:, kept]], products[kept] / products[kept].sum()


@cache
def _least_squares(nodes: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at the nodes to `b` and `C` in `b @ z - z @ C @ z / 2`. All dates share them."""
    z, weights = pruned_grid(nodes, k)
    design = np.vstack([np.ones(len(weights)), z, -(z[:, None] * z).reshape(k * k, -1) / 2])
    solution = np.linalg.pinv((design * np.sqrt(weights)).T) * np.sqrt(weights)
    return solution[1 : k + 1], solution[k + 1 :].reshape(k, k, -1)


def fit(form: Form, sample: Date, nodes: int) -> Sites:
    z, _ = pruned_grid(nodes, form.size)
    to_slope, to_curvature = _least_squares(nodes, form.size)

    def one_date(state: State, row: tuple[Array, Array, Date]) -> tuple[State, Sites]:
        mean, cov, date = row
        whitener = algebra.inverse_root(cov)
        h = mean[:, None] + cov @ whitener.T @ np.pad(z, ((0, 0), (1, 0)))
        result = kalman.step(form, state, h, date)
        values = result.log_density[1:]
        standard = fitting.positive_part((to_curvature @ values)[..., None])[..., 0]
        curvature = whitener.T @ standard @ whitener
        site = Sites(whitener.T @ to_slope @ values + curvature @ mean, curvature)
        at_mean = jax.tree.map(lambda a: jnp.broadcast_to(a[..., :1], a.shape), result.state)
        return at_mean, site

    def step(sites: Sites, _: None) -> tuple[Sites, None]:
        moments = _moments(density.tilted(form.process, sites))
        first = kalman.start(form, 1 + z.shape[1])
        fitted = jax.lax.scan(one_date, first, (*moments, sample))[1]
        # Whole steps can cycle.
        return jax.tree.map(lambda old, new: (old + new) / 2, sites, fitted), None

    own = density.own_law(form.process, sample.t.shape[0])
    return jax.lax.scan(step, Sites(_moments(own)[0], own.spread), length=_STEPS)[0]


def _moments(chain: Density) -> tuple[Float[Array, "T k"], Float[Array, "T k k"]]:
    def step(before: tuple[Array, Array], law: Density) -> tuple[tuple, tuple]:
        mean, cov = before
        transition, root = (
            jnp.diag(law.persistence) + law.root @ law.feedback,
            law.root @ law.spread,
        )
        mean = law.intercept + law.root @ law.offset + transition @ mean
        cov = transition @ cov @ transition.T + root @ root.T
        return (mean, cov), (mean, cov + _RIDGE * jnp.eye(len(mean)))

    first = jnp.zeros_like(chain.offset[0]), jnp.zeros_like(chain.root[0])
    return jax.lax.scan(step, first, chain)[1]
