"""Cuts a file into Dynare's statements, its blocks, and lines of MATLAB.

As in Dynare, the first word decides. A keyword or a declared name starts a statement that runs to
a semicolon. Anything else makes the rest of the line MATLAB.
"""

import re
from collections.abc import Container, Generator, Iterator
from typing import NamedTuple

from pfjax.files.matlab_tokens import MATLAB_STRING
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
            entries, position = _entries(source, position, keyword, start)
            yield Statement(keyword, start, head, entries)
        elif keyword in COMMANDS and (not assigns or keyword == "sigma_e"):
            head, position = _to_semicolon(source, after, matrix=keyword == "sigma_e")
            yield Statement(keyword, start, head)
        else:
            head, position = _matlab_line(source, start, len(text))
            yield Statement("matlab", start, head)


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


def _blanked(text: str, start: int, stop: int, comments: list[re.Match[str]]) -> Piece:
    """Cut out a piece with its comments turned to spaces, so that offsets stay valid."""
    parts: list[str] = []
    done = start
    for comment in comments:
        parts += text[done : comment.start()], re.sub(r"[^\n]", " ", comment[0])
        done = comment.end()
    return Piece("".join([*parts, text[done:stop]]), start)


def _to_semicolon(source: Source, start: int, *, matrix: bool = False) -> tuple[Piece, int]:
    """Read to the next `;` outside strings and comments, and return the position after it too."""
    comments, inside = [], False
    for match in _IN_STATEMENT.finditer(source.text, start):
        if match["comment"]:
            comments.append(match)
        elif match[0] == "/*":
            raise _open_comment(source, match.start())
        elif match[0] in "[]":
            inside = matrix and match[0] == "["
        elif match[0] == ";" and not inside:
            return _blanked(source.text, start, match.start(), comments), match.end()
    raise source.error(start, f"syntax error: `{source.line(start)}` has no closing `;`.")


def _entries(
    source: Source, position: int, keyword: str, start: int
) -> tuple[tuple[Piece, ...], int]:
    """Read a block's entries up to its `end`, and return the position after that too."""
    entries: list[Piece] = []
    while (position := _skip(source, position)) < len(source.text):
        if end := _END.match(source.text, position):
            return tuple(entries), end.end()
        entry, position = _to_semicolon(source, position)
        if entry.text.strip().lower() in BLOCKS:
            break
        if last := re.search(r"\send\s*$", entry.text[-200:]):
            before = len(entry.text[: -len(last[0])].rstrip())
            raise source.error(entry.position + before, "syntax error: a `;` is missing here.")
        if entry.text:
            entries.append(entry)
    raise source.error(start, f"syntax error: this {keyword} block has no `end;`.")


def _matlab_line(source: Source, start: int, stop: int) -> tuple[Piece, int]:
    comments = []
    for match in _IN_MATLAB.finditer(source.text, start, stop):
        if match["comment"]:
            comments.append(match)
        elif match[0] == "/*":
            raise _open_comment(source, match.start())
        elif match[0] == "\n":
            stop = match.start()
            break
    return _blanked(source.text, start, stop, comments), stop


def _verbatim(source: Source, after: int) -> Generator[Statement, None, int]:
    """Yield a `verbatim` block's lines as MATLAB, and return the position after its `end;`."""
    _, position = _to_semicolon(source, after)
    end = _VERBATIM_END.search(source.text, position)
    if end is None:
        raise source.error(after, "syntax error: this verbatim block has no `end;`.")
    while (position := _skip(source, position)) < end.start():
        line, position = _matlab_line(source, position, end.start())
        yield Statement("matlab", line.position, line)
    return end.end()
