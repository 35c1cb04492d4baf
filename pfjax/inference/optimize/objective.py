"""What a search sees of a likelihood: its values and slopes at batches of points, in NumPy."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from pfjax.inference.box import Box
from pfjax.inference.optimize import programs
from pfjax.inference.optimize.journal import Journal
from pfjax.inference.optimize.programs import Row, Target
from pfjax.runtime.devices import RowFunction, spread
from pfjax.runtime.progress import Progress, Reporter, require_reporter

Points = Float[np.ndarray, "n d"]
Vector = Float[np.ndarray, " d"]

_OTHER_KEYS = 10


@dataclasses.dataclass
class Evaluator:
    """Runs batches of rows on every core and device, keeps the journal and reports progress."""

    target: Target
    journal: Journal
    usual: int
    memory: float | None = None
    progress: Reporter | None = None
    _now = Progress("start", 0, None)
    _plans: dict[RowFunction, tuple[int, int]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        require_reporter(self.progress)

    def begin(self, stage: str, total: int | None = None) -> None:
        self._now = Progress(stage, 0, total, self._now.best)

    def run(self, program: RowFunction, rows: Sequence[Row], *, scored: bool = True) -> np.ndarray:
        """A row of results for each row. If `scored`, each begins with a value of the search."""
        if program not in self._plans:
            self._plans[program] = programs.plan(
                program, self.target, rows[0], usual=self.usual, memory=self.memory
            )
        width, chunk = self._plans[program]
        results = []
        for first in range(0, len(rows), chunk):
            batch = programs.stack(rows[first : first + chunk])
            compute = functools.partial(spread, program, self.target, batch, width=width)
            asked = np.hstack([batch.values, batch.key])
            questions = (program.__name__.encode() + row.tobytes() for row in asked)
            results.append(self.journal.recall(questions, compute))
            best = max(self._now.best, float(results[-1][:, 0].max()) if scored else -np.inf)
            self._now = self._now._replace(done=self._now.done + len(batch.values), best=best)
            if self.progress is not None:
                self.progress(self._now)
        return np.concatenate(results)


@dataclasses.dataclass
class Objective:
    """The target on one data set under one key, in the free parameters' own units."""

    evaluator: Evaluator
    box: Box
    y: np.ndarray
    key: jax.Array
    evaluations: int = 0

    def __post_init__(self) -> None:
        self._key_data = np.asarray(jax.random.key_data(self.key))
        # For the search's own choices, such as further starts.
        self.rng = np.random.default_rng(self._key_data)

    @property
    def smooth(self) -> bool:
        return self.evaluator.target.core.filter.smooth

    @property
    def random(self) -> bool:
        return self.evaluator.target.core.filter.random

    def rows(self, points: Points | Sequence[Vector]) -> list[Row]:
        self.evaluations += len(points)
        return [Row(point, self.y, self._key_data) for point in points]

    def values(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """A smooth filter's come with its slopes: that costs less than a second compilation."""
        return self.evaluator.run(self._program, self.rows(points))[:, 0]

    def values_alone(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """The same, for a search that needs thousands."""
        return self.evaluator.run(programs.value, self.rows(points))[:, 0]

    def slopes(self, points: Points | Sequence[Vector]) -> tuple[np.ndarray, Points]:
        return split_slopes(self.evaluator.run(programs.value_and_slope, self.rows(points)))

    def hessian(self, point: Vector) -> Float[np.ndarray, "d d"]:
        """By automatic differentiation, one row at a time, so that memory stays a slope's."""
        rows = self.rows([point] * len(point))
        rows = [row._replace(direction=e) for row, e in zip(rows, np.eye(len(point)), strict=True)]
        return self.evaluator.run(programs.hessian_product, rows, scored=False)

    def fresh_values(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """Each under a new key, so that their errors are independent."""
        keys = self.rng.integers(2**32, size=(len(points), *self._key_data.shape), dtype=np.uint32)
        rows = [row._replace(key=key) for row, key in zip(self.rows(points), keys, strict=True)]
        return self.evaluator.run(self._program, rows, scored=False)[:, 0]

    def noise(self, point: Vector) -> float:
        """The value's s.d. over other keys. It is infinite if one of them gives `-inf`."""
        if not self.random:
            return 0.0
        values = self.fresh_values([point] * _OTHER_KEYS)
        return float(np.std(values, ddof=1)) if np.isfinite(values).all() else np.inf

    @property
    def _program(self) -> RowFunction:
        return programs.value_and_slope if self.smooth else programs.value


def split_slopes(results: np.ndarray) -> tuple[np.ndarray, Points]:
    """Values and slopes. A point without both has the value `-inf`, and zero slopes."""
    usable = np.isfinite(results).all(axis=1)
    return np.where(usable, results[:, 0], -np.inf), np.where(usable[:, None], results[:, 1:], 0.0)
