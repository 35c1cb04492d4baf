"""Local identification: can the observables' means and covariances tell the parameters apart?

The check is the rank of their Jacobian in the parameters (Iskrev 2010). It is taken in the metric
of Gaussian information, so that no unit of a series or of a parameter affects the verdict.

The mean and covariance of several dates' observables as one vector, with their derivatives.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import linalg

from pfjax.analysis.common import arguments, spaces
from pfjax.errors import ModelError, PfjaxError, require_count
from pfjax.inference.coordinates import free_names, usual_names
from pfjax.inference.curvature import linked, named
from pfjax.inference.likelihood import Likelihood
from pfjax.results import Result
from pfjax.statespace.model import Model
from pfjax.statespace.space import Now, StateSpace

# The Jacobian's columns have length one, and are exact but for rounding.
_RANK_TOLERANCE = 1e-7
_NO_EFFECT = 1e-9
# The stacked observables' covariance has the square of this many entries, for each parameter.
_USUAL_CELLS, _MOST_CELLS = 300, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Identification(Result):
    """What the first two moments of the observables reveal at one point."""

    # Groups of parameters that can move together and leave those moments as they are.
    unidentified: tuple[tuple[str, ...], ...]
    # Parameters of volatility and of tails, on which those moments are silent.
    unchecked: tuple[str, ...]
    rank: int
    # For each parameter, how well the others' effects imitate its own: 1 is perfectly.
    collinearity: pd.Series
    # The cosines between the parameters' effects.
    similarity: pd.DataFrame
    periods: int
    # Whether the model is nonlinear or not Gaussian, so that its higher moments may say more.
    approximate: bool

    @property
    def identified(self) -> bool:
        return not self.unidentified

    def to_frame(self) -> pd.DataFrame:
        lost = {name for group in self.unidentified for name in group}
        others = self.similarity.abs() - 2 * np.eye(len(self.similarity))
        columns = {
            "identified": [name not in lost for name in others.index],
            "collinearity": self.collinearity,
            "most_like": others.idxmax(axis=1).where(others.max(axis=1) > 1e-8, ""),
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    def remarks(self) -> list[str]:
        lines = [
            f"Rank {self.rank} for {len(self.collinearity)} parameters, from the means and "
            f"covariances of {self.periods} periods"
        ]
        lines += [
            f"{group[0]} has no effect on the observables."
            if len(group) == 1
            else f"The observables cannot tell {', '.join(group)} apart."
            for group in self.unidentified
        ] or ["They are locally identified."]
        if self.approximate and self.unidentified:
            lines.append("That holds for the linear Gaussian part. Higher moments may say more.")
        if self.unchecked:
            lines.append(
                f"Not checked, as they act on higher moments: {', '.join(self.unchecked)}."
            )
        return lines

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.6f}".format, index_names=False)
        return "\n".join([*self.remarks(), table])


def identify(
    model: Model | Likelihood,
    params: Any = None,
    *,
    free: str | Iterable[str] | None = None,
    periods: int | None = None,
) -> Identification:
    """Name the parameters that the observables cannot tell apart near `params`. It needs no data.

    Args:
        model: Of a likelihood, `prefilter` counts too, and so do series with no data.
        free: By default the names that `maximize` would estimate, or else all.
        periods: The consecutive dates whose moments are used. By default enough to reveal the
            dynamics: twice the states and two more, within 300 cells of data.
    """
    lik, model = (model if isinstance(model, Likelihood) else None), arguments.as_model(model)
    if not model.observables:
        raise ModelError(f"{model.description.name} has no observables. Name them, as `varobs`.")
    seen = np.array([lik is None or lik.data[name].notna().any() for name in model.observables])
    means = not (model.description.sample if lik is None else lik.core).prefilter
    usual = usual_names(model) or model.params
    names = free_names(model.description, usual if free is None else free)
    point = model.complete(arguments.as_point(params))
    space = model.solved(point)
    higher = ("vol_rho_", "vol_sd_", "df_")
    silent = {prefix + shock for prefix in higher for shock in model.shocks}
    unchecked = tuple(name for name in names if name in silent and not space.shocks.gaussian)
    names = tuple(name for name in names if name not in unchecked)
    if not names:
        raise ModelError(f"Means and covariances say nothing of {', '.join(unchecked)}.")
    periods = _periods(periods, space, int(seen.sum()))
    system, tangents = jax.device_get(_derivatives(model, point, names, periods))
    jacobian = standardised_jacobian(system, tangents, seen=seen, means=means)
    for name in np.array(names)[~np.isfinite(jacobian).all(axis=0)][:1]:
        raise ModelError(f"The model has no derivative in {name} at this point. Move it a little.")
    sizes = np.maximum(1.0, np.abs([point[name] for name in names]))
    approximate = not spaces.is_linear_gaussian(space)
    return _verdict(
        jacobian * sizes, names, unchecked=unchecked, periods=periods, approximate=approximate
    )


def _periods(periods: int | None, space: StateSpace, series: int) -> int:
    if periods is None:
        return max(3, min(max(2 * len(space.rest) + 2, 12), _USUAL_CELLS // series))
    require_count("periods", periods)
    if periods * series > _MOST_CELLS:
        raise PfjaxError(f"periods can be at most {_MOST_CELLS // series} with {series} series.")
    return int(periods)


class LinearisedPath(NamedTuple):
    """`(s[t], y[t]) = mean[t] + on_state[t] @ (s[t-1] - its mean) + noise[t]`, date by date."""

    start_cov: Float[Any, "n n"]
    diffuse: Float[Any, "n d"]
    # Of the observables alone.
    mean: Float[Any, "T p"]
    on_state: Float[Any, "T n+p n"]
    noise_cov: Float[Any, "T n+p n+p"]


def linearise(space: StateSpace, periods: int) -> LinearisedPath:
    """Along the path without shocks. It is exact for a linear model."""
    start, law = space.initial, space.shocks
    size, volatility = len(start.mean), jnp.zeros((len(law.volatility.positions), 1))

    def period(state: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        def both(state: Array, shocks: Array) -> Array:
            inputs = state[:, None], shocks[:, None], Now(t, volatility)
            return jnp.concatenate([space.transition(*inputs), space.observe(*inputs)])[:, 0]

        mean = both(state, jnp.zeros(law.size))
        on_state, on_shocks = jax.jacfwd(both, (0, 1))(state, jnp.zeros(law.size))
        root = on_shocks @ law.root_at(t)
        noise_cov = (root @ root.T).at[size:, size:].add(space.error_cov_at(t))
        return mean[:size], (mean[size:], on_state, noise_cov)

    _, by_date = jax.lax.scan(period, start.mean, jnp.arange(periods))
    diffuse = jnp.zeros((size, 0)) if start.diffuse is None else start.diffuse
    return LinearisedPath(start.root @ start.root.T, diffuse, *by_date)


def standardised_jacobian(
    system: LinearisedPath, tangents: LinearisedPath, *, seen: Bool[np.ndarray, " p"], means: bool
) -> Float[np.ndarray, "moments d"]:
    """A matrix `J` whose `J'J` is the Gaussian information in the stacked observables."""
    cells = np.tile(seen, len(system.mean))
    cov, loading = _stack(system)
    whiten = _whitener(cov[np.ix_(cells, cells)], loading[cells])
    columns = []
    for index in range(tangents.mean.shape[-1]):
        # The complex step differentiates a polynomial exactly, with no subtraction.
        moved = LinearisedPath(
            *(x + 1e-30j * dx[..., index] for x, dx in zip(system, tangents, strict=True))
        )
        change = whiten @ _stack(moved)[0].imag[np.ix_(cells, cells)] @ whiten.T * 1e30
        shift = whiten @ tangents.mean[..., index].ravel()[cells] * means
        off_diagonal = change[np.triu_indices_from(change, 1)]
        columns.append(np.concatenate([shift, np.diag(change) / np.sqrt(2), off_diagonal]))
    return np.column_stack(columns)


def _stack(system: LinearisedPath) -> tuple[np.ndarray, np.ndarray]:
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
        state_cov, with_past = joint[:size, :size], with_past[:size]
        diffuse = on_state[:size] @ diffuse
    return cov, np.vstack(loadings)


def _whitener(cov: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Rows that give uncorrelated combinations of variance one, free of the diffuse start."""
    sd = np.sqrt(np.diag(cov))
    scale = np.diag(1 / np.where(sd > 0, sd, 1.0))
    contrasts = linalg.null_space((scale @ loading).T, 1e-10).T @ scale if loading.size else scale
    variances, directions = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    # A combination with no variance has infinite information. The floor keeps it finite.
    return (directions / np.sqrt(np.maximum(variances, 1e-6))).T @ contrasts


@functools.partial(jax.jit, static_argnums=(2, 3))
def _derivatives(
    model: Model, point: Mapping[str, Array], names: tuple[str, ...], periods: int
) -> tuple[LinearisedPath, LinearisedPath]:
    """The linearised model, and its derivatives along a last axis."""

    def linearised(values: Float[Array, " d"]) -> tuple[LinearisedPath, LinearisedPath]:
        space = model.state_space({**point, **dict(zip(names, values, strict=True))})
        return (system := linearise(space, periods)), system

    tangents, system = jax.jacfwd(linearised, has_aux=True)(
        jnp.stack([point[name] for name in names])
    )
    return system, tangents


def _verdict(jacobian: np.ndarray, names: tuple[str, ...], **fields: Any) -> Identification:
    lengths = np.linalg.norm(jacobian, axis=0)
    columns = jacobian / np.where(lengths > _NO_EFFECT, lengths, np.inf)
    _, found, directions = np.linalg.svd(np.linalg.qr(columns, mode="r"))
    sizes = np.append(found, np.zeros(len(names) - len(found)))
    null = directions[sizes <= _RANK_TOLERANCE].T
    involved = np.linalg.norm(null, axis=1) > 1e-5
    # The variance inflation factor, from the directions that the moments do determine.
    determined = sizes > _RANK_TOLERANCE
    inflation = np.sum((directions[determined].T / sizes[determined]) ** 2, axis=1)
    collinearity = np.where(involved, 1.0, np.sqrt(1 - 1 / np.maximum(inflation, 1.0)))
    return Identification(
        unidentified=named(linked(null, involved), names),
        rank=int(determined.sum()),
        collinearity=pd.Series(collinearity, names),
        similarity=pd.DataFrame(columns.T @ columns, names, names),
        **fields,
    )
