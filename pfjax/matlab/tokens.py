"""Splits a MATLAB script into tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfjax.matlab.errors import MAX_TOKENS, LimitError


class Token(NamedTuple):
    """One word of a script.

    Attributes:
        kind: "number", "name", "text" (a string), "table" (a matrix of plain numbers),
            "end of file", or an operator as it is written.
        text: The token as it is written.
        line: The line on which it starts, from 1.
        offset: Its distance from the start of the text.
        after_space, before_space: Whether a space precedes it, and whether one follows. In
            brackets, [1 -2] has two elements and [1 - 2] has one.
    """

    kind: str
    text: str
    line: int
    offset: int
    after_space: bool
    before_space: bool


# A quote straight after a value transposes it, and opens no string.
MATLAB_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*\""""
_NUMBER = r"(?:\d+(?:\.(?![*/\\^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(
    rf"(?P<skip>(?m:^)[ \t]*%\{{[ \t]*\n(?s:.*?)(?:\n[ \t]*%\}}|\Z)|[^\S\n]+|[%#].*|\.\.\..*\n?)"
    # A bracket of bare numbers is one token, so that long tables are read at once.
    rf"|(?P<table>\[(?:[\s,;]++|[-+]?(?>{_NUMBER}|NaN|nan|Inf|inf|NA)(?=[\s,;\]%])|%.*+)*+\])"
    rf"|(?P<number>{_NUMBER})|(?P<name>[A-Za-z_]\w*)"
    rf"|(?P<text>{MATLAB_STRING})|(?P<operator>\.[*/^']|[-+*/<>=~!]=|&&|\|\||\.\\|(?s:.))"
)


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def tokens(text: str) -> Iterator[Token]:
    """Yield a script's tokens, without its spaces and comments, and then "end of file".

    Example:
        >>> [token.kind for token in tokens("y = [1 2]'; % a column")]
        ['name', '=', 'table', "'", ';', 'end of file']
    """
    line, spaced = 1, False
    for count, match in enumerate(_TOKEN.finditer(text)):
        if count > MAX_TOKENS:
            raise LimitError(f"the file passes the limit of {MAX_TOKENS:,} words", line=line)
        kind, word = str(match.lastgroup), match[0]
        if kind != "skip":
            before_space = text[match.end() : match.end() + 1].isspace()
            kind = word.replace("!", "~") if kind == "operator" else kind
            yield Token(kind, word, line, match.start(), spaced, before_space)
        spaced = kind == "skip"
        line += word.count("\n")
    yield Token("end of file", "end of file", line, len(text), spaced, False)


def table_values(text: str) -> np.ndarray:
    """Convert a "table" token to a matrix. Rows of unequal length raise `ValueError`."""
    text = re.sub(r"%.*", "", text[1:-1]).replace(",", " ").lower().replace("d", "e")
    text = re.sub(r"\bna\b", "nan", text)
    rows = [cells for row in re.split(r"[;\n]", text) if (cells := row.split())]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"row {number} of the matrix has {len(row)} values, not {len(rows[0])}"
            )
    return np.array(rows, dtype=float).reshape(len(rows), len(rows[0]) if rows else 0)
