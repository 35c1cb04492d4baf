"""`identify`: whether the observables' means and covariances determine the parameters locally.

The verb comes first. `_derivatives` then linearises the model and differentiates it in the
parameters, `standardised_jacobian` turns that into the Jacobian of the moments, and `_verdict`
finds its rank.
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

# A singular value below this counts as zero. The Jacobian is exact, with columns of length one.
_RANK_TOLERANCE = 1e-7
_NO_EFFECT = 1e-9
# The usual and the largest number of stacked values. The work grows faster than its square.
_USUAL_CELLS, _MOST_CELLS = 300, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Identification(Result):
    """The result of `identify`: what the observables' first two moments reveal at one point.

    Attributes:
        unidentified: Groups of parameters that can move together without changing those moments. A
            group of one is a parameter with no effect.
        unchecked: The parameters of stochastic volatility and fat tails, which are left out because
            they act on higher moments.
        rank: The rank of the moments' Jacobian. Full rank means local identification.
        collinearity: For each parameter, the multiple correlation of its effect on the moments with
            the effects of the others. At 1 they imitate it perfectly.
        similarity: The cosines between the effects of each pair of parameters.
        periods: The number of consecutive dates whose moments were used.
        approximate: Whether the model is nonlinear or not Gaussian. Its higher moments may then
            identify more.
    """

    unidentified: tuple[tuple[str, ...], ...]
    unchecked: tuple[str, ...]
    rank: int
    collinearity: pd.Series
    similarity: pd.DataFrame
    periods: int
    approximate: bool

    @property
    def identified(self) -> bool:
        """Whether all the parameters that were checked are locally identified."""
        return not self.unidentified

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each parameter's verdict, its collinearity, and the parameter most like it."""
        lost = {name for group in self.unidentified for name in group}
        others = self.similarity.abs() - 2 * np.eye(len(self.similarity))
        columns = {
            "identified": [name not in lost for name in others.index],
            "collinearity": self.collinearity,
            "most_like": others.idxmax(axis=1).where(others.max(axis=1) > 1e-8, ""),
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    def remarks(self) -> list[str]:
        """State the rank and the verdict in sentences."""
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
        if unchecked := ", ".join(self.unchecked):
            lines.append(f"Not checked, as they act on higher moments: {unchecked}.")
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
    """Check local identification: find the parameters that the observables cannot tell apart.

    It stacks the observables of several dates, with mean `m` and covariance `S`, and takes the rank
    of the Jacobian of those moments in the parameters (Iskrev, 2010). The Jacobian is exact, and is
    weighted as in the Gaussian information matrix

        I[i, j] = dm[i]' S^-1 dm[j] + trace(S^-1 dS[i] S^-1 dS[j]) / 2,

    so the verdict does not depend on the units of a series or a parameter. It needs no data. A
    nonlinear model is judged by its linearisation.

    Args:
        model: A model, or a likelihood. Of a likelihood, the series that have no data are left out.
            Under `prefilter` so are the means.
        params: A dict of parameter values, or a result of `maximize`. Names left out keep the
            model's values.
        free: The parameters to check. By default those that `maximize` would estimate, or else all.
        periods: The number of consecutive dates. By default it is twice the number of states plus
            two, and at least 12, but cut to keep the stack near 300 values.
    Returns:
        An `Identification`, with the groups at fault in `.unidentified`.
    Example:
        Only the product of a loading and the shock's s.d. can be known.

        >>> def matrices(p):
        ...     return {"transition": [[0.5]], "state_cov": [[p["sd"] ** 2]], "design": [[p["a"]]]}
        >>> model = pj.LinearModel(matrices, {"sd": 1.0, "a": 2.0}, observables=["y"])
        >>> pj.identify(model, periods=3).unidentified
        (('sd', 'a'),)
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
    fields = {"unchecked": unchecked, "periods": periods, "approximate": approximate}
    return _verdict(jacobian * sizes, names, **fields)


def _periods(periods: int | None, space: StateSpace, series: int) -> int:
    if periods is None:
        return max(3, min(max(2 * len(space.rest) + 2, 12), _USUAL_CELLS // series))
    require_count("periods", periods)
    if periods * series > _MOST_CELLS:
        raise PfjaxError(f"periods can be at most {_MOST_CELLS // series} with {series} series.")
    return int(periods)


class LinearisedPath(NamedTuple):
    """The system `(s[t], y[t]) = their mean + on_state[t] (s[t-1] - its mean) + noise[t]`.

    Attributes:
        start_cov: The covariance of the initial state.
        diffuse: The initial state's loading on its diffuse directions.
        mean: The mean of the observables at each date.
        on_state: The derivative of the state and the observables in the lagged state.
        noise_cov: The covariance that the shocks and the measurement errors add at each date.
    """

    start_cov: Float[Any, "n n"]
    diffuse: Float[Any, "n d"]
    mean: Float[Any, "T p"]
    on_state: Float[Any, "T n+p n"]
    noise_cov: Float[Any, "T n+p n+p"]


def linearise(space: StateSpace, periods: int) -> LinearisedPath:
    """Linearise the state space along its path without shocks. That is exact for a linear model."""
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
    """Compute the moments' Jacobian `J`, weighted so that `J'J` is the Gaussian information.

    With `W` such that `W S W' = I`, a parameter's column holds `W dm` and the distinct entries of
    `W dS W'`, of which those on the diagonal are divided by the root of two.

    Args:
        system: The linearised model.
        tangents: Its derivatives, with the parameters along a last axis.
        seen: Which observables have data.
        means: Whether the means count, besides the covariances.
    """
    cells = np.tile(seen, len(system.mean))
    cov, loading = _stack(system)
    whiten = _whitener(cov[np.ix_(cells, cells)], loading[cells])
    columns = []
    for index in range(tangents.mean.shape[-1]):
        # `_stack` is a polynomial, so a complex step gives its derivative to full precision.
        pairs = zip(system, tangents, strict=True)
        moved = LinearisedPath(*(x + 1e-30j * dx[..., index] for x, dx in pairs))
        change = whiten @ _stack(moved)[0].imag[np.ix_(cells, cells)] @ whiten.T * 1e30
        shift = whiten @ tangents.mean[..., index].ravel()[cells] * means
        off_diagonal = change[np.triu_indices_from(change, 1)]
        columns.append(np.concatenate([shift, np.diag(change) / np.sqrt(2), off_diagonal]))
    return np.column_stack(columns)


def _stack(system: LinearisedPath) -> tuple[np.ndarray, np.ndarray]:
    """Compute the stacked observables' covariance, and their loading on the diffuse start."""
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
    """Find uncorrelated combinations of unit variance that do not load on the diffuse start."""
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
    """Linearise the model, and differentiate the result in the parameters `names`."""

    def linearised(values: Float[Array, " d"]) -> tuple[LinearisedPath, LinearisedPath]:
        space = model.state_space({**point, **dict(zip(names, values, strict=True))})
        return (system := linearise(space, periods)), system

    values = jnp.stack([point[name] for name in names])
    tangents, system = jax.jacfwd(linearised, has_aux=True)(values)
    return system, tangents


def _verdict(jacobian: np.ndarray, names: tuple[str, ...], **fields: Any) -> Identification:
    """Find the rank and the null space by the SVD of the Jacobian, with columns of length one."""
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
