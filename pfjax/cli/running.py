"""What surrounds every command: its groups of flags, the compilation cache, and its exit code."""

import dataclasses
import enum
import functools
import glob
import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs
import typer

from pfjax.cli import interrupts
from pfjax.cli.output.terminal import note
from pfjax.errors import DataError, ModelError, PfjaxError, PfjaxWarning

_DAMAGED_CACHE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory")


class Exit(enum.IntEnum):
    """The exit codes besides 0. A defect in pfjax itself ends with a traceback and 1."""

    USAGE = 2
    MODEL = 3
    DATA = 4
    FILE = 5
    DOUBTFUL = 6
    INTERRUPTED = interrupts.CODE


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """`function` as Typer needs it.

    Typer has no groups of flags that commands can share. So a parameter whose type is a dataclass
    stands for that class's fields here, and the function receives them gathered in an instance.
    """
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    groups = {p.name: p.annotation for p in parameters if _is_group(p.annotation)}

    @functools.wraps(function)
    def command(**flags: Any) -> None:
        with _reported():
            _cache_compilations()
            gathered = {
                name: group(**{f.name: flags.pop(f.name) for f in dataclasses.fields(group)})
                for name, group in groups.items()
            }
            function(**gathered, **flags)

    flat = [
        flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for p in parameters
        for flag in (
            inspect.signature(p.annotation, eval_str=True).parameters.values()
            if p.name in groups
            else [p]
        )
    ]
    command.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    command.__annotations__ = {flag.name: flag.annotation for flag in flat}
    return command


def _is_group(annotation: Any) -> bool:
    return isinstance(annotation, type) and dataclasses.is_dataclass(annotation)


def _cache_compilations() -> None:
    """Keep compiled code between runs. JAX reads these when it is imported; a user's own win."""
    folder = platformdirs.user_cache_path("pfjax", appauthor=False) / "jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("PFJAX_KEEP_PROGRAMS", "1")


def _show_warning(text: object, /, *_: Any, **__: Any) -> None:
    """Print a warning, unless it is JAX's of a damaged file in the cache. Then remove the file.

    JAX compiles the program anew, and stores it once the file is gone. It names only the function,
    so the function's other programs go too.
    """
    if not (damaged := _DAMAGED_CACHE.match(str(text))):
        return note(f"Warning: {text}", style="yellow")
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    with suppress(OSError):
        for path in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):
            path.unlink()
    return None


@contextmanager
def _reported() -> Iterator[None]:
    """Print warnings and a user's mistakes as plain sentences, and end with the right code."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", PfjaxWarning)
            warnings.filterwarnings("always", _DAMAGED_CACHE.pattern)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            yield
    except (BrokenPipeError, typer.Exit):
        raise  # With the first, the reader left, as `head` does. Typer ends quietly.
    except (Exception, KeyboardInterrupt) as error:
        # A library may turn an interrupt into an error of its own.
        if isinstance(error, KeyboardInterrupt) or interrupts.raised.is_set():
            note("Interrupted.")
            raise typer.Exit(Exit.INTERRUPTED) from None
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            error = PfjaxError("The memory ran out. Take fewer particles, draws or periods.")
        if not isinstance(error, PfjaxError | OSError):
            raise
        note(f"Error: {error}", style="red")
        codes = ((ModelError, Exit.MODEL), (DataError, Exit.DATA), (OSError, Exit.FILE))
        code = next((code for kind, code in codes if isinstance(error, kind)), Exit.USAGE)
        raise typer.Exit(code) from None
