"""Checks of the names, values and functions with which a user declares a model in Python."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from pfjax.errors import ModelError, suggest
from pfjax.statespace.model import Description
from pfjax.statespace.shocks import ShockFeature, volatile_shocks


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


def describe(
    name: str,
    series: tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]],
    params: dict[str, float],
    features: Sequence[ShockFeature],
    priors: Mapping[str, Any] | None,
    bounds: Mapping[str, tuple[float, float]] | None,
) -> Description:
    """Describe a user's model, with the parameters and the default priors that its features add.

    `series` holds the names of the variables, of the shocks and of the observables.
    """
    laws: dict[str, Any] = {}
    for feature in features:
        params = params | (feature.params() | params)
        laws |= feature.priors()
    for one in [one for table in (priors, bounds) for one in table or () if one not in params]:
        raise ModelError(
            f"There is a prior or a bound for {one!r}, which is not a parameter. "
            + suggest(one, params)
        )
    laws |= dict(priors or {})
    return Description(name, *series, params, volatile_shocks(features), laws, dict(bounds or {}))


def fingerprinted(description: Description, *identity: Any) -> Description:
    """Give a description the fingerprint of all else that defines the model's likelihood."""
    fingerprint = hashlib.sha256(repr(identity).encode()).hexdigest()
    return dataclasses.replace(description, fingerprint=fingerprint)


def digest(program: ClosedJaxpr) -> str:
    """Hash what a traced function computes, its constants included."""
    fingerprint = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        fingerprint.update(np.asarray(constant).tobytes())
    return fingerprint.hexdigest()
