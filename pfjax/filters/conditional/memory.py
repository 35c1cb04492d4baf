"""The memory index: for how many dates back a forecast gives the data a weight that matters.

At constant variances the forecast of `y[t]` puts the weights `Z (T - K Z)^(s-1) K` on `y[t-s]`,
for the steady-state gain `K`. The index is `s - 1` at the real `s` where the largest of them last
falls through 0.05. For the local level model that is equation 8 of Li and Koopman.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.filters.conditional import kalman
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.linalg import batched

_WEIGHT = 0.05
# A weight of 0.05 means a gain of at least that, whose error then shrinks by 0.9 in each step.
_RICCATI_STEPS = 60
_LAGS = 24


def memory(form: ConditionallyLinear, h: Float[Array, "T k N"]) -> Float[Array, "T p N"]:
    """Compute each observable's memory index, at each date of each path of `h`.

    It iterates the Riccati equation at that date's variances to find the steady-state gain.
    """
    series, count = form.linear.error_cov.shape[-1], h.shape[-1]
    sample = kalman.proper_dates(form, jnp.zeros((len(h), series)))

    def one_date(row: tuple[Array, kalman.ConditionalInputs]) -> Array:
        now, date = row
        first = kalman.start(form, count)
        states = len(first.mean)
        # From above, the recursion settles fastest.
        wide = 10 * jnp.exp(jnp.max(now[: max(form.log_variances, 1)], axis=0))
        state = first._replace(cov=batched.identity(first.cov) * wide)
        state = jax.lax.fori_loop(
            0, _RICCATI_STEPS, lambda _, s: kalman.step(form, s, now, date).state, state
        )
        update = kalman.step(form, state, now, date)
        gain = batched.product(batched.transposed(update.cross), update.whitener)
        loading = date.before.loading[:, :states]

        def lag(carried: Array, _: None) -> tuple[Array, Array]:
            weights, moved = jnp.split(batched.shared(loading, carried), [series])
            return moved - batched.product(gain, weights), jnp.max(weights, axis=1)

        return _crossing(jax.lax.scan(lag, gain, length=_LAGS)[1])

    return jax.lax.map(one_date, (h, sample))


def _crossing(weights: Float[Array, "lags p N"]) -> Float[Array, "p N"]:
    """Find where the weights last fall through 0.05, interpolating their logs between lags."""
    logs = jnp.log(jnp.maximum(weights, 1e-12) / _WEIGHT)
    above, after = logs[:-1], jnp.minimum(logs[1:], 0.0)
    share = above / jnp.where(above > 0, above - after, 1.0)
    return jnp.max(jnp.where(above > 0, jnp.arange(len(above))[:, None, None] + share, 0.0), axis=0)
