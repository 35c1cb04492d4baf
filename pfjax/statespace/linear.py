"""The linear state space, which `space.py` defines."""

from pfjax.statespace.space import Affine, LinearSpace, StateSpace, require_data_dates

__all__ = ["Affine", "LinearSpace", "dates_covered", "require_data_dates"]


def dates_covered(space: StateSpace, *, errors: bool = True) -> int | None:
    return space.dates_covered(errors=errors)
