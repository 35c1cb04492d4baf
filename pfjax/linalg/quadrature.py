"""Expectations over independent standard normal shocks."""

import itertools

import numpy as np
from jaxtyping import Float

Rule = tuple[Float[np.ndarray, "m H"], Float[np.ndarray, " H"]]


def gauss_hermite(shocks: int, each: int) -> Rule:
    """The nodes and weights of the product rule with `each` nodes a shock."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(each)
    places = np.array(list(itertools.product(range(each), repeat=shocks)), int).T
    return nodes[places], np.prod(weights[places] / weights.sum(), axis=0)


def fifth_degree(shocks: int) -> Rule:
    """A rule with `2 m^2 + 1` nodes that is exact up to degree five, for many shocks."""
    axes = np.eye(shocks)
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    half = np.sqrt(3) * np.vstack([axes, *pairs])
    weights = np.repeat([(4 - shocks) / 18, 1 / 36], [shocks, len(pairs)])
    nodes = np.vstack([np.zeros(shocks), half, -half]).T
    return nodes, np.concatenate([[1 - 2 * weights.sum()], weights, weights])
