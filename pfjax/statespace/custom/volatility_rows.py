"""Which disturbances each row of a `VolatilityModel`'s `h` scales or correlates, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

from pfjax.errors import ModelError, suggest
from pfjax.statespace.volatility_space import Scaling


def read_scaling(disturbances: tuple[str, ...], log_variances: Any, correlations: Any) -> Scaling:
    if not (isinstance(log_variances, Mapping) and isinstance(correlations, Mapping)):
        raise ModelError("log_variances and correlations are dicts, from a name to disturbances.")
    if not (log_variances or correlations):
        raise ModelError("With no log_variances and no correlations, use LinearModel.")
    scaled = [_positions(name, chosen, disturbances) for name, chosen in log_variances.items()]
    groups = []
    for row, (name, chosen) in enumerate(correlations.items(), len(scaled)):
        lists = [chosen] if all(isinstance(one, str) for one in _listed(chosen)) else chosen
        members = [_positions(name, one, disturbances) for one in lists]
        if len({len(one) for one in members}) > 1 or len(members[0]) < 2:
            raise ModelError(f"The groups of {name!r} need the same size, of at least two.")
        groups += [(row, one) for one in members]
    for role, sets in ("log-variance", scaled), ("correlation", [one for _, one in groups]):
        taken = [position for one in sets for position in one]
        for position in [position for position in taken if taken.count(position) > 1]:
            raise ModelError(
                f"The disturbance {disturbances[position]!r} has more than one {role}."
            )
    row_of = {position: row for row, one in enumerate(scaled) for position in one}
    return Scaling(tuple(map(row_of.get, range(len(disturbances)))), tuple(groups))


def _listed(names: Any) -> tuple[Any, ...]:
    return tuple(names) if isinstance(names, Sequence) and not isinstance(names, str) else (names,)


def _positions(name: Any, chosen: Any, disturbances: tuple[str, ...]) -> tuple[int, ...]:
    if not isinstance(name, str) or not _listed(chosen):
        raise ModelError(f"{name!r} must be a name, with at least one disturbance.")
    for one in [one for one in _listed(chosen) if one not in disturbances]:
        raise ModelError(
            f"{name!r} names {one!r}, which is no disturbance. " + suggest(one, disturbances)
        )
    return tuple(disturbances.index(one) for one in _listed(chosen))
