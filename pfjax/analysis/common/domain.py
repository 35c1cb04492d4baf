"""Warnings for paths that leave the region on which a model was solved."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from pfjax.errors import PfjaxWarning
from pfjax.inference.observations import date_labels
from pfjax.statespace.space import StateSpace

# Random paths may spend this share of their periods outside: every mesh ends somewhere.
_TOLERATED = 0.01
_REMEDY = (
    "Outside it the rules are extrapolated, and less accurate. Widen it with "
    "FiniteElements(width=...) or bounds={...}."
)


def departures(space: StateSpace, table: pd.DataFrame, what: str) -> list[str]:
    """A sentence, if a table of variables or shocks by date leaves the mesh."""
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
    """The series whose paths are often outside the mesh."""
    found = set()
    for name, (lower, upper) in space.domain().items():
        if name in names:
            paths = np.asarray(values)[:, names.index(name)]
            if np.mean((paths < lower) | (paths > upper)) > _TOLERATED:
                found.add(name)
    return found


def warn_of_mesh(names: Iterable[str]) -> None:
    if listed := ", ".join(map(repr, sorted(names))):
        warnings.warn(
            f"The paths leave the mesh: in over {_TOLERATED:.0%} of their periods it does not "
            f"cover {listed}. {_REMEDY}",
            PfjaxWarning,
            stacklevel=3,
        )
