"""What makes equations a statistical model: the shocks' covariance and the observables.

A reader of models fills in `Covariance`, `Measurement` and `KnownScales`. `NamedCovariance` and
`Scales` check them, and turn them into functions of the named parameters.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dsge.symbolic.expressions import Expression
from pfjax.errors import ModelError
from pfjax.linalg.covariance import covariance_root
from pfjax.statespace.names import Names, Point, require_known


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Default values of the parameters `stderr_<name>` and `corr_<a>_<b>`.

    Every shock has a `stderr_` parameter, zero if it is left out. An observable that is left out
    has no measurement error and no parameter. A pair may be given in either order: its parameter
    is named in the order of declaration.

    For a pair in `held`, the covariance stays fixed as the standard deviations move. Its parameter
    is then the correlation at their default values.
    """

    stderr: Mapping[str, float] = dataclasses.field(default_factory=dict)
    correlations: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)
    held: tuple[tuple[str, str], ...] = ()


@dataclasses.dataclass(frozen=True)
class Measurement:
    """How the data relate to the variables, for the row `t` from 0.

        y[t] = variable[t] + trend * (trend_start + t) + error[t]

    Attributes:
        observables: The variables that are observed.
        errors: The covariance of their measurement errors.
        trends: The slope of each that has a trend, as an expression in the parameters.
        trend_start: The date of the first row.
    """

    observables: tuple[str, ...] = ()
    errors: Covariance = Covariance()
    trends: Mapping[str, Expression] = dataclasses.field(default_factory=dict)
    trend_start: int = 1


@dataclasses.dataclass(frozen=True)
class KnownScales:
    """Known changes in the shocks' s.d., by shock and then by row of the data, from 0.

    Attributes:
        multiples: Multiples of `stderr_<name>`.
        values: Values that replace it.
    """

    multiples: Mapping[str, Mapping[int, float]] = dataclasses.field(default_factory=dict)
    values: Mapping[str, Mapping[int, float]] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Restriction:
    """Bounds on a response of the variable `first` to the shock `second`, or on a moment of two.

    Attributes:
        periods: The horizons from 1 of a response, or the leads of `second` in a moment. That is a
            correlation, or the variance if it is of a variable with itself at lead 0.
        label: How a message names it.
    """

    first: str
    second: str
    periods: tuple[int, ...]
    lower: float
    upper: float
    label: str = dataclasses.field(default="", repr=False)


@dataclasses.dataclass(frozen=True)
class Beliefs:
    """What the prior says of the first-order solution, which `restrictions.py` evaluates.

    Attributes:
        responses, moments: The restrictions outside which a point has no prior density.
        relative: Whether the responses are to a shock of 100, and not to one of one s.d.
        endogenous: Whether the prior also favours points that match the data's variances.
    """

    responses: tuple[Restriction, ...] = ()
    moments: tuple[Restriction, ...] = ()
    relative: bool = False
    endogenous: bool = False

    @property
    def restrictions(self) -> tuple[Restriction, ...]:
        return self.responses + self.moments


# Known scales take an array with a row for each date, so the last date is limited.
_LAST_ROW = 1_000_000


class NamedCovariance:
    """A covariance matrix as a function of the parameters `stderr_<name>` and `corr_<a>_<b>`.

    Args:
        given: Their default values.
        names: The names of its rows.
        declared: The order of declaration, in which the two names of a correlation stand.
        kind: "shock" or "observable".
    """

    def __init__(self, given: Covariance, names: Names, declared: Names, kind: str) -> None:
        self.names = tuple(names)
        paired = [name for pair in given.correlations for name in pair]
        require_known([*given.stderr, *paired], names, f"The model has no {kind} %r.")
        present = [n for n in names if kind == "shock" or n in given.stderr or n in paired]
        self.defaults = {f"stderr_{n}": float(given.stderr.get(n, 0.0)) for n in present}
        self._pairs: dict[str, tuple[int, int]] = {}
        # The product of the default s.d. of each pair whose covariance is held.
        self._held: dict[str, float] = {}
        for pair, value in given.correlations.items():
            a, b = sorted(pair, key=declared.index)
            name = f"corr_{a}_{b}"
            if a == b or name in self._pairs:
                raise ModelError(f"{name} must be given once, and for two different names.")
            self._pairs[name] = names.index(a), names.index(b)
            self.defaults[name] = float(value)
            if pair in given.held:
                self._held[name] = given.stderr[a] * given.stderr[b]

    def _parts(self, xp: Any, params: Mapping[str, Any]) -> tuple[Any, Any]:
        """Gather the standard deviations and the correlation matrix, in NumPy or JAX."""
        own = [f"stderr_{name}" for name in self.names]
        stderr = xp.asarray([params[n] if n in self.defaults else 0.0 for n in own], float)
        source = np.eye(len(own), dtype=int)
        for place, (a, b) in enumerate(self._pairs.values(), 2):
            source[a, b] = source[b, a] = place
        correlations = [
            params[name] * self._held[name] / (stderr[a] * stderr[b])
            if name in self._held
            else params[name]
            for name, (a, b) in self._pairs.items()
        ]
        return stderr, xp.asarray([0.0, 1.0, *correlations])[source]

    def __call__(
        self, params: Point
    ) -> tuple[Float[Array, "m m"], Float[Array, "m m"], Bool[Array, ""]]:
        """Compute the covariance, a root that is smooth at an s.d. of zero, and their validity."""
        stderr, correlation = self._parts(jnp, params)
        root = covariance_root(correlation) if self._pairs else correlation
        valid = jnp.all(jnp.abs(root @ root.T - correlation) < 1e-8) if self._pairs else True
        valid &= jnp.all((stderr >= 0) & (stderr < jnp.inf))
        return stderr[:, None] * correlation * stderr, stderr[:, None] * root, valid

    def fault(self, params: Mapping[str, float]) -> str | None:
        """Say what makes it invalid at a concrete point, if anything does."""
        for name in self.defaults:
            if name not in self._pairs and params[name] < 0:
                return f"{name} is {params[name]:g}, but a standard deviation cannot be negative."
            if name in self._pairs and abs(params[name]) > 1:
                return f"{name} is {params[name]:g}, but a correlation lies between -1 and 1."
        with np.errstate(all="ignore"):
            correlation = self._parts(np, params)[1]
        for a, b in map(self._pairs.__getitem__, self._held):
            if not abs(correlation[a, b]) <= 1:
                return (
                    f"The file fixes the covariance of {self.names[a]} and {self.names[b]}, and "
                    "their standard deviations are too small for it here."
                )
        if self._pairs and np.linalg.eigvalsh(correlation)[0] < -1e-10:
            return (
                f"The correlations {', '.join(self._pairs)} cannot hold together: their matrix is "
                "not positive semidefinite. Move them toward zero."
            )
        return None


class Scales:
    """The known multiples of the shocks' s.d. at each row, as a function of the parameters."""

    def __init__(self, given: KnownScales, shocks: Names) -> None:
        self._shocks = shocks
        entries = [
            (name, row, value, replaces)
            for replaces, table in enumerate((given.multiples, given.values))
            for name, by_row in table.items()
            for row, value in by_row.items()
        ]
        for name, row, value, _ in entries:
            require_known([name], shocks, "The model has no shock %r.")
            if not (0 <= row < _LAST_ROW and 0 <= value < np.inf):
                raise ModelError(
                    f"The known scale of {name!r} at row {row} is {value}. It must be a number "
                    f"that is not negative, at a row from 0 to {_LAST_ROW:,}."
                )
        self._values = np.ones((max((entry[1] + 1 for entry in entries), default=0), len(shocks)))
        self._replaces = np.zeros(self._values.shape, bool)
        for name, row, value, replaces in entries:
            self._values[row, shocks.index(name)] = value
            self._replaces[row, shocks.index(name)] = replaces
        # A known s.d. becomes a multiple by division by these parameters, so they cannot be zero.
        replaced = [name for name, by_row in given.values.items() if any(by_row.values())]
        self.divisors = [f"stderr_{name}" for name in replaced]

    def __call__(self, params: Point) -> Float[Array, "dates m"] | None:
        if not self._values.size:
            return None
        stderr = jnp.asarray([params[f"stderr_{name}"] for name in self._shocks])
        return jnp.divide(self._values, jnp.where(self._replaces & (self._values > 0), stderr, 1.0))
