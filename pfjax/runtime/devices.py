"""Map one function over many rows (chains, particles or points) on every core, device and host.

XLA runs a scan of small operations on one core, so a `vmap` alone leaves the others idle. Rows
are cut into blocks instead, and one compiled program runs each block. The blocks do not depend on
the hardware, so on CPUs neither do the results, bit for bit.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from pfjax.runtime.compiled_code import require_double_precision

RowFunction = Callable[[Any, Any], Any]
# Up to this many rows go to an accelerator together without the compilation that measures a row.
_FEW_ROWS = 16
# The memory of an accelerator that does not report it.
_ASSUMED_BYTES = 2 * 10**9


def spread(
    function: RowFunction,
    shared: PyTree,
    rows: PyTree,
    *,
    width: int = 1,
    in_turn: bool = False,
    algebra: bool = False,
) -> PyTree:
    """Compute `function(shared, row)` for each row along the leading axis of `rows`.

    It compiles once for a `function`, a `width` and the shapes of a row, whatever the number of
    rows. Under `jax.distributed` every process makes the same call, and gets the whole result.

    Args:
        function: A pure JAX function. Define it at module level, since compilations are cached
            by its identity.
        shared: A pytree that every row needs.
        rows: A pytree whose leaves have one leading length. They may be JAX keys.
        width: The number of rows in a block, which are batched by `vmap`. A block costs about
            0.2 ms to send, so it should hold some milliseconds of work. With 1 there is no `vmap`,
            and a `cond` or a `while_loop` does no more work than its row needs.
        in_turn: Whether a block's rows run one after another, and not as a batch.
        algebra: Whether the work is mostly matrix algebra, for which code is compiled sooner.
    Returns:
        The results as NumPy arrays, stacked along a new leading axis.
    Example:
        >>> spread(jnp.multiply, 2.0, np.arange(3.0))
        array([0., 2., 4.])
    """
    require_double_precision()
    shared, rows = _pack(shared), jax.tree.map(np.asarray, _pack(rows))
    count = len(jax.tree.leaves(rows)[0])
    size = width * jax.device_count()
    # The last block is filled with copies of the last row.
    groups = [
        _take(rows, np.minimum(np.arange(first, first + size), count - 1))
        for first in range(0, count, size)
    ]
    run = _on_threads if jax.device_count() == 1 else _on_devices
    with _libraries().limit(limits=1, user_api="blas"):
        results = run(_Block(function, in_turn, algebra), shared, groups)
    return _unpack(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results))


def row_bytes(function: RowFunction, shared: PyTree, rows: PyTree, *, algebra: bool = False) -> int:
    """Return the bytes that one row needs, as XLA reports them for the program of `spread`."""
    row = _take(jax.tree.map(np.asarray, _pack(rows)), slice(1))
    block = _Block(function, algebra=algebra)
    program = _one_block(algebra).lower(block, jax.device_put(_pack(shared)), row)
    use = program.compile().memory_analysis()
    if use is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def on_accelerator() -> bool:
    """Say whether JAX's default device is a GPU or the like, which only large batches fill."""
    return jax.default_backend() != "cpu"


def batch_bytes() -> int:
    """Give the memory that a batch may take on an accelerator, which is half of all it has."""
    # The limit, unlike the free memory, is the same at every call, and so is the compiled width.
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) // 2


def batch_width(function: RowFunction, shared: PyTree, rows: PyTree) -> int:
    """Choose an accelerator's `width`: its whole share of the rows, or an even part that fits."""
    share = -(-len(jax.tree.leaves(rows)[0]) // jax.device_count())
    if share <= _FEW_ROWS:
        return share
    fitting = max(batch_bytes() // max(row_bytes(function, shared, rows), 1), 1)
    return -(-share // -(-share // fitting))


def workers() -> int:
    """Count the blocks that run at once: one for each device, or for each core of a lone CPU."""
    if jax.device_count() > 1 or on_accelerator():
        return jax.device_count()
    # The affinity is what `taskset` or Slurm has granted.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def from_every_process(value: Any) -> np.ndarray:
    """Gather each process's `value` along a new leading axis. It waits for all of them."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    return np.asarray(multihost_utils.process_allgather(np.asarray(value)))


@functools.cache
def _libraries() -> ThreadpoolController:
    """Find the loaded BLAS libraries, so that `spread` can limit them to one thread.

    JAX factorises with SciPy's BLAS, whose own threads would take the cores from the blocks. Left
    alone, they make a sampler on two cores three times slower.
    """
    import scipy.linalg  # noqa: F401  The controller sees only what is loaded.

    return ThreadpoolController()


class _Block(NamedTuple):
    """Applies a row function to one block of rows, inside compiled code."""

    function: RowFunction
    in_turn: bool = False
    algebra: bool = False

    def apply(self, shared: PyTree, rows: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            return _pack(self.function(_unpack(shared), _unpack(row)))

        if self.in_turn:
            return jax.lax.map(one, rows)
        if len(jax.tree.leaves(rows)[0]) > 1:
            return jax.vmap(one)(rows)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(_take(rows, 0)))


def _block_per_device(block: _Block, mesh: Mesh, shared: PyTree, rows: PyTree) -> PyTree:
    return jax.shard_map(
        block.apply,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("rows")),
        out_specs=PartitionSpec("rows"),
        check_vma=False,
    )(shared, rows)


@functools.cache
def _one_block(algebra: bool) -> Any:
    return jax.jit(_Block.apply, static_argnums=0, compiler_options=_options(algebra))


@functools.cache
def _all_blocks(algebra: bool) -> Any:
    return jax.jit(_block_per_device, static_argnums=(0, 1), compiler_options=_options(algebra))


def _options(algebra: bool) -> dict[str, bool] | None:
    """Choose the compiler's options.

    JAX 0.10 has a second code generator for CPUs, which takes half the time. Its code is as fast
    on matrices, but slower on long rows of particles.
    """
    second = algebra and not on_accelerator() and jax.__version_info__[:2] == (0, 10)
    return {"xla_cpu_use_fusion_emitters": False} if second else None


def _on_threads(block: _Block, shared: PyTree, groups: list[PyTree]) -> list[PyTree]:
    """Run the blocks of one device on threads. XLA releases Python's lock while it computes."""
    shared, program = jax.device_put(shared), _one_block(block.algebra)

    def run(rows: PyTree) -> PyTree:
        return jax.tree.map(np.asarray, program(block, shared, rows))

    if min(workers(), len(groups)) == 1:
        return [run(rows) for rows in groups]
    # After an error or Ctrl-C, `map` cancels the blocks that have not begun.
    with ThreadPoolExecutor(workers()) as pool:
        return list(pool.map(run, groups))


def _on_devices(block: _Block, shared: PyTree, groups: list[PyTree]) -> list[PyTree]:
    """Run each group of rows as one block on each device of every process."""
    mesh = Mesh(np.array(jax.devices()), ("rows",))

    def place(tree: PyTree, *axes: str) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    shared, program = place(shared), _all_blocks(block.algebra)
    # All the work is queued before any result is awaited, so no device waits for another.
    results = [program(block, mesh, shared, place(rows, "rows")) for rows in groups]
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(np.asarray, results)


def _take(rows: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], rows)


class _KeyData(eqx.Module):
    """A JAX key as plain numbers, which NumPy can hold."""

    data: Any
    impl: Any = eqx.field(static=True)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _pack(tree: PyTree) -> PyTree:
    """Replace each JAX key in `tree` by its numbers. `_unpack` undoes that."""
    return jax.tree.map(
        lambda x: _KeyData(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x, tree
    )


def _unpack(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jax.random.wrap_key_data(x.data, impl=x.impl) if isinstance(x, _KeyData) else x,
        tree,
        is_leaf=lambda x: isinstance(x, _KeyData),
    )
