"""Compiled code in a process that works with many models: its reuse, its room and its precision."""

import gc
import sys
from pathlib import Path

import jax

from pfjax.errors import PfjaxError
from pfjax.runtime.memory import resident

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# The rest must hold one estimation of a large model.
_SHARE = 0.6
# Compiled code is dropped after every so many different models, if the process has also grown
# by this many bytes since its first.
MANY_MODELS, _GROWTH = 16, 200e6

_models: set[str] = set()
_first_size = 0


class Recognised:
    """The base of what JAX holds static, and compares to decide whether it has compiled for it.

    Such an object equals only itself, until it is given an `identity`. It then equals all of its
    class that have the same one, and so shares their compiled code.
    """

    @property
    def identity(self) -> str | None:
        return vars(self).get("_identity")

    def recognise_as(self, identity: str) -> None:
        """Set the identity, which must decide all that compiled code reads. Do so first."""
        vars(self)["_identity"] = identity

    def __eq__(self, other: object) -> bool:
        same = type(other) is type(self) and getattr(other, "identity", None) == self.identity
        return self is other or (same and self.identity is not None)

    def __hash__(self) -> int:
        return hash(self.identity or id(self))


def require_double_precision() -> None:
    """Refuse to go on if JAX has been put back to float32 since pfjax was imported."""
    if not jax.config.read("jax_enable_x64"):
        raise PfjaxError(
            "JAX's jax_enable_x64 has been turned off, and a likelihood in float32 is wrong. Call "
            "jax.config.update('jax_enable_x64', True) before you use pfjax."
        )


def make_room() -> None:
    """Drop JAX's compiled code if it nears Linux's limit on a process's memory maps.

    Each compiled kernel takes its own maps, and XLA crashes when none is left. The usual limit of
    65,530 lasts for about five estimations of a large model. Dropped code is compiled again when it
    is next used.
    """
    if sys.platform != "linux" or not _LIMIT.exists():
        return
    if _MAPS.read_bytes().count(b"\n") > _SHARE * int(_LIMIT.read_text()):
        _drop()


def count_model(identity: str) -> None:
    """Note that a model was made, and drop compiled code if many have piled up.

    JAX keeps the code of a model, and the model itself, long after the user has let go of it.
    """
    global _first_size
    size = resident()
    if len(_models) >= MANY_MODELS and identity not in _models and size > _first_size + _GROWTH:
        _drop()
    _first_size = _first_size or size
    _models.add(identity)


def _drop() -> None:
    _models.clear()
    jax.clear_caches()
    gc.collect()
