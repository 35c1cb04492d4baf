"""What a user declares of a model in Python: names, values and functions of them, checked."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from pfjax.errors import ModelError, suggest


class Named(Mapping[str, Any]):
    """Values by name, as `x.c` or as `x["c"]`."""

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
    """A list of names, or one text with spaces between them."""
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
    if not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict from names to numbers, not {given!r}.")
    for name, value in given.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not np.isfinite(value):
            raise ModelError(f"{argument}[{name!r}] must be one finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def require_parameters(params: Mapping[str, float], *limited: Mapping[str, Any] | None) -> None:
    """Refuse a prior or a bound for a name that is not a parameter."""
    for name in [name for table in limited for name in table or () if name not in params]:
        raise ModelError(
            f"There is a prior or a bound for {name!r}, which is not a parameter. "
            + suggest(name, params)
        )


def digest(program: ClosedJaxpr) -> str:
    """A fingerprint of what a traced function computes."""
    fingerprint = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        fingerprint.update(np.asarray(constant).tobytes())
    return fingerprint.hexdigest()
