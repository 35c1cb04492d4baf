"""Effective draws a second beside Dynare's, and two cores beside one.

    python -m benchmarks.sampling [--quick] [--dynare FOLDER]

Both samplers draw the sticky-wage model's posterior on one core, and both are scored by the bulk
effective sample size of their worst parameter. pfjax's time includes its search for the mode and
its warm-up. Dynare's is that of an estimation command that is given a mode found beforehand.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import re
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pfjax as pj
from benchmarks import timing

# The scale gives an acceptance rate near a quarter. The benchmark prints it.
ESTIMATION = """
estimation(datafile='observed.mat', mode_compute=4, mh_replic=0, plot_priors=0, nograph);
tic;
estimation(datafile='observed.mat', mode_compute=0, mode_file='sticky/Output/sticky_mode',
    mh_replic={draws}, mh_nblocks=2, mh_jscale=0.6, plot_priors=0, nodiagnostic, nograph);
fprintf('seconds %f\\n', toc);
"""


def likelihood(name: str) -> Any:
    filter = pj.Guided(200) if name == "growth" else None
    return pj.Likelihood(getattr(pj.models, name)(), pj.models.data(name), filter=filter)


def timed_runs(
    cores: int, name: str, method: str, runs: int, options: dict[str, int]
) -> list[tuple[float, Any]]:
    """Each run's seconds and summary. The first run compiles, with no cache."""
    timing.use_cores(cores)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    warnings.simplefilter("ignore", pj.PfjaxWarning)
    began, lik, found = time.perf_counter(), likelihood(name), []
    for key in range(runs):
        posterior = pj.sample(lik, getattr(pj, method)(), key=key, **options)
        found.append((time.perf_counter() - began, posterior.to_frame()))
        began = time.perf_counter()
    return found


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, since threads keep the cores that they start with."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *arguments).result()


def dynare(folder: str, draws: int) -> tuple[float, np.ndarray]:
    """The seconds of two chains, and their draws after the first tenth."""
    from scipy.io import loadmat, savemat

    timing.use_cores(1)
    text = Path(pj.models.__file__).with_name("sticky_wages.mod").read_text()
    commands = ESTIMATION.format(draws=draws)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        (work / "sticky.mod").write_text(text + commands)
        data = pj.models.data("sticky_wages")
        savemat(work / "observed.mat", {name: data[[name]].to_numpy() for name in data})
        command = ["octave-cli", "--path", folder, "--eval", "dynare sticky console"]
        output = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if not (seconds := re.search(r"seconds (\S+)", output.stdout)):
            raise SystemExit(f"Dynare failed:\n{output.stdout[-1000:]}{output.stderr[-1000:]}")
        files = [work / f"sticky/metropolis/sticky_mh1_blck{chain}.mat" for chain in (1, 2)]
        chains = np.stack([loadmat(file)["x2"] for file in files])
    return float(seconds[1]), chains[:, draws // 10 :]


def against_dynare(folder: str, quick: bool) -> None:
    options = {"draws": 100, "warmup": 100} if quick else {}
    first, (seconds, table) = apart(timed_runs, 1, "sticky_wages", "NUTS", 2, options)
    ours, cold = table.ess.min() / seconds, first[1].ess.min() / first[0]
    print(f"  NUTS: {table.ess.min():.0f} effective draws in {seconds:.1f} s", end="")
    print(f" ({first[0]:.1f} s with compilation), R-hat at most {table.r_hat.max():.3f}")
    if not (shutil.which("octave-cli") and Path(folder).is_dir()):
        print("  Dynare was not found: install it with Octave, and name its folder with --dynare.")
        return
    from pfjax.inference.mcmc.diagnostics import bulk_size

    seconds, chains = apart(dynare, folder, 300 if quick else 10_000)
    effective, moved = bulk_size(chains).min(), (np.diff(chains[..., 0]) != 0).mean()
    print(f"  Dynare: {effective:.0f} effective draws in {seconds:.1f} s, acceptance {moved:.2f}")
    # Dynare lists the shocks' s.d. first.
    table = table.sort_index(key=lambda names: ~names.str.startswith("stderr_"), kind="stable")
    gap = np.abs((chains.mean(axis=(0, 1)) - table["mean"]) / table.sd).max()
    print(f"  The posterior means differ by at most {gap:.2f} s.d.")
    ratios = [timing.figure(rate * seconds / effective) for rate in (ours, cold)]
    timing.report(
        "NUTS on the sticky-wage model: effective draws a second over Dynare's",
        f"{ratios[0]}; {ratios[1]} with compilation",
        "20",
    )


def two_cores(quick: bool) -> None:
    sizes = {
        ("sticky_wages", "NUTS"): {"draws": 500, "warmup": 300},
        ("sticky_wages", "SMC"): {"draws": 256},
        ("growth", "RandomWalk"): {"draws": 4000, "warmup": 1000},
    }
    for (name, method), options in list(sizes.items())[: 1 if quick else None]:
        options = {"draws": 20, "warmup": 20} if quick else options
        results = [apart(timed_runs, cores, name, method, 3, options) for cores in (1, 2)]
        one, two = (timing.Timing(runs[0][0], [run[0] for run in runs[1:]]) for runs in results)
        same = all(a[1].equals(b[1]) for a, b in zip(*results, strict=True))
        print(f"  {one.median:.1f} s on one core, {two.median:.1f} s on two; same draws: {same}")
        work = f"{method} on {name}: draws a second on two cores over one"
        timing.report(work, timing.ratio(one, two), "1.6")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    parser.add_argument("--dynare", default="/usr/lib/dynare/matlab", help="Dynare's folder")
    flags = parser.parse_args()
    print(timing.hardware())
    against_dynare(flags.dynare, flags.quick)
    two_cores(flags.quick)


if __name__ == "__main__":
    main()
