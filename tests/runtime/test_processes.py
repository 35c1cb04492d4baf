"""Threads, devices and real processes all give the draws of one."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import pfjax as pj
from pfjax.runtime import devices
from tests.runtime.worker import both_runs


@pytest.fixture(scope="module")
def alone():
    return both_runs()


def run_workers(*argument_lists, **variables):
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.runtime.worker", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | variables | {"PYTHONHASHSEED": str(number + 1)},
        )
        for number, arguments in enumerate(argument_lists)
    ]
    try:
        return [worker.wait(timeout=400) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="needs SIGKILL and gloo")
@pytest.mark.slow
def test_a_killed_run_resumes_on_two_processes_of_two_devices(alone, tmp_path):
    assert run_workers([tmp_path, "killed"]) == [-signal.SIGKILL]
    with np.load(tmp_path / "state") as state:
        assert any(state[name].shape == () and state[name] == 40 for name in state.files)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    ranks = ([tmp_path, "host", port, rank] for rank in (0, 1))
    assert run_workers(*ranks, JAX_NUM_CPU_DEVICES="2") == [0, 0]
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as found:
            assert found["devices"] == 4
            np.testing.assert_array_equal(found["walk"], alone[0].values)
            np.testing.assert_array_equal(found["smc"], alone[1].values)
    assert pj.load_run(tmp_path / "run.nc").draws.identical(alone[0].draws)


@pytest.mark.parametrize("count", [1, 3])
def test_the_number_of_threads_changes_no_draw(alone, monkeypatch, count):
    monkeypatch.setattr(devices, "workers", lambda: count)
    for found, expected in zip(both_runs(), alone, strict=True):
        assert found.draws.identical(expected.draws)


def scaled(shared, row):
    return {"value": shared * row[0] + jax.random.normal(row[1]), "key": row[1]}


@pytest.mark.parametrize("width", [1, 3, 8])
def test_spread_is_a_map_at_any_width(width):
    rows = np.arange(7.0), jax.random.split(jax.random.key(0), 7)
    found, expected = devices.spread(scaled, 2.0, rows, width=width), jax.vmap(scaled, (None, 0))
    np.testing.assert_allclose(found["value"], expected(2.0, rows)["value"], rtol=1e-14)
    assert (found["key"] == rows[1]).all()


def test_blocks_run_at_the_same_time(monkeypatch):
    meeting, block = threading.Barrier(2, timeout=60), devices._one_block(False)

    def meet(*arguments):
        meeting.wait()
        return block(*arguments)

    monkeypatch.setattr(devices, "workers", lambda: 2)
    monkeypatch.setattr(devices, "_one_block", lambda _: meet)
    rows = np.arange(2.0), jax.random.split(jax.random.key(0), 2)
    assert len(devices.spread(scaled, 2.0, rows)["value"]) == 2
