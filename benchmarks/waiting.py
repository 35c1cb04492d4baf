"""What a user waits for: the command's help, a first likelihood, and a batch of points.

Run it as `python -m benchmarks.waiting`.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks import timing

_POINTS = 256


def command(*arguments: str, cache: str) -> float:
    """The seconds that `pfjax` takes, in a new process with this compilation cache."""
    program = [sys.executable, "-c", "from pfjax.cli.main import main; main()", *arguments]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    start = time.perf_counter()
    subprocess.run(program, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def new_processes() -> None:
    with tempfile.TemporaryDirectory() as cache:
        helps = [command("--help", cache=cache) for _ in range(5)]
        first, *cached = (
            command("loglik", "istc_sv", "--runs", "1", cache=cache) for _ in range(8)
        )
    timing.report("pfjax --help", f"{np.median(helps):.2f} s", "0.5 s")
    timing.report("first likelihood of istc_sv in a new process", f"{first:.1f} s", "20 s")
    timing.report("the same with the compilation cache", f"{np.median(cached):.1f} s", "3 s")


def batch(cores: int, rounds: int) -> dict[str, timing.Timing]:
    timing.use_cores(cores)
    import jax

    import pfjax as pj

    lik = pj.Likelihood(pj.models.growth(), pj.models.data("growth"), filter=pj.Guided(200))
    rho, key = np.linspace(0.9, 0.97, _POINTS), jax.random.key(0)
    mapped = jax.jit(jax.vmap(lambda rho: lik({"rho": rho}, key)))
    calls = {"evaluate_many": lambda: pj.evaluate_many(lik, {"rho": rho}, key=key)}
    if cores == 1:
        calls["loop"] = lambda: [float(lik({"rho": one}, key)) for one in rho]
        calls["jax.vmap"] = functools.partial(mapped, rho)
    times = timing.race(calls, rounds=rounds)
    for call in calls.values():
        np.testing.assert_allclose(call(), calls["evaluate_many"](), rtol=1e-9)
    return times


def batches(rounds: int) -> None:
    times = {}
    for cores in 1, 2:
        # A process keeps the threads that it started with.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            times[cores] = pool.submit(batch, cores, rounds).result()
        timing.show(times[cores])
    work = f"growth, Guided(200), {_POINTS} points"
    for name in "evaluate_many", "jax.vmap":
        gain = timing.ratio(times[1]["loop"], times[1][name])
        timing.report(f"{work}: one at a time over {name}", gain, "at least 1")
    gain = timing.ratio(times[1]["evaluate_many"], times[2]["evaluate_many"])
    timing.report(f"{work}: one core over two", gain, "at least 1.7")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="no batches")
    quick = parser.parse_args().quick
    new_processes()
    if not quick:
        batches(5)


if __name__ == "__main__":
    main()
