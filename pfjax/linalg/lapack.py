"""Keeps batched linear algebra from hanging on a CPU under jaxlib 0.10, the last for Python 3.11.

There, a batched LAPACK call hands parts of its batch to XLA's pool of threads and waits for them,
while it holds a thread of that pool itself. Once every thread waits so, none is left to work. On
two cores, two factorisations under one `vmap` are enough.

A call on one matrix is never split, so larger batches are compiled as loops. This replaces JAX's
own CPU rule, which is the only way to cover a user's `vmap` and the calls that derivatives make.
The numbers are the same, and other platforms and later versions are left alone.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax.interpreters import mlir

# The first version that was seen not to hang.
_MENDED = 0, 11, 2
# jaxlib splits a batch of 200,000 operations. This leaves room for the costliest factorisation.
_LARGEST_WORK = 200_000 // 25


def prevent_deadlock() -> None:
    """Replace JAX's CPU rules for batched factorisations, if this jaxlib can hang on them."""
    if jaxlib.version.__version_info__ >= _MENDED:
        return
    # Private names, but of versions that can no longer change.
    from jax._src.interpreters.mlir import _platform_specific_lowerings
    from jax._src.lax import linalg

    for name in "cholesky", "eigh", "geqrf", "lu", "svd", "triangular_solve":
        primitive = getattr(linalg, f"{name}_p")
        rule = _platform_specific_lowerings["cpu"][primitive].rule
        mlir.register_lowering(primitive, _in_turn(primitive, rule), platform="cpu")


def _in_turn(primitive: Any, whole_batch: Callable[..., Any]) -> Callable[..., Any]:
    """Make a lowering rule that loops over a large batch, and uses `whole_batch` otherwise."""

    def loop(*operands: jax.Array, **settings: Any) -> Any:
        batch = operands[0].shape[:-2]
        flat = [operand.reshape(-1, *operand.shape[-2:]) for operand in operands]
        results = jax.lax.map(lambda one: primitive.bind(*one, **settings), flat)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    def rule(context: Any, *operands: Any, **settings: Any) -> Any:
        shapes = [operand.shape for operand in context.avals_in]
        count, work = math.prod(shapes[0][:-2]), math.prod(shapes[-1]) * shapes[0][-1]
        # An export may leave sizes symbolic.
        split = isinstance(work, int) and count > 1 and work > _LARGEST_WORK
        chosen = mlir.lower_fun(loop, primitive.multiple_results) if split else whole_batch
        return chosen(context, *operands, **settings)

    return rule
