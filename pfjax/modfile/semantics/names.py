"""The names that a file declares."""

import dataclasses
from typing import Any, NamedTuple

from pfjax.errors import suggest
from pfjax.modfile.source import Source, shorten
from pfjax.modfile.syntax.keywords import BLOCKS, COMMANDS, DECLARATIONS
from pfjax.modfile.syntax.parser import Piece, Syntax, parse
from pfjax.modfile.syntax.statements import Statement

MAX_NAMES = 20_000

NOUNS = {
    "variable": "an endogenous variable",
    "shock": "a shock",
    "deterministic": "a deterministic exogenous variable",
    "parameter": "a parameter",
    "trend": "a trend",
    "log_trend": "a trend",
}
_MODIFIERS = {
    "var": ("log", "deflator", "log_deflator"),
    "trend_var": ("growth_factor",),
    "log_trend_var": ("log_growth_factor",),
}


class Written(NamedTuple):
    """An expression's syntax tree, and the position in the source that its offsets count from."""

    syntax: Syntax
    base: int


@dataclasses.dataclass
class Declared:
    """What a file says of one name.

    Attributes:
        kind: One of the keys of `NOUNS`.
        position: Where it is declared.
        tex, long_name: Its labels, or "".
        predetermined: Whether `predetermined_variables` lists it.
        modifiers: The declaration's options, such as "deflator" with its expression, or "log" with
            None.
    """

    kind: str
    position: int
    tex: str = ""
    long_name: str = ""
    predetermined: bool = False
    modifiers: dict[str, Any] = dataclasses.field(default_factory=dict)


class Names(dict[str, Declared]):
    """The declaration of each name, in the file's order."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def kind(self, name: str) -> str | None:
        return self[name].kind if name in self else None

    def of(self, *kinds: str) -> tuple[str, ...]:
        """List the names of these kinds, in the order of declaration."""
        return tuple(name for name in self if self[name].kind in kinds)

    def add(self, name: str, declared: Declared) -> None:
        earlier = self.setdefault(name, declared)
        if earlier.kind != declared.kind:
            place = self.source.place(earlier.position)
            message = f"{name!r} is already declared as {NOUNS[earlier.kind]} ({place})."
        elif "." in name or name.lower() in ("var", "varexo", "parameters", "model", "end"):
            message = f"syntax error: {name!r} cannot be a name. Is a `;` missing before it?"
        elif len(self) > MAX_NAMES:
            message = f"the file passes the limit of {MAX_NAMES:,} names."
        else:
            return
        raise self.source.error(declared.position, message)

    def require(self, name: str, position: int, *kinds: str) -> str:
        """Return `name` if it is declared, as one of `kinds` if any are given. Otherwise raise."""
        name = str(name)
        if name not in self:
            hint = suggest(name[:100], self.of(*kinds) if kinds else self)
            if name.lower() in BLOCKS | COMMANDS:
                hint = "Is a `;` or an `end;` missing before it?"
            raise self.source.error(position, f"{shorten(name)!r} is not declared. {hint}")
        if kinds and self[name].kind not in kinds:
            wanted = " or ".join(NOUNS[kind] for kind in kinds)
            message = f"{name!r} is {NOUNS[self[name].kind]}, but {wanted} is needed here."
            raise self.source.error(position, message)
        return name

    def listed(self, statement: Statement, *kinds: str) -> list[str]:
        """Parse and check the names in a statement such as `varobs y, c`."""
        tokens = parse(self.source, statement.head, "names")
        return [self.require(t, statement.head.position + t.start_pos, *kinds) for t in tokens]

    def assigned(self, piece: Piece, *kinds: str, rule: str = "assignment") -> tuple[str, Written]:
        """Parse a name and its expression, as in `a = 1`, and check that name's kind."""
        name, syntax = parse(self.source, piece, rule)
        return self.require(name, piece.position, *kinds), Written(syntax, piece.position)

    def declare(self, statement: Statement) -> None:
        """Add the names of a statement such as `var` or `parameters`."""
        base, keyword = statement.head.position, statement.keyword
        written, *items = parse(self.source, statement.head, "declaration")
        modifiers = {key.lower(): value and Written(value, base) for key, value in written or ()}
        allowed = _MODIFIERS.get(keyword, ())
        for key, value in modifiers.items():
            if key not in allowed or (value is None) != (key == "log"):
                raise self.source.error(base, f"pfjax cannot read the option `{key}` of {keyword}.")
        if keyword.endswith("trend_var") and not modifiers:
            raise self.source.error(base, f"{keyword} needs its option `{allowed[0]}`.")
        for name, tex, tags in items:
            declared = Declared(DECLARATIONS[keyword], base + name.start_pos, modifiers=modifiers)
            declared.tex = (tex or "").strip("$")
            declared.long_name = dict(tags or ()).get("long_name", "")
            self.add(str(name), declared)

    def change_type(self, statement: Statement) -> None:
        options, *words = parse(self.source, statement.head, "command")
        kinds = [DECLARATIONS.get(key.lower()) for key, _ in options or ()]
        if len(kinds) != 1 or kinds[0] not in ("variable", "shock", "deterministic", "parameter"):
            message = "write change_type(var), (varexo), (varexo_det) or (parameters), then names."
            raise self.source.error(statement.position, message)
        for word in words:
            self[self.require(word, statement.position)].kind = kinds[0]
