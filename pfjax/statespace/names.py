"""Values by name, and the checks of the names and the numbers that a user gives to a model."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from pfjax.errors import ModelError, suggest

Names = Sequence[str]
# A value for every parameter of a model.
Point = Mapping[str, Array]


class Named(Mapping[str, Any]):
    """Values that are read by name, as `x.c` or `x["c"]`. A wrong name raises a `ModelError`."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        # A name that starts with _ is read as `x["_c"]` alone, so that it hides none of Python's.
        public = {name: value for name, value in values.items() if not name.startswith("_")}
        self.__dict__.update(public, _kind=kind, _values=values)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise ModelError(f"Unknown {self._kind} {name!r}. " + suggest(name, self._values))
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def distinct_names(argument: str, given: Iterable[str]) -> tuple[str, ...]:
    """Read a list of different names, or one text with spaces between them."""
    if not isinstance(given, Iterable):
        raise ModelError(f"{argument} must be a list of different names, not {given!r}.")
    names = tuple(given.split() if isinstance(given, str) else given)
    for name in names:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{argument} must be a list of names, and {name!r} is not one.")
        if names.count(name) > 1:
            raise ModelError(f"{argument} must have different names, but {name!r} occurs twice.")
    return names


def finite_numbers(argument: str, given: Mapping[str, float]) -> dict[str, float]:
    """Read a dict from names to finite numbers."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict from names to numbers, not {given!r}.")
    for name, value in given.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not np.isfinite(value):
            raise ModelError(f"{argument}[{name!r}] must be one finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def require_known(names: Iterable[str], known: Collection[str], message: str) -> None:
    """Raise a `ModelError` for the first name that is not known, and suggest the nearest that are.

    The `%r` in `message` stands for that name.
    """
    for name in names:
        if name not in known:
            raise ModelError(f"{message.replace('%r', repr(name))} {suggest(name, known)}")
