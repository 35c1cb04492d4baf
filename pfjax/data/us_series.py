"""The bundled US series. docs/us-data.md gives their sources and construction."""

from pathlib import Path

import numpy as np
import pandas as pd

from pfjax.data.reading import read_data

# Each component's nominal spending, and its price index.
_CONSUMPTION = {"PCND": "DNDGRG3M086SBEA", "PCESV": "DSERRG3M086SBEA"}
_INVESTMENT = {"GPDI": "A006RD3Q086SBEA", "PCDG": "DDURRG3M086SBEA"}


def table(name: str) -> pd.DataFrame:
    """Read one of the CSV files in the folder `us`."""
    return read_data(Path(__file__).parent / "us" / f"{name}.csv")


def business_cycle_observables(last: str) -> pd.DataFrame:
    """Build the observables of Fernández-Villaverde and Rubio-Ramírez (2007), 1959Q2 to `last`.

    Returns:
        The columns `dlogp` (growth of the price of investment relative to consumption), `dlogy` and
        `dlogx` (growth of output and investment per head, in units of consumption), and `logl` (the
        log of hours per head, scaled so that hours have a mean of 1/3).
    """
    series = table("us_quarterly").loc["1959Q1":last]
    population = series["CNP16OV"]
    consumer_inflation = _inflation(series, _CONSUMPTION)

    def real_growth(components: dict[str, str]) -> pd.Series:
        spending = series[list(components)].sum(axis=1)
        return np.log(spending / population).diff() - consumer_inflation

    hours = (series["HOANBS"] / population).iloc[1:]
    observables = {
        "dlogp": _inflation(series, _INVESTMENT) - consumer_inflation,
        "dlogy": real_growth(_CONSUMPTION | _INVESTMENT),
        "dlogx": real_growth(_INVESTMENT),
        "logl": np.log(hours / (3 * hours.mean())),
    }
    return pd.DataFrame(observables).iloc[1:]


def _inflation(series: pd.DataFrame, basket: dict[str, str]) -> pd.Series:
    """Compute the log growth of the Törnqvist price index of a basket.

    It is the sum over components of (s[t-1] + s[t]) / 2 * log(p[t] / p[t-1]), where s is the
    component's share of spending and p its price.
    """
    total = series[list(basket)].sum(axis=1)
    return sum(
        (series[spending] / total).rolling(2).mean() * np.log(series[price]).diff()
        for spending, price in basket.items()
    )
