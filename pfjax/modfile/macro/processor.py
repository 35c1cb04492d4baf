"""Dynare's macro processor: `@#define`, `@#if`, `@#for`, `@#include` and `@{...}`."""

import dataclasses
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pfjax.errors import ModelError, suggest
from pfjax.modfile.macro.expressions import MacroEvaluator
from pfjax.modfile.macro.values import MacroError, show, truth
from pfjax.modfile.source import MAX_CHARACTERS, Source, read_text, shorten

# The limit counts conditions, loops and includes together.
MAX_NESTING = 50

_DIRECTIVE = re.compile(r"\s*@#\s*([A-Za-z]*)(.*)", re.DOTALL)
_CONTINUED = re.compile(r"\\\\\s*(//.*)?$")
_SUBSTITUTION = re.compile(r'@\{((?:[^"}]|"[^"]*")*+)(\}?)')
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_CLOSERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
_SIMPLE = ("define", "include", "includepath", "error", "echo", "echomacrovars", "line")


@dataclasses.dataclass
class _Line:
    """A line of text (with no directive), or a directive with the lines that it governs."""

    number: int
    directive: str | None
    text: str
    body: list["_Line"] = dataclasses.field(default_factory=list)
    # The `elseif` and `else` branches of a condition.
    alternatives: list["_Line"] = dataclasses.field(default_factory=list)


def expand(path: Path, defines: Mapping[str, Any] | None = None) -> tuple[Source, list[str]]:
    """Expand the macros of a model file, and of the files that it includes.

    Args:
        path: The .mod file.
        defines: The macro variables that are set before the first line.

    Returns:
        The expanded text, and warnings about any of `defines` that the file ignores or replaces.
    """
    if not isinstance(defines, Mapping | None):
        raise ModelError(f"defines= takes a dict from macro names to values, not {defines!r}.")
    given = {name: _macro_value(name, value) for name, value in (defines or {}).items()}
    processor = _Processor(path, given)
    try:
        processor.run()
    except MacroError as error:
        raise ModelError(f"{processor.place}: {error}") from None
    except RecursionError:
        raise ModelError(f"{processor.place}: a macro value is nested too deeply.") from None
    unused = [name for name in given if name not in processor.macros.consulted]
    warnings = [f"{path.name} never uses the macro variable {name!r}." for name in unused]
    source = Source("\n".join(processor.lines), tuple(processor.origins) or ((path.name, 1),))
    return source, [*processor.overridden.values(), *warnings]


def parse_defines(settings: Iterable[str]) -> dict[str, Any]:
    """Parse settings as Dynare's `-D` takes them into a dict for `defines=`.

    Example:
        >>> parse_defines(["N=3", "country=US", "flag"])
        {'N': 3.0, 'country': 'US', 'flag': 1.0}
    """
    defines = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        try:
            defines[name.strip()] = MacroEvaluator().value_of(text) if equals else 1.0
        except MacroError:
            defines[name.strip()] = text
    return defines


def _macro_value(name: object, value: Any) -> Any:
    """Convert a Python value from `defines=` to one of the macro language's types."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise ModelError(f"defines=: {name!r} is not a name that a macro variable can have.")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple | range):
        items = [_macro_value(name, item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    raise ModelError(f"defines=: {name} must be a number, a bool, a string or a list of them.")


class _Processor:
    """One expansion of a file. It gathers the output in `lines`, and their places in `origins`."""

    def __init__(self, path: Path, given: dict[str, Any]) -> None:
        self.macros = MacroEvaluator()
        self.lines: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self.overridden: dict[str, str] = {}
        self._path, self._given = path, given
        self._folders = [path.parent]
        self._open: list[Path] = []
        self._parsed: dict[Path, list[_Line]] = {}
        self._at = path.name, 1
        self._characters = self._depth = 0

    @property
    def place(self) -> str:
        return "{}, line {}".format(*self._at)

    def run(self) -> None:
        # The first line may hold command-line options: // --+ options: -DN=3 +--
        first = read_text(self._path).lstrip().partition("\n")[0][:1000]
        options = re.match(r"//\s*--\+\s*options:(.*)\+--", first)
        settings = re.findall(r"(?<![^\s,])-D([^\s,]+)", options[1]) if options else []
        self.macros.variables.update(parse_defines(settings) | self._given)
        self._expand_file(self._path)

    def _expand_file(self, path: Path) -> None:
        if path.resolve() in (one.resolve() for one in self._open):
            chain = " -> ".join(one.name for one in [*self._open, path])
            raise MacroError(f"the includes form a cycle: {chain}.")
        if path not in self._parsed:
            self._parsed[path] = self._nest(path.name, read_text(path))
        self._open.append(path)
        self._expand(self._parsed[path])
        self._open.pop()

    def _nest(self, file: str, text: str) -> list[_Line]:
        """Parse a file into lines, where each condition and loop holds the lines of its body."""
        root = _Line(0, None, "")
        stack = [root]
        for line in _lines(text):
            self._at = file, line.number
            self.macros.budget.spend(1)
            top = stack[-1]
            branch = (top.alternatives or [top])[-1]
            closer = _CLOSERS.get(top.directive or "")
            if line.directive is None or line.directive in (*_SIMPLE, *_CLOSERS):
                branch.body.append(line)
                stack += [line] if line.directive in _CLOSERS else []
            elif line.directive == closer:
                stack.pop()
            elif line.directive not in ("else", "elseif", "endif", "endfor"):
                hint = suggest(line.directive, [*_SIMPLE, *_CLOSERS, "else", "endif", "endfor"])
                raise MacroError(f"@#{shorten(line.directive)} is not a macro directive. {hint}")
            elif line.directive[:4] == "else" and closer == "endif" and branch.directive != "else":
                top.alternatives.append(line)
            else:
                raise MacroError(f"this @#{line.directive} matches no open @#if or @#for.")
        if (last := stack[-1]).directive:
            self._at = file, last.number
            raise MacroError(f"this @#{last.directive} has no @#{_CLOSERS[last.directive]}.")
        return root.body

    def _expand(self, lines: list[_Line]) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise MacroError(f"macro directives are nested more than {MAX_NESTING} deep.")
        for line in lines:
            self._at = self._open[-1].name, line.number
            self.macros.budget.spend(2)
            if line.directive is None:
                self._write(line.text)
            elif line.directive == "for":
                loop = self.macros.parse(line.text, "loop")
                for _ in self.macros.passes(loop, self.macros.variables):
                    self._expand(line.body)
                    self._at = self._open[-1].name, line.number
            elif line.directive in _CLOSERS:
                taken = next(filter(self._holds, [line, *line.alternatives]), None)
                self._expand(taken.body if taken else [])
            else:
                self._run_directive(line.directive, line.text)
        self._depth -= 1

    def _holds(self, branch: _Line) -> bool:
        self._at = self._open[-1].name, branch.number
        if branch.directive in ("ifdef", "ifndef"):
            name = _NAME.match(branch.text.strip())
            if name is None:
                raise MacroError(f"@#{branch.directive} needs the name of a macro variable.")
            return self.macros.is_defined(name[0]) == (branch.directive == "ifdef")
        return branch.directive == "else" or truth(self.macros.value_of(branch.text))

    def _run_directive(self, directive: str, text: str) -> None:
        if directive == "define":
            name = self.macros.define(text)
            if name in self._given and self.macros.variables[name] != self._given[name]:
                self.overridden[name] = (
                    f"{self.place}: this @#define replaces the value given for {name!r}, as it "
                    f"does in Dynare. Put it between @#ifndef {name} and @#endif."
                )
        elif directive == "error":
            raise MacroError(f"@#error: {shorten(show(self.macros.value_of(text)), 500)}")
        elif directive in ("include", "includepath"):
            target = self.macros.value_of(text)
            if not isinstance(target, str):
                raise MacroError(f"@#{directive} needs a path in double quotes.")
            self._include(directive, target.replace("\\", "/"))

    def _include(self, directive: str, target: str) -> None:
        self.macros.budget.spend(100 * len(self._folders))
        if directive == "includepath":
            self._folders.append(self._path.parent / target)
            return
        for folder in [*self._folders, self._open[-1].parent]:
            if os.path.isfile(folder / target):
                return self._expand_file(folder / target)
        raise MacroError(
            f"cannot find {shorten(target)!r} to include. Put it in the model's folder, or name "
            "its folder with @#includepath."
        )

    def _write(self, text: str) -> None:
        text = _SUBSTITUTION.sub(self._substitute, text)
        self._characters += len(text) + 1
        if self._characters > MAX_CHARACTERS:
            raise MacroError(f"the macros expand past the limit of {MAX_CHARACTERS:,} characters.")
        self.lines.append(text)
        self.origins.append(self._at)

    def _substitute(self, match: re.Match[str]) -> str:
        if not match[2]:
            raise MacroError("this @{ has no closing }.")
        return show(self.macros.value_of(match[1])).replace("\n", " ")


def _lines(text: str) -> Iterator[_Line]:
    """Yield each line of text or directive, with a directive's continuation lines joined to it."""
    rows = enumerate(text.split("\n"), 1)
    for number, row in rows:
        match = _DIRECTIVE.match(row)
        if match is None:
            yield _Line(number, None, row)
            continue
        parts = [match[2]]
        while continued := _CONTINUED.search(parts[-1]):
            parts[-1:] = parts[-1][: continued.start()], next(rows, (0, ""))[1]
        yield _Line(number, match[1].lower(), " ".join(parts))
