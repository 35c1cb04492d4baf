"""What a search sees of a likelihood: its values and slopes at batches of points, in NumPy.

The compiled functions of one point that a search calls, and how many of them run at once.

Searches themselves run on the host, so the likelihood is compiled once for each function here.

A search's checkpoint: the results of its evaluations, in order.

A search is a deterministic function of those results, and all its cost is in them. So it resumes,
whatever its method or stage, by running again with the saved results in place of the likelihood.
"""

import dataclasses
import functools
import math
import re
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.errors import PfjaxError
from pfjax.inference.coordinates import Bounds, Coordinates
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.runs.checkpoint import SECONDS_APART, Checkpoint
from pfjax.runtime.devices import RowFunction, row_bytes, spread, workers
from pfjax.runtime.progress import Progress, Reporter, require_reporter

_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


class Row(NamedTuple):
    """All that differs between evaluations."""

    values: Any
    y: Any
    # The key's raw numbers, which NumPy can stack.
    key: Any
    direction: Any = None


class SearchTarget(eqx.Module):
    """A log-likelihood or log-posterior, as a function of a `Row`."""

    core: ArrayLikelihood
    free: tuple[str, ...] = eqx.field(static=True)
    # Every parameter's value in the model's order, as one array, which is quick to send.
    point: Float[Any, " n"]
    prior: Coordinates | None
    key_kind: Any = eqx.field(static=True)


def value(target: SearchTarget, row: Row) -> Float[Array, " 1"]:
    point = dict(zip(target.core.model.params, target.point, strict=True))
    point.update(zip(target.free, row.values, strict=True))
    core = dataclasses.replace(target.core, y=row.y)
    key = jax.random.wrap_key_data(row.key, impl=target.key_kind) if core.filter.random else None
    total = core(point, key)
    if target.prior is not None:
        total = total + target.prior.log_prior_at(row.values)
    return total[None]


def value_and_slope(target: SearchTarget, row: Row) -> Float[Array, " 1+d"]:
    total, slope = jax.value_and_grad(lambda x: value(target, row._replace(values=x))[0])(
        row.values
    )
    return jnp.append(total, slope)


def hessian_product(target: SearchTarget, row: Row) -> Float[Array, " d"]:
    def slope(values: Array) -> Array:
        return value_and_slope(target, row._replace(values=values))[1:]

    return jax.jvp(slope, (row.values,), (row.direction,))[1]


def stack(rows: Sequence[Row]) -> Row:
    return Row(*(None if part[0] is None else np.stack(part) for part in zip(*rows, strict=True)))


def padded_data(liks: Sequence[Likelihood]) -> list[np.ndarray]:
    """Pad the likelihoods' data with missing rows to one length, so that they share a program."""
    arrays = [np.asarray(lik.core.y) for lik in liks]
    length = max(map(len, arrays))
    return [np.pad(y, ((0, length - len(y)), (0, 0)), constant_values=np.nan) for y in arrays]


def as_bytes(memory: float | str | None) -> float | None:
    """A user's memory limit: bytes, or text such as "2 GB"."""
    if memory is None:
        return None
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]?)I?B\s*", str(memory).upper())
    size = float(match[1]) * _UNITS[match[2]] if match else memory
    if isinstance(size, bool) or not isinstance(size, int | float) or not 0 < size < math.inf:
        raise PfjaxError(f"memory= takes a number of bytes or text such as '2 GB', not {memory!r}.")
    return size


def plan(
    program: RowFunction, target: SearchTarget, row: Row, *, usual: int, memory: float | None
) -> tuple[int, int]:
    """The rows that `vmap` batches in a block, and the rows that are sent off together.

    Args:
        usual: The number of rows in a usual batch.
        memory: The bytes that the rows at work on one device may take between them.
    """
    on_cpu = jax.default_backend() == "cpu"
    if memory is None and not on_cpu:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2e9) / 2
    # Enough to keep all workers busy, and few enough for frequent checkpoints.
    chunk = 32 * workers()
    if memory is None:
        return 1, chunk
    need = row_bytes(program, target, stack([row]))
    fitting = int(memory // max(need, 1))
    if fitting == 0:
        raise PfjaxError(
            f"One evaluation needs {need / 1e6:.3g} MB, above the limit of {memory / 1e6:.3g} MB. "
            "Raise memory=, or use fewer particles or draws."
        )
    if on_cpu:
        # Threads share one device, and each holds one row at a time.
        return 1, chunk if fitting * jax.device_count() >= workers() else fitting
    width = min(fitting, -(-usual // jax.device_count()))
    return width, width * jax.device_count()


class EvaluationLog:
    """Use it in a `with` block: it saves on the way out, whatever the reason."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        # For each evaluation, a checksum of what was asked, and its result.
        self._entries: list[tuple[int, np.ndarray]] = []
        self._position = 0
        self._unsaved = False
        self._saved_at = time.monotonic()
        saved = checkpoint.load()
        if saved is not None:
            results = np.split(saved["results"], np.cumsum(saved["sizes"])[:-1])
            self._entries = list(zip(saved["checksums"].tolist(), results, strict=True))

    def __enter__(self) -> "EvaluationLog":
        return self

    def __exit__(self, *_: object) -> None:
        self._save()

    def recall(self, questions: Iterable[bytes], compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The next batch's results, a row for each question: saved ones, or else `compute()`."""
        if self._checkpoint.path is None:
            return compute()
        checksums = [zlib.crc32(question) for question in questions]
        batch = slice(self._position, self._position + len(checksums))
        if [checksum for checksum, _ in self._entries[batch]] != checksums:
            # Another machine may round differently, and then the search takes another path.
            self._entries[self._position :] = zip(checksums, compute(), strict=True)
            self._unsaved = True
            if time.monotonic() - self._saved_at >= SECONDS_APART:
                self._save()
        self._position = batch.stop
        return np.stack([result for _, result in self._entries[batch]])

    def _save(self) -> None:
        if self._unsaved:
            checksums, results = zip(*self._entries, strict=True)
            self._checkpoint.save(
                {
                    "checksums": np.array(checksums),
                    "sizes": np.array([len(result) for result in results]),
                    "results": np.concatenate(results),
                }
            )
        self._unsaved, self._saved_at = False, time.monotonic()


Points = Float[np.ndarray, "n d"]
Vector = Float[np.ndarray, " d"]

_OTHER_KEYS = 10


@dataclasses.dataclass
class BatchEvaluator:
    """Runs batches of rows on every core and device, keeps the journal and reports progress."""

    target: SearchTarget
    journal: EvaluationLog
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
            self._plans[program] = plan(
                program, self.target, rows[0], usual=self.usual, memory=self.memory
            )
        width, chunk = self._plans[program]
        results = []
        for first in range(0, len(rows), chunk):
            batch = stack(rows[first : first + chunk])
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

    evaluator: BatchEvaluator
    box: Bounds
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
        return self.evaluator.run(value, self.rows(points))[:, 0]

    def slopes(self, points: Points | Sequence[Vector]) -> tuple[np.ndarray, Points]:
        return split_slopes(self.evaluator.run(value_and_slope, self.rows(points)))

    def hessian(self, point: Vector) -> Float[np.ndarray, "d d"]:
        """By automatic differentiation, one row at a time, so that memory stays a slope's."""
        rows = self.rows([point] * len(point))
        rows = [row._replace(direction=e) for row, e in zip(rows, np.eye(len(point)), strict=True)]
        return self.evaluator.run(hessian_product, rows, scored=False)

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
        return value_and_slope if self.smooth else value


def split_slopes(results: np.ndarray) -> tuple[np.ndarray, Points]:
    """Values and slopes. A point without both has the value `-inf`, and zero slopes."""
    usable = np.isfinite(results).all(axis=1)
    return np.where(usable, results[:, 0], -np.inf), np.where(usable[:, None], results[:, 1:], 0.0)
