"""Cuts a file into Dynare's statements, its blocks, and lines of MATLAB.

As in Dynare, the first word decides. A keyword or a declared name starts a statement that runs to
a semicolon. Anything else makes the rest of the line MATLAB.
"""

import re
from collections.abc import Container, Generator, Iterator
from typing import NamedTuple

from pfjax.matlab.tokens import MATLAB_STRING
from pfjax.modfile.source import Source
from pfjax.modfile.syntax.keywords import BLOCKS, COMMANDS
from pfjax.modfile.syntax.parser import Piece

_COMMENT = r"(?://|%)[^\n]*|/\*(?s:.*?)\*/"
_BLANK = re.compile(rf"(?:\s+|{_COMMENT})*+")
_WORD = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_ASSIGNS = re.compile(r"\s*=(?!=)")
_IN_STATEMENT = re.compile(rf"""(?P<comment>{_COMMENT})|'[^']*'|"[^"\n]*"|\$[^$]*\$|/\*|[;\[\]]""")
_IN_MATLAB = re.compile(rf"(?P<comment>\.\.\.[^\n]*\n|{_COMMENT})|{MATLAB_STRING}|/\*|\n")
_END = re.compile(r"end\b", re.IGNORECASE)
_VERBATIM_END = re.compile(r"\bend\s*;", re.IGNORECASE)


class Statement(NamedTuple):
    """One command, block, assignment or line of MATLAB.

    Attributes:
        keyword: The keyword in lower case, or "=" for an assignment, or "matlab".
        position: Where the statement starts.
        head: What follows the keyword up to the semicolon, or a whole assignment or MATLAB line.
        entries: The statements inside a block, without their semicolons.
    """

    keyword: str
    position: int
    head: Piece
    entries: tuple[Piece, ...] = ()


def statements(source: Source, declared: Container[str]) -> Iterator[Statement]:
    """Yield each statement in turn. The caller may add to `declared` between one and the next.

    Example:
        >>> source = Source("var y; model; y = 1; end; plot(y)", (("m.mod", 1),))
        >>> [statement.keyword for statement in statements(source, declared=())]
        ['var', 'model', 'matlab']
    """
    text, position = source.text, 0
    while (start := _skip(source, position)) < len(text):
        word = _WORD.match(text, start)
        name, after = (word[0], word.end()) if word else ("", start)
        keyword = name.lower()
        assigns = _ASSIGNS.match(text, after)
        if text[start] == ";":
            position = start + 1
        elif name in declared and (assigns or keyword not in COMMANDS | BLOCKS):
            head, position = _to_semicolon(source, start)
            yield Statement("=", start, head)
        elif keyword == "verbatim":
            position = yield from _verbatim(source, after)
        elif keyword in BLOCKS and not assigns:
            head, position = _to_semicolon(source, after)
            position = yield from _block(source, Statement(keyword, start, head), position)
        elif keyword in COMMANDS and (not assigns or keyword == "sigma_e"):
            head, position = _to_semicolon(source, after, matrix=keyword == "sigma_e")
            yield Statement(keyword, start, head)
        else:
            position = yield from _matlab_line(source, start, len(text))


def first_word(entry: Piece) -> tuple[str, Piece]:
    """Split an entry into its first word, in lower case, and the rest."""
    word = _WORD.match(entry.text)
    return (word[0].lower(), entry.after(word.end())) if word else ("", entry)


def _skip(source: Source, position: int) -> int:
    """Return the first position that is in neither a space nor a comment."""
    blank = _BLANK.match(source.text, position)
    position = blank.end() if blank else position
    if source.text.startswith("/*", position):
        raise _open_comment(source, position)
    return position


def _open_comment(source: Source, position: int) -> Exception:
    return source.error(position, "this /* comment has no closing */.")


def _read_until(source: Source, end: str, start: int, stop: int, *, matrix: bool = False) -> Piece:
    """Read to the next `end` outside strings and comments, or else to the position `stop`.

    `end` is a semicolon for Dynare and a line feed for MATLAB. In a `matrix`, a semicolon between
    square brackets does not count. Comments become spaces, so that offsets stay valid.
    """
    parts: list[str] = []
    text, done, inside = source.text, start, False
    for match in (_IN_STATEMENT if end == ";" else _IN_MATLAB).finditer(text, start, stop):
        if match["comment"]:
            parts += text[done : match.start()], re.sub(r"[^\n]", " ", match[0])
            done = match.end()
        elif match[0] == "/*":
            raise _open_comment(source, match.start())
        elif match[0] in "[]":
            inside = matrix and match[0] == "["
        elif match[0] == end and not inside:
            stop = match.start()
            break
    return Piece("".join([*parts, text[done:stop]]), start)


def _to_semicolon(source: Source, start: int, *, matrix: bool = False) -> tuple[Piece, int]:
    """Read one of Dynare's statements, and return the position after its `;` too."""
    piece = _read_until(source, ";", start, len(source.text), matrix=matrix)
    if (stop := start + len(piece.text)) == len(source.text):
        raise source.error(start, f"syntax error: `{source.line(start)}` has no closing `;`.")
    return piece, stop + 1


def _block(source: Source, opening: Statement, position: int) -> Generator[Statement, None, int]:
    """Yield a block with its entries, and return the position after its `end`."""
    entries: list[Piece] = []
    while (position := _skip(source, position)) < len(source.text):
        if end := _END.match(source.text, position):
            yield opening._replace(entries=tuple(entries))
            return end.end()
        entry, position = _to_semicolon(source, position)
        if entry.text.strip().lower() in BLOCKS:
            break
        if last := re.search(r"\send\s*$", entry.text[-200:]):
            before = len(entry.text[: -len(last[0])].rstrip())
            raise source.error(entry.position + before, "syntax error: a `;` is missing here.")
        if entry.text:
            entries.append(entry)
    raise source.error(
        opening.position, f"syntax error: this {opening.keyword} block has no `end;`."
    )


def _matlab_line(source: Source, start: int, stop: int) -> Generator[Statement, None, int]:
    """Yield the line of MATLAB that begins at `start`, and return the position of its end."""
    line = _read_until(source, "\n", start, stop)
    yield Statement("matlab", start, line)
    return start + len(line.text)


def _verbatim(source: Source, after: int) -> Generator[Statement, None, int]:
    """Yield a `verbatim` block's lines as MATLAB, and return the position after its `end;`."""
    _, position = _to_semicolon(source, after)
    end = _VERBATIM_END.search(source.text, position)
    if end is None:
        raise source.error(after, "syntax error: this verbatim block has no `end;`.")
    while (position := _skip(source, position)) < end.start():
        position = yield from _matlab_line(source, position, end.start())
    return end.end()
