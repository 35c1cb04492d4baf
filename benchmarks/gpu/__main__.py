"""Check and time pfjax on JAX's default device beside one CPU core, and write the tables.

python -m benchmarks.gpu [--quick] [--output FILE] [WORD ...]

Compiling takes most of the time, so every piece of work has a process of its own, and as many run
at once as there are cores. The races are timed last, when nothing else uses the device.
"""

import argparse
import json
import os
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.gpu.checks import CHECKS
from benchmarks.gpu.races import RACES

QUICK = ("LBFGS",)
# Two results agree within this many standard errors, plus this share of their size.
STANDARD_ERRORS, ROUNDING = 5.0, 1e-6
# A piece of work that takes longer has failed.
MOST_SECONDS = 270
SIDES = "device", "cpu"


class Worker:
    """One piece of work in a process of its own, on one side."""

    def __init__(self, name: str, side: str, core: int) -> None:
        # JAX would otherwise take three quarters of a GPU's memory for the first process.
        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "OPENBLAS_NUM_THREADS": "1"}
        program = [sys.executable, "-m", "benchmarks.gpu.worker", name]
        if side == "cpu":
            settings["JAX_PLATFORMS"] = "cpu"
            program.append(str(core))
        self.label, self.started = f"{name}, on the {side}", time.perf_counter()
        self.process = subprocess.Popen(
            program,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def read(self) -> dict[str, Any] | None:
        """Wait for the next result, which is None if the process fails."""
        alarm = threading.Timer(MOST_SECONDS, self.process.kill)
        alarm.start()
        line = next((line for line in self.process.stdout if line.startswith("{")), "")
        alarm.cancel()
        outcome = "done" if line else "FAILED"
        print(
            f"{self.label}: {outcome} after {time.perf_counter() - self.started:.0f} s", flush=True
        )
        return json.loads(line) if line else None

    def timed(self) -> dict[str, Any] | None:
        self.started = time.perf_counter()
        self.process.stdin.write("\n")
        self.process.stdin.flush()
        return self.read()


def run(names: list[str]) -> dict[tuple[str, str], Any]:
    """Run each piece of work on both sides, and return the results by name and side."""
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in range(timing.cores()):
        free.put(core)
    workers = {}

    def first_result(job: tuple[str, str]) -> dict[str, Any] | None:
        core = free.get()
        workers[job] = Worker(*job, core)
        result = workers[job].read()
        free.put(core)
        return result

    jobs = [(name, side) for name in names for side in SIDES]
    with ThreadPoolExecutor(timing.cores()) as pool:
        results = dict(zip(jobs, pool.map(first_result, jobs), strict=True))
    for job in jobs:
        if results[job] == {}:
            results[job] = workers[job].timed()
        workers[job].process.communicate()
    return results


def agreement(device: dict[str, Any], cpu: dict[str, Any]) -> tuple[bool, str]:
    """Say whether two results agree, and by how much they differ at most."""
    here, there = np.array(device["values"]), np.array(cpu["values"])
    gaps, sizes = np.abs(here - there), np.maximum(np.abs(there), 1.0)
    errors = np.hypot(device["errors"], cpu["errors"])
    agree = np.all(gaps <= STANDARD_ERRORS * errors + ROUNDING * sizes)
    if not errors.any():
        return bool(agree), f"{np.max(gaps / sizes):.0e} of the value"
    # A filter that had gone wrong could pass by being very noisy.
    noise = device["errors"][0] / cpu["errors"][0]
    gap = np.max(gaps / np.hypot(errors, ROUNDING * sizes))
    return bool(agree and noise < 3), f"{gap:.2g} standard errors, with {noise:.2f} times the noise"


def tables(names: list[str], results: dict[tuple[str, str], Any]) -> tuple[str, list[str]]:
    """Write the results in Markdown, and list the work that failed or disagreed."""
    checks = ["| Check | Agrees with the CPU | Largest difference |", "| --- | --- | --- |"]
    races = ["| Work | Device, ms a likelihood | One core | Gain |", "| --- | --- | --- | --- |"]
    failed, heading = [], ""
    for name in names:
        device, cpu = (results[name, side] for side in SIDES)
        if not (device and cpu):
            failed.append(name)
            continue
        heading = f"{device['device']} beside {cpu['hardware']}"
        if name in CHECKS:
            agree, gap = agreement(device, cpu)
            checks.append(f"| {name} | {'yes' if agree else 'NO'} | {gap} |")
            failed += [name] * (not agree)
        else:
            fast, slow = (timing.Timing(0.0, side["seconds"]) for side in (device, cpu))
            times = " | ".join(timing.figure(1e3 * side.median) for side in (fast, slow))
            races.append(f"| {name} | {times} | {timing.ratio(slow, fast)} |")
    if heading.startswith("cpu"):
        heading += ". JAX found no GPU, so this compares the CPU with itself."
    failures = [f"Failed: {'; '.join(failed)}."] * bool(failed)
    return "\n\n".join([heading, "\n".join(checks), "\n".join(races), *failures]) + "\n", failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help="only work with one in its name")
    parser.add_argument("--quick", action="store_true", help="one check, to see that it works")
    parser.add_argument("--output", type=Path, default="gpu.md", help="the file for the tables")
    flags = parser.parse_args()
    names = list(QUICK if flags.quick else RACES | CHECKS)
    names = [name for name in names if any(word in name for word in flags.words or [""])]
    if not names:
        parser.error(f"nothing is named {' or '.join(flags.words)}")
    text, failed = tables(names, run(names))
    print("\n" + text)
    flags.output.write_text(text)
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
