"""A process of test_processes.py: `python -m tests.runtime.worker FOLDER ROLE [PORT RANK]`."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import pfjax as pj


def both_runs(folder=None, progress=None):
    from tests.inference.mcmc import small

    lik = pj.Likelihood(small.SQUARE, small.SQUARE_DATA, filter=small.Jittered())
    options = {"key": 2, "draws": 70, "warmup": 40, "chains": 3}
    state = folder and folder / "state"
    walk = small.quietly(pj.sample, lik, **options, checkpoint=state, progress=progress)
    return walk, small.quietly(pj.sample, lik, pj.SMC(), **options)


def kill_midway(report):
    if report.stage == "sampling":
        os.kill(os.getpid(), signal.SIGKILL)


def main(folder, role, port=None, rank="0"):
    if role == "killed":
        from pfjax.runs import checkpoint

        checkpoint.SECONDS_APART = 0.0
        both_runs(Path(folder), kill_midway)
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    walk, smc = both_runs(Path(folder))
    if jax.process_index() == 0:
        walk.save(Path(folder) / "run.nc")
    with pytest.raises(pj.PfjaxError, match="differ in their key"):
        pj.sample(walk.lik, key=int(rank))
    np.savez(Path(folder) / rank, walk=walk.values, smc=smc.values, devices=jax.device_count())
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
