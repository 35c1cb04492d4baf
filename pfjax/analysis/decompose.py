"""The historical decomposition: what each shock, or group of shocks, did to each series."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from pfjax.analysis.common import arguments, spaces
from pfjax.analysis.common.histories import SMOOTHED_DRAWS, Smoother, smoothers
from pfjax.analysis.common.series import Series, track
from pfjax.errors import ModelError, PfjaxError, require_count
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.results import Result
from pfjax.runtime.keys import Key
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace

_OTHER_SOURCES = ("interaction", "initial state", "steady state", "measurement error")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Result):
    """`decomposition["y"]` is a table of dates by source, whose rows add up to `total["y"]`."""

    # Dates by series and source.
    contributions: pd.DataFrame
    # The data where there are any, and else the smoothed mean.
    total: pd.DataFrame

    def __getitem__(self, series: str) -> pd.DataFrame:
        (name,) = arguments.chosen([series], list(self.total.columns), "variable")
        return self.contributions[name]

    def to_frame(self) -> pd.DataFrame:
        """A row for each series and date, and a column for each source."""
        names = ["series", self.total.index.name or "date"]
        return pd.concat({name: self[name] for name in self.total}, names=names)

    def __repr__(self) -> str:
        return f"Decomposition:\n{self.to_frame()!r}"


def decompose(
    lik: Likelihood,
    params: Any = None,
    *,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    draws: int = SMOOTHED_DRAWS,
    points: int = 200,
    key: Key | None = None,
) -> Decomposition:
    """Split each series, at each date, among the smoothed shocks.

    A shock's part is what it adds on its own to the path from the smoothed start. In a nonlinear
    model the parts leave a remainder, the `interaction`. The result is exact under `Kalman`, and
    else a mean over draws from the smoother.

    Args:
        params: A point, or a posterior, over which the parts are averaged.
        groups: Shocks to take together, by the group's name. Any other shock stands alone.
        draws: The number of smoothed histories.
        points: How many of a posterior's points to use.
    """
    require_likelihood(lik, "decompose")
    require_count("draws", draws)
    description, series = lik.model.description, Series.of(lik.model, volatilities=False)
    arguments.require_room(dates=len(lik.data), series=len(series.names), draws=draws)
    volatilities = spaces.volatility_names(description)
    known = [*description.shocks, *volatilities]
    sources = _sources(groups, known)
    masks = np.array([np.isin(known, members) for members in sources.values()])
    by_point = []
    for smoother in smoothers(lik, params, key, draws=draws, points=points):
        by_point.append(_parts(smoother, series, masks))
    parts = np.mean(by_point, axis=0)
    if spaces.exploded(parts).any():
        raise ModelError(f"The model explodes under some of the shocks alone. {spaces.REMEDY}")

    total = series.table(parts.sum(axis=0), lik.data.index)
    errors = (lik.data - total).reindex(columns=total.columns).fillna(0.0)
    tables = dict(zip([*sources, *_OTHER_SOURCES], [*parts, errors.to_numpy()], strict=True))
    if smoother.space.as_linear() is not None:
        del tables["interaction"]
    if not (np.any(smoother.space.error_cov) or smoother.space.has_density):
        del tables["measurement error"]
    # Below order 3 a log-volatility only scales its shock, so it has no part of its own.
    for name in volatilities:
        if name in tables and np.abs(tables[name]).max() <= 1e-13 * np.abs(parts).max():
            del tables[name]
    columns = pd.MultiIndex.from_product([series.names, list(tables)], names=["series", "source"])
    values = np.stack(list(tables.values()), axis=-1)
    contributions = pd.DataFrame(values.reshape(len(total), -1), total.index, columns)
    return Decomposition(contributions, series.table(values.sum(axis=-1), total.index))


def _sources(groups: Any, known: list[str]) -> dict[str, list[str]]:
    """The groups, and then each shock that is in none."""
    if not isinstance(groups, Mapping | None):
        raise PfjaxError(f"groups= takes a dict from names to lists of shocks, not {groups!r}.")
    sources = {
        str(name): arguments.chosen(members, known, "shock")
        for name, members in (groups or {}).items()
    }
    grouped = arguments.chosen([name for part in sources.values() for name in part], known, "shock")
    alone = {name: [name] for name in known if name not in grouped}
    for name in sources.keys() & {*alone, *_OTHER_SOURCES}:
        raise PfjaxError(f"The group {name!r} has the name of another source. Rename it.")
    for name in alone.keys() & _OTHER_SOURCES:
        raise PfjaxError(f"The shock {name!r} has the name of another source. Put it in a group.")
    return sources | alone


def _parts(smoother: Smoother, series: Series, masks: np.ndarray) -> Float[np.ndarray, "G+3 T v"]:
    """Each source's part, then the interaction, the initial state's and the steady state's."""
    nothing, everything = np.zeros_like(masks[0]), np.ones_like(masks[0])
    scenarios = np.array([nothing, nothing, everything, *masks])
    from_rest = np.arange(len(scenarios)) == 0
    means = _mean_paths(smoother.space, series, smoother.paths_for_means(), scenarios, from_rest)
    rest, no_shocks, full, *alone = np.asarray(means)
    own = np.array(alone) - no_shocks
    steady = rest + smoother.shift(series)[..., 0]
    return np.array([*own, full - no_shocks - own.sum(axis=0), no_shocks - rest, steady])


@eqx.filter_jit
def _mean_paths(
    space: StateSpace, series: Series, paths: Paths, masks: Any, from_rest: Any
) -> Float[Array, "G T v"]:
    def mean_path(scenario: tuple[Array, Array]) -> Array:
        levels, logs = jnp.split(scenario[0][:, None], [space.shocks.size])
        start = jnp.where(scenario[1], space.rest[:, None], paths.start)
        masked = Paths(start, paths.shocks * levels, paths.volatility * logs)
        return track(space, series, masked).mean(axis=-1)

    return jax.lax.map(mean_path, (masks, from_rest))
