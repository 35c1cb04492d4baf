"""The posterior's covariance, as a square root, from the draws of a warm-up."""

import numpy as np
from jaxtyping import Float

from pfjax.inference.mcmc.base import Arrays
from pfjax.inference.mcmc.diagnostics import Draws, effective_size

Factor = Float[np.ndarray, "d d"]


def recent(state: Arrays, name: str) -> np.ndarray:
    """A record of the steps so far, without the first third, which still recalls the start."""
    step = int(state["step"])
    return state["trace"][name][:, step // 3 : step]


def from_draws(draws: Draws, old: Factor, *, effective: float | None = None) -> Factor:
    """The draws' covariance, shrunk to the old one unless they are many."""
    if effective is None:
        effective = np.median(np.nan_to_num(effective_size(draws)))
    standard = np.linalg.solve(old, np.concatenate(draws).T)
    return old @ np.linalg.cholesky(_shrunk(standard, effective / len(old)))


def from_draws_and_gradients(draws: Draws, gradients: Draws, old: Factor) -> Factor:
    """The geometric mean of the draws' covariance and the inverse of the gradients'.

    For a Gaussian it is exact from any d + 1 draws, since their sampling errors cancel.
    """
    trust = draws[..., 0].size / 5
    spread = _shrunk(np.linalg.solve(old, np.concatenate(draws).T), trust)
    bend = _shrunk(old.T @ np.concatenate(gradients).T, trust)
    root = np.linalg.cholesky(spread)
    sizes, axes = np.linalg.eigh(root.T @ bend @ root)
    return old @ root @ axes / np.maximum(sizes, 1e-8) ** 0.25


def _shrunk(rows: Float[np.ndarray, "d n"], trust: float) -> Factor:
    covariance = np.atleast_2d(np.cov(rows, bias=True))
    return (trust * covariance + np.eye(len(rows))) / (trust + 1)
