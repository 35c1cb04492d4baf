"""Warnings for paths that leave the mesh on which a global solution was computed.

A perturbation or a linear model has no mesh, so its `domain()` is empty and nothing is reported.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from pfjax.errors import warn
from pfjax.inference.observations import date_labels
from pfjax.statespace.space import StateSpace

# Random paths may be outside the mesh in this share of their periods without a warning.
_TOLERATED = 0.01
_REMEDY = (
    "Outside it the rules are extrapolated, and less accurate. Widen it with "
    "FiniteElements(width=...) or bounds={...}."
)


def departures(space: StateSpace, table: pd.DataFrame, what: str) -> list[str]:
    """Describe where a table of variables or shocks leaves the mesh, in one sentence or none."""
    places = []
    for name, (lower, upper) in space.domain().items():
        values = table[name].to_numpy() if name in table else np.zeros(0)
        beyond = np.fmax(lower - values, values - upper)
        if (rows := np.flatnonzero(beyond > 0)).size:
            worst = int(np.nanargmax(beyond))
            first, furthest = (date_labels(table.index)[row] for row in (rows[0], worst))
            places.append(
                f"{name!r} is outside {lower:.4g} to {upper:.4g} in {len(rows):,} of "
                f"{len(table):,} rows, first at {first}, and is {values[worst]:.4g} at {furthest}"
            )
    return [f"{what} leaves the mesh: {'; '.join(places)}. {_REMEDY}"] if places else []


def outside_mesh(
    space: StateSpace, names: Sequence[str], values: Float[np.ndarray, "T v N"]
) -> set[str]:
    """Name the series whose simulated paths are outside the mesh in over 1% of their periods."""
    found = set()
    for name, (lower, upper) in space.domain().items():
        if name in names:
            paths = np.asarray(values)[:, names.index(name)]
            if np.mean((paths < lower) | (paths > upper)) > _TOLERATED:
                found.add(name)
    return found


def warn_of_mesh(names: Iterable[str]) -> None:
    """Warn of the series that `outside_mesh` named, if there are any."""
    if listed := ", ".join(map(repr, sorted(names))):
        warn(
            f"The paths leave the mesh: in over {_TOLERATED:.0%} of their periods it does not "
            f"cover {listed}. {_REMEDY}"
        )
