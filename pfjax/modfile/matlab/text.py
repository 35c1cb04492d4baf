"""Cuts the MATLAB lines of a .mod file into statements, with one for each control word."""

import re
from collections.abc import Iterable, Iterator

from pfjax.matlab.errors import MatlabError
from pfjax.matlab.parser import expression_length
from pfjax.matlab.tokens import MATLAB_STRING
from pfjax.modfile.syntax.parser import Piece
from pfjax.modfile.syntax.statements import Statement

CONTROL = re.compile(
    r"(if|elseif|else|switch|case|otherwise|for|parfor|while|try|catch|function|break|continue|"
    r"end|endif|endfor|endwhile|endswitch|endfunction|end_try_catch)\b\s*"
)
LOOP = re.compile(r"(\(?)\s*(\w+)\s*=")
_MARKS = re.compile(rf"{MATLAB_STRING}|[;,()\[\]{{}}]|(?<=\s)end\s*$")
_LONGEST_HEADER = 2_000


def single_statements(statements: Iterable[Statement]) -> Iterator[Statement]:
    """Pass on Dynare's statements, and replace the lines of MATLAB by their own statements.

    Lines are joined while a bracket is open, as in a matrix of several rows.
    """
    parts: list[Piece] = []
    depth = 0
    for statement in statements:
        if statement.keyword != "matlab":
            yield from _joined(parts)
            yield statement
            depth = 0
            continue
        line, start = statement.head, 0
        for mark in _MARKS.finditer(line.text):
            depth = max(depth + (mark[0] in "([{") - (mark[0] in ")]}"), 0)
            if not depth and (mark[0] in ";," or mark[0].startswith("end")):
                parts.append(Piece(line.text[start : mark.start()], line.position + start))
                yield from _joined(parts)
                start = mark.end() if mark[0] in ";," else mark.start()
        parts.append(line.after(start))
        if not depth:
            yield from _joined(parts)
    yield from _joined(parts)


def _joined(parts: list[Piece]) -> Iterator[Statement]:
    """Empty `parts` into one statement, or into several if control words begin it."""
    # A line feed is left where `...` continued a line.
    whole = "\n".join(part.text.replace("\n", " ") for part in parts)
    rest = Piece(whole.rstrip(), parts[0].position if parts else 0)
    parts.clear()
    while rest.text.strip():
        rest = rest.after(len(rest.text) - len(rest.text.lstrip()))
        length = _header_length(rest.text[:_LONGEST_HEADER]) or len(rest.text)
        yield Statement("matlab", rest.position, Piece(rest.text[:length].rstrip(), rest.position))
        rest = rest.after(length)


def _header_length(text: str) -> int:
    """Find where `if a > 0` ends in `if a > 0 b = 1`, which needs no comma, or else return 0."""
    control = CONTROL.match(text)
    if control is None or control[1] in ("catch", "function"):
        return 0
    start, loop = control.end(), LOOP.match(text, control.end())
    if control[1] in ("for", "parfor") and loop and not loop[1]:
        start = loop.end()
    elif control[1] not in ("if", "elseif", "while", "switch", "case"):
        return 0 if loop and control[1].endswith("for") else start
    try:
        length = start + expression_length(text[start:])
    except MatlabError:
        return 0
    return length if length < _LONGEST_HEADER else 0
