"""The built-in functions that look at the variables, change them, or call other functions.

Each takes the evaluator, the number of outputs that are asked for, and its arguments. It returns a
list of values.
"""

import fnmatch
import functools
import posixpath
from collections import ChainMap
from collections.abc import Callable
from typing import Any

import numpy as np

from pfjax.matlab import roots
from pfjax.matlab.arithmetic import FUNCTIONS as PLAIN
from pfjax.matlab.errors import MatlabError
from pfjax.matlab.library.containers import fields
from pfjax.matlab.library.operators import operate
from pfjax.matlab.parser import parse
from pfjax.matlab.terms import Term, apply, at, reachable
from pfjax.matlab.tokens import words
from pfjax.matlab.values import (
    EMPTY,
    Cell,
    Handle,
    cells,
    column,
    joined,
    numbers,
    scalar,
    shape_of,
    text,
)

# These only show, time or export things, so their arguments are not even looked at.
HARMLESS = words(
    """assert axis bar beep box clc clf close colormap delete diary disp display drawnow fclose
    figure format fprintf grid hist hold legend mesh mkdir more orient path pause pkg plot print
    printf randn rand rmpath rng saveas scatter set set_dynare_seed set_dynare_threads sgtitle
    skipline sprintf subplot surf text tic title toc warning xlabel xlim ylabel ylim zlabel
    collect_latex_files write_latex_definitions write_latex_parameter_table write_latex_prior_table
    dyntable csvwrite dlmwrite xlswrite writetable writematrix datatomfile
    generate_trace_plots trace_plot
    area colorbar contour datetick dbstack errorbar fill histogram line narginchk semilogx semilogy
    stem suptitle xline xticklabels xticks yline yyaxis send_endogenous_variables_to_workspace"""
)


def _eval(reader: Any, count: int, code: Any, *on_error: Any) -> list[Any]:
    reader.budget.spend(len(text(code)))
    try:
        body = parse(text(code)).body
    except MatlabError as error:
        raise type(error)(f"in `eval`, {error.reason}") from None
    if not count:
        with reader.counting():
            reader.run_script(reader.frame.code, [one._replace(line=reader.line) for one in body])
        return []
    if len(body) != 1 or body[0].kind != "=" or body[0].parts[0]:
        raise MatlabError("`eval` is asked for the value of what is no expression")
    return reader.outputs(body[0].parts[1], count)


def _run(reader: Any, count: int, file: Any) -> list[Any]:
    code = reader.file(text(file).removesuffix(".m"))
    if code is None:
        raise MatlabError(f"there is no script {text(file)}")
    with reader.counting(), reader.beside(text(file)):
        reader.run_script(code, code.body)
    return []


def _exist(reader: Any, count: int, name: Any, kind: Any = "") -> list[Any]:
    name, kind = text(name), text(kind)
    if kind in ("", "var") and reader.variable(name) is not None:
        return [scalar(1)]
    if name == "OCTAVE_VERSION" or kind == "var":
        return [scalar(0)]
    if reader.is_function(name.removesuffix(".m")) or _file_name(name) in reader.saved:
        return [scalar(2)]
    # The folder may not be as it was when the author ran the code.
    raise MatlabError(f"whether {name!r} exists is not known")


def _clear(reader: Any, count: int, *names: Any) -> list[Any]:
    patterns = [name for name in map(text, names) if name not in ("all", "-all")] or ["*"]
    cut = patterns.index("-except") if "-except" in patterns else len(patterns)
    cleared, kept = patterns[:cut] or ["*"], patterns[cut + 1 :]
    if any(pattern.startswith("-") or pattern.count("*") > 2 for pattern in cleared + kept):
        raise MatlabError("`clear` is supported only for names, with any `*` and `-except`")
    variables = list(reader.state.variables)
    reader.budget.spend(cells=100 * len(patterns) * len(variables))
    gone, spared = (
        {x for one in part for x in fnmatch.filter(variables, one)} for part in (cleared, kept)
    )
    reader.state.variables.update(dict.fromkeys(sorted(gone - spared)))
    return []


def _file_name(name: str) -> str:
    return posixpath.normpath(name if "." in posixpath.basename(name) else f"{name}.mat")


def _chosen(variables: Any, given: tuple[Any, ...]) -> dict[str, Any]:
    """Pick the variables that `load` or `save` names after its file."""
    names = [word for word in map(text, given) if not word.startswith("-")][1:]
    if missing := [name for name in names if variables.get(name) is None]:
        raise MatlabError(f"there is no variable {missing[0]!r}")
    return {name: variables[name] for name in names or variables if variables[name] is not None}


def _named_file(given: tuple[Any, ...]) -> str:
    names = [word for word in map(text, given) if not word.startswith("-")]
    return _file_name(names[0].replace("\\", "/") if names else "matlab")


def _first_found(reader: Any, paths: list[str]) -> Any:
    errors = []
    for path in paths:
        try:
            return reader.saved[path] if path in reader.saved else reader.files.variables(path)
        except MatlabError as error:
            errors.append(error)
    raise errors[0]


def _load(reader: Any, count: int, *given: Any) -> list[Any]:
    file = _named_file(given)
    loaded = _first_found(reader, reader.paths(file))
    if isinstance(loaded, dict):
        loaded = _chosen(loaded, given)
    elif not count:
        loaded = {posixpath.basename(file).rpartition(".")[0]: loaded}
    reader.has_read_files = True
    if not count:
        for name, value in fields(loaded).items():
            reader.store(name, value)
    return [loaded][:count]


def _save(reader: Any, count: int, *given: Any) -> list[Any]:
    """Keep what is saved in memory, since a later `load` must not see an older file."""
    file, options = _named_file(given), set(map(text, given))
    reader.budget.spend(cells=100 * len(reader.state.variables))
    shared = {name: reader.variable(name) for name in reader.frame.shared}
    chosen = _chosen(reader.state.variables.new_child(shared), given)
    if "-struct" in options:
        chosen = fields(next(iter(chosen.values()), None))
    elif "-append" in options:
        chosen = _load(reader, 1, file)[0] | chosen
    reader.saved[reader.paths(file)[0]] = (
        next(iter(chosen.values()), EMPTY) if "-ascii" in options else chosen
    )
    return []


def _in_project(reader: Any, folder: Any) -> str | None:
    """Give a folder's path from the project's. One on the author's own machine has none."""
    path = reader.paths(text(folder))[0]
    return None if posixpath.isabs(path) or ":" in path or "~" in path else path


def _addpath(reader: Any, count: int, *folders: Any) -> list[Any]:
    paths = [_in_project(reader, one) for one in folders if not text(one).startswith("-")]
    new, old = [path for path in paths if path], reader.folders
    reader.folders = [*dict.fromkeys(old + new if "-end" in map(text, folders) else new + old)]
    return []


def _cd(reader: Any, count: int, folder: Any) -> list[Any]:
    """Change the folder. The one that `pwd` gives, or the author's own, is the project's."""
    reader.here = (text(folder) != "." and _in_project(reader, folder)) or "."
    return []


def _assignin(reader: Any, count: int, where: Any, name: Any, value: Any) -> list[Any]:
    if text(where) != "base":
        raise MatlabError("`assignin` is supported only for the base workspace")
    reader.state.globals[f"base {text(name)}"] = value
    return []


def _evalin(reader: Any, count: int, where: Any, code: Any) -> list[Any]:
    if text(where) != "base":
        raise MatlabError("`evalin` is supported only for the base workspace")
    outer, assigned = reader.state, reader.state.globals.maps[0]
    later = {name[5:]: value for name, value in assigned.items() if name.startswith("base ")}
    structures = {name: outer.globals.get(name) for name in ("M_", "oo_", "options_")}
    reader.state = outer._replace(variables=ChainMap({}, later, structures, reader.base))
    try:
        found = _eval(reader, count, code)
        for name, value in reader.state.variables.maps[0].items():
            reader.state.globals[name if name in structures else f"base {name}"] = value
    finally:
        reader.state = reader.state._replace(variables=outer.variables)
    return found


def _size(reader: Any, count: int, value: Any, *dimension: Any) -> list[Any]:
    if count < 2:
        return reader.builtin("size", [value, *dimension])
    return [scalar(size) for size in (*shape_of(value), *[1] * count)]


def _map(reader: Any, count: int, function: Any, *arguments: Any) -> list[Any]:
    """Compute `cellfun` or `arrayfun`."""
    arrays = [one for one in arguments if not isinstance(one, str)]
    boxed = len(arrays) < len(arguments) and not arrays.pop().item()
    entries = [x.ravel("F") if isinstance(x, Cell) else map(scalar, x.ravel("F")) for x in arrays]
    results = [reader.call(function, list(row), 1)[0] for row in zip(*entries, strict=True)]
    if boxed:
        return [cells(results, arrays[0].shape)]
    return [numbers(joined([results])).reshape(arrays[0].shape, order="F")]


def _root(reader: Any, function: Callable[[Any], Any], guess: Any, bracket: Any = None) -> Any:
    """Find the root of a function, as numbers or else as leaves that depend on the parameters."""
    guess, before, first = numbers(guess), reader.state, len(reader.equations)
    unknowns, rejections = roots.unknowns_at(guess), len(reader.rejections)
    reader.state = before.copy(before.path)
    residuals = list(numbers(function(column(unknowns).reshape(guess.shape, order="F"))).flat)
    if len(residuals) != len(unknowns):
        raise MatlabError(f"{len(residuals)} equations are solved for {len(unknowns)} unknowns")
    unknowns, residuals = roots.with_inner(unknowns, residuals, reader.equations[first:])
    reader.state = before
    del reader.equations[first:], reader.rejections[rejections:]
    found: list[Any] = roots.find_root(unknowns, residuals, bracket, reader.budget)
    if leaves := {term for term in reachable(residuals) if not term.arguments} - set(unknowns):
        start = [x if np.isfinite(x) else term.at for x, term in zip(found, unknowns, strict=True)]
        label = next((term.label for term in leaves if term.operation == "lost"), "")
        found = [Term("root", (), x, any(term.moves for term in leaves), label) for x in found]
        reader.equations.append(
            roots.Equations(unknowns, residuals, found, start, before.path, reader.place)
        )
    return column(found[: guess.size]).reshape(guess.shape, order="F")


def _solver(name: str, reader: Any, count: int, function: Any, guess: Any, *more: Any) -> list[Any]:
    """Compute `fsolve`, `fzero` or `csolve`, which pass their last arguments to the function."""
    passed = more[3:] if name == "csolve" else more[1:]
    bracket = [at(x) for x in numbers(guess).flat] if name == "fzero" else None

    def residuals(x: np.ndarray) -> Any:
        return reader.call(function, [x, *passed], 1)[0]

    if bracket and bracket[1:]:
        guess = scalar(sum(bracket) / 2)
    root = _root(reader, residuals, guess, bracket)
    # A function may leave its other results in global variables, so it is called at the root.
    left = residuals(root) if count > 1 or reader.frame.shared - {"M_", "options_"} else EMPTY
    solved = scalar(apply("eq", root.flat[0], root.flat[0]))
    return [root, operate("-", scalar(1), solved)] if name == "csolve" else [root, left, solved, {}]


def _norminv(reader: Any, count: int, p: Any, mean: Any = None, sd: Any = None) -> list[Any]:
    """Compute `norminv`, for a formula as the root of `normcdf`."""
    standard = np.vectorize(lambda x: PLAIN["norminv"](at(x)), otypes=[float])(numbers(p))
    if p.dtype == object:
        standard = _root(
            reader, lambda x: operate("-", reader.builtin("normcdf", [x])[0], p), standard
        )
    scaled = standard if sd is None else operate(".*", standard, sd)
    return [scaled if mean is None else operate("+", scaled, mean)]


COMMANDS: dict[str, Callable[..., list[Any]]] = {
    "eval": _eval,
    "str2num": lambda reader, count, code: _eval(reader, 1, f"[{text(code)}]"),
    "feval": lambda reader, count, function, *more: reader.call(function, list(more), count),
    "str2func": lambda reader, count, name: [Handle(reader.frame.code, text(name))],
    "deal": lambda reader, count, *values: list(values) * (count if len(values) == 1 else 1),
    "run": _run,
    "exist": _exist,
    "clear": _clear,
    "clearvars": _clear,
    "load": _load,
    "save": _save,
    "addpath": _addpath,
    "cd": _cd,
    "assignin": _assignin,
    "evalin": _evalin,
    "size": _size,
    "cellfun": _map,
    "arrayfun": _map,
    "norminv": _norminv,
    **{name: functools.partial(_solver, name) for name in ("fsolve", "fzero", "csolve")},
}
