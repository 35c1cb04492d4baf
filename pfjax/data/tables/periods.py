"""Converts a column of dates to pandas periods, and infers their frequency."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfjax.data.limits import require_shape
from pfjax.data.options import FREQUENCIES, Options, quote
from pfjax.data.tables.cells import Grid, as_text
from pfjax.data.tables.dates import DateParts, parse_date, with_centuries
from pfjax.errors import DataError

# Numbers outside this range are not taken for years.
_YEARS = (1000, 2999)
_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
# The usual numbers of days from one date to the next.
_USUAL_STEPS = (1, 3, 7, 28, 29, 30, 31, 89, 90, 91, 92, 365, 366)
# A spreadsheet's counts of days that fall between 1927 and 2078.
_EXCEL_DAYS = (10_000, 65_380)
_EXCEL_DAY_ZERO = datetime.date(1899, 12, 30).toordinal()


def read_periods(body: Grid, column: int, options: Options) -> tuple[pd.PeriodIndex, np.ndarray]:
    """Convert a column of dates to periods of one frequency.

    Args:
        body: The rows of data.
        column: The position of the column of dates.
        options: Its `frequency` and `dayfirst` settle what the labels leave open.

    Returns:
        The periods, and the rows that they belong to. Rows are left out only where a file stacks
        several frequencies.
    """
    labels = [as_text(cell) for cell in body.cells[:, column]]
    dates = numbers_as_dates(labels) or with_centuries(
        [_parse(label, body.place(row)) for row, label in enumerate(labels)]
    )
    dates = quarters_or_months(dates, options.frequency)
    kept = _one_frequency(dates, options)
    dates = [dates[row] for row in kept]
    if any(date.form in "/." for date in dates):
        dates = _settle_order(dates, labels[kept[0]], options)
    days = _days(dates)
    for row in kept[np.isnat(days)][:1]:
        raise DataError(f"{body.place(row)}: there is no such date as {quote(labels[row])}.")
    periods = _periods(days, dates[0].form, options.frequency)
    steps = np.diff(periods.asi8)
    if dates[0].guessed_century and (steps > 0).any() and (steps < 0).any():
        raise DataError("its years have two digits and are not in order. Write them in full.")
    return periods, kept


def calendar(periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """List every period from the first to the last. Daily data with no weekend gain none."""
    require_shape(int(np.ptp(periods.asi8)) + 1, 1)
    whole = pd.period_range(periods.min(), periods.max())
    if periods.freqstr == "D" and (periods.day_of_week < 5).all():
        return whole[whole.day_of_week < 5]
    return whole


def one_period(label: object, frequency: str | None = None) -> pd.Period:
    """Parse a date that a user gave. Unless `frequency` is "M", 1959:1 is a quarter."""
    if isinstance(label, pd.Period):
        return label
    [date] = numbers_as_dates([label]) or with_centuries([_parse(label, "The date given")])
    if date.form in "/.":
        raise DataError(f"Write the date {quote(label)} with its year first, as in 1959-03-31.")
    date = quarters_or_months([date], frequency)[0]
    days = _days([date])
    if np.isnat(days[0]):
        raise DataError(f"There is no such date as {quote(label)}.")
    return _periods(days, date.form, date.form)[0]


def numbers_as_dates(labels: Sequence[object]) -> list[DateParts] | None:
    """Read numbers such as 1959.25 or 195901 as dates, or return None if any cannot be one."""
    try:
        values = np.array(
            [float(str(label).replace(",", ".").replace("_", "?")) for label in labels]
        )
    except ValueError:
        return None
    if not len(values) or not np.isfinite(values).all():
        return None
    if _within(values, _YEARS[0], _YEARS[1] + 1):
        return _fractional_years(values)
    return None if (values % 1).any() else _packed_dates(values)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _fractional_years(values: np.ndarray) -> list[DateParts] | None:
    """Read numbers as years with fractions, by the first convention that fits them all."""
    years = np.floor(values + 1e-6)
    fraction = values - years
    for form, parts, last, tolerance in (
        ("Y", fraction + 1, 1, 1e-6),
        ("Q", 10 * fraction, 4, 1e-6),  # 1959.1 to 1959.4
        ("-", 100 * fraction, 12, 1e-6),  # 1959.01 to 1959.12
        ("Q", 4 * fraction + 1, 4, 1e-3),  # 1959.00 to 1959.75
        ("Q", 4 * fraction + 0.5, 4, 0.03),  # The middle of each quarter.
        ("M", 12 * fraction + 1, 12, 0.07),  # Often rounded to two decimals.
        ("M", 12 * fraction + 0.5, 12, 0.07),
    ):
        whole = np.round(parts)
        if _within(whole, 1, last) and _within(parts - whole, -tolerance, tolerance):
            return [
                DateParts(form, int(y), int(part)) for y, part in zip(years, whole, strict=True)
            ]
    return None


def _packed_dates(values: np.ndarray) -> list[DateParts] | None:
    """Read whole numbers such as 19591, 195901 and 19590131, or a spreadsheet's count of days."""
    for form, size, last in (("Q", 10, 4), ("-", 100, 12), ("D", 10_000, 1231)):
        if _within(values // size, *_YEARS) and _within(values % size, 1, last):
            split = [divmod(int(value), size) for value in values]
            if form == "D":
                return [DateParts(form, year, *divmod(rest, 100)) for year, rest in split]
            return [DateParts(form, *parts) for parts in split]
    steps = np.abs(np.diff(values))
    if len(steps) and _within(values, *_EXCEL_DAYS) and np.isin(steps, _USUAL_STEPS).mean() > 0.8:
        days = (datetime.date.fromordinal(int(value) + _EXCEL_DAY_ZERO) for value in values)
        return [DateParts("D", day.year, day.month, day.day) for day in days]
    return None


def _parse(label: object, place: str) -> DateParts:
    date = parse_date(str(label))
    if date is None:
        cause = f"{quote(label)} is not a date" if label else "the date is missing"
        raise DataError(f"{place}: {cause}. Write it as in 1959Q1, 1959M01, 1959 or 1959-03-31.")
    return date


def quarters_or_months(dates: list[DateParts], frequency: str | None) -> list[DateParts]:
    """Decide whether dates such as 1959:1 and 1959-01 count quarters or months.

    They count months if any part passes 4, or if `frequency` is "M". Otherwise 1959:1 counts
    quarters, and so does 1959-01 if the column has several years and at least three distinct parts.
    """
    ambiguous = [date for date in dates if date.form in ":-"]
    if not ambiguous:
        return dates
    parts = {date.part for date in ambiguous}
    wraps = len({date.year for date in ambiguous}) > 1 and len(parts) > 2
    quarters = max(parts) <= 4 and (ambiguous[0].form == ":" or wraps) and frequency != "M"
    form = "Q" if quarters else "M"
    return [date._replace(form=form) if date.form in ":-" else date for date in dates]


def _one_frequency(dates: list[DateParts], options: Options) -> np.ndarray:
    """Choose the rows of one frequency. The ONS, for one, stacks years, quarters and months."""
    forms = np.array(["D" if date.form in "/." else date.form for date in dates])
    found = [form for form in FREQUENCIES if form in forms]
    if len(found) == 1:
        return np.arange(len(dates))
    listed = " and ".join(FREQUENCIES[form] for form in found)
    chosen = options.frequency or found[-1]
    if chosen not in found or "D" in found:
        raise DataError(
            f"it mixes {listed} dates. Write them all in one way, or choose among years, quarters "
            "and months with frequency= (--frequency)."
        )
    if not options.frequency:
        options.warn(
            f"it holds {listed} rows, of which the {FREQUENCIES[chosen]} ones are read. "
            "frequency= (--frequency) chooses."
        )
    return np.flatnonzero(forms == chosen)


def _settle_order(dates: list[DateParts], example: object, options: Options) -> list[DateParts]:
    """Decide whether the day or the month comes first in dates such as 3/1/1959.

    It takes the only order that gives valid dates, or else the one that leaves few gaps in its
    calendar. Failing that, dates with dots have the day first, and others raise a `DataError`.
    """
    swapped = [d._replace(part=d.day, day=d.part) if d.form in "/." else d for d in dates]
    if options.dayfirst is not None:
        return swapped if options.dayfirst else dates
    readings = [(reading, _days(reading)) for reading in (dates, swapped)]
    invalid = [np.isnat(days).sum() for _, days in readings]
    if any(invalid) or dates == swapped:
        return readings[int(np.argmin(invalid))][0]
    fill = [len(dates) / len(calendar(_periods(days, "D", None))) for _, days in readings]
    if max(fill) >= 0.75 and min(fill) <= 0.5:
        return readings[int(np.argmax(fill))][0]
    if dates[0].form == ".":
        return swapped
    raise DataError(
        f"dates such as {quote(example)} are ambiguous: the day or the month may come first. "
        "Pass dayfirst=True or dayfirst=False (--dayfirst or --monthfirst)."
    )


def _days(dates: list[DateParts]) -> np.ndarray:
    """Compute the first day of each date, with NaT for a date that does not exist."""
    year, part, day = np.array([date[1:4] for date in dates]).T
    month = np.where([date.form == "Q" for date in dates], 3 * part - 2, part)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def _periods(days: np.ndarray, form: str, frequency: str | None) -> pd.PeriodIndex:
    if form in "YQ" and frequency not in (None, form):
        raise DataError(f"its dates are {FREQUENCIES[form]}, not {FREQUENCIES[str(frequency)]}.")
    frequency = frequency or (form if form in "YQ" else _frequency(np.unique(days), form))
    if frequency in _MONTHS_IN:
        months = days.astype("datetime64[M]").astype(np.int64)
        return pd.PeriodIndex.from_ordinals(months // _MONTHS_IN[frequency], freq=frequency)
    daily = pd.PeriodIndex.from_ordinals(days.astype(np.int64), freq="D")
    weekday = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")[daily.day_of_week[0]]
    return daily if frequency == "D" else daily.asfreq(f"W-{weekday}")


def _frequency(days: np.ndarray, form: str) -> str:
    """Infer the lowest frequency that fits these distinct, rising days."""
    gaps = np.diff(days).astype(np.int64)
    months = np.diff(days.astype("datetime64[M]")).astype(np.int64)
    if not len(gaps):
        return "M" if form == "M" else "D"
    # Dates at a month's start or end may move by a few days, to a working day.
    if gaps.min() >= 25 and months.min() >= 1:
        return next(name for name, size in _MONTHS_IN.items() if not (months % size).any())
    return "D" if (gaps % 7).any() else "W"
