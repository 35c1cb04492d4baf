"""Finds where a grid keeps its dates: in one column, in two (year and quarter), or along a row."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pfjax.data.options import Options, fold
from pfjax.data.tables.cells import Cell, CellKind, Grid, as_text, kind
from pfjax.data.tables.dates import names_dates, parse_date
from pfjax.data.tables.periods import numbers_as_dates, quarters_or_months
from pfjax.errors import DataError, suggest

# Headings are looked for in this many rows.
HEAD_ROWS = 200
_YEAR = re.compile(r"[12]\d{3}")


def find_date_column(grid: Grid, options: Options) -> int | None:
    """Find the column of dates. Of several, prefer a heading such as "date", then the finest."""
    if options.date_column is False:
        return None
    if options.date_column is not None:
        return _named_column(grid, options.date_column)
    has_number = (grid.kinds == CellKind.NUMBER).any(axis=1)
    numbered = has_number.sum()
    scores = {}
    for column, (cells, kinds) in enumerate(zip(grid.cells.T, grid.kinds.T, strict=True)):
        named = any(map(names_dates, cells[:HEAD_ROWS][kinds[:HEAD_ROWS] == CellKind.TEXT]))
        dates, numbers = cells[kinds == CellKind.DATE], cells[kinds == CellKind.NUMBER]
        if 3 * (kinds[has_number] == CellKind.DATE).sum() >= numbered:
            found = len(set(dates))
        elif (named or column == 0) and 2 * len(numbers) >= numbered:
            found = len(set(numbers)) if _can_be_dates(numbers, strictly=not named) else 0
        else:
            found = 0
        # A column that repeats a single date gives the day of a download or of a revision.
        if found > 1 or (found and (named or numbered == 1)):
            scores[column] = found > 1, named, found
    return max(scores, key=scores.__getitem__, default=None)


def join_years_and_parts(grid: Grid) -> Grid:
    """Merge a column of years with an adjacent one of quarters or months, if the grid has them."""
    width = grid.cells.shape[1]
    for years in range(min(width, 6)):
        for parts in (years + 1, years - 1):
            if 0 <= parts < width and (labels := _joined(grid, years, parts)):
                cells, kinds, rows = grid.cells.copy(), grid.kinds.copy(), list(labels)
                cells[rows, years], kinds[rows, years] = list(labels.values()), CellKind.DATE
                joined = dataclasses.replace(grid, cells=cells, kinds=kinds)
                return joined.columns([column for column in range(width) if column != parts])
    return grid


def transpose_dates(grid: Grid) -> Grid | None:
    """Transpose a grid whose dates run along a row, as at the BEA. Return None for any other."""
    for row in range(min(len(grid.cells) - 1, HEAD_ROWS)):
        cells, kinds = grid.cells[row], grid.kinds[row]
        dated, numbered = kinds == CellKind.DATE, kinds == CellKind.NUMBER
        if len(set(cells[dated])) > 1 or _are_successive_years(cells[numbered]):
            return _transposed(grid.rows(slice(row, None)), int(np.argmax(dated | numbered)))
    return None


def _named_column(grid: Grid, name: str) -> int:
    head = grid.cells[:HEAD_ROWS]
    for _, column in np.argwhere(np.frompyfunc(fold, 1, 1)(head) == fold(name)):
        return int(column)
    known = head[grid.kinds[:HEAD_ROWS] == CellKind.TEXT]
    raise DataError(f"has no date column {name!r}. " + suggest(name, known))


def _can_be_dates(numbers: Sequence[Cell], *, strictly: bool) -> bool:
    """Tell whether numbers can be dates. If `strictly`, they must also step as dates do."""
    dates = numbers_as_dates(numbers)
    if dates is None or not strictly:
        return dates is not None
    dates = quarters_or_months(dates, None)
    if dates[0].form == "D":
        return len(dates) > 5 and dates in (sorted(set(dates)), sorted(set(dates), reverse=True))
    per_year = {"Y": 1, "Q": 4, "M": 12}[dates[0].form]
    steps = np.diff([date.year * per_year + date.part for date in dates])
    usual = (1, -1, 3, -3) if per_year == 12 else (1, -1)
    return len(steps) > 1 and any((steps == step).mean() >= 0.66 for step in usual)


def _are_successive_years(numbers: Sequence[Cell]) -> bool:
    """Tell whether numbers are successive years, each perhaps repeated for its quarters."""
    years = list(dict.fromkeys(map(as_text, numbers)))
    if len(numbers) < 2 or not all(map(_YEAR.fullmatch, years)):
        return False
    return set(np.diff(list(map(int, years)))) in (set(), {1}, {-1})


def _joined(grid: Grid, years: int, parts: int) -> dict[int, str] | None:
    """Label each row from a column of years and one of their parts, or return None if it fails."""
    numbers = grid.cells[grid.kinds[:, years] == CellKind.NUMBER, years]
    if not len(numbers) or not all(_YEAR.fullmatch(_whole(cell)) for cell in numbers):
        return None
    labels, year, heading = {}, "", None
    for row, cells in enumerate(grid.cells[:, [years, parts]]):
        given, part = map(_whole, cells)
        if given:
            year = given if _YEAR.fullmatch(given) else ""
        label = f"{year}:{part}" if part.isdecimal() else f"{year} {part}"
        date = parse_date(label) if year and part else None
        if date and 1 <= date.part <= 12:
            labels[row] = label
        elif not labels and part:
            heading = part
    if len(labels) < max(2, 0.9 * len(numbers)):
        return None
    # Small whole numbers next to years may be a series, unless the years repeat.
    counted = ":" in next(iter(labels.values()))
    repeats = len({label[:4] for label in labels.values()}) < len(labels)
    titled = heading is None or names_dates(heading) or fold(heading) in ("q", "m")
    return labels if not counted or (repeats and titled) else None


def _whole(cell: Cell) -> str:
    return as_text(cell).removesuffix(".0")


def _transposed(grid: Grid, first: int) -> Grid:
    """Transpose a grid that has dates in its top row, from the column `first` on."""
    numbers = 1 + np.arange(first, grid.cells.shape[1])
    transposed = Grid(grid.cells.T[first:], grid.kinds.T[first:], numbers, "column")
    joined = join_years_and_parts(transposed)
    labels = grid.rows(slice(1 + transposed.cells.shape[1] - joined.cells.shape[1], None))
    # Eurostat's workbooks put a column of flags, with no date, after each column of values.
    joined = joined.rows(np.isin(joined.kinds[:, 0], (CellKind.DATE, CellKind.NUMBER)))
    series = np.flatnonzero((joined.kinds[:, 1:] == CellKind.NUMBER).any(axis=0))
    body = joined.columns([0, *(series + 1)])
    head = ["date", *_series_names(labels.cells[series, :first])]
    return Grid(
        np.vstack([np.array(head, dtype=object), body.cells]),
        np.vstack([np.full(len(head), CellKind.TEXT, np.int8), body.kinds]),
        np.concatenate([[first], body.lines]),
        "column",
    )


def _series_names(labels: np.ndarray) -> list[str]:
    """Name the series by the column with most distinct words. Other columns break any ties."""
    columns = [[as_text(cell) for cell in column] for column in labels.T]
    if not columns:
        return [f"column{number + 1}" for number in range(len(labels))]
    best = max(columns, key=lambda names: sum(kind(name) == CellKind.TEXT for name in set(names)))
    others = [names for names in columns if names is not best and len(set(names)) > 1]
    counts = Counter(best)
    details = [", ".join(row) for row in zip(*others, strict=True)]
    return [
        f"{name} ({details[row]})" if counts[name] > 1 and others else name
        for row, name in enumerate(best)
    ]
