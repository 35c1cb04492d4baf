"""Simulated annealing: a search that needs no derivatives, and so suits particle filters."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from pfjax.errors import PfjaxError, require_count
from pfjax.inference.box import Box
from pfjax.inference.optimize.chains import AnnealingState, Schedule, anneal
from pfjax.inference.optimize.objective import Objective, Points, Vector
from pfjax.inference.optimize.quadratic import Matrix
from pfjax.runtime.keys import as_key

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
        box = Box(_limits(lower, -np.inf, size), _limits(upper, np.inf, size))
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
