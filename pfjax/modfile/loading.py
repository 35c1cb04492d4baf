"""`load_mod`: a Dynare file, as a model."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pfjax.dsge.model import DSGE, build_model
from pfjax.dsge.perturbation.solver import Perturbation
from pfjax.dsge.solver import Solver
from pfjax.errors import ModelError, PfjaxError, PfjaxWarning, suggest
from pfjax.modfile.blocks.estimation import read_mode
from pfjax.modfile.folder import Folder
from pfjax.modfile.macro import processor
from pfjax.modfile.reader import Reader
from pfjax.modfile.recipe import ModFile, ModRecipe
from pfjax.modfile.source import is_file, read_text
from pfjax.modfile.translation import SteadyFunction, translate_file
from pfjax.statespace.model import Model
from pfjax.statespace.shocks import ShockFeature


def load_mod(
    path: str | os.PathLike[str],
    *,
    solver: Solver | None = None,
    shocks: ShockFeature | Iterable[ShockFeature] | None = None,
    init: str | None = None,
    defines: Mapping[str, Any] | None = None,
    steady_state: SteadyFunction | None = None,
    observables: Iterable[str] | None = None,
    params: Mapping[str, float] | None = None,
) -> DSGE:
    """Read a Dynare model file as it is. Its MATLAB code is never run.

    Values are those in force at the first `stoch_simul` or `estimation`. The `estimation` command
    gives the defaults, and an argument overrides it. `model.source.skipped` lists what was passed
    over, and a `PfjaxWarning` names any value that this could have changed.

    Args:
        path: The .mod file.
        solver: Such as `Perturbation(order=2)`. It overrides `order` and `loglinear`. With
            neither, the order is 1.
        shocks: `StochasticVolatility(names)`, `StudentT(names)` or a list of them.
        init: The law of the first state: "stationary", "steady_state" or "diffuse". It overrides
            `lik_init` and `diffuse_filter`. With neither, it is "stationary".
        defines: Macro variables, as Dynare's `-D` sets them.
        steady_state: Stands for a MATLAB steady-state file. A function, written with `jax.numpy`,
            from a dict of the parameters to a dict of the variables and of any parameters it sets.
        observables: The observed variables, in place of `varobs`.
        params: Values that replace the file's own assignments to these parameters, as when MATLAB
            code computes them. Whatever the file computes from them follows.

    Raises:
        ModelError: With the file and line, if the file is wrong or asks for what pfjax lacks.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load_mod takes the path of a .mod file, not {path!r}.")
    file = Path(os.path.expanduser(path))
    if not is_file(file) and is_file(Path(f"{file}.mod")):
        file = Path(f"{file}.mod")
    source, remarks = processor.expand(file, defines)
    recipe = ModRecipe(
        str(file.absolute()),
        source,
        solver,
        shocks,
        init,
        _observables(observables),
        _numbers(params),
        has_steady_function=steady_state is not None,
    )
    return _build(recipe, steady_state, remarks, use_files=True)


def rebuild(recipe: str, *, steady_state: SteadyFunction | None = None) -> DSGE:
    """The model whose `source.recipe` this is. No file is read, and no warning is repeated."""
    saved = ModRecipe.from_json(recipe)
    if saved.has_steady_function and steady_state is None:
        raise ModelError(
            f"{Path(saved.path).name} was loaded with a Python function for its steady state, "
            "which is not saved. Pass it again as `steady_state=`."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PfjaxWarning)
        return _build(saved, steady_state, [], use_files=False)


def reload(model: Model, **options: Any) -> Model:
    """Return a model with other options of `load_mod`, built from the text that it keeps."""
    if not options:
        return model
    name, source = model.description.name, getattr(model, "source", None)
    if isinstance(source, ModFile) and not (
        "defines" in options or source._recipe.has_steady_function
    ):
        options["params"] = source._recipe.params | options.get("params", {})
        return _build(dataclasses.replace(source._recipe, **options), None, [], use_files=False)
    if isinstance(model, DSGE) and options.keys() == {"solver"}:
        return model.with_solver(options["solver"])
    if isinstance(source, ModFile):
        raise PfjaxError(f"{name} is loaded already. Give its {', '.join(options)} to load_mod.")
    raise PfjaxError(
        f"{name} is not a Dynare model, so the options for its {', '.join(options)} do not apply."
    )


def _build(
    recipe: ModRecipe, steady_state: SteadyFunction | None, remarks: list[str], *, use_files: bool
) -> DSGE:
    path = Path(recipe.path)
    if not (steady_state is None or callable(steady_state)):
        raise ModelError(f"steady_state= takes a function of the parameters, not {steady_state!r}.")

    folder = Folder(path.parent if use_files else None, recipe.files)
    reader = Reader(recipe.source, recipe.params, folder)
    moment = reader.read()
    _require_parameters(recipe.params, reader)
    if use_files and steady_state is None:
        _refuse_steady_state_file(path, reader)
    parts = translate_file(reader, moment, path, steady_state, recipe.observables)
    estimation = reader.estimation
    mode = _mode(reader, folder)
    loglinear = recipe.solver is None and estimation.loglinear
    if estimation.loglinear and not loglinear and "logdata" in estimation.options:
        message = "`solver=` ends loglinear, so the model is in levels, but its datafile has logs."
        reader.warn(estimation.position, message)
    if estimation.dated:
        message = "pfjax cannot choose the datafile's rows by date. Pass the data, cut to size."
        reader.warn(estimation.position, message)
    _warn([*remarks, *reader.warnings])
    default_init = "diffuse" if reader.unit_roots else None
    return build_model(
        parts.equations,
        parts.params,
        name=path.stem,
        covariance=parts.covariance,
        measurement=parts.measurement,
        scales=parts.scales,
        shocks=recipe.shocks,
        solver=Perturbation(order=estimation.order) if recipe.solver is None else recipe.solver,
        init=(default_init or estimation.init) if recipe.init is None else recipe.init,
        loglinear=loglinear,
        priors=reader.estimated.priors,
        bounds=reader.estimated.bounds,
        start=parts.start | mode,
        sample=estimation.sample(path.parent, loglinear=loglinear),
        source=_mod_file(recipe, reader),
    )


def _observables(given: Iterable[str] | None) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"observables= takes the names of variables, not {given!r}.")
    return [str(name) for name in names]


def _numbers(params: Mapping[str, float] | None) -> dict[str, float]:
    try:
        numbers = {str(name): float(x) for name, x in ({} if params is None else params).items()}
    except (AttributeError, TypeError, ValueError):
        raise ModelError(f"params= takes a dict from names to numbers, not {params!r}.") from None
    for name in (name for name, number in numbers.items() if not math.isfinite(number)):
        raise ModelError(f"params=: {name} must be finite, not {numbers[name]}.")
    return numbers


def _require_parameters(given: Iterable[str], reader: Reader) -> None:
    declared = reader.names.of("parameter")
    for name in (name for name in given if name not in declared):
        raise ModelError(f"params=: the file declares no {name!r}. {suggest(name, declared)}")


def _refuse_steady_state_file(path: Path, reader: Reader) -> None:
    """Dynare prefers such a file to all else, and it may set parameters: it cannot be skipped."""
    script = path.with_name(f"{path.stem}_steadystate.m")
    if not is_file(script):
        return
    # Old versions of Dynare wrote this file themselves, from the steady_state_model block.
    if not (reader.steady_blocks and "generated by Dynare" in read_text(script)[:500]):
        raise ModelError(
            f"{path.name} has its steady state in the MATLAB file {script.name}, which pfjax never "
            "runs. Pass a Python function as `steady_state=`, or move the formulas to a "
            "steady_state_model block and remove that file."
        )


def _mode(reader: Reader, folder: Folder) -> dict[str, float]:
    if not (file := reader.estimation.options.get("mode_file")):
        return {}
    try:
        return read_mode(folder.vectors(file), list(reader.estimated.lines), reader.names)
    except ModelError as error:
        reader.warn(reader.estimation.position, f"the mode_file is not used. {error}")
        return {}


def _warn(messages: list[str]) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, PfjaxWarning, stacklevel=4)


def _mod_file(recipe: ModRecipe, reader: Reader) -> ModFile:
    source, names = reader.source, reader.names
    return ModFile(
        recipe,
        skipped=tuple((source.place(at), source.line(at)) for at in reader.skipped),
        long_names={name: names[name].long_name for name in names if names[name].long_name},
        tex_names={name: names[name].tex for name in names if names[name].tex},
    )
