"""Simulated annealing as an Optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from pfjax.inference.box import Box
from pfjax.inference.optimize.proposal import Proposal, memory_size, refit

Schedule = Callable[[Any], Any]

# The shares of trials that are fresh draws from the proposal, which test it, and that go part of
# the way to one. The rest are a random walk, which can find another peak.
_FRESH_SHARE, _DRAWN_SHARE = 0.3, 0.45
_ACCEPTANCE = 0.25


class Visits(NamedTuple):
    """Points in unconstrained coordinates, with their losses."""

    z: Float[Array, "n d"]
    loss: Float[Array, " n"]


class AnnealingState(NamedTuple):
    key: PRNGKeyArray
    evaluations: Int[Array, ""]
    chains: Visits
    # The latest evaluations, to which the proposal is fitted.
    recent: Visits
    proposal: Proposal
    # The log of a common factor of all moves, which follows the acceptance rate.
    log_step: Float[Array, ""]
    best: Float[Array, " d"]
    best_loss: Float[Array, ""]


def anneal(
    schedule: Schedule, key: PRNGKeyArray, *, chains: int, box: Box, scale: Any
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The `init` and `update` of the transformation. See `Annealing.transformation`."""

    def init(params: PyTree) -> AnnealingState:
        start = _flatten(params)[0]
        z = box.unconstrain(start)
        room = max(memory_size(len(z)), chains)
        # NumPy stands in for JAX, which would compile each of these small operations.
        xp: Any = np
        return AnnealingState(
            key=key,
            evaluations=xp.int64(0),
            chains=Visits(z + xp.zeros((chains, 1)), xp.full(chains, np.inf)),
            recent=Visits(z + xp.zeros((room, 1)), xp.full(room, np.inf)),
            proposal=Proposal(z, scale * xp.eye(len(z))),
            log_step=xp.float64(0),
            best=start,
            best_loss=xp.float64(np.inf),
        )

    def update(
        updates: PyTree,
        state: AnnealingState,
        params: PyTree,
        *,
        value_fn: Callable[[PyTree], Any],
        batched: bool = False,
        **_: Any,
    ) -> tuple[PyTree, AnnealingState]:
        flat, unflatten = _flatten(params)
        temperature = temperature_at(state.evaluations)
        z, points = _propose(state, box, temperature)
        losses = value_fn(points) if batched else jax.vmap(lambda x: value_fn(unflatten(x)))(points)
        state = _decide(state, box, temperature, Visits(z, losses))
        return unflatten(state.best - flat), state

    temperature_at = jax.jit(lambda count: jnp.asarray(schedule(count), float))
    return init, update


def _flatten(params: PyTree) -> tuple[Any, Callable[[Any], PyTree]]:
    if isinstance(params, np.ndarray) and params.ndim == 1:
        return params, lambda flat: flat
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params))


def _refitted(evaluations: Array, z: Float[Array, "chains d"]) -> Array:
    """Whether the proposal is fitted anew now: about every 2 d evaluations."""
    count, size = z.shape
    return evaluations // count % -(-max(2 * size, 8) // count) == 0


@jax.jit
def _propose(state: AnnealingState, box: Box, temperature: Array) -> tuple[Array, Array]:
    """Each chain's next trial, in coordinates and in its own units."""
    z, proposal = state.chains.z, state.proposal
    count, size = z.shape
    draws = jax.random.normal(jax.random.fold_in(state.key, state.evaluations), (count, size + 2))
    kind = jax.scipy.special.ndtr(draws[:, :1])
    guided = kind < _FRESH_SHARE + _DRAWN_SHARE
    # Lengths vary widely, so that some moves suit whatever the proposal has got wrong.
    length = jnp.exp(state.log_step + draws[:, 1:2])
    # A Crank-Nicolson move, which at full length is a fresh draw from the proposal.
    angle = jnp.where(kind < _FRESH_SHARE, 1.0, jnp.minimum(length, 1.0))
    pull = jnp.where(guided, 1 - jnp.sqrt(1 - angle**2), 0.0)
    spread = jnp.where(guided, angle, 2.4 * length / jnp.sqrt(size)) * jnp.sqrt(temperature)
    trials = z + pull * (proposal.centre - z) + spread * (draws[:, 2:] @ proposal.root.T)
    trials = trials.at[0].set(
        jnp.where(_refitted(state.evaluations, z), proposal.centre, trials[0])
    )
    trials = jnp.where(state.evaluations == 0, z, trials)
    return trials, box.constrain(trials)


@jax.jit
def _decide(state: AnnealingState, box: Box, temperature: Array, trials: Visits) -> AnnealingState:
    """Accept or reject by Metropolis's rule, and adapt the proposal."""

    def energy(visits: Visits) -> Array:
        # With the Jacobian, hot chains spread evenly between the limits and do not pile up on them.
        return visits.loss / temperature - box.log_slopes(visits.z).sum(axis=1)

    count = len(trials.z)
    trials = Visits(trials.z, jnp.where(jnp.isfinite(trials.loss), trials.loss, jnp.inf))
    key = jax.random.fold_in(state.key, ~state.evaluations.astype(jnp.uint32))
    accepted = energy(trials) <= energy(state.chains) + jax.random.exponential(key, (count,))
    chains = Visits(
        jnp.where(accepted[:, None], trials.z, state.chains.z),
        jnp.where(accepted, trials.loss, state.chains.loss),
    )
    recent = jax.tree.map(
        lambda new, old: jnp.concatenate([new, old[:-count]]), trials, state.recent
    )
    evaluations, leader = state.evaluations + count, chains.z[jnp.argmin(energy(chains))]
    proposal = jax.lax.cond(
        _refitted(evaluations, chains.z),
        lambda: refit(state.proposal, recent.z, energy(recent), leader, temperature),
        lambda: state.proposal,
    )
    winner = jnp.argmin(trials.loss)
    record = trials.loss[winner] < state.best_loss
    return AnnealingState(
        key=state.key,
        evaluations=evaluations,
        chains=chains,
        recent=recent,
        proposal=proposal,
        log_step=jnp.clip(state.log_step + (accepted.mean() - _ACCEPTANCE) / 2, -8.0, 0.0),
        best=jnp.where(record, box.constrain(trials.z[winner]), state.best),
        best_loss=jnp.where(record, trials.loss[winner], state.best_loss),
    )
