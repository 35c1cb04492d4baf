"""The likelihood as a search sees it: NumPy values and gradients at batches of points.

Searches run on the host, and call an `Objective`. That sends each batch through a `BatchEvaluator`,
which spreads it over the cores and devices, and records the results in an `EvaluationLog` for the
checkpoint. Only `value`, `value_and_gradient` and `hessian_product` are compiled, once each.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.errors import PfjaxError
from pfjax.inference.coordinates import Bounds, Coordinates
from pfjax.inference.curvature import Matrix, Points, Vector
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.runs.checkpoint import Checkpoint, EvaluationLog
from pfjax.runtime.devices import RowFunction, batch_bytes, row_bytes, spread, workers
from pfjax.runtime.progress import Progress, Reporter, as_reporter

_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
# The number of keys over which the Monte Carlo error is measured.
_OTHER_KEYS = 10


class Row(NamedTuple):
    """The inputs that differ between evaluations, for one of them or stacked for a batch.

    Attributes:
        values: The free parameters in their own units.
        y: The data, or the pytree that a `Surrogate` takes in their place.
        key: The key's raw numbers, which NumPy can stack.
        setting: Any further input, such as the vector that `hessian_product` multiplies.
    """

    values: Any
    y: Any
    key: Any
    setting: Any = None


class SearchTarget(eqx.Module):
    """The inputs that all evaluations share.

    Attributes:
        core: The model and its filter. A row's data take the place of its own.
        free: The names of the parameters that a row sets.
        point: Every parameter's value in the model's order, as one array, which is quick to send.
        prior: It gives the log prior to add, or is None for maximum likelihood.
        key_kind: The implementation of the random keys.
    """

    core: ArrayLikelihood
    free: tuple[str, ...] = eqx.field(static=True)
    point: Float[Any, " n"]
    prior: Coordinates | None
    key_kind: Any = eqx.field(static=True)

    def point_at(self, values: Float[Array, " d"]) -> dict[str, Array]:
        """Complete the free parameters' values with those of the others."""
        point = dict(zip(self.core.model.params, self.point, strict=True))
        return point | dict(zip(self.free, values, strict=True))

    def key_of(self, row: Row) -> Array:
        return jax.random.wrap_key_data(row.key, impl=self.key_kind)


def value(target: SearchTarget, row: Row) -> Float[Array, " 1"]:
    """Compute the log-likelihood, plus the log prior if the target has one."""
    core = dataclasses.replace(target.core, y=row.y)
    key = target.key_of(row) if core.filter.random else None
    total = core(target.point_at(row.values), key)
    if target.prior is not None:
        total = total + target.prior.log_prior_at(row.values)
    return total[None]


def value_and_gradient(target: SearchTarget, row: Row) -> Float[Array, " 1+d"]:
    both = jax.value_and_grad(lambda values: value(target, row._replace(values=values))[0])
    return jnp.append(*both(row.values))


def hessian_product(target: SearchTarget, row: Row) -> Float[Array, " d"]:
    def gradient(values: Array) -> Array:
        return value_and_gradient(target, row._replace(values=values))[1:]

    return jax.jvp(gradient, (row.values,), (row.setting,))[1]


def stack(rows: Sequence[Row]) -> Row:
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def padded_data(liks: Sequence[Likelihood]) -> list[np.ndarray]:
    """Pad the likelihoods' data with missing rows to one length, so that they share a program."""
    arrays = [np.asarray(lik.core.y) for lik in liks]
    length = max(map(len, arrays))
    return [np.pad(y, ((0, length - len(y)), (0, 0)), constant_values=np.nan) for y in arrays]


class BatchEvaluator:
    """Runs batches of rows on every core and device, logs the results and reports progress.

    Args:
        target: What all rows share.
        checkpoint: The file of its `log`, which records and recalls the results.
        usual: The number of rows in a usual batch.
        memory: The most that the rows at work on one device may take, in bytes or as text.
        progress: It is called with a `Progress` after each batch.
    """

    def __init__(
        self,
        target: SearchTarget,
        checkpoint: Checkpoint,
        usual: int,
        memory: float | str | None,
        progress: Reporter | None,
    ) -> None:
        self.target, self._usual = jax.device_put(target), usual
        self._algebra = target.core.filter.exact
        self.log = EvaluationLog(checkpoint)
        self._memory = None if memory is None else _as_bytes(memory)
        self._report, self._now = as_reporter(progress), Progress("start", 0, None)
        self._sizes: dict[tuple, tuple[int, int]] = {}

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of the progress reports, which will take `total` evaluations if known."""
        self._now = Progress(stage, 0, total, self._now.best)

    def run(self, program: RowFunction, rows: Sequence[Row], *, scored: bool = True) -> np.ndarray:
        """Return `program` of each row. If `scored`, its first entry counts towards `best`."""
        kind = program, *map(np.shape, jax.tree.leaves(rows[0]))
        if kind not in self._sizes:
            self._sizes[kind] = self._batch_sizes(program, rows[0])
        width, chunk = self._sizes[kind]
        results = []
        for first in range(0, len(rows), chunk):
            batch = stack(rows[first : first + chunk])
            compute = functools.partial(
                spread, program, self.target, batch, width=width, algebra=self._algebra
            )
            asked = np.hstack([batch.values, batch.key])
            inputs = (program.__name__.encode() + row.tobytes() for row in asked)
            results.append(self.log.recall(inputs, compute))
            best = max(self._now.best, float(results[-1][:, 0].max()) if scored else -np.inf)
            self._now = self._now._replace(done=self._now.done + len(batch.values), best=best)
            self._report(self._now)
        return np.concatenate(results)

    def _batch_sizes(self, program: RowFunction, row: Row) -> tuple[int, int]:
        """Choose how many rows `vmap` joins in a block, and how many are sent off together."""
        on_cpu, memory = jax.default_backend() == "cpu", self._memory
        if memory is None and not on_cpu:
            memory = batch_bytes()
        # This is enough to keep all workers busy, and few enough for frequent checkpoints.
        chunk = 32 * workers()
        if memory is None:
            return 1, chunk
        need = row_bytes(program, self.target, stack([row]), algebra=self._algebra)
        fitting = int(memory // max(need, 1))
        if fitting == 0:
            raise PfjaxError(
                f"One evaluation needs {need / 1e6:.3g} MB, above the limit of "
                f"{memory / 1e6:.3g} MB. Raise memory=, or use fewer particles or draws."
            )
        if on_cpu:
            # Threads share one device, and each holds one row at a time.
            return 1, chunk if fitting * jax.device_count() >= workers() else fitting
        width = min(fitting, -(-self._usual // jax.device_count()))
        return width, width * jax.device_count()


def _as_bytes(memory: float | str) -> float:
    """Read a user's `memory=`, which is a number of bytes or text such as "2 GB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]?)I?B\s*", str(memory).upper())
    size = float(match[1]) * _UNITS[match[2]] if match else memory
    if isinstance(size, bool) or not isinstance(size, int | float) or not 0 < size < math.inf:
        raise PfjaxError(f"memory= takes a number of bytes or text such as '2 GB', not {memory!r}.")
    return size


class Objective:
    """The function that an `Optimizer` maximises: a log-likelihood or a log-posterior, in NumPy.

    A point is a vector of the free parameters in their own units. `objective(point)` is the value
    there, which is `-inf` outside the bounds and where the model has no solution. `values` and
    `gradients` take many points within the bounds, and evaluate them on all cores at once. A random
    filter uses one key throughout, so the same point always gives the same value.

    Attributes:
        names: The free parameters, in the order of a point's entries.
        bounds: Their `lower` and `upper` bounds, with maps to and from unconstrained coordinates.
        smooth: Whether the filter is smooth in the parameters, so that gradients mean something.
        dear: Whether an evaluation is so slow that the last digits are not worth their time.
        rng: A NumPy generator, seeded by the key, for the search's own random choices.
        evaluations: The number of points that have been evaluated so far.
        slack: Values that differ by less than this are equal, as far as its draws can tell.
        sd: Each parameter's standard error given the others, if a search has measured it nearby.
    """

    def __init__(
        self, evaluator: BatchEvaluator, bounds: Bounds, y: np.ndarray, key: jax.Array
    ) -> None:
        self.evaluator, self.bounds, self.data, self.key = evaluator, bounds, y, key
        # What the filter is given. A `SurrogateSearch` joins its draws to the data.
        self.y: Any = y
        self.slack = 0.0
        self.sd: Any = None
        self.names, self.smooth = evaluator.target.free, evaluator.target.core.filter.smooth
        self.dear = evaluator.target.core.filter.dear
        self.key_data = np.asarray(jax.random.key_data(key))
        self.rng = np.random.default_rng(self.key_data)
        self.evaluations = 0

    def __call__(self, point: Vector) -> float:
        point = np.asarray(point, float)
        return float(self.values([point])[0]) if self.bounds.contain(point) else -np.inf

    def values(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """Evaluate the objective at each point."""
        return self.evaluator.run(value, self.rows(points))[:, 0]

    def gradients(self, points: Points | Sequence[Vector]) -> tuple[np.ndarray, Points]:
        """Return the values and the gradients. A point that lacks either gets `-inf` and zeros."""
        return split_gradients(self.evaluator.run(value_and_gradient, self.rows(points)))

    def few_values(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """Do as `values`, but spare a smooth filter a compilation by using the gradient's code."""
        return self.evaluator.run(self._compiled, self.rows(points))[:, 0]

    def fresh_values(self, points: Points | Sequence[Vector]) -> Float[np.ndarray, " n"]:
        """Evaluate each point under a new key, so that the Monte Carlo errors are independent."""
        keys = self.fresh_keys(len(points))
        rows = [row._replace(key=key) for row, key in zip(self.rows(points), keys, strict=True)]
        return self.evaluator.run(self._compiled, rows, scored=False)[:, 0]

    def fresh_keys(self, count: int) -> np.ndarray:
        """Draw the raw numbers of `count` new keys."""
        return self.rng.integers(2**32, size=(count, *self.key_data.shape), dtype=np.uint32)

    def noise(self, point: Vector) -> float:
        """Measure the value's s.d. over other keys. It is infinite if one of them gives `-inf`."""
        if not self.evaluator.target.core.filter.random:
            return 0.0
        values = self.fresh_values([point] * _OTHER_KEYS)
        return float(np.std(values, ddof=1)) if np.isfinite(values).all() else np.inf

    def hessian(self, point: Vector) -> Matrix:
        """Differentiate twice, a row at a time, which needs about the memory of one gradient."""
        rows = self.rows([point] * len(point))
        rows = [row._replace(setting=e) for row, e in zip(rows, np.eye(len(point)), strict=True)]
        return self.evaluator.run(hessian_product, rows, scored=False)

    def rows(self, points: Points | Sequence[Vector]) -> list[Row]:
        """Join each point to the data and the key, and count it as an evaluation."""
        self.evaluations += len(points)
        return [Row(np.asarray(point, float), self.y, self.key_data) for point in points]

    @property
    def _compiled(self) -> RowFunction:
        """The program that every search of this likelihood has to compile in any case."""
        return value_and_gradient if self.smooth else value


def split_gradients(results: np.ndarray) -> tuple[np.ndarray, Points]:
    """Split rows of `value_and_gradient`. Any that is not all finite becomes `-inf` and zeros."""
    usable = np.isfinite(results).all(axis=1)
    return np.where(usable, results[:, 0], -np.inf), np.where(usable[:, None], results[:, 1:], 0.0)
