"""Quadrature rules for expectations over independent standard normal variables.

A rule is its nodes, one in each column, and their weights: E f(z) is near `f(nodes) @ weights`.
"""

import itertools

import numpy as np
from jaxtyping import Float

Rule = tuple[Float[np.ndarray, "m H"], Float[np.ndarray, " H"]]


def gauss_hermite(shocks: int, each: int) -> Rule:
    """Make the product Gauss-Hermite rule, which has `each ** shocks` nodes.

    It is exact for polynomials of degree up to `2 * each - 1` in each variable.

    Args:
        shocks: The number of variables.
        each: The number of nodes for each.

    Example:
        >>> nodes, weights = gauss_hermite(1, 3)
        >>> round(float(nodes[0] ** 4 @ weights), 12)
        3.0
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(each)
    places = np.array(list(itertools.product(range(each), repeat=shocks)), int).T
    return nodes[places], np.prod(weights[places] / weights.sum(), axis=0)


def fifth_degree(shocks: int) -> Rule:
    """Make a monomial rule that is exact up to total degree five, with `2 * shocks^2 + 1` nodes.

    It serves where a product rule would be too large. With over four shocks some weights are
    negative.
    """
    axes = np.eye(shocks)
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    half = np.sqrt(3) * np.vstack([axes, *pairs])
    weights = np.repeat([(4 - shocks) / 18, 1 / 36], [shocks, len(pairs)])
    nodes = np.vstack([np.zeros(shocks), half, -half]).T
    return nodes, np.concatenate([[1 - 2 * weights.sum()], weights, weights])
