"""Limited-memory BFGS from many starts at once, for likelihoods that are smooth.

Each climb is a generator that yields a point and is sent the value and slope there, so one
compiled function serves all of them in one batch. Optax's L-BFGS would compile the likelihood
again inside its line search, and SciPy's stops at a point with no solution.
"""

import collections
import dataclasses
import math
from collections.abc import Generator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from pfjax.errors import PfjaxError, require_count
from pfjax.inference.coordinates import Bounds
from pfjax.inference.optimize.objective import (
    Objective,
    Points,
    Vector,
    split_slopes,
    value_and_slope,
)
from pfjax.inference.optimize.standard_errors import conditional_sd

# The longest move of a bounded coordinate. A longer one may land where every slope is zero.
_LONGEST_MOVE = 2.0
# exp(z) must not overflow or vanish.
_FARTHEST = 300.0


class LocalMaximum(NamedTuple):
    """Where a climb ended."""

    point: Vector
    value: float
    # False if it ran out of iterations.
    finished: bool


class _Place(NamedTuple):
    z: Vector
    value: float
    slope: Vector


Reply = tuple[float, Vector]
Climb = Generator[Vector, Reply, LocalMaximum]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS:
    """Quasi-Newton climbs on the exact gradient, in unconstrained coordinates.

    Args:
        starts: The given start, and others drawn around it. By default 8, or 1 for a simulated
            likelihood, whose evaluations cost more.
        iterations: The most that one climb takes.
        history: The steps from which the curvature is estimated.
        tolerance: A climb ends when three steps in a row gain less than this.
        hessian: From differences of the exact gradient, or by differentiating twice. They agree
            to about seven digits, and the second needs a compilation of its own.
    """

    starts: int | None = None
    iterations: int = 1000
    history: int = 60
    tolerance: float = 1e-8
    hessian: Literal["differences", "autodiff"] = "differences"

    def __post_init__(self) -> None:
        require_count("starts", 1 if self.starts is None else self.starts)
        require_count("iterations", self.iterations)
        require_count("history", self.history)
        if not (isinstance(self.tolerance, int | float) and 0 <= self.tolerance < math.inf):
            raise PfjaxError(f"tolerance must be a number, zero or more, not {self.tolerance!r}.")
        if self.hessian not in ("differences", "autodiff"):
            raise PfjaxError(f"hessian must be 'differences' or 'autodiff', not {self.hessian!r}.")

    def __repr__(self) -> str:
        changed = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return f"LBFGS({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in changed)})"

    def search(self, objectives: Sequence[Objective], starts: Points) -> list[list[LocalMaximum]]:
        """For each objective, the ends of its climbs. All the climbs share each batch.

        `starts` has a first axis of objectives if each has its own.
        """
        count = max(self.starts or 1, starts.shape[-2])
        each = np.broadcast_to(starts, (len(objectives), *starts.shape[-2:]))
        climbs = []
        for objective, starts in zip(objectives, each, strict=True):
            box, first = objective.box, objective.box.unconstrain(starts[0])
            widest = np.where(box.bounded, 1.0, box.typical(starts[0]))
            sd = conditional_sd(objective, starts[0]) / np.exp(box.log_slopes(first))
            scale = np.minimum(sd, widest)
            # Far enough to reach another peak, which is many standard errors away.
            jumps = objective.rng.normal(size=(count - len(starts), len(first)))
            others = first + jumps * np.minimum(30 * scale, widest)
            for z in [*box.unconstrain(starts), *others]:
                climbs.append((objective, self._climb(box, z, first, scale)))
        summits = _in_step(climbs)
        return [summits[first : first + count] for first in range(0, len(summits), count)]

    def _climb(self, box: Bounds, z: Vector, haven: Vector, scale: Vector) -> Climb:
        """From `z`, or if that has no likelihood from a point nearer to `haven`."""
        for share in (1.0, 0.5, 0.25, 0.1, 0.01, 0.0):
            here = yield from _visit(box, haven + share * (z - haven))
            if here.value > -np.inf:
                break
        history: collections.deque = collections.deque(maxlen=self.history)
        small_gains = 0
        for _ in range(self.iterations):
            there = yield from _line_search(box, here, _direction(here.slope, history, scale))
            gain = there.value - here.value
            small_gains = small_gains + 1 if gain <= self.tolerance else 0
            if small_gains == 3 or (there is here and not history):
                return LocalMaximum(box.inside(box.constrain(there.z)), there.value, True)
            step, change = (there.z - here.z) / scale, (here.slope - there.slope) * scale
            if there is here:
                history.clear()
            elif step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
                history.append((step, change))
            here = there
        return LocalMaximum(box.inside(box.constrain(here.z)), here.value, False)


def _in_step(climbs: Sequence[tuple[Objective, Climb]]) -> list[LocalMaximum]:
    evaluator = climbs[0][0].evaluator
    waiting = {index: next(climb) for index, (_, climb) in enumerate(climbs)}
    summits = {}
    while waiting:
        rows = [climbs[index][0].rows([point])[0] for index, point in waiting.items()]
        values, slopes = split_slopes(evaluator.run(value_and_slope, rows))
        for index, value, slope in zip(list(waiting), values, slopes, strict=True):
            try:
                waiting[index] = climbs[index][1].send((value, slope))
            except StopIteration as end:
                summits[index] = end.value
                del waiting[index]
    return [summits[index] for index in range(len(climbs))]


def _visit(box: Bounds, z: Vector) -> Generator[Vector, Reply, _Place]:
    z = np.where(box.bounded, np.clip(z, -_FARTHEST, _FARTHEST), z)
    value, slope = yield box.constrain(z)
    return _Place(z, value, slope * np.exp(box.log_slopes(z)))


def _direction(slope: Vector, history: Sequence[tuple[Vector, Vector]], scale: Vector) -> Vector:
    """The quasi-Newton step. `history` is in units of `scale`, where curvatures are about one."""
    if not history:
        return slope * scale**2 / max(1, len(slope) / 2)
    steps, changes = (np.array(part) for part in zip(*history, strict=True))
    # SciPy starts from the identity, so the units are changed to suit the last step's curvature.
    unit = np.sqrt(steps[-1] @ changes[-1] / (changes[-1] @ changes[-1]))
    inverse = LbfgsInvHessProduct(steps / unit, changes * unit)
    return inverse.matvec(slope * scale * unit) * scale * unit


def _line_search(box: Bounds, here: _Place, direction: Vector) -> Generator[Vector, Reply, _Place]:
    """A point that meets the weak Wolfe conditions, by bracketing, which `-inf` does not upset.

    Failing that it gives the last point that was higher, or else `here` itself.
    """
    rate = here.slope @ direction
    longest = _LONGEST_MOVE / np.max(np.abs(direction) * box.bounded, initial=1e-12)
    best, low, high, step = here, 0.0, np.inf, min(1.0, longest)
    for _ in range(20):
        if not (step - low) * rate > 1e-14 * (1 + abs(here.value)):
            break
        there = yield from _visit(box, here.z + step * direction)
        if there.value < here.value + 1e-4 * step * rate:
            high = step
        else:
            best, low = there, step
            if there.slope @ direction <= 0.9 * rate or step == longest:
                break
        step = min(4 * step, longest) if high == np.inf else low + (high - low) / (2 if low else 4)
    return best
