"""Splits a text file into a grid of cells, after finding its comments and its separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from pfjax.data.limits import require_shape
from pfjax.data.options import Options
from pfjax.data.tables.cells import SPACES, CellKind, Grid, kind
from pfjax.errors import DataError
from pfjax.files.text import decode

_COMMENT = re.compile(r"\s*+(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)#*|%+|//)")
_DECORATION = re.compile(r"\s*+(?:```\w*+|(?=.*[-=]{3})[-=+|: ]{7,}+)\s*+")
# Between spaces, a cell is a quotation, a date that has a space in it, or a word.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:Q[1-4] \d{4}|\d{4} Q[1-4]|(?:\d\d? )?(?:Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct'
    r"|Nov|Dec)[a-z]* \d{4}|\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)(?!\S)|\S+)"
)
# Eurostat follows a value with letters, as in "102.3 p" for a provisional one.
_EUROSTAT_CORNER = re.compile(r"\\(?:TIME_PERIOD|time|geo)\s*[\t,;]")
_EUROSTAT_FLAGS = re.compile(r"(?<=[0-9:]) @?[a-zC]{1,4}(?= *(?:[\t,;]|$))", re.MULTILINE)
_CONTROLS_AND_NO_DIGITS = re.compile(r"[^0-9\x01-\x08]*+[\x01-\x08][^0-9]*+")
_SAMPLE_LINES = 100


def clean_text(content: bytes, encoding: str | None) -> str:
    """Decode a file as `decode` does, drop its invisible marks, and end lines with line feeds."""
    try:
        text = decode(content, encoding)
    except (LookupError, UnicodeError) as error:
        raise DataError(
            f"cannot be decoded ({error}). Name its encoding with encoding= (--encoding)."
        ) from None
    # A binary file that passes for UTF-16 may have no NUL, but it has other control characters.
    if "\0" in text.rstrip("\0") or _CONTROLS_AND_NO_DIGITS.fullmatch(text):
        raise DataError("is neither text, nor a workbook, nor a .mat file. Save it as CSV.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def text_grid(text: str, options: Options) -> Grid:
    """Split text into cells at the user's separator, that of a `sep=` line, or the likeliest."""
    require_shape(text.count("\n"), 1)
    if _EUROSTAT_CORNER.search(text[:1000]):
        text = _EUROSTAT_FLAGS.sub("", text)
    lines = text.split("\n")
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    lines = _without_comments(lines, options.header)
    separator = separator or _separator([line for line in lines if line.strip()])
    return Grid.of(dict(_split(lines, separator)), options.missing, separator)


def _without_comments(lines: list[str], header: int | None) -> list[str]:
    """Blank the comment lines, except one just above the numbers: NumPy puts its header there."""
    kept = ["" if _COMMENT.match(line) or _DECORATION.fullmatch(line) else line for line in lines]
    first = next((row for row, line in enumerate(kept) if line.strip()), 0)
    words = [word for word in re.split(r"[\s,;|]+", kept[first][:2000]) if word]
    bare = first > 0 and all(kind(word) != CellKind.TEXT for word in words)
    row = (header or 0) - 1 if header is not None or not bare else first - 1
    if 0 <= row < len(lines) and (comment := _COMMENT.match(lines[row])):
        kept[row] = lines[row][comment.end() :]
    return kept


def _split(lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the number of the line on which it starts."""
    if separator == SPACES:
        rows = 0
        for number, line in enumerate(lines, 1):
            require_shape(rows, len(line.split(None, 10**5)))
            if cells := _SPACED_CELL.findall(line):
                rows += 1
                yield number, [quoted.strip() or bare for quoted, bare in cells]
        return
    widths = [line.count(separator) for line in lines if line]
    require_shape(1, max(widths, default=0))
    require_shape(len(widths), sum(widths) // max(len(widths), 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # Notes may span lines, but a quotation mark left open would swallow the rows below.
            if reader.line_num > number and any(_holds_rows(cell, separator) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            if len(row) > 1 or lines[number - 1].strip():
                yield number, [cell.strip() for cell in row]
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {number}: cannot be split into cells ({error}).") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Tell whether a quoted cell of several lines has swallowed a row of data."""
    lines = [line.split(separator) for line in cell.split("\n")[1:] if line.strip()]
    return any(all(kind(part.strip()) != CellKind.TEXT for part in line) for line in lines)


def _separator(lines: list[str]) -> str:
    """Choose the separator by trying each on the first and last lines.

    A wrong separator leaves numbers joined into cells of text. So the best leaves the smallest
    share of the digits in text, and among equals gives the most rows of one width. Spaces are
    chosen over a mark only if they do better.
    """
    if len(lines) > 2 * _SAMPLE_LINES:
        lines = lines[:_SAMPLE_LINES] + lines[-_SAMPLE_LINES:]
    sample = [line[:2000] for line in lines]
    marks = [mark for mark in "\t;|," if 3 * sum(mark in line for line in sample) >= len(sample)]
    if not marks:
        return SPACES if _misfit(sample, SPACES)[2] > 1 else "\t"
    misfits = {mark: _misfit(sample, mark) for mark in marks}
    best = min(marks, key=lambda mark: misfits[mark][:2])
    (lost, uneven, _), (spaced_lost, spaced_uneven, width) = misfits[best], _misfit(sample, SPACES)
    # Commas may be decimal marks, but not if they separate names.
    splits_names = any(
        best in line and kind(line) == CellKind.TEXT for line in sample if " " not in line
    )
    no_worse = spaced_lost <= lost and spaced_uneven <= uneven and not (width == 1 and splits_names)
    if no_worse and (spaced_lost < lost - 0.25 or spaced_uneven < uneven):
        return SPACES if width > 1 else ";"
    return best


def _misfit(lines: list[str], separator: str) -> tuple[float, int, int]:
    """Measure a separator: the share of digits in text, the irregular rows, and the usual width."""
    rows = [
        [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
        if separator == SPACES
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        for line in lines
    ]
    digits = Counter[bool]()
    for row in rows:
        for cell in row:
            digits[kind(cell.strip()) == CellKind.TEXT] += sum(map(str.isdigit, cell))
    widths = Counter(len(row) for row in reversed(rows))
    width, count = widths.most_common(1)[0] if rows else (0, 0)
    return digits[True] / max(digits.total(), 1), len(rows) - count, width
