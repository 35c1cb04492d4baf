"""Estimates of the posterior's covariance from a warm-up, each as a factor L with L L' = Sigma."""

import numpy as np
from jaxtyping import Float

from pfjax.inference.curvature import Matrix
from pfjax.inference.mcmc.base import Arrays
from pfjax.inference.mcmc.diagnostics import Draws, effective_size


def recent(state: Arrays, name: str) -> np.ndarray:
    """Take one array of the trace so far, without its first third, which depends on the start."""
    step = int(state["step"])
    return state["trace"][name][:, step // 3 : step]


def window(state: Arrays, since: int) -> Arrays:
    """Take every array of the trace from the step `since` to the present one."""
    return {name: x[:, since : int(state["step"])] for name, x in state["trace"].items()}


def from_draws(draws: Draws, old: Matrix, *, effective: float | None = None) -> Matrix:
    """Estimate the covariance of draws, shrunk towards an earlier estimate.

    With the sample covariance S, n effective draws and d parameters, the estimate is
    (n S + d old old') / (n + d). So it is positive definite even if the chains never moved.

    Args:
        draws: The draws over (chain, draw, parameter).
        old: The factor of the earlier estimate.
        effective: The number n. By default it is the median of the effective sample sizes.
    Returns:
        The factor of the new estimate.
    """
    if effective is None:
        effective = np.median(np.nan_to_num(effective_size(draws)))
    standard = np.linalg.solve(old, np.concatenate(draws).T)
    return old @ np.linalg.cholesky(_shrunk(standard, effective / len(old)))


def from_draws_and_gradients(draws: Draws, gradients: Draws, old: Matrix) -> Matrix:
    """Estimate the covariance from draws and from the log-density's gradients at them.

    With their sample covariances S and G, the estimate solves Sigma G Sigma = S, which makes it
    the matrix geometric mean of S and the inverse of G. For a Gaussian that is exact from any d + 1
    draws, since the sampling errors cancel. S and G are first shrunk a little towards `old`.

    Args:
        draws, gradients: Arrays over (chain, draw, parameter).
        old: The factor of the earlier estimate.
    Returns:
        The factor of the new estimate.
    """
    weight = draws[..., 0].size / 5
    of_draws = _shrunk(np.linalg.solve(old, np.concatenate(draws).T), weight)
    of_gradients = _shrunk(old.T @ np.concatenate(gradients).T, weight)
    root = np.linalg.cholesky(of_draws)
    sizes, axes = np.linalg.eigh(root.T @ of_gradients @ root)
    return old @ root @ axes / np.maximum(sizes, 1e-8) ** 0.25


def _shrunk(rows: Float[np.ndarray, "d n"], weight: float) -> Matrix:
    """Average the rows' covariance, with `weight`, and the identity, with weight one."""
    covariance = np.atleast_2d(np.cov(rows, bias=True))
    return (weight * covariance + np.eye(len(rows))) / (weight + 1)
