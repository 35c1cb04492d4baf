"""Batched linear algebra returns the right numbers when all of XLA's threads are in it."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import pfjax.linalg  # noqa: F401

CROWDED = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp
import pfjax as pj

pj.LinearModel
matrices = jnp.tile(jnp.eye(40), (64, 1, 1))
for operation in jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.eigvalsh:
    work = jax.jit(lambda a: sum(operation(i * a) for i in range(1, 5)))
    list(ThreadPoolExecutor(4).map(lambda _: work(matrices).block_until_ready(), range(40)))
print("finished")
"""


def test_many_batched_factorisations_at_once_do_not_hang():
    command = [sys.executable, "-c", CROWDED]
    assert subprocess.run(command, capture_output=True, timeout=180).stdout.strip() == b"finished"


def test_large_batches_agree_with_numpy():
    random = np.random.default_rng(0)
    roots, sides = random.normal(size=(3, 5, 12, 20)), random.normal(size=(3, 5, 12, 2))
    matrices = roots @ roots.swapaxes(-1, -2)
    for ours, theirs in (
        (jnp.linalg.cholesky(matrices), np.linalg.cholesky(matrices)),
        (jnp.linalg.solve(matrices, sides), np.linalg.solve(matrices, sides)),
        (jnp.linalg.eigvalsh(matrices), np.linalg.eigvalsh(matrices)),
        (jnp.linalg.pinv(roots), np.linalg.pinv(roots)),
        (jnp.linalg.qr(matrices, mode="r"), np.linalg.qr(matrices, mode="r")),
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
