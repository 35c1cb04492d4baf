"""Compiled code is dropped before it uses up the process's memory maps."""

import subprocess
import sys

import pytest

SCRIPT = """
import pathlib, sys
import jax, jax.numpy as jnp
from pfjax.runtime import compiled_code

count = lambda: compiled_code._MAPS.read_bytes().count(b"\\n")
jnp.sin(1.0)
before, functions = count(), [jax.jit(lambda x, k=k: jnp.sin(x) * k) for k in range(2, 32)]
values = [f(1.0) for f in functions]
taken = count() - before
assert taken >= len(functions)
compiled_code.make_room()
assert count() - before >= 0.9 * taken
compiled_code._LIMIT = pathlib.Path(sys.argv[1])
compiled_code._LIMIT.write_text(str(count()))
compiled_code.make_room()
assert count() - before < 0.5 * taken
assert functions[0](1.0) == values[0]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")
def test_maps_are_given_back_only_near_the_limit(tmp_path):
    # In this process it would drop the compilations that other tests share.
    command = [sys.executable, "-c", SCRIPT, tmp_path / "limit"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
