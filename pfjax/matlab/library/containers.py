"""The built-in functions of text, cells and structures."""

import math
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pfjax.matlab.errors import MAX_TEXT, MatlabError, require_size
from pfjax.matlab.library.arrays import Builtin, repeated
from pfjax.matlab.terms import MAX_FORMULAS, elementwise, terms_in
from pfjax.matlab.values import (
    EMPTY,
    Cell,
    cells,
    is_numeric,
    joined,
    numbers,
    scalar,
    shape_of,
    text,
    texts,
    usable,
)

_FIELD = re.compile(r"(%[-+ 0#]{0,3}\d{0,2}(?:\.\d{1,2})?[diufegsc])")
_ESCAPES = {r"\n": "\n", r"\t": "\t", "%%": "%", "\\\\": "\\"}


def _plain(value: Any) -> list[float]:
    if terms_in(array := numbers(value)):
        raise MatlabError("a number that depends on the parameters is written as text")
    require_size(array.size, limit=MAX_FORMULAS)
    return array.astype(float).ravel("F").tolist()


def _sprintf(template: Any, *arguments: Any) -> str:
    """Compute `sprintf`, which repeats its template until the arguments are used up."""
    items = [
        item
        for argument in arguments
        for item in (texts(argument) if isinstance(argument, str | Cell) else _plain(argument))
    ]
    pieces = _FIELD.split(text(template).replace("%%", "\0"))
    rounds = max(math.ceil(len(items) / max(len(pieces) // 2, 1)), 1) if pieces[1:] else 1
    require_size(rounds, len(text(template)), limit=MAX_TEXT)
    written, left = [], items[::-1]
    for place, piece in [*enumerate(pieces)] * rounds:
        if place % 2 == 0:
            written.append(re.sub(r"\\[nt\\]", lambda x: _ESCAPES[x[0]], piece).replace("\0", "%"))
        elif left:
            written.append(_field(piece, left.pop()))
        elif items:
            break
    return joined([["", *written]])


def _field(form: str, item: str | float) -> str:
    if isinstance(item, str):
        return f"{form[:-1]}s" % item
    if form[-1] in "diusc":
        return f"{form[:-1]}d" % item if item.is_integer() else f"{form[:-1]}e" % item
    return form % item


def _num2str(value: Any, form: Any = None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(form, str):
        return _sprintf(form, value).strip()
    if len(found := _plain(value)) != 1:
        raise MatlabError("an array is written as text")
    if form is None and (found[0].is_integer() or not math.isfinite(found[0])):
        return f"{found[0]:.0f}"
    digits = max(math.floor(math.log10(abs(found[0]))) + 5, 5) if form is None else _plain(form)[0]
    return f"{found[0]:.{min(int(digits), 17)}g}"


def _on_text(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a function of text to cells, which give cells of text or an array of truths."""

    def extended(value: Any, *more: Any) -> Any:
        if more and isinstance(more[0], Cell) and not isinstance(value, Cell):
            results = [function(text(value), one, *more[1:]) for one in texts(more[0])]
            return np.array([[any(results)]])
        results = [function(one, *map(text, more)) for one in texts(value)]
        if all(isinstance(result, bool) for result in results):
            shape = value.shape if isinstance(value, Cell) else (1, 1)
            return np.array(results, bool).reshape(shape, order="F")
        return cells(results, value.shape) if isinstance(value, Cell) else results[0]

    return extended


def _strcmp(a: Any, b: Any, change: Callable[[str], str] = str) -> np.ndarray:
    boxed = [x if isinstance(usable(x), Cell) else cells([x]) for x in (a, b)]
    require_size(*np.broadcast_shapes(*(x.shape for x in boxed)), limit=MAX_FORMULAS)

    def same(x: Any, y: Any) -> bool:
        return isinstance(x, str) and isinstance(y, str) and change(x) == change(y)

    return np.asarray(np.frompyfunc(same, 2, 1)(*boxed), bool)


def _strmatch(start: Any, names: Any, exact: Any = None) -> np.ndarray:
    wanted = text(start).rstrip()
    hits = [x.rstrip() == wanted if exact else x.startswith(wanted) for x in texts(names)]
    return 1.0 + np.flatnonzero(hits)[:, None]


def _strfind(whole: str, part: str) -> np.ndarray:
    return np.array([[1.0 + hit.start() for hit in re.finditer(f"(?={re.escape(part)})", whole)]])


def _strrep(whole: str, old: str, new: str) -> str:
    require_size(whole.count(old), len(new), limit=MAX_TEXT)
    return whole.replace(old, new) if old else whole


def _strcat(*parts: Any) -> Any:
    lists = [texts(x) if isinstance(x, Cell) else [text(x).rstrip(" \t\n")] for x in parts]
    count = max(map(len, lists))
    require_size(count, sum(len(max(one, key=len)) for one in lists), limit=MAX_TEXT)
    rows = ["".join(one[i if one[1:] else 0] for one in lists) for i in range(count)]
    shapes = [x.shape for x in parts if isinstance(x, Cell) and x.size == count]
    return cells(rows, shapes[0]) if shapes else rows[0]


def _char(*parts: Any) -> Any:
    lines = [x for part in parts for x in texts(joined([["", part]]) if is_numeric(part) else part)]
    return cells(lines) if lines[1:] else "".join(lines)


def _ismember(wanted: Any, among: Any) -> tuple[np.ndarray, np.ndarray]:
    read: Any = _plain if is_numeric(wanted) else texts
    places = {x: place for place, x in reversed([*enumerate(read(among), 1)])}
    shape = (1, 1) if isinstance(wanted, str) else wanted.shape
    found = np.array([places.get(x, 0) for x in read(wanted)], float).reshape(shape, order="F")
    return found > 0, found


def _isequal(a: Any, b: Any) -> np.ndarray:
    if shape_of(a) != shape_of(b):
        return scalar(False)
    if isinstance(a, Cell) or isinstance(b, Cell):
        return scalar(type(a) is type(b) and texts(a) == texts(b))
    same = elementwise("eq", numbers(a), numbers(b)).reshape(-1, 1)
    total = scalar(True)
    for entry in same if same.dtype == object else [scalar(same.all())]:
        total = elementwise("min", total, entry.reshape(1, 1))
    return elementwise("gt", total, scalar(0))


def _struct(*pairs: Any) -> dict[str, Any]:
    if any(isinstance(value, Cell) and value.size != 1 for value in pairs[1::2]):
        raise MatlabError("arrays of structures are not supported")
    values = [value.item() if isinstance(value, Cell) else value for value in pairs[1::2]]
    return dict(zip(map(text, pairs[::2]), values, strict=True))


def fields(value: Any) -> dict[str, Any]:
    if not isinstance(usable(value), dict):
        raise MatlabError("a value that is not a structure is used as one")
    return value


def field(value: Any, name: str) -> Any:
    if name not in fields(value):
        raise MatlabError(f"the field {name[:60]!r} is not known")
    return usable(value[name])


def _num2cell(value: Any) -> Cell:
    require_size(numbers(value).size, limit=MAX_FORMULAS)
    return cells(map(scalar, numbers(value).ravel("F")), value.shape)


def _cell2struct(values: Cell, names: Any, dimension: Any = None) -> dict[str, Any]:
    return dict(zip(texts(names), values.flat, strict=True))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sprintf": _sprintf,
    "num2str": _num2str,
    "int2str": lambda x: _num2str(elementwise("round", np.array([_plain(x)]))),
    "strcat": _strcat,
    "char": _char,
    "strvcat": _char,
    "cellstr": lambda x: x if isinstance(x, Cell) else cells([text(x).rstrip()]),
    "deblank": _on_text(lambda x: x.rstrip()),
    "strtrim": _on_text(lambda x: x.strip()),
    "upper": _on_text(lambda x: x.upper()),
    "lower": _on_text(lambda x: x.lower()),
    "strrep": _on_text(_strrep),
    "strfind": _on_text(_strfind),
    "startsWith": _on_text(lambda x, part: x.startswith(part)),
    "endsWith": _on_text(lambda x, part: x.endswith(part)),
    "contains": _on_text(lambda x, part: part in x),
    "strcmp": lambda a, b: _strcmp(a, b),
    "strcmpi": lambda a, b: _strcmp(a, b, str.lower),
    "strncmp": lambda a, b, n: _strcmp(a, b, lambda x: x[: int(n.item())]),
    "strmatch": _strmatch,
    "ismember": _ismember,
    "isequal": _isequal,
    "ischar": lambda x: scalar(isinstance(x, str)),
    "isnumeric": lambda x: scalar(is_numeric(x)),
    "iscell": lambda x: scalar(isinstance(x, Cell)),
    "isstruct": lambda x: scalar(isinstance(x, dict)),
    "struct": _struct,
    "isfield": lambda x, names: _on_text(lambda name: isinstance(x, dict) and name in x)(names),
    "fieldnames": lambda x: cells(fields(x)),
    "getfield": lambda x, name: field(x, text(name)),
    "setfield": lambda x, name, value: fields(x) | {text(name): value},
    "rmfield": lambda x, names: {k: v for k, v in fields(x).items() if k not in texts(names)},
    "struct2cell": lambda x: cells(fields(x).values()),
    "cell2struct": _cell2struct,
    "num2cell": _num2cell,
    "cell2mat": lambda x: joined(list(map(list, x))),
    # pfjax solves to full precision, whatever the options say.
    **dict.fromkeys(("optimset", "optimoptions"), lambda *options: {}),
    # Code that asks for its surroundings is read as under a recent MATLAB with its toolboxes.
    **dict.fromkeys(("isoctave", "matlab_ver_less_than"), lambda *_: scalar(False)),
    "user_has_matlab_license": lambda toolbox: scalar(True),
    "genpath": text,
    "pwd": lambda: ".",
    "filesep": lambda: "/",
    "fullfile": lambda *parts: joined([[x for part in parts for x in ("/", text(part))][1:]]),
}
FUNCTIONS = {name: Builtin(function, sys.maxsize) for name, function in _FUNCTIONS.items()}
FUNCTIONS["cell"] = Builtin(lambda *sizes: repeated(cells([EMPTY]), *sizes))
