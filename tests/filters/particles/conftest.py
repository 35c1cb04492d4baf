import jax
import numpy as np
import pytest


@pytest.fixture(scope="session")
def over_keys():
    """A likelihood's values under the keys 0, 1, ..."""
    return lambda lik, params=None, runs=100: np.array(
        [float(lik(params, jax.random.key(seed))) for seed in range(runs)]
    )


@pytest.fixture(scope="session")
def assert_unbiased():
    """The mean likelihood, not its log, is within four standard errors of the truth."""

    def check(values, truth, *, most=0.1):
        ratios = np.exp(values - truth)
        stderr = ratios.std(ddof=1) / np.sqrt(len(ratios))
        assert stderr < most
        assert abs(ratios.mean() - 1) < 4 * stderr + 1e-9

    return check
