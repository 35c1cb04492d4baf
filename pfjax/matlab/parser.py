"""Parses MATLAB into trees. Runs of operators and of indices are flat, so the trees are shallow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pfjax.matlab.errors import MAX_NESTING, LimitError, MatlabError
from pfjax.matlab.tokens import Token, table_values, tokens, words

_LEVELS = ["||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", r"* / \ .* ./ .\ "]
_PRECEDENCE = {symbol: level for level, row in enumerate(_LEVELS, 1) for symbol in row.split()}
_ENDS = ";", ",", "\n", "end of file"
_CLOSERS = words(
    """end endif endfor endwhile endswitch endfunction end_try_catch else elseif case otherwise
    catch function"""
)
# After one of these, a word such as `-v7` or `../data` is text, and no arithmetic.
_COMMANDS = "load", "save", "clear", "clearvars", "run", "addpath", "rmpath", "cd"


class Node(NamedTuple):
    """An expression.

    Attributes:
        kind, parts: One of these, with its parts.
            "constant": a matrix or a text.
            "name": the name, and then each step `(kind, content)` after it. The kind is "(" or "{"
                with a list of nodes, or "." with the node of a field's name.
            "operations": the first operand, and then each `(symbol, *operands)` to apply to it.
            "sign": the symbol and its operand.
            "[" or "{": the rows, each a list of nodes.
            "@": the name of a function.
            "lambda": the names of the parameters, and the body.
            ":", "end" or "~": nothing.
    """

    kind: str
    parts: tuple[Any, ...] = ()


class Statement(NamedTuple):
    """A statement.

    Attributes:
        kind, parts: One of these, with its parts. A block is a list of statements.
            "=": the list of targets, which may be empty, and the expression.
            "if": the list of `(condition, block)`, and the block after `else`.
            "switch": the subject, the list of `(value, block)`, and the block after `otherwise`.
            "for": the variable's name, its values and the block.
            "while": the condition and the block.
            "try": the two blocks.
            "global" or "persistent": the names.
            "break", "continue" or "return": nothing.
        line: The line on which it starts.
        text: Its source.
    """

    kind: str
    parts: tuple[Any, ...]
    line: int
    text: str


class Function(NamedTuple):
    inputs: list[str]
    outputs: list[str]
    body: list[Statement]


class Code(NamedTuple):
    """A file. It is a script if it has a `body`, and else its first function is its own."""

    name: str
    body: list[Statement]
    functions: dict[str, Function]

    @property
    def main(self) -> Function:
        return next(iter(self.functions.values()))


def parse(text: str, name: str = "") -> Code:
    """Parse a file's text, or raise a `MatlabError` with the line.

    Example:
        >>> [statement.kind for statement in parse("x = 1; if x, return, end").body]
        ['=', 'if']
    """
    try:
        return _Parser(text).code(name)
    except MatlabError as error:
        error.file = name
        raise


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression()
    if parser.token.kind != "end of file":
        raise parser.unexpected()
    return node


def expression_length(text: str) -> int:
    """Find where the expression with which a text begins is over."""
    parser = _Parser(text)
    parser.expression()
    return parser.token.offset


def within(block: list[Statement]) -> Iterator[Statement]:
    """Yield each statement of a block, and each that is inside one of those."""
    for statement in block:
        yield statement
        kind, parts = statement.kind, statement.parts
        if kind in ("if", "switch"):
            yield from within([one for _, body in parts[-2] for one in body] + parts[-1])
        elif kind in ("for", "while", "try"):
            yield from within(parts[0] + parts[1] if kind == "try" else parts[-1])


def _text(value: str) -> Node:
    return Node("constant", (value,))


class _Parser:
    """A recursive-descent parser. `bracketed` means that a space separates two elements."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(tokens(text))
        self.position = self.depth = self.indices = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    @property
    def next(self) -> Token:
        return self.tokens[min(self.position + 1, len(self.tokens) - 1)]

    @property
    def word(self) -> str:
        return self.token.text if self.token.kind == "name" else ""

    def unexpected(self) -> MatlabError:
        found = "the end of the line" if self.token.kind == "\n" else repr(self.token.text[:20])
        return MatlabError(f"{found} was not expected", line=self.token.line)

    def take(self, *kinds: str) -> Token:
        """Consume the next token, which must be of one of `kinds` if any are given."""
        token = self.token
        if token.kind == "end of file" or (kinds and token.kind not in kinds):
            raise self.unexpected()
        self.position += 1
        return token

    def accept(self, *kinds: str) -> bool:
        """Consume the next token if it is of one of `kinds`, and tell whether it was."""
        return self.token.kind in kinds and bool(self.take())

    def accept_word(self, *words: str) -> bool:
        return self.word in words and bool(self.take())

    def skip(self, *kinds: str) -> None:
        while self.accept(*kinds):
            pass

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise LimitError(f"it is nested more than {MAX_NESTING} deep", line=self.token.line)
        yield
        self.depth -= 1

    def code(self, name: str) -> Code:
        code = Code(name, self.block(), {})
        while self.accept_word("function"):
            outputs = []
            if not self.word or self.next.kind == "=":
                first = self.take("name", "[", "table")
                outputs = self.names("]") if first.kind == "[" else [first.text]
                self.take("=")
            own = self.take("name").text
            inputs = self.names(")") if self.accept("(") else []
            self.skip_validation()
            code.functions.setdefault(own, Function(inputs, outputs, self.block()))
            if self.accept_word("end", "endfunction"):
                line, after = self.token.line, self.block()
                if after and not code.body:
                    raise MatlabError("nested functions are not supported", line=line)
                code.body.extend(after)
        if self.token.kind != "end of file":
            raise self.unexpected()
        return code

    def skip_validation(self) -> None:
        """Pass over an `arguments` block, which says what kinds of input a function takes."""
        self.skip(*_ENDS[:3])
        if self.next.kind == "\n" and self.accept_word("arguments"):
            while not self.accept_word("end"):
                self.take()

    def names(self, closer: str) -> list[str]:
        found = []
        while not self.accept(closer):
            found.append(self.take("name", "~").text)
            self.accept(",")
        return found

    def block(self) -> list[Statement]:
        """Parse statements up to a word that closes or continues the block around them."""
        found: list[Statement] = []
        with self.nested():
            while True:
                self.skip(*_ENDS[:3])
                if self.token.kind == "end of file" or self.word in _CLOSERS:
                    return found
                first = self.token
                kind, *parts = self.statement()
                text = self.text[first.offset : self.token.offset]
                found.append(Statement(kind, tuple(parts), first.line, text))

    def closed(self, *parts: Any) -> tuple[Any, ...]:
        if not self.word.startswith("end"):
            raise self.unexpected()
        self.take()
        return parts

    def statement(self) -> tuple[Any, ...]:
        word = self.word
        if self.accept_word("if"):
            branches = [(self.expression(), self.block())]
            while self.accept_word("elseif"):
                branches.append((self.expression(), self.block()))
            return self.closed(word, branches, self.block() if self.accept_word("else") else [])
        if self.accept_word("switch"):
            subject, cases = self.expression(), []
            self.skip(*_ENDS[:3])
            while self.accept_word("case"):
                cases.append((self.expression(), self.block()))
            other = self.block() if self.accept_word("otherwise") else []
            return self.closed(word, subject, cases, other)
        if self.accept_word("for", "parfor"):
            bracket, name = self.accept("("), self.take("name").text
            self.take("=")
            values = self.expression()
            if bracket:
                self.take(")")
            return self.closed("for", name, values, self.block())
        if self.accept_word("while"):
            return self.closed(word, self.expression(), self.block())
        if self.accept_word("try"):
            body = self.block()
            if self.accept_word("catch") and self.next.kind in _ENDS:
                self.accept("name")
            return self.closed(word, body, self.block())
        if self.accept_word("break", "continue", "return", "global", "persistent"):
            return word, *self.words()
        return "=", *self.simple()

    def simple(self) -> tuple[list[Node], Node]:
        """Parse an assignment, an expression, or a command such as `load data`."""
        after = self.next
        bare = self.word in _COMMANDS and after.kind not in ("=", "(")
        if self.word and after.after_space and (bare or after.kind in ("name", "number", "text")):
            return [], Node("name", (self.take().text, ("(", list(map(_text, self.words())))))
        targets, value = list[Node](), self.expression()
        if self.token.kind in ("=", "+=", "-=", "*=", "/="):
            targets = value.parts[0] if value.kind == "[" and len(value.parts) == 1 else [value]
            if not all(target.kind in ("name", "~") for target in targets):
                raise self.unexpected()
            symbol, right = self.take().kind[:-1], self.expression()
            value = Node("operations", (value, (symbol, right))) if symbol else right
        if self.token.kind not in _ENDS and self.word not in _CLOSERS:
            raise self.unexpected()
        return targets, value

    def words(self) -> list[str]:
        """Read the rest of the statement as words that spaces separate."""
        found: list[str] = []
        while self.token.kind not in _ENDS:
            token = self.take()
            text = token.text[1:-1] if token.kind == "text" else token.text
            found.append(text if token.after_space or not found else found.pop() + text)
        return found

    def expression(self, level: int = 1, bracketed: bool = False) -> Node:
        """Parse an expression as far as its operators have a precedence of at least `level`."""
        with self.nested():
            parts: list[Any] = [self.signed(bracketed, self.power)]
            while (found := self.precedence(bracketed)) >= level:
                step = [self.take().kind, self.expression(found + 1, bracketed)]
                if step[0] == ":" and self.accept(":"):
                    step.append(self.expression(found + 1, bracketed))
                parts.append(tuple(step))
        return Node("operations", tuple(parts)) if parts[1:] else parts[0]

    def precedence(self, bracketed: bool) -> int:
        """Return the next operator's precedence, or 0. In [1 -2], the sign starts an element."""
        token = self.token
        sign = token.kind in ("+", "-") and token.after_space and not token.before_space
        return 0 if bracketed and sign else _PRECEDENCE.get(token.kind, 0)

    def signed(self, bracketed: bool, operand: Any) -> Node:
        if self.token.kind not in ("-", "+", "~"):
            return operand(bracketed)
        symbol = self.take().kind
        if symbol == "~" and self.token.kind in (",", "]"):
            return Node("~")
        with self.nested():
            return Node("sign", (symbol, self.signed(bracketed, operand)))

    def power(self, bracketed: bool) -> Node:
        """Parse powers and transposes, which go from left to right."""
        parts: list[Any] = [self.operand(bracketed)]
        while self.token.kind in ("^", ".^", "'", ".'"):
            symbol = self.take().kind
            parts.append(
                ("'",) if "'" in symbol else (symbol, self.signed(bracketed, self.operand))
            )
        return Node("operations", tuple(parts)) if parts[1:] else parts[0]

    def operand(self, bracketed: bool) -> Node:
        if self.word in _CLOSERS:
            if self.word != "end" or not self.indices:
                raise self.unexpected()
            return Node(self.take().text)
        token = self.take("number", "table", "text", "name", "(", "[", "{", "@")
        match token.kind:
            case "name":
                return Node("name", (token.text, *self.steps(bracketed)))
            case "text":
                return _text(token.text[1:-1].replace(2 * token.text[0], token.text[0]))
            case "(":
                self.skip("\n")
                inner = self.expression()
                self.skip("\n")
                self.take(")")
                return inner
            case "[" | "{":
                return Node(token.kind, self.rows("]" if token.kind == "[" else "}"))
            case "@" if self.accept("("):
                return Node("lambda", (self.names(")"), self.expression(1, bracketed)))
            case "@":
                return Node("@", (self.take("name").text,))
        try:
            table = token.text if token.kind == "table" else f"[{token.text}]"
            return Node("constant", (table_values(table),))
        except ValueError as error:
            raise MatlabError(str(error), line=token.line) from None

    def steps(self, bracketed: bool) -> Iterator[tuple[str, Any]]:
        """Parse the indices and fields that follow a name."""
        while self.token.kind in ("(", "{", ".") and not (bracketed and self.token.after_space):
            kind = self.take().kind
            if kind != ".":
                yield kind, self.arguments(")" if kind == "(" else "}")
            else:
                yield kind, _text(self.take().text) if self.word else self.operand(False)

    def arguments(self, closer: str) -> list[Node]:
        found: list[Node] = []
        self.indices += 1
        self.skip("\n")
        while not self.accept(closer):
            if found:
                self.take(",")
                self.skip("\n")
            bare = self.next.kind in (",", closer) and self.accept(":")
            found.append(Node(":") if bare else self.expression())
            self.skip("\n")
        self.indices -= 1
        return found

    def rows(self, closer: str) -> tuple[list[Node], ...]:
        found: list[list[Node]] = [[]]
        while not self.accept(closer):
            if self.accept(";", "\n"):
                found.append([])
            elif not self.accept(","):
                found[-1].append(self.expression(bracketed=True))
        return tuple(filter(None, found))
