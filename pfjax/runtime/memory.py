"""The memory at hand, against which every large size is checked before its work begins."""

import contextlib
import importlib.util
import math
from pathlib import Path

import jax

from pfjax.errors import PfjaxError

# A container's limit on memory. The file holds "max" if there is none.
_CONTAINER = Path("/sys/fs/cgroup/memory.max")
# A size that is offered in place of one too large leaves this share of the memory free.
_MARGIN = 0.2
# A checkout must run on a GPU machine that has no compiled library but JAX's own. The host's
# memory then goes unchecked.
_MEASURABLE = importlib.util.find_spec("psutil") is not None


def resident() -> int:
    """Count the bytes that this process holds on the host."""
    return importlib.import_module("psutil").Process().memory_info().rss if _MEASURABLE else 0


def available(*, on_device: bool = False) -> float:
    """Count the bytes that this process may still take, on the host or on JAX's default device."""
    stats = jax.local_devices()[0].memory_stats() if on_device else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    if not _MEASURABLE:
        return math.inf
    import psutil

    process, limits = psutil.Process(), [psutil.virtual_memory().available]
    used = process.memory_info()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        limits.append(limit - used.vms)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(_CONTAINER.read_text()) - used.rss)
    return max(min(limits), 0)


def require_memory(
    name: str, size: int, each: float, *, most: float = math.inf, on_device: bool = False
) -> None:
    """Refuse a size whose work would not fit, and name one that would.

    Args:
        name: What the size counts, such as "particles".
        size, each: The size, and the bytes that each unit of it needs.
        most: A limit in bytes that holds on any machine.
        on_device: Whether the bytes are those of JAX's default device, and not of the host.
    """
    # Asking the system takes longer than much small work does.
    if (needed := float(size) * each) < min(most, 1e8):
        return
    free = available(on_device=on_device)
    if needed > min(free, most):
        bound = f"the limit is {most / 1e9:.3g}" if most < free else f"there are {free / 1e9:.3g}"
        fitting = int(min((1 - _MARGIN) * free, most) // each)
        unit = 10 ** max(len(str(fitting)) - 2, 0)
        advice = f"{fitting // unit * unit:,} would fit" if fitting else "Not even one would fit"
        raise PfjaxError(
            f"{size:,} {name} need about {needed / 1e9:,.1f} GB of memory, and {bound} GB. "
            f"{advice}."
        )
