"""Smets and Wouters' (2007) own Dynare file, from the command to a posterior, beside Dynare.

    python -m benchmarks.smets_wouters [--quick] [--file PATH] [--seeds N] [--draws N]

The file is not bundled. It is Smets_Wouters_2007/Smets_Wouters_2007.mod in the repository
JohannesPfeifer/DSGE_mod on GitHub, with its data beside it. Name it with --file, or in the variable
SMETS_WOUTERS.

pfjax's time is that of the whole command with nothing compiled: the mode, the warm-up, the draws,
the smoother and the report. Dynare's is that of its Metropolis-Hastings chains alone, and they are
given the posterior's mean and covariance for free. Each program has two cores.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from benchmarks import timing

# The file's own command, with chains. The scale gives an acceptance rate near 0.2.
ESTIMATION = """
set_dynare_seed({seed});
tic;
estimation(datafile=usmodel_data, mode_file=given_mode, mode_compute=0, first_obs=1, presample=4,
    lik_init=2, prefilter=0, mh_replic={draws}, mh_nblocks=1, mh_jscale=0.33, mh_drop=0.1,
    plot_priors=0, nograph, nodiagnostic);
fprintf('seconds %f\\n', toc);
"""


def ours(file: Path, work: Path, seed: int, quick: bool) -> tuple[float, Any]:
    """The seconds of `pfjax estimate`, and its posterior."""
    import pfjax as pj

    command = [sys.executable, "-m", "pfjax", "estimate", str(file), "--seed", str(seed)]
    command += ["-o", str(run := work / f"run{seed}.nc")] + ["--draws", "100"] * quick
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(work / f"cache{seed}")}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if not run.exists():
        raise SystemExit(f"pfjax failed:\n{done.stderr[-1000:]}")
    return seconds, pj.load_run(run)


def dynare(file: Path, work: Path, folder: str, posterior: Any, draws: int) -> tuple[float, Any]:
    """The seconds of two chains, each in its own process, and their draws after the first tenth."""
    values = np.concatenate(posterior.values)
    names = np.array([[name.removeprefix("stderr_")] for name in posterior.names], object)
    mode = {"xparam1": values.mean(axis=0)[:, None], "hh": np.linalg.inv(np.cov(values.T))}
    text = file.read_text(errors="replace")
    model, children = text[: re.search(r"^estimation\(", text, re.MULTILINE).start()], []
    for chain in 1, 2:
        (own := work / f"chain{chain}").mkdir()
        shutil.copy(file.with_name("usmodel_data.mat"), own)
        savemat(own / "given_mode.mat", mode | {"parameter_names": names})
        (own / "sw.mod").write_text(model + ESTIMATION.format(seed=chain, draws=draws))
        command = ["octave-cli", "--path", folder, "--eval", "dynare sw console"]
        with (own / "output").open("w") as output:
            children.append((own, subprocess.Popen(command, cwd=own, stdout=output, stderr=output)))
    seconds, chains = [], []
    for own, child in children:
        child.wait()
        if not (found := re.search(r"seconds (\S+)", output := (own / "output").read_text())):
            raise SystemExit(f"Dynare failed:\n{output[-1000:]}")
        seconds.append(float(found[1]))
        files = sorted(own.glob("sw/metropolis/sw_mh*_blck1.mat"), key=os.path.getmtime)
        chains.append(np.concatenate([loadmat(file)["x2"] for file in files])[draws // 10 :])
    return float(np.mean(seconds)), np.stack(chains)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    parser.add_argument("--file", type=Path, default=os.environ.get("SMETS_WOUTERS"))
    parser.add_argument("--seeds", type=int, default=3, help="the number of pfjax's runs")
    parser.add_argument("--draws", type=int, default=40_000, help="in each of Dynare's chains")
    parser.add_argument("--dynare", default="/usr/lib/dynare/matlab", help="Dynare's folder")
    flags = parser.parse_args()
    if flags.file is None:
        print("  Smets and Wouters' file was not named, and is left out. See --help.")
        return
    timing.use_cores(2)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from pfjax.inference.mcmc.diagnostics import bulk_size, r_hat

    with tempfile.TemporaryDirectory() as name:
        file, work, rates, times = flags.file.resolve(), Path(name), [], []
        for seed in range(1 if flags.quick else flags.seeds):
            seconds, posterior = ours(file, work, seed, flags.quick)
            table = posterior.to_frame()
            print(f"  Seed {seed}: {seconds:.0f} s, converged: {posterior.converged}, ", end="")
            print(f"R-hat {table.r_hat.max():.3f}, ESS {table.ess.min():.0f} or more", flush=True)
            rates.append(table.ess.to_numpy() / seconds)
            times.append(f"{seconds:.0f}")
        timing.report("Smets-Wouters: the whole command", ", ".join(times) + " s", "180 s")
        if not (shutil.which("octave-cli") and Path(flags.dynare).is_dir()):
            print("  Dynare was not found. Name its folder with --dynare.")
            return
        draws = 500 if flags.quick else flags.draws
        seconds, chains = dynare(file, work, flags.dynare, posterior, draws)
    effective, moved = bulk_size(chains), (np.diff(chains[..., 0]) != 0).mean()
    print(f"  Dynare: {seconds:.0f} s, acceptance {moved:.2f}, R-hat {r_hat(chains).max():.3f}")
    print(f"  Its ESS: {effective.min():.0f} or more, with a median of {np.median(effective):.0f}")
    errors = table.sd * np.sqrt(1 / effective + 1 / table.ess)
    gap = np.abs((chains.mean(axis=(0, 1)) - table["mean"]) / errors).max()
    print(f"  The posterior means differ by at most {gap:.1f} Monte Carlo errors.")
    for title, choose in ("worst", np.min), ("median", np.median):
        ratio = choose(np.mean(rates, axis=0)) * seconds / choose(effective)
        work = f"Smets-Wouters, {title} parameter: effective draws a second over Dynare's"
        timing.report(work, timing.figure(ratio), "100")


if __name__ == "__main__":
    main()
