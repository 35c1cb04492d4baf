"""Builds the DataFrame from a table of cells: it chooses the series and dates the rows."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfjax.data.limits import require_shape
from pfjax.data.options import Options, fold, quote
from pfjax.data.tables.cells import CellKind, Grid, as_text
from pfjax.data.tables.dates import names_dates
from pfjax.data.tables.layout import Table, counts_rows
from pfjax.data.tables.numbers import read_numbers
from pfjax.data.tables.periods import calendar, one_period, read_periods
from pfjax.errors import DataError, suggest

# The column of values, and that of the series' codes, where a file has one value a row.
_VALUE = ("obs_value", "value", "observationvalue")
_KEY = ("key", "series_key", "series_id", "seriesid", "series")


def to_frame(table: Table, options: Options) -> pd.DataFrame:
    """Convert a table to floats. If it has dates, sort the rows and insert the skipped periods."""
    if table.dates is None:
        _require_no_unread_dates(table, options)
        return _with_start(_series(table, options), options)
    if options.start is not None:
        raise DataError("has dates of its own, so start= (--start) does not apply.")
    if options.date_column is None:
        _require_one_calendar(table)
    periods, kept = read_periods(table.body, table.dates, options)
    table = Table(table.body.rows(kept), table.names, table.dates)
    frame = _unstacked(table, periods, options)
    if frame is None:
        _require_distinct(periods, table.body)
        steps = np.diff(periods.asi8)
        for row in np.flatnonzero(steps * np.median(np.sign(steps) if len(steps) else 0) < 0)[:1]:
            options.warn(
                f"{table.body.place(row + 1)} is out of order. The rows are sorted by date."
            )
        frame = _series(table, options).set_axis(periods)
    whole = calendar(periods)
    require_shape(len(whole), frame.shape[1])
    return frame.reindex(whole).rename_axis("period")


def choose(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Find the positions of the `wanted` names. Without an exact match, ignore case and spaces."""
    positions = []
    for name in wanted:
        found = [position for position, known in enumerate(names) if known == name] or [
            position for position, known in enumerate(names) if fold(known) == fold(name)
        ]
        if not found:
            raise DataError(f"there is no series {name!r}. " + suggest(name, names))
        if len(found) > 1:
            raise DataError(f"{len(found)} series match {name!r}. Give each a name of its own.")
        positions += found
    return positions


def _series(table: Table, options: Options) -> pd.DataFrame:
    columns = [column for column in range(len(table.names)) if _is_series(table, column)]
    names = [table.names[column] or f"column{n}" for n, column in enumerate(columns, 1)]
    names, chosen = _selection(names, options)
    values = read_numbers(table.body.columns([columns[n] for n in chosen]), names, options)
    return pd.DataFrame(values, columns=names)


def _is_series(table: Table, column: int) -> bool:
    """Tell whether a column is a series, as opposed to dates, row numbers or notes."""
    cells, kinds = table.body.cells[:, column], table.body.kinds[:, column]
    if column == table.dates:
        return False
    if not table.names[column] and any(table.names) and column == 0 and counts_rows(cells):
        return False
    numbers, words = (kinds == CellKind.NUMBER).sum(), len(set(cells[kinds >= CellKind.DATE]))
    if not numbers and not words:
        return bool(table.names[column]) or (kinds == CellKind.MISSING).any()
    # A column of notes may hold a stray number, and one of numbers the same word many times.
    return 2 * numbers >= words


def _selection(names: list[str], options: Options) -> tuple[list[str], list[int]]:
    """Apply `names=` and `columns=`, and return the chosen names and their positions."""
    if options.names is not None:
        if len(options.names) != len(names):
            raise DataError(
                f"has {len(names)} series, but names= (--names) gives {len(options.names)}."
            )
        names = list(options.names)
    chosen = list(range(len(names))) if options.columns is None else choose(names, options.columns)
    names = [names[position] for position in chosen]
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(
                f"has a duplicate column: {count} are named {name!r}. Name all series anew with "
                "names= (--names), or pick others with columns= (--columns)."
            )
    return names, chosen


def _unstacked(table: Table, periods: pd.PeriodIndex, options: Options) -> pd.DataFrame | None:
    """Pivot a table with one value a row, such as SDMX-CSV. Return None for any other table."""
    body, headings = table.body, [fold(name) for name in table.names]
    value = next((headings.index(name) for name in _VALUE if name in headings), None)
    if value is None or (periods.is_unique and headings[value] != "obs_value"):
        return None
    # Columns to the right of the values, such as flags, do not tell series apart.
    has_text = (body.kinds == CellKind.TEXT).any(axis=0)
    words = [column for column in range(value) if has_text[column] and column != table.dates]
    keys = [column for column in words if headings[column] in _KEY][:1]
    cells = pd.DataFrame(body.cells[:, words], columns=words).map(as_text).assign(date=periods.asi8)
    for column in words:
        repeats = cells.duplicated(["date", *keys]).sum()
        if repeats and cells.duplicated(["date", *keys, column]).sum() < repeats:
            keys.append(column)
    labels = (
        cells[keys].agg(".".join, axis=1) if keys else pd.Series(table.names[value], cells.index)
    )
    series, found = pd.factorize(labels)
    require_shape(periods.nunique(), len(found))
    names, chosen = _selection(list(found), options)
    columns = {}
    for name, position in zip(names, chosen, strict=True):
        rows = body.rows(series == position)
        _require_distinct(periods[series == position], rows)
        values = read_numbers(rows.columns([value]), [name], options)
        columns[name] = pd.Series(values[:, 0], periods[series == position])
    return pd.DataFrame(columns)


def _require_distinct(periods: pd.PeriodIndex, body: Grid) -> None:
    for row in np.flatnonzero(periods.duplicated())[:1]:
        earlier = int(np.argmax(periods == periods[row]))
        raise DataError(
            f"has a duplicate date: {periods[row]} is in {body.place(earlier)} and in "
            f"{body.place(row)}. Keep one row for each date, or ignore the dates with "
            "date_column=False (--undated)."
        )


def _require_one_calendar(table: Table) -> None:
    """Refuse blocks of series that stand side by side with dates that differ."""
    body = table.body
    numbered = (body.kinds == CellKind.NUMBER).any(axis=0)
    is_date = body.kinds == CellKind.DATE
    dated = [c for c in np.flatnonzero(~numbered) if len(set(body.cells[is_date[:, c], c])) > 1]
    for left, right in itertools.pairwise(dated):
        both = is_date[:, left] & is_date[:, right]
        differs = both & (body.cells[:, left] != body.cells[:, right])
        if differs.any() and numbered[left:right].any() and numbered[right:].any():
            row = int(np.argmax(differs))
            raise DataError(
                f"{body.place(row)} has the dates {quote(body.cells[row, left])} and "
                f"{quote(body.cells[row, right])}, each before series of its own. Read one block "
                "at a time with cells= (--cells), or name the dates of all with date_column= "
                "(--date-column)."
            )


def _require_no_unread_dates(table: Table, options: Options) -> None:
    """Refuse a column with a heading such as "date" whose dates are in an unknown form."""
    for column, name in enumerate(table.names):
        text = np.flatnonzero(table.body.kinds[:, column] == CellKind.TEXT)
        cells = table.body.cells[text, column]
        if options.date_column is None and names_dates(name) and len(set(cells)) > 1:
            raise DataError(
                f"{table.body.place(text[0])}: {quote(cells[0])} is not a date. Write dates as in "
                "1959Q1, 1959M01, 1959 or 1959-03-31, or ignore them with date_column=False "
                "(--undated)."
            )


def _with_start(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Date the rows of an undated table from `start=`, if it was given."""
    if options.start is None:
        return frame
    first = one_period(options.start, options.frequency)
    if options.frequency:
        first = first.asfreq(options.frequency, how="start")
    return frame.set_axis(pd.period_range(first, periods=len(frame), name="period"))
