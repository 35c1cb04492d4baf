"""Simulated annealing: a search that needs no derivatives, and so suits particle filters.

Simulated annealing as an Optax transformation.

The annealer's proposal: a Gaussian that follows a quadratic fitted to the latest evaluations.

A covariance learnt from where chains have been takes many times d^2 steps. A regression learns
from the value at every point tried, accepted or not, and needs about d^2 / 2 of them.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from pfjax.errors import PfjaxError, require_count
from pfjax.inference.coordinates import Bounds
from pfjax.inference.optimize.objective import Objective, Points, Vector
from pfjax.inference.optimize.standard_errors import Matrix
from pfjax.runtime.keys import as_key

# The prior s.d. of an entry of the curvature, where the last fit is the identity.
_SURPRISE = 0.3
# A fit changes no curvature by more than this factor.
_MOST_CHANGE = 3.0


class Proposal(NamedTuple):
    """At temperature `T`, the chains' law is about N(centre, T root root')."""

    centre: Float[Array, " d"]
    root: Float[Array, "d d"]


def memory_size(size: int) -> int:
    """How many evaluations a fit uses: three for each coefficient, while that is cheap."""
    return min(30 + 3 * (size + 1) * (size + 2) // 2, 900)


def refit(
    proposal: Proposal,
    points: Float[Array, "n d"],
    energies: Float[Array, " n"],
    anchor: Float[Array, " d"],
    temperature: Float[Array, ""],
) -> Proposal:
    """Update the quadratic near `anchor`, with the last one as the prior mean.

    `energies` are minus the tempered log-density at `points`, and infinite where there is none.
    """
    size, root = len(anchor), proposal.root * jnp.sqrt(temperature)
    steps = jnp.linalg.solve(root, (points - anchor).T).T
    slope, curvature = _regress(steps, energies)
    sizes, directions = jnp.linalg.eigh(curvature)
    sizes = jnp.clip(sizes, 1 / _MOST_CHANGE, _MOST_CHANGE)
    newton = -directions @ (directions.T @ slope / sizes)
    # The quadratic is trusted about as far as the points reach.
    newton = newton / jnp.maximum(1.0, jnp.linalg.norm(newton) / (2 * jnp.sqrt(size + 2)))
    fitted = Proposal(anchor + root @ newton, proposal.root @ directions / jnp.sqrt(sizes))
    sound = jnp.isfinite(fitted.centre).all() & jnp.isfinite(fitted.root).all()
    return Proposal(
        jnp.where(sound, fitted.centre, anchor), jnp.where(sound, fitted.root, proposal.root)
    )


def _regress(
    steps: Float[Array, "n d"], energies: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Bayesian regression on a quadratic, in its dual form, whose cost does not grow with d^2."""
    usable = jnp.isfinite(energies)
    steps = jnp.where(usable[:, None], steps, 0.0)
    excess = jnp.where(usable, energies - jnp.min(energies), 0.0)
    squares = jnp.sum(steps**2, axis=1)
    # A quadratic errs more at points that are far away or far up.
    error = 0.5 * (1 + (squares / (2 * steps.shape[1] + 4)) ** 2) + 0.05 * excess
    weights = usable / error
    products = steps @ steps.T
    kernel = 1e4 + 1e3 * products + _SURPRISE**2 * products**2 / 2
    system = kernel * jnp.outer(weights, weights) + jnp.eye(len(steps))
    duals = weights * cho_solve(cho_factor(system), weights * (excess - squares / 2))
    curvature = jnp.eye(steps.shape[1]) + _SURPRISE**2 * (steps.T * duals) @ steps
    return 1e3 * duals @ steps, curvature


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
    schedule: Schedule, key: PRNGKeyArray, *, chains: int, box: Bounds, scale: Any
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
def _propose(state: AnnealingState, box: Bounds, temperature: Array) -> tuple[Array, Array]:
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
def _decide(
    state: AnnealingState, box: Bounds, temperature: Array, trials: Visits
) -> AnnealingState:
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


if TYPE_CHECKING:
    import optax

# Temperatures are in units of the log-likelihood: at 1, the chains spread as a posterior does.
_HOTTEST, _COLDEST = 5.0, 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing:
    """Metropolis chains on the likelihood to the power `1 / T`, with `T` falling.

    All evaluations use one key. The chains share a proposal, which is fitted to them as they go.

    Args:
        evaluations: Over all chains. By default 150 for each parameter, and at least 800.
        chains: Each step evaluates one point for each, as one batch.
        schedule: An Optax schedule from the evaluations so far to `T`. By default `T` falls
            geometrically from 5 to the likelihood's Monte Carlo error, kept within [0.01, 0.5].
    """

    evaluations: int | None = None
    chains: int = 8
    schedule: Schedule | None = None

    def __post_init__(self) -> None:
        require_count("chains", self.chains)
        if self.evaluations is not None:
            require_count("evaluations", self.evaluations, least=2 * self.chains)
        if not (self.schedule is None or callable(self.schedule)):
            raise PfjaxError(
                "schedule= takes an Optax schedule of the temperature, such as "
                f"optax.exponential_decay(10.0, 2000, 0.01), not {self.schedule!r}."
            )

    def __repr__(self) -> str:
        evaluations = "" if self.evaluations is None else f"evaluations={self.evaluations}, "
        schedule = "" if self.schedule is None else ", schedule=..."
        return f"Annealing({evaluations}chains={self.chains}{schedule})"

    def budget(self, size: int) -> int:
        """The evaluations for `size` parameters, in whole steps."""
        wanted = self.evaluations or max(800, 150 * size, 20 * self.chains)
        return wanted // self.chains * self.chains

    def temperatures(self, size: int, *, noise: float = 0.0) -> Schedule:
        """The schedule. Below the noise, chains would only sort lucky jumps from unlucky ones."""
        import optax

        if self.schedule is not None:
            return self.schedule
        last = float(np.clip(noise, _COLDEST, 0.5))
        return optax.exponential_decay(_HOTTEST, self.budget(size), last / _HOTTEST, end_value=last)

    def transformation(
        self,
        key: Any,
        params: PyTree,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        scale: Any = 0.1,
    ) -> "optax.GradientTransformationExtraArgs":
        """This method as an Optax transformation, which minimises any function.

        `update(None, state, params, value_fn=loss)` moves every chain once, and returns the update
        that takes `params` to the lowest point so far. It can be compiled. With `batched=True`,
        `value_fn` takes all the chains' points as the rows of an array, and need not be JAX.

        Args:
            params: The start, a pytree.
            lower, upper: Limits for each entry of `params`, or one number for all.
            scale: The first moves' size at `T = 1`, in unconstrained coordinates.
        """
        import optax

        start = np.asarray(ravel_pytree(params)[0])
        size = len(start)
        box = Bounds(_limits(lower, -np.inf, size), _limits(upper, np.inf, size))
        for index in np.flatnonzero(~((box.lower < start) & (start < box.upper)))[:1]:
            raise PfjaxError(
                f"Entry {index} of the start, {start[index]:g}, must be strictly between its "
                f"limits, {box.lower[index]:g} and {box.upper[index]:g}."
            )
        return optax.GradientTransformationExtraArgs(
            *anneal(self.temperatures(size), as_key(key), chains=self.chains, box=box, scale=scale)
        )

    def search(self, objective: Objective, starts: Points) -> tuple[Vector, float, Matrix]:
        """The best point found, its value, and a guess of the inverse curvature there."""
        box, size = objective.box, starts.shape[1]
        budget, noise = self.budget(size), objective.noise(starts[0])
        schedule = self.temperatures(size, noise=noise)
        drop = max(float(schedule(0)), 3 * min(noise, 1e3))
        annealer = dataclasses.replace(self, schedule=schedule).transformation(
            int(objective.rng.integers(2**31)),
            starts[0],
            lower=box.lower,
            upper=box.upper,
            scale=_first_moves(objective, starts[0], drop) / np.sqrt(drop),
        )
        state = annealer.init(starts[0])
        z = np.resize(box.unconstrain(starts), (self.chains, size))
        state = state._replace(chains=state.chains._replace(z=z))

        def losses(points: Any) -> np.ndarray:
            return -objective.values_alone(np.asarray(points))

        objective.evaluator.begin("annealing", budget)
        for _ in range(budget // self.chains):
            _, state = annealer.update(None, state, starts[0], value_fn=losses, batched=True)
        objective.evaluator.begin("checking")
        return _outcome(objective, jax.device_get(state._replace(key=None)))


def _outcome(objective: Objective, state: AnnealingState) -> tuple[Vector, float, Matrix]:
    box = objective.box
    point, value = box.inside(np.asarray(state.best)), -float(state.best_loss)
    # The highest of many noisy values is a lucky one. The fitted centre has averaged the noise out.
    centre = box.inside(box.constrain(np.asarray(state.proposal.centre)))
    (there,) = objective.values_alone([centre])
    if there > -np.inf and there >= value - (0 if objective.smooth else 4 * objective.noise(point)):
        point, value = centre, there
    root = np.exp(box.log_slopes(box.unconstrain(point)))[:, None] * state.proposal.root
    return point, value, root @ root.T


def _limits(given: PyTree, default: float, size: int) -> Vector:
    limits = np.array([default]) if given is None else np.asarray(ravel_pytree(given)[0], float)
    if len(limits) not in (1, size):
        raise PfjaxError(f"Expected one limit, or one for each of {size} parameters: {given!r}.")
    return np.resize(limits, size)


def _first_moves(objective: Objective, start: Vector, drop: float) -> Vector:
    """For each coordinate, a move over which the value bends by about `drop` at most."""
    box = objective.box
    z, (value,) = box.unconstrain(start), objective.values_alone([start])
    moves = np.where(box.bounded, 1.0, box.typical(start))
    index = np.arange(len(z))
    for _ in range(8):
        steps = np.diag(moves)[index]
        up, down = np.split(
            objective.values_alone(box.constrain(z + np.vstack([steps, -steps]))), 2
        )
        bends = np.abs(up + down - 2 * value) / drop
        index, bends = index[bends > 2], bends[bends > 2]
        moves[index] /= np.minimum(np.sqrt(bends), 10)
        if not len(index):
            break
    return moves
