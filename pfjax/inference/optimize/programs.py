"""The compiled functions of one point that a search calls, and how many of them run at once.

Searches themselves run on the host, so the likelihood is compiled once for each function here.
"""

import dataclasses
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
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.likelihood import Core
from pfjax.runtime.devices import RowFunction, row_bytes, workers

_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


class Row(NamedTuple):
    """All that differs between evaluations."""

    values: Any
    y: Any
    # The key's raw numbers, which NumPy can stack.
    key: Any
    direction: Any = None


class Target(eqx.Module):
    """A log-likelihood or log-posterior, as a function of a `Row`."""

    core: Core
    free: tuple[str, ...] = eqx.field(static=True)
    # Every parameter's value in the model's order, as one array, which is quick to send.
    point: Float[Any, " n"]
    prior: Coordinates | None
    key_kind: Any = eqx.field(static=True)


def value(target: Target, row: Row) -> Float[Array, " 1"]:
    point = dict(zip(target.core.model.params, target.point, strict=True))
    point.update(zip(target.free, row.values, strict=True))
    core = dataclasses.replace(target.core, y=row.y)
    key = jax.random.wrap_key_data(row.key, impl=target.key_kind) if core.filter.random else None
    total = core(point, key)
    if target.prior is not None:
        total = total + target.prior.log_prior_at(row.values)
    return total[None]


def value_and_slope(target: Target, row: Row) -> Float[Array, " 1+d"]:
    total, slope = jax.value_and_grad(lambda x: value(target, row._replace(values=x))[0])(
        row.values
    )
    return jnp.append(total, slope)


def hessian_product(target: Target, row: Row) -> Float[Array, " d"]:
    def slope(values: Array) -> Array:
        return value_and_slope(target, row._replace(values=values))[1:]

    return jax.jvp(slope, (row.values,), (row.direction,))[1]


def stack(rows: Sequence[Row]) -> Row:
    return Row(*(None if part[0] is None else np.stack(part) for part in zip(*rows, strict=True)))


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
    program: RowFunction, target: Target, row: Row, *, usual: int, memory: float | None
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
