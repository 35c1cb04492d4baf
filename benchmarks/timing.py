"""Times contenders side by side: in turns, in one run, with compilation kept apart.

Import this before JAX, and call `use_cores` first: threads keep the cores that they start with.
"""

import dataclasses
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

_GRANTED = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def cores() -> int:
    """Count the cores that this process was granted."""
    return len(_GRANTED) or os.cpu_count() or 1


def use_cores(count: int, *, first: int = 0) -> None:
    """Confine this process, and those that it starts, to `count` of its cores from the `first`."""
    if not _GRANTED:
        print(f"This system cannot confine a process to {count} core(s): all are used.")
        return
    os.sched_setaffinity(0, _GRANTED[first : first + count])


@dataclasses.dataclass(frozen=True)
class Timing:
    # The first call, which compiles, and then one call in each round.
    first: float
    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


def race(
    contenders: Mapping[str, Callable[[], Any]], *, rounds: int = 9, least: float = 0.1
) -> dict[str, Timing]:
    """Time each contender in turn, `rounds` times, repeating short calls for `least` seconds."""
    first = {name: _seconds(call, 1) for name, call in contenders.items()}
    repeats = {name: max(1, int(least / _seconds(call, 1))) for name, call in contenders.items()}
    turns = [
        {name: _seconds(call, repeats[name]) for name, call in contenders.items()}
        for _ in range(rounds)
    ]
    return {name: Timing(first[name], [turn[name] for turn in turns]) for name in contenders}


def _seconds(call: Callable[[], Any], repeats: int) -> float:
    import jax

    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats


def ratio(top: Timing, bottom: Timing, *, times: float = 1.0) -> str:
    """`times` the ratio of two timings: its median over the rounds, then its range."""
    each = [times * a / b for a, b in zip(top.seconds, bottom.seconds, strict=True)]
    return f"{figure(statistics.median(each))} ({figure(min(each))} to {figure(max(each))})"


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def show(timings: Mapping[str, Timing]) -> None:
    for name, timing in timings.items():
        print(f"  {name}: {figure(1e3 * timing.median)} ms (first call {timing.first:.1f} s)")


def report(work: str, measured: str, target: str) -> None:
    """One row of the table on the performance page."""
    print(f"| {work} | {measured} | {target} |", flush=True)


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}; Python {platform.python_version()}; JAX {jax.__version__}"
