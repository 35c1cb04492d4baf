"""Tests that standardised residuals are normal, uncorrelated and of constant variance."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

# The tests are asymptotic, and mean nothing on fewer residuals.
_FEWEST_RESIDUALS = 8
_COLUMNS = ["count", "mean", "sd", "skewness", "kurtosis", "jarque_bera", "p_normal"]
_COLUMNS += ["ljung_box", "p_uncorrelated", "variance_ratio", "p_homoskedastic"]


def residual_tests(residuals: pd.DataFrame, lags: int | None = None) -> pd.DataFrame:
    """Run the three diagnostic tests of Durbin and Koopman (2012, section 2.12) on each column.

    With `n` residuals, skewness `S`, kurtosis `K` and autocorrelations `r[j]`, they are

        jarque_bera    = n (S^2 / 6 + (K - 3)^2 / 24)            against chi-squared(2)
        ljung_box      = n (n + 2) sum of r[j]^2 / (n - j)       against chi-squared(lags)
        variance_ratio = last third's squares / first third's    against F, two-sided

    Args:
        residuals: Dates by series. NaN values are skipped.
        lags: The number of autocorrelations. By default it is `n / 5`, and at most 10.
    Returns:
        A row for each series, with its count, its moments, the statistics and their p-values. All
        but the count are NaN for a constant series or fewer than 8 residuals.
    """
    rows = {name: _tests(residuals[name].dropna().to_numpy(), lags) for name in residuals}
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)


def _tests(residuals: Float[np.ndarray, " n"], lags: int | None) -> list[float]:
    """Compute one series' row of the table, in the order of `_COLUMNS`."""
    count = len(residuals)
    if count < _FEWEST_RESIDUALS or not np.ptp(residuals):
        return [count] + [np.nan] * (len(_COLUMNS) - 1)
    scores = (residuals - residuals.mean()) / residuals.std()
    skewness, kurtosis = np.mean(scores**3), np.mean(scores**4)
    jarque_bera = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)

    steps = np.arange(1, min(lags or min(10, count // 5), count - 1) + 1)
    correlations = np.array([scores[step:] @ scores[:-step] for step in steps]) / count
    ljung_box = count * (count + 2) * np.sum(correlations**2 / (count - steps))

    third = round(count / 3)
    ratio = np.sum(residuals[-third:] ** 2) / np.sum(residuals[:third] ** 2)
    tail = min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio))
    moments = [count, residuals.mean(), residuals.std(), skewness, kurtosis]
    p_normal, p_uncorrelated = special.chdtrc(2, jarque_bera), special.chdtrc(len(steps), ljung_box)
    return [*moments, jarque_bera, p_normal, ljung_box, p_uncorrelated, ratio, 2 * tail]
