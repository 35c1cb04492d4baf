"""What turns equations into a statistical model: the shocks' law, the observables and the start."""

import dataclasses
from collections.abc import Mapping

from pfjax.dsge.symbolic.expressions import Expression


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Default values of the parameters `stderr_<name>` and `corr_<a>_<b>`.

    Every shock has a `stderr_` parameter, zero if it is left out. An observable that is left out
    has no measurement error and no parameter. A pair may be given in either order: its parameter
    is named in the order of declaration.
    """

    stderr: Mapping[str, float] = dataclasses.field(default_factory=dict)
    correlations: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Measurement:
    """`y[t] = variable[t] + trend * (trend_start + t) + error[t]`, for the row `t` from 0."""

    observables: tuple[str, ...] = ()
    errors: Covariance = Covariance()
    # Slopes, as expressions in the parameters.
    trends: Mapping[str, Expression] = dataclasses.field(default_factory=dict)
    trend_start: int = 1


@dataclasses.dataclass(frozen=True)
class KnownScales:
    """Known changes in the shocks' s.d., by shock and then by row of the data, from 0."""

    # Multiples of `stderr_<name>`.
    multiples: Mapping[str, Mapping[int, float]] = dataclasses.field(default_factory=dict)
    # Values that replace it.
    values: Mapping[str, Mapping[int, float]] = dataclasses.field(default_factory=dict)
