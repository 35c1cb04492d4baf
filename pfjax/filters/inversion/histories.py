"""Whole histories from the importance draws, and the filtered and smoothed moments they give."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Filtered, Randomness
from pfjax.filters.inversion.draws import Drawn, draw
from pfjax.filters.inversion.mode import search
from pfjax.filters.inversion.newton import Path, Proposal, density_of, newton_step
from pfjax.filters.inversion.system import Expansion, System
from pfjax.filters.particles import moments
from pfjax.filters.particles.kernels.base import Particles
from pfjax.filters.particles.loop import WeightedParticles, scaled
from pfjax.filters.particles.resampling import systematic
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import Now

# Draws are made this many at a time, and the smoother chooses each history from this many.
_BATCH, _CANDIDATES = 128, 3


def independent_weights(system: System, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """Draw the logs of independent weights. Each is the mean over an antithetic pair."""
    model = Expansion(system)
    found = search(model)
    proposal = newton_step(model, found.kept, 1.0)
    keys = jax.random.split(key, -(-2 * count // _BATCH))
    logs = jax.lax.map(lambda key: draw(model, proposal, key, _BATCH).log_weights, keys)
    pairs = jnp.logaddexp(*jnp.split(logs, 2, axis=1)).ravel()[:count] - jnp.log(2)
    return jnp.where(found.arrived, pairs, -jnp.inf)


def smoothed(system: System, key: PRNGKeyArray, count: int, least: int) -> tuple[Paths, Array]:
    """Draw `count` histories given all the data, by resampling at least `least` weighted ones.

    It also returns the effective number of different histories among them.
    """
    model = Expansion(system)
    found = search(model)
    proposal = newton_step(model, found.kept, 1.0)

    def batch(key: PRNGKeyArray) -> tuple[Array, Paths]:
        drawn = draw(model, proposal, key, _BATCH)
        return drawn.log_weights, _completed(model, proposal, drawn, key)[0]

    keys = jax.random.split(key, 2 + -(-max(_CANDIDATES * count, least) // _BATCH))
    log_weights, paths = jax.lax.map(batch, keys[2:])
    now = scaled(log_weights.ravel())
    chosen = systematic(now.weights, jax.random.uniform(keys[0], (1,)), count)
    chosen = jax.random.permutation(keys[1], chosen)
    sound = found.arrived & (now.ess > 0)

    def select(batches: Array) -> Array:
        rows = batches[chosen // _BATCH, ..., chosen % _BATCH]
        return jnp.where(sound, jnp.moveaxis(rows, 0, -1), jnp.nan)

    copies = jnp.bincount(chosen, length=now.weights.size)
    return jax.tree.map(select, paths), count**2 / jnp.sum(copies**2)


def filtered(system: System, randomness: Randomness, count: int) -> Filtered:
    """Filter the data, by sampling each date's history afresh from the data up to that date.

    Draws given all the data are too narrow to be reweighted. So it drops one date after another
    from the end, and starts each search from the last mode. The time is quadratic in the dates.
    """
    space, rows = system.space, jnp.arange(len(system.y))
    key = randomness if isinstance(randomness, jax.Array) else jax.random.key(0)

    def given_first(guess: Path, dates: Array) -> tuple[Path, Filtered]:
        known = jnp.where(rows[:, None] < dates, system.y, jnp.nan)
        model = Expansion(dataclasses.replace(system, y=known))
        found = search(model, guess)
        proposal = newton_step(model, found.kept, 1.0)
        drawn = draw(model, proposal, randomness, count)
        paths, first_h = _completed(model, proposal, drawn, key)

        def advance(t: Array, states: tuple[Array, Array]) -> tuple[Array, Array]:
            now = Now(t, paths.volatility[t])
            return states[1], space.transition(states[1], paths.shocks[t], now)

        before, state = jax.lax.fori_loop(0, dates, advance, (paths.start, paths.start))
        h = jnp.where(dates > 0, paths.volatility[dates - 1], first_h)
        log_weights = jnp.where(found.arrived, drawn.log_weights, -jnp.inf)
        now, weighted = scaled(log_weights), WeightedParticles(Particles(state, h), log_weights)
        variables = space.variables(before, paths.shocks[dates - 1], Now(dates - 1, h))
        predicted, forecast = moments.predict(
            space, weighted, dates, jax.random.fold_in(key, dates)
        )
        return jax.tree.map(
            lambda a, b: jnp.where(found.arrived, a, b), proposal.path, guess
        ), Filtered(
            terms=now.log_mean,
            filtered=moments.weighted_moments(variables, now.weights),
            predicted=predicted,
            forecast=forecast,
            filter_ess=now.ess,
            volatility=moments.weighted_moments(h, now.weights),
        )

    whole = search(Expansion(system)).kept
    each = jax.lax.scan(given_first, whole, jnp.arange(len(rows) + 1), reverse=True)[1]
    before, after = (jax.tree.map(lambda a, s=s: a[s], each) for s in (slice(-1), slice(1, None)))
    # If only the whole sample has a mode, a date without one passes its term on to the next.
    totals = jnp.append(0.0, after.terms)
    last = jax.lax.cummax(jnp.where(jnp.isfinite(totals), jnp.arange(len(totals)), 0))
    lost = (rows >= last[-1]) & ~jnp.isfinite(totals[-1])
    assert each.filter_ess is not None
    return dataclasses.replace(
        after,
        terms=jnp.where(lost, -jnp.inf, jnp.diff(totals[last])),
        predicted=before.predicted,
        forecast=before.forecast,
        ess=jnp.full(len(rows), each.filter_ess[-1]),
    )


def _completed(
    model: Expansion, proposal: Proposal, drawn: Drawn, key: PRNGKeyArray
) -> tuple[Paths, Float[Array, "k N"]]:
    """Add log-volatilities to the draws, and draw the dates after the last datum from the model.

    It also returns draws of the log-volatilities before the first date, from their prior.
    """
    system, law = model.system, model.system.space.shocks
    keys = jax.random.split(jax.random.fold_in(key, len(system.y) + 1), 2 + len(system.y))
    h = density_of(model).draw(keys[0], proposal.path.volatilities, drawn.w)
    first = law.volatility.initial_sd[:, None] * jax.random.normal(keys[1], h.shape[1:])

    def step(previous: Array, date: tuple) -> tuple[Array, tuple[Array, Array]]:
        t, key, live, *known = date
        shocks, h = jax.lax.cond(live, lambda: tuple(known), lambda: law.draw(key, previous, t))
        return h, (shocks, h)

    dates = jnp.arange(len(h)), keys[2:], system.live, system.loadings()[0] @ drawn.w, h
    return Paths(drawn.start, *jax.lax.scan(step, first, dates)[1]), first
