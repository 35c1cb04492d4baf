"""Parses the pieces of a file with dynare.lark, into plain lists and `Syntax` trees."""

import dataclasses
import functools
import re
from typing import Any, Literal, NamedTuple

from lark import Lark, Token, Transformer, UnexpectedInput, UnexpectedToken, v_args

from pfjax.modfile.source import Source, shorten

MAX_BRACKETS = 200
# A sum of n terms is n deep.
MAX_DEPTH = 5_000

_STARTS = (
    *("declaration", "names", "command", "model_entry", "assignment", "expression"),
    *("moment", "fields", "trend", "periods", "amounts", "matrix", "restriction"),
)
OPERATORS = {
    **{"+": "add", "-": "sub", "*": "mul", "/": "div", "&&": "and", "||": "or"},
    **{"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"},
}


class Piece(NamedTuple):
    """A part of the source with its comments blanked, and the position at which it starts."""

    text: str
    position: int

    def after(self, count: int) -> "Piece":
        return Piece(self.text[count:], self.position + count)


@dataclasses.dataclass(frozen=True, eq=False)
class Syntax:
    """A node of an expression as it is written, before its names have a meaning.

    Attributes:
        kind: Both `x(-1)` and `log(x)` are of the kind "apply".
        text: The number, string or name, or the operator's name, such as "add".
        offset: Its distance from the start of the piece that was parsed.
        arguments: The operands, or what stands in the parentheses.
        depth: The height of the tree below it, itself included.
        declares: The letter of an on-the-fly declaration, such as the "p" of `alpha|p`.
    """

    kind: Literal["number", "string", "name", "apply", "operator"]
    text: str
    offset: int
    arguments: tuple["Syntax", ...] = ()
    depth: int = 1
    declares: str = ""

    @property
    def number(self) -> float:
        return float(self.text.lower().replace("d", "e"))


class _TooDeepError(Exception):
    """An expression is nested more than `MAX_DEPTH` deep."""


def _branch(kind: Any, text: str, offset: int, *arguments: Syntax) -> Syntax:
    depth = 1 + max((argument.depth for argument in arguments), default=0)
    if depth > MAX_DEPTH:
        raise _TooDeepError
    return Syntax(kind, text, offset, arguments, depth)


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """Builds each `Syntax` node as the parser reduces its rule, so that no recursion is needed."""

    def __default__(self, data: str, children: list[Any], meta: Any) -> Any:
        # Lark's own helper rules are trees, which it splices into their parents.
        return super().__default__(data, children, meta) if data.startswith("_") else children

    def number(self, token: Any) -> Syntax:
        return Syntax("number", str(token), token.start_pos)

    def string(self, token: Any) -> Syntax:
        return Syntax("string", token[1:-1], token.start_pos)

    def name(self, token: Any) -> Syntax:
        return Syntax("name", str(token), token.start_pos)

    def declaring(self, token: Any, kind: str) -> Syntax:
        return Syntax("name", str(token), token.start_pos, declares=kind[-1])

    def apply(self, token: Any, *arguments: Syntax) -> Syntax:
        return _branch("apply", str(token), token.start_pos, *arguments)

    def binary(self, left: Syntax, symbol: Any, right: Syntax) -> Syntax:
        return _branch("operator", OPERATORS[symbol], symbol.start_pos, left, right)

    def negative(self, operand: Syntax) -> Syntax:
        return _branch("operator", "neg", operand.offset, operand)

    def negation(self, operand: Syntax) -> Syntax:
        return _branch("operator", "not", operand.offset, operand)

    def power(self, base: Syntax, *exponents: Syntax) -> Syntax:
        # MATLAB reads a^b^c from the left, and Dynare refuses it, so it has a name of its own.
        for count, exponent in enumerate(exponents):
            base = _branch("operator", "chain" if count else "pow", exponent.offset, base, exponent)
        return base

    def tag(self, key: str, value: str | None) -> tuple[str, str]:
        return key.lower(), unquote(value or "")

    def setting(self, *tokens: str) -> str:
        return unquote(tokens[0]) if len(tokens) == 1 else " ".join(tokens)

    def option(self, key: str, value: str | None) -> tuple[str, str]:
        return unquote(key), value or ""


@functools.cache
def _parser() -> Lark:
    return Lark.open(
        "dynare.lark", rel_to=__file__, parser="lalr", start=list(_STARTS), transformer=_Builder()
    )


def unquote(text: str) -> str:
    return text[1:-1] if text.startswith(("'", '"')) else str(text)


def parse(source: Source, piece: Piece, start: str) -> Any:
    """Parse a piece by the rule `start` of dynare.lark, or raise a `ModelError` with its line.

    Returns:
        A `Syntax` tree for an expression. Most other rules give a list of their parts, with None
        for an optional part that is absent.
    """
    _limit_brackets(source, piece)
    try:
        return _parser().parse(piece.text, start=start)
    except UnexpectedInput as error:
        raise _syntax_error(source, piece, error) from None
    except _TooDeepError:
        message = f"this expression is nested more than {MAX_DEPTH:,} operations deep."
        raise source.error(piece.position, message) from None


def parse_options(source: Source, piece: Piece) -> dict[str, str]:
    """Parse a command's options into a dict with lower-case keys. A flag has the value ""."""
    return {key.lower(): value for key, value in parse(source, piece, "command")[0] or ()}


def _limit_brackets(source: Source, piece: Piece) -> None:
    depth = 0
    for bracket in re.finditer(r"[()\[\]]", piece.text):
        depth += 1 if bracket[0] in "([" else -1
        if depth > MAX_BRACKETS:
            message = f"brackets are nested more than {MAX_BRACKETS} deep."
            raise source.error(piece.position + bracket.start(), message)


def _syntax_error(source: Source, piece: Piece, error: UnexpectedInput) -> Exception:
    """Turn Lark's error into one that quotes the line and suggests the likeliest cause."""
    text = piece.text
    at_end = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    offset = len(text.rstrip()) if at_end else error.pos_in_stream or 0
    found = ";" if at_end else re.findall(r"\w+|\S|$", text[offset : offset + 40])[0]
    before = text[:offset].rstrip()
    hint = ""
    if text.count("(") != text.count(")"):
        hint = f" The statement has {text.count('(')} `(` and {text.count(')')} `)`."
    elif "\n" in text[len(before) : offset] and before:
        hint = f" Is a `;` missing at the end of {source.place(piece.position + len(before))}?"
    elif found == "=" and "\n" in before:
        hint = " Is a `;` missing on a line before it?"
    elif found == "*" and before.endswith("*"):
        hint = " Write a power with `^`."
    elif not found.isascii():
        hint = " Outside comments and labels, a model file is plain ASCII."
    position = piece.position + offset
    return source.error(
        position, f"syntax error at `{shorten(found)}` in `{source.line(position)}`.{hint}"
    )
