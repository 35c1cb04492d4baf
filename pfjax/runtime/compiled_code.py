"""Room for compiled code in a process that works with many models."""

import gc
import sys
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# The rest must hold one estimation of a large model.
_SHARE = 0.6


def make_room() -> None:
    """Drop JAX's compiled code if it nears Linux's limit on a process's memory maps.

    Each compiled kernel takes its own maps, and XLA crashes when none is left. The usual limit of
    65,530 lasts for about five estimations of a large model. Dropped code is compiled again when it
    is next used.
    """
    if sys.platform != "linux" or not _LIMIT.exists():
        return
    if _MAPS.read_bytes().count(b"\n") > _SHARE * int(_LIMIT.read_text()):
        jax.clear_caches()
        gc.collect()
