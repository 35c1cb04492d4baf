"""State spaces that are linear and Gaussian given their log-variances.

    y[t] = c + Z x[t] + D u[t] + v[t],      x[t+1] = d + T x[t] + R u[t]
    u[t] = root(h[t]) z[t],                 h[t+1] = intercept + persistence * h[t] + S zeta[t]

To a generic filter the state before date `t` is `(x[t], h[t])`, and the shocks are the standard
normal `(z[t], zeta[t])`. `NAIS` and `RaoBlackwellised` integrate `x` and `z` out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.linalg import batched
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import InitialLaw, LinearSpace, Now, Shocks, States, StateSpace


class Process(eqx.Module):
    """The law of `h`: `h[t+1] = intercept + persistence * h[t] + root @ zeta[t]`.

    `zeta` is standard normal. Both roots may be singular, or zero.

    Attributes:
        start, start_root: The mean of `h` at the first date, and a root of its covariance.
    """

    start: Float[Array, " k"]
    start_root: Float[Array, "k k"]
    intercept: Float[Array, " k"]
    persistence: Float[Array, " k"]
    root: Float[Array, "k k"]

    def step(self, h: Float[Array, "k N"], zeta: Float[Array, "k N"]) -> Float[Array, "k N"]:
        expected = self.intercept[:, None] + self.persistence[:, None] * h
        return expected + batched.apply(self.root, zeta)


class Scaling(eqx.Module):
    """How `h` sets the covariance of the shocks. Its rows are log-variances, then correlations.

    For a row `l`, a group of `g` shocks has the one correlation `(1 - e^l / (g - 1)) / (1 + e^l)`,
    which covers all the values that keep their covariance positive definite.

    Attributes:
        variance_rows: For each shock, the row of its log-variance, or None if its variance is one.
        groups: For each group, the row of its `l` and the positions of its shocks.
    """

    variance_rows: tuple[int | None, ...] = eqx.field(static=True)
    groups: tuple[tuple[int, tuple[int, ...]], ...] = eqx.field(static=True)

    @property
    def log_variances(self) -> int:
        """The number of rows of `h` that are log-variances."""
        return len(set(self.variance_rows) - {None})

    def sd(self, h: Float[Array, "k N"]) -> Float[Array, "m N"]:
        """Compute each shock's standard deviation."""
        if self.variance_rows == tuple(range(len(self.variance_rows))):
            return jnp.exp(h[: len(self.variance_rows)] / 2)
        padded = jnp.concatenate([h, jnp.zeros_like(h[:1])])
        return jnp.exp(padded[np.array([-1 if r is None else r for r in self.variance_rows])] / 2)

    def correlate(
        self, values: Float[Array, "m *columns N"], h: Float[Array, "k N"], power: float = 1.0
    ) -> Float[Array, "m *columns N"]:
        """Multiply `values` by a power of the correlation matrix.

        A matrix with one correlation has two eigenvalues, so every power is in closed form.
        """
        for row, members in self.groups:
            size = len(members)
            inside = np.isin(np.arange(len(self.variance_rows)), members)
            inside = inside.reshape(-1, *[1] * (values.ndim - 1))
            # The eigenvalues of a group's mean, and of the deviations from it.
            common = (size * jax.nn.sigmoid(-h[row])) ** power
            own = (size / (size - 1) * jax.nn.sigmoid(h[row])) ** power
            mean = batched.total(inside * values) / size
            values = jnp.where(inside, own * values + (common - own) * mean, values)
        return values

    def shocks(self, z: Float[Array, "m N"], h: Float[Array, "k N"]) -> Float[Array, "m N"]:
        """Turn standard normal draws `z` into the shocks `u`."""
        return self.sd(h) * self.correlate(z, h, 0.5)

    def report(self, h: Float[Array, "k N"]) -> Float[Array, "2*k N"]:
        """Stack `h` on the s.d. or the correlation that each of its rows stands for."""
        sizes = {row: len(members) for row, members in self.groups}
        correlations = [
            (sizes[row] * jax.nn.sigmoid(-h[row : row + 1]) - 1) / (sizes[row] - 1)
            for row in sorted(sizes)
        ]
        return jnp.concatenate([h, jnp.exp(h[: self.log_variances] / 2), *correlations])


class VolatilitySpace(StateSpace):
    """A linear state space whose shocks' covariance depends on `h`. `volatility_space` makes one.

    Attributes:
        linear: The model in `x` and `u`, as if `u` were standard normal.
        process: The law of `h`.
        scaling: How `h` sets the covariance of `u`.
    """

    linear: LinearSpace
    process: Process
    scaling: Scaling
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "*dates p p"]
    status: Int[Array, ""]

    def _parts(self, state: Array, shocks: Array) -> tuple[Array, Array, Array, Array]:
        """Split the state and the shocks into `x`, `u`, `h` and `zeta`."""
        k = self.process.start.shape[0]
        return state[:-k], self.scaling.shocks(shocks[:-k], state[-k:]), state[-k:], shocks[-k:]

    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        x, u, h, zeta = self._parts(state, shocks)
        return jnp.concatenate([self.linear.transition(x, u, now), self.process.step(h, zeta)])

    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        x, u, _, _ = self._parts(state, shocks)
        return self.linear.observe(x, u, now)

    def variables(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "v N"]:
        x, u, h, _ = self._parts(state, shocks)
        return jnp.concatenate([self.linear.variables(x, u, now), self.scaling.report(h)])


def volatility_space(linear: LinearSpace, process: Process, scaling: Scaling) -> VolatilitySpace:
    """Join a linear model and the law of its log-variances into one state space."""
    k, first = process.start.shape[0], linear.initial
    initial = InitialLaw(
        jnp.concatenate([first.mean, process.start]),
        jax.scipy.linalg.block_diag(first.root, process.start_root),
        None if first.diffuse is None else jnp.pad(first.diffuse, ((0, k), (0, 0))),
    )
    return VolatilitySpace(
        linear=linear,
        process=process,
        scaling=scaling,
        initial=initial,
        shocks=ShockLaw(jnp.eye(linear.shocks.size + k)),
        error_cov=linear.error_cov,
        status=linear.status,
    )
