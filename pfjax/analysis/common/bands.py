"""`Bands`: the distribution of several series at each date, which most verbs return."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from pfjax.analysis.common import arguments
from pfjax.errors import DataError
from pfjax.results import Result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bands(Result):
    """The distribution of each series at each date, as moments, quantiles and probabilities.

    Quantiles and probabilities come from the draws if there are any, and else from the normal
    distribution with this mean and s.d. They are marginal: each describes one series at one date.

    Attributes:
        mean: The means, with a row for each date and a column for each series.
        sd: The standard deviations, in the same layout.
        draws: Equally likely whole paths, as an array of draws by dates by series. It is None if
            the result was not simulated.
    """

    mean: pd.DataFrame
    sd: pd.DataFrame
    draws: Float[np.ndarray, "N T v"] | None

    @classmethod
    def from_draws(
        cls, values: Float[np.ndarray, "T v N"], index: pd.Index, columns: Iterable, **fields: Any
    ) -> Self:
        """Summarise an array of dates by series by draws. `fields` are those of a subclass."""
        mean = pd.DataFrame(values.mean(axis=-1), index, columns)
        sd = pd.DataFrame(values.std(axis=-1), index, columns)
        return cls(mean, sd, np.moveaxis(values, -1, 0), **fields)

    def quantile(self, probability: float) -> pd.DataFrame:
        """Compute a quantile of each series at each date.

        Args:
            probability: A number strictly between 0 and 1, such as 0.5 for the median.
        Returns:
            A table with the layout of `mean`.
        """
        arguments.require_share("probability", probability)
        if self.draws is None:
            # The median of a diffuse series is its mean, although its s.d. is infinite.
            score = special.ndtri(probability)
            return self.mean + (self.sd * score if score else 0.0)
        values = np.quantile(self.draws, probability, axis=0)
        return pd.DataFrame(values, index=self.mean.index, columns=self.mean.columns)

    def band(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Compute the central interval of each series at each date.

        Args:
            level: The probability inside the interval. 0.9 gives the 5% and 95% quantiles.
        Returns:
            The lower and the upper ends, as two tables with the layout of `mean`.
        """
        arguments.require_share("level", level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def cdf(self, outcomes: pd.DataFrame | float) -> pd.DataFrame:
        """Compute the probability that each series is at most a given value, at each date.

        Applied to the data that a forecast was made for, it is the probability integral transform.

        Args:
            outcomes: One number for all, or a table of dates by series.
        Returns:
            The probabilities, for the dates and series that `outcomes` shares with `mean`. They are
            NaN where the outcome is.
        """
        dates, names = self.mean.index, self.mean.columns
        if not isinstance(outcomes, pd.DataFrame):
            outcomes = pd.DataFrame(arguments.number("outcomes", outcomes), dates, names)
        rows, columns = dates.intersection(outcomes.index), names.intersection(outcomes.columns)
        if rows.empty or columns.empty:
            raise DataError(
                f"The outcomes share no cell with these series, whose dates are {dates[0]} to "
                f"{dates[-1]}."
            )
        thresholds = outcomes.reindex(index=dates, columns=names).to_numpy(float)
        if self.draws is None:
            gaps, sd = thresholds - self.mean.to_numpy(), self.sd.to_numpy()
            values = np.where(sd > 0, special.ndtr(gaps / np.where(sd > 0, sd, 1)), gaps >= 0)
        else:
            values = np.mean(self.draws <= thresholds, axis=0)
        values = np.where(np.isnan(thresholds), np.nan, values)
        return pd.DataFrame(values, dates, names).loc[rows, columns]

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean, the s.d. and the ends of a band, with a row for each series and date.

        Args:
            level: The probability inside the band.
        """
        lower, upper = self.band(level)
        ends = {f"{50 - 50 * level:.4g}%": lower, f"{50 + 50 * level:.4g}%": upper}
        return long_table({"mean": self.mean, "sd": self.sd} | ends)

    def __repr__(self) -> str:
        return f"{self._title()}. Means:\n{self.mean!r}"

    def _title(self) -> str:
        method = "exact" if self.draws is None else f"from {len(self.draws):,} draws"
        return f"{type(self).__name__}, {method}"


def long_table(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack each table of dates by series into one column, with a row for each series and date."""
    first = next(iter(tables.values()))
    columns = first.columns.to_frame().to_numpy()
    cells = [(*column, date) for column in columns for date in first.index]
    levels = [name or "series" for name in first.columns.names]
    index = pd.MultiIndex.from_tuples(cells, names=[*levels, first.index.name or "date"])
    return pd.DataFrame({name: t.to_numpy().T.ravel() for name, t in tables.items()}, index=index)
