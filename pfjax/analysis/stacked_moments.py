"""The mean and covariance of several dates' observables as one vector, with their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

from pfjax.statespace.space import Now, StateSpace


class Linearised(NamedTuple):
    """`(s[t], y[t]) = mean[t] + on_state[t] @ (s[t-1] - its mean) + noise[t]`, date by date."""

    start_cov: Float[Any, "n n"]
    diffuse: Float[Any, "n d"]
    # Of the observables alone.
    mean: Float[Any, "T p"]
    on_state: Float[Any, "T n+p n"]
    noise_cov: Float[Any, "T n+p n+p"]


def linearise(space: StateSpace, periods: int) -> Linearised:
    """Along the path without shocks. It is exact for a linear model."""
    start, law = space.initial, space.shocks
    size, calm = len(start.mean), jnp.zeros((len(law.volatility.positions), 1))

    def period(state: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        def both(state: Array, shocks: Array) -> Array:
            arguments = state[:, None], shocks[:, None], Now(t, calm)
            return jnp.concatenate([space.transition(*arguments), space.observe(*arguments)])[:, 0]

        mean = both(state, jnp.zeros(law.size))
        on_state, on_shocks = jax.jacfwd(both, (0, 1))(state, jnp.zeros(law.size))
        root = on_shocks @ law.root_at(t)
        noise_cov = (root @ root.T).at[size:, size:].add(space.error_cov_at(t))
        return mean[:size], (mean[size:], on_state, noise_cov)

    _, by_date = jax.lax.scan(period, start.mean, jnp.arange(periods))
    diffuse = jnp.zeros((size, 0)) if start.diffuse is None else start.diffuse
    return Linearised(start.root @ start.root.T, diffuse, *by_date)


def standardised_jacobian(
    system: Linearised, slopes: Linearised, *, seen: Bool[np.ndarray, " p"], means: bool
) -> Float[np.ndarray, "moments d"]:
    """A matrix `J` whose `J'J` is the Gaussian information in the stacked observables."""
    cells = np.tile(seen, len(system.mean))
    cov, loading = _stack(system)
    whiten = _whitener(cov[np.ix_(cells, cells)], loading[cells])
    columns = []
    for index in range(slopes.mean.shape[-1]):
        # The complex step differentiates a polynomial exactly, with no subtraction.
        moved = Linearised(
            *(x + 1e-30j * dx[..., index] for x, dx in zip(system, slopes, strict=True))
        )
        change = whiten @ _stack(moved)[0].imag[np.ix_(cells, cells)] @ whiten.T * 1e30
        shift = whiten @ slopes.mean[..., index].ravel()[cells] * means
        off_diagonal = change[np.triu_indices_from(change, 1)]
        columns.append(np.concatenate([shift, np.diag(change) / np.sqrt(2), off_diagonal]))
    return np.column_stack(columns)


def _stack(system: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """The stacked observables' covariance, and their loading on the diffuse part of the start."""
    (periods, series), size = system.mean.shape, len(system.start_cov)
    cov = np.zeros((periods * series, periods * series), system.start_cov.dtype)
    state_cov, diffuse, loadings = system.start_cov, system.diffuse, []
    # The covariance of the state with the observables so far.
    with_past = np.zeros((size, 0))
    for t, (on_state, noise_cov) in enumerate(zip(system.on_state, system.noise_cov, strict=True)):
        joint = on_state @ state_cov @ on_state.T + noise_cov
        with_past = np.hstack([on_state @ with_past, joint[:, size:]])
        now, so_far = slice(t * series, (t + 1) * series), slice((t + 1) * series)
        cov[now, so_far], cov[so_far, now] = with_past[size:], with_past[size:].T
        loadings.append(on_state[size:] @ diffuse)
        state_cov, with_past, diffuse = (
            joint[:size, :size],
            with_past[:size],
            on_state[:size] @ diffuse,
        )
    return cov, np.vstack(loadings)


def _whitener(cov: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Rows that give uncorrelated combinations of variance one, free of the diffuse start."""
    sd = np.sqrt(np.diag(cov))
    scale = np.diag(1 / np.where(sd > 0, sd, 1.0))
    contrasts = linalg.null_space((scale @ loading).T, 1e-10).T @ scale if loading.size else scale
    variances, directions = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    # A combination with no variance reveals its parameters at once. A floor keeps that finite.
    return (directions / np.sqrt(np.maximum(variances, 1e-6))).T @ contrasts
