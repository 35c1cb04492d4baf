"""Blocks of work have the cores to themselves."""

import jax
import numpy as np
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from pfjax.runtime.devices import spread


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def count_threads(_shared, row):
    return jax.pure_callback(lambda _: np.float64(blas_threads()), row, row)


def test_blas_has_one_thread_in_a_block_and_its_own_number_afterwards():
    with threadpool_limits(2, user_api="blas"):
        assert spread(count_threads, (), np.zeros(1)).tolist() == [1]
        assert blas_threads() == 2
