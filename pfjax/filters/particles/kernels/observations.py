"""A date's data as rows with independent errors, and as a function of standardised shocks."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.base import LOG_2PI
from pfjax.filters.particles.kernels.gaussian import Line, product
from pfjax.filters.particles.loop import only_derivative
from pfjax.linalg.batched import apply, apply_each, total
from pfjax.linalg.covariance import ldl
from pfjax.statespace.space import Period, StateSpace

Result = TypeVar("Result")


class Observations(NamedTuple):
    """One date, or all of them along a leading axis. Series that are always exact come last."""

    t: Int[Array, ""]
    # In the model's order, with NaN where missing.
    y: Float[Array, " p"]
    # From `y - g` to the rows. A missing cell's row is zero.
    mixing: Float[Array, "rows p"]
    variances: Float[Array, " rows"]
    seen: Bool[Array, " rows"]
    # The rows that have no error.
    exact: Bool[Array, " rows"]
    # The share of a row's linearisation error that Newton's method removes: one if it is exact.
    pull: Float[Array, " rows"]

    def since(self, first: int) -> "Observations":
        """Without the rows before `first`."""
        return Observations(self.t, self.y, *(array[first:] for array in self[2:]))

    def residuals(
        self, predicted: Float[Array, "p N"], *, unmixed: bool = False
    ) -> Float[Array, "rows N"]:
        """`unmixed` promises that each row is its own series, which saves a product."""
        gaps = jnp.where(jnp.isnan(self.y)[:, None], 0.0, self.y[:, None] - predicted)
        if unmixed:
            # A correlation that is zero still has a derivative.
            return gaps + only_derivative(self.mixing @ gaps - gaps)
        # A fused sum would compute the predictions again for each row.
        return self.mixing @ gaps

    def log_density(self, residuals: Float[Array, "rows N"]) -> Float[Array, " N"]:
        """The density of the errors of the rows that have one."""
        noisy = self.seen & ~self.exact
        variances = jnp.where(noisy, self.variances, 1.0)
        constant = jnp.sum(noisy * LOG_2PI + jnp.log(variances))
        return -(constant + total(residuals**2 * (noisy / variances)[:, None])) / 2


def cells_by_date(
    space: StateSpace, y: Float[Array, "T p"], exact: tuple[int, ...]
) -> Observations:
    """`exact` lists the series that have no error at the model's own values."""
    order = jnp.array([i for i in range(y.shape[1]) if i not in exact] + list(exact), int)

    def one(t: Array, row: Array) -> Observations:
        seen = ~jnp.isnan(row)[order]
        cov = space.error_cov_at(t)[order][:, order]
        lower, variances = ldl(jnp.where(seen[:, None] & seen, cov, 0.0))
        mixing = jnp.eye(len(order))[order] * seen[:, None]
        for k in range(len(order) - 1):
            mixing -= jnp.outer(lower[:, k].at[k].set(0.0), mixing[k])
        zero = seen & (variances == 0)
        return Observations(t, row, mixing, variances, seen, zero, zero.astype(float))

    return jax.vmap(one)(jnp.arange(y.shape[0]), y)


def from_first_solved(cells: Observations, exact: int, work: Callable[[int], Result]) -> Result:
    """`work(first)`, where no row before `first` needs Newton's method.

    As a rule only the last `exact` rows do. But any variance can reach zero as a parameter, and
    then all rows are taken, with masks.
    """
    first = cells.pull.shape[0] - exact
    if first == 0:
        return work(0)
    others = eqxi.unvmap_any(jnp.any(cells.pull[:first] > 0))
    # Without the checkpoint a gradient would fill the rare branch's intermediates with zeros.
    return jax.lax.cond(others, jax.checkpoint(lambda: work(0)), lambda: work(first))


class PeriodProblem(NamedTuple):
    """A date at given states and scales. Its shocks are `scales * (root @ z)`, with `z` N(0, I)."""

    period: Period
    cells: Observations
    root: Float[Array, "m m"]
    scales: Float[Array, "m N"] | None

    def since(self, first: int) -> "PeriodProblem":
        return self._replace(cells=self.cells.since(first))

    def shocks(self, z: Float[Array, "m N"]) -> Float[Array, "m N"]:
        shocks = apply(self.root, z)
        return shocks if self.scales is None else self.scales * shocks

    def in_z(self, slopes: Float[Array, "rows m #N"]) -> Float[Array, "rows m #N"]:
        """Derivatives in the shocks, as derivatives in `z`."""
        scaled = slopes if self.scales is None else slopes * self.scales
        return product(scaled, self.root[:, :, None])

    def residuals(self, z: Float[Array, "m N"]) -> Float[Array, "rows N"]:
        return self.cells.residuals(self.period.observe(self.shocks(z)))

    def slopes(self, shocks: Float[Array, "m N"]) -> Float[Array, "rows m N"]:
        """Minus the residuals' derivatives in the shocks."""
        slopes = jnp.tensordot(self.cells.mixing, self.period.jacobian(shocks), 1)
        return jnp.broadcast_to(slopes, (slopes.shape[0], *shocks.shape))

    def line(self, shocks: Float[Array, "m N"]) -> Line:
        """The residuals, linearised at each particle's own state and at these shocks."""
        slopes = self.slopes(shocks)
        target = self.cells.residuals(self.period.observe(shocks)) + apply_each(slopes, shocks)
        return Line(target, self.in_z(slopes))
