"""A state space with its data, as equations in standardised disturbances, and their derivatives.

The `M` disturbances `w` are the shocks and then the measurement errors, each divided by its s.d.
With `x = (w[t], s[t-1] - rest)`, the model is one function

    F(x, t) = (s[t] - rest, y[t] - data[t]),

and the data say that its last `p` rows are zero wherever a value is observed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import Data
from pfjax.linalg.covariance import covariance_root
from pfjax.statespace.space import Now, Period, StateSpace


class Remainder(NamedTuple):
    """What `F` adds to its tangent at rest, along a path. Only the first `k` entries of `x` enter.

    Attributes:
        values, slopes: Its value and its Jacobian at each date.
        bends: The derivatives in `x` of the observables' Jacobian in `w`.
        curvature: Its Hessian at each date, once its rows are summed with the given multipliers.
    """

    values: Float[Array, "T n+p"]
    slopes: Float[Array, "T n+p k"]
    bends: Float[Array, "#T p M k"]
    curvature: Float[Array, "T k k"]


class System(eqx.Module):
    """The function `F`.

    Attributes:
        noisy: The series whose measurement errors are among the disturbances.
    """

    space: StateSpace
    y: Data
    noisy: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of disturbances."""
        return self.space.shocks.size + len(self.noisy)

    @property
    def seen(self) -> Bool[Array, "T p"]:
        return ~jnp.isnan(self.y)

    @property
    def live(self) -> Bool[Array, " T"]:
        """Which dates come no later than the last observation. The others change no density."""
        return jax.lax.cummax(self.seen.any(axis=1).astype(int), reverse=True) > 0

    def loadings(self) -> tuple[Float[Array, "T m M"], Float[Array, "T p M"]]:
        """Compute each date's maps from the disturbances to the shocks and to the errors."""
        law, (periods, p) = self.space.shocks, self.y.shape
        shocks = jax.vmap(law.root_at)(jnp.arange(periods))
        cov, rows = self.space.error_cov, np.array(self.noisy, int)
        root = jnp.vectorize(covariance_root, signature="(e,e)->(e,e)")(
            cov[..., rows, :][..., rows]
        )
        errors = np.eye(p)[:, rows] @ (root[:periods] if root.ndim > 2 else root)
        errors = jnp.broadcast_to(errors, (periods, p, len(rows)))
        return (
            jnp.pad(shocks, ((0, 0), (0, 0), (0, len(rows)))),
            jnp.pad(errors, ((0, 0), (0, 0), (law.size, 0))),
        )

    def dates(self) -> "Date":
        return Date(jnp.arange(len(self.y)), self.y, *self.loadings())

    def period(self, state: Float[Array, "n N"], date: "Date") -> Period:
        """Fix the states, which are given as deviations from rest."""
        # The volatilities are integrated out, so rules that depend on them must give NaN.
        unknown = jnp.full((len(self.space.shocks.volatility.positions), 1), jnp.nan)
        return self.space.given(self.space.rest[:, None] + state, Now(date.t, unknown))

    def outcomes(self, x: Float[Array, " M+n"], date: "Date") -> Float[Array, " n+p"]:
        """Evaluate `F` at one point."""
        w = x[: self.size, None]
        period = self.period(x[self.size :, None], date)
        state = period.transition(date.shocks @ w)[:, 0] - self.space.rest
        return jnp.concatenate([state, date.misfit(period, w)[:, 0]])


class Date(NamedTuple):
    """One date's row and data, with its maps from the disturbances to the shocks and the errors."""

    t: Array
    y: Float[Array, " p"]
    shocks: Float[Array, "m M"]
    errors: Float[Array, "p M"]

    def misfit(self, period: Period, w: Float[Array, "M N"]) -> Float[Array, "p N"]:
        """Compute the observables less the data, with zero in place of a missing datum."""
        return period.observe(self.shocks @ w) + self.errors @ w - jnp.nan_to_num(self.y)[:, None]


class Expansion(eqx.Module):
    """`F` as its tangent at rest plus a remainder, which a search can switch on by degrees.

    Attributes:
        level, tangent: The value and the Jacobian of `F` at `x = 0`.
        higher: The second and any third derivatives of `F` at `x = 0`, if it is a polynomial that
            is the same at all dates but for `level`. The remainder is then a few products of
            matrices. Otherwise it is None, and `F` is differentiated anew at every date.
    """

    system: System
    level: Float[Array, "T n+p"]
    tangent: Float[Array, "#T n+p M+n"]
    higher: tuple[Array, ...] | None

    def __init__(self, system: System) -> None:
        space, dates = system.space, system.dates()
        origin = jnp.zeros(system.size + len(space.rest))
        self.system, self.level = system, jax.vmap(system.outcomes, (None, 0))(origin, dates)
        constant = space.shocks.scale is None and space.error_cov.ndim == 2
        higher = space.higher_derivatives() if constant else None
        tangent = jax.checkpoint(lambda date: jax.jacfwd(system.outcomes)(origin, date))
        if higher is None:
            self.tangent, self.higher = jax.lax.map(tangent, dates), None
            return
        first = jax.tree.map(lambda array: array[0], dates)
        self.tangent = tangent(first)[None]
        self.higher = tuple(_in_disturbances(tensor, first.shocks) for tensor in higher)

    def remainder(self, x: Float[Array, "T M+n"], multipliers: Float[Array, "T n+p"]) -> Remainder:
        """Differentiate the remainder along the path `x`."""
        system = self.system
        size, n = system.size, len(system.space.rest)
        if self.higher is not None:
            second, *third = self.higher
            leading = x[:, : second.shape[1]]
            slopes = jnp.tensordot(leading, second, (1, 2))
            values = jnp.sum(slopes * leading[:, None], axis=2) / 2
            curvature = jnp.tensordot(multipliers, second, 1)
            whole = Remainder(values, slopes, second[None, n:, :size], curvature)
            for tensor in third:
                whole = jax.tree.map(_add_padded, whole, self._cubic(tensor, x, multipliers))
            return whole

        def one(inputs: tuple[Array, Array, Date]) -> Remainder:
            point, weights, date = inputs

            def with_impact(x: Array) -> tuple[Array, Array]:
                impact = system.period(x[size:, None], date).jacobian(date.shocks @ x[:size, None])
                return system.outcomes(x, date), impact[:, :, 0] @ date.shocks

            curvature = jax.hessian(lambda x: weights @ system.outcomes(x, date))(point)
            slopes, bends = jax.jacfwd(with_impact)(point)
            return Remainder(system.outcomes(point, date), slopes, bends, curvature)

        whole = jax.lax.map(jax.checkpoint(one), (x, multipliers, system.dates()))
        linear = self.level + jnp.sum(self.tangent * x[:, None], axis=2)
        return whole._replace(values=whole.values - linear, slopes=whole.slopes - self.tangent)

    def _cubic(self, third: Float[Array, "n+p k k k"], x: Array, multipliers: Array) -> Remainder:
        """Compute the remainder's terms of the third degree."""
        x, n = x[:, : third.shape[1]], len(self.system.space.rest)
        slopes = jnp.tensordot(x[:, :, None] * x[:, None], third, ((1, 2), (2, 3))) / 2
        bends = jnp.tensordot(x, third[n:, : self.system.size], (1, 3))
        curvature = jnp.tensordot(multipliers[:, :, None] * x[:, None], third, 2)
        return Remainder(jnp.sum(slopes * x[:, None], axis=2) / 3, slopes, bends, curvature)


def _in_disturbances(tensor: Array, loadings: Float[Array, "m M"]) -> Array:
    """Turn derivatives in the shocks and the state into those in the disturbances and the state."""
    m = len(loadings)
    for _ in tensor.shape[1:]:
        tensor = jnp.concatenate([tensor[..., :m] @ loadings, tensor[..., m:]], axis=-1)
        tensor = jnp.moveaxis(tensor, -1, 1)
    return tensor


def _add_padded(whole: Array, part: Array) -> Array:
    """Add an array whose later axes may be shorter, and whose missing entries are zero."""
    pads = [(0, a - b) for a, b in zip(whole.shape[1:], part.shape[1:], strict=True)]
    return whole + jnp.pad(part, [(0, 0), *pads])
