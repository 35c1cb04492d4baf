"""The Kalman filter for many draws of `h` at once, with the draws on the last axis.

A cell that loads on a diffuse direction of the start pins that direction down: it is subtracted
from the other rows, with a gain that does not depend on `h`. `dates` does that once, to the
matrices. Each draw then runs an ordinary filter on the remaining cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.base import LOG_2PI, Data
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.kalman import forward, update
from pfjax.filters.kalman.update import Map
from pfjax.linalg import batched
from pfjax.linalg.batched import apply_each, total


class ConditionalInputs(NamedTuple):
    """The data and matrices of one date, or of all along a leading axis.

    The maps load on `(s[t-1], u[t])`. Their rows are `y[t]`, `s[t]` and, if asked for, the reported
    variables.

    Attributes:
        y: The data, with zero where a cell is not used.
        used: The cells that are observed and pin no diffuse direction.
        constant: The part of the log-likelihood term that does not depend on `h`.
        before: The map before this date's data.
        pinned: The map given this date's cells that pin a diffuse direction.
        diffuse_before, diffuse_after: Which rows have an infinite variance in each of those maps.
    """

    t: Int[Array, ""]
    y: Float[Array, " p"]
    used: Bool[Array, " p"]
    constant: Float[Array, ""]
    before: Map
    pinned: Map
    diffuse_before: Bool[Array, " q"]
    diffuse_after: Bool[Array, " q"]


class State(NamedTuple):
    """The mean and covariance of the state, for each draw."""

    mean: Float[Array, "n N"]
    cov: Float[Array, "n n N"]


class Update(NamedTuple):
    """The result of one date, for each draw.

    Attributes:
        state: The law of s[t] given y[1..t].
        log_density: log p(y[t] | y[1..t-1], h).
        whitener: `W`, where `W F W' = I` for the variance `F` of the prediction errors.
        errors: `W` times the prediction errors.
        cross: The covariance of those standardised errors with the state.
    """

    state: State
    log_density: Float[Array, " N"]
    whitener: Float[Array, "p p N"]
    errors: Float[Array, "p N"]
    cross: Float[Array, "p n N"]


def proper_dates(form: ConditionallyLinear, y: Data, *, report: bool = False) -> ConditionalInputs:
    """Stack every date's inputs, as if no part of the start were diffuse."""
    space, series = form.linear, y.shape[1]

    def plain(t: Array, values: Array) -> ConditionalInputs:
        rows, seen = forward.stacked(space, t, report=report), ~jnp.isnan(values)
        size = rows.constant.shape[0]
        noise = jnp.pad(space.error_cov_at(t), (0, size - series))
        joint = Map(rows.constant, jnp.concatenate([rows.state, rows.shocks], axis=1), noise)
        constant, proper = -LOG_2PI * jnp.sum(seen) / 2, jnp.zeros(size, bool)
        values = jnp.where(seen, values, 0.0)
        return ConditionalInputs(t, values, seen, constant, joint, joint, proper, proper)

    return jax.vmap(plain)(jnp.arange(y.shape[0]), y)


def dates(form: ConditionallyLinear, y: Data, *, report: bool = False) -> ConditionalInputs:
    """Stack every date's inputs, with any diffuse part of the start folded into the matrices."""
    stacked, initial = proper_dates(form, y, report=report), form.linear.initial
    if initial.diffuse is None or not initial.diffuse.size:
        return stacked
    zero = jnp.zeros_like(initial.mean)
    first = update.gaussian(zero, jnp.diag(zero), initial.diffuse)
    return jax.lax.scan(lambda law, date: _pin(form, law, date), first, stacked)[1]


def _pin(
    form: ConditionallyLinear, law: update.Gaussian, date: ConditionalInputs
) -> tuple[update.Gaussian, ConditionalInputs]:
    """Follow the diffuse part alone through one date, and fold its gains into the matrices."""
    rows, series = date.before, date.y.shape[0]
    size, states = rows.constant.shape[0], law.mean.shape[0]
    nothing = jnp.zeros(size)
    joint = update.predict(law, Map(nothing, rows.loading[:, :states], jnp.diag(nothing)))
    posterior, cells = update.condition(joint, nothing[:series], date.used)
    assert cells.diffuse_weight is not None
    pins = cells.diffuse_weight > 0

    def subtract(mixing: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        i, gain = cell
        return mixing - jnp.outer(gain, mixing[i]), None

    mixing, _ = jax.lax.scan(subtract, jnp.eye(size), (jnp.arange(series), cells.gain))
    data = jnp.pad(date.y, (0, size - series))
    constant = date.constant + LOG_2PI * jnp.sum(pins) / 2
    if form.scores_pins:
        constant = date.constant + jnp.sum(jnp.log(jnp.where(pins, cells.diffuse_weight, 1.0))) / 2
    pinned = Map(
        data + mixing @ (rows.constant - data),
        mixing @ rows.loading,
        mixing @ rows.noise @ mixing.T,
    )
    following = update.next_state(law, joint, posterior, series)
    following = following._replace(mean=nothing[:states], cov=jnp.diag(nothing[:states]))
    return following, date._replace(
        y=jnp.where(pins, 0.0, date.y),
        used=date.used & ~pins,
        constant=constant,
        pinned=pinned,
        diffuse_before=update.is_diffuse(joint),
        diffuse_after=update.is_diffuse(posterior),
    )


def start(form: ConditionallyLinear, count: int) -> State:
    """Repeat the law of `s[0]` for `count` draws."""
    first = forward.start(form.linear)
    return State(*(jnp.repeat(part[..., None], count, -1) for part in (first.mean, first.cov)))


def predict(
    form: ConditionallyLinear, state: State, h: Float[Array, "k N"], t: Int[Array, ""], rows: Map
) -> tuple[Float[Array, "q N"], Float[Array, "n+m q N"]]:
    """Compute the means of some rows, and the covariance of `(s[t-1], u[t])` with them."""
    on_state, on_shocks = jnp.split(rows.loading, [state.mean.shape[0]], axis=1)
    mean = rows.constant[:, None] + batched.shared(on_state, state.mean)
    with_state = batched.transposed(batched.shared(on_state, state.cov))
    return mean, jnp.concatenate([with_state, form.cov_times(on_shocks.T, h, t)])


def part(rows: Map, chosen: slice) -> Map:
    return Map(rows.constant[chosen], rows.loading[chosen], rows.noise[chosen, chosen])


def step(
    form: ConditionallyLinear, state: State, h: Float[Array, "k N"], date: ConditionalInputs
) -> Update:
    """Update the law of `s[t-1]` given `y[1..t-1]` to that of `s[t]` given `y[1..t]`."""
    series = date.y.shape[0]
    rows = part(date.pinned, slice(series + state.mean.shape[0]))
    mean, covariances = predict(form, state, h, date.t, rows)
    cov = batched.shared(rows.loading, covariances) + rows.noise[..., None]
    # A cell that is not used becomes a standard normal at zero, independent of the rest.
    used = date.used[:, None]
    own = cov[:series, :series]
    whitener = batched.inverse_root(jnp.where(used[:, None] & used, own, batched.identity(own)))
    gap = jnp.where(used, date.y[:, None] - mean[:series], 0.0)
    errors = apply_each(whitener, gap)
    cross = batched.product(whitener, jnp.where(used[:, None], cov[:series, series:], 0.0))
    left = cov[series:, series:] - batched.product(batched.transposed(cross), cross)
    mean = mean[series:] + total(cross * errors[:, None])
    following = State(mean, (left + batched.transposed(left)) / 2)
    log_density = total(jnp.log(batched.diagonal(whitener)) - errors**2 / 2)
    return Update(following, date.constant + log_density, whitener, errors, cross)


def terms(
    form: ConditionallyLinear, sample: ConditionalInputs, h: Float[Array, "T k N"]
) -> Float[Array, "T N"]:
    """Compute `log p(y[t] | y[1..t-1], h)` by date and draw, plus the form's `log_correction`."""

    def one(state: State, row: tuple[Array, ConditionalInputs]) -> tuple[State, Array]:
        result = step(form, state, *row)
        return result.state, result.log_density + form.log_correction(row[0])

    first = start(form, h.shape[-1])
    return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), first, (h, sample))[1]
