"""The flags that choose a model and its parameter values, or a saved run that holds both."""

from __future__ import annotations

import csv
import dataclasses
import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import pfjax as pj
from pfjax.cli.flags.common import names, numbers, option, pairs
from pfjax.errors import DataError, ModelError, PfjaxError, PfjaxWarning, suggest
from pfjax.models.inflation import defaults

if TYPE_CHECKING:
    from pfjax.inference.mcmc.posterior import Posterior
    from pfjax.statespace.model import Model

# Each is a function of `pfjax.models` that takes the options of `load_mod`, and a bundled table.
BUNDLED = ("growth", "istc_sv", "sticky_wages")
_MOST_PARAMS_BYTES = 10**7

_flag = functools.partial(option, panel="Model")


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    model: Annotated[
        str,
        typer.Argument(
            help=f"A .mod file, a saved run (.nc), or one of {', '.join(BUNDLED)} and ucsv.",
            metavar="MODEL",
        ),
    ]
    order: Annotated[
        int | None, _flag(help="The order of perturbation.", min=1, max=3, metavar="N")
    ] = None
    solver: Annotated[
        Literal["perturbation", "unpruned", "finite-elements"] | None,
        _flag(help="perturbation (pruned), unpruned or finite-elements.", metavar="NAME"),
    ] = None
    init: Annotated[
        Literal["stationary", "steady_state", "diffuse"] | None,
        _flag(help="The first state: stationary, steady_state or diffuse.", metavar="NAME"),
    ] = None
    volatility: Annotated[
        str | None, _flag(help="Shocks with stochastic volatility, or all.", metavar="A,B")
    ] = None
    student_t: Annotated[
        str | None, _flag(help="Shocks with Student-t tails, or all.", metavar="A,B")
    ] = None
    gaussian: Annotated[
        bool, _flag("--gaussian", help="Drop a bundled model's stochastic volatility.")
    ] = False
    param: Annotated[
        list[str] | None, _flag("--param", "-p", help="A parameter's value.", metavar="NAME=X")
    ] = None
    params_file: Annotated[
        Path | None,
        _flag("--params", help="A CSV file of names and values, as from estimate.", metavar="FILE"),
    ] = None
    assign: Annotated[
        list[str] | None,
        _flag(
            help="Replace an assignment in the file, and what follows from it.", metavar="NAME=X"
        ),
    ] = None
    define: Annotated[
        list[str] | None, _flag("--define", "-D", help="A macro variable.", metavar="NAME=X")
    ] = None
    observables: Annotated[
        str | None, _flag(help="The observed variables, in place of varobs.", metavar="A,B")
    ] = None

    @property
    def bundled(self) -> bool:
        return self.model in BUNDLED

    @property
    def inflation(self) -> str | None:
        """The inflation model that MODEL names, such as ucsv or UC-MA, if it names one."""
        return defaults.MODELS.get(self.model.lower())

    @functools.cached_property
    def run(self) -> Posterior | None:
        """The saved run that MODEL names, if it names one."""
        return pj.load_run(self.model) if self.model.lower().endswith(".nc") else None

    def load(self) -> Model:
        options: dict[str, Any] = {}
        if self.init:
            options["init"] = self.init
        if self.define:
            from pfjax.modfile.macro.processor import parse_defines

            options["defines"] = parse_defines(self.define)
        if self.assign:
            options["params"] = numbers("--assign", pairs("--assign", self.assign))
        if self.observables:
            options["observables"] = names(self.observables)
        if self.inflation and (self.order or self.solver):
            return self._load({"solver": self.solver})
        if self.order or self.solver:
            options["solver"] = self._solver(options)
        if self.gaussian or self.volatility or self.student_t:
            options["shocks"] = self._shocks(options)
        return self._load(options)

    def params(self, model: Model) -> dict[str, float]:
        """The values that the flags give, over a saved run's posterior means."""
        values = self.run.params if self.run else {}
        if self.params_file:
            values |= _read_params(self.params_file)
        values |= numbers("--param", pairs("--param", self.param))
        model.complete(values)
        return values

    def params_or_posterior(self, model: Model) -> Any:
        """A saved run's whole posterior, unless the flags pick a point."""
        return self.run if self.run and not (self.param or self.params_file) else self.params(model)

    def _load(self, options: dict[str, Any]) -> Model:
        if self.run:
            if options:
                raise PfjaxError(f"{self.model} fixes its model. To change that, name the model.")
            return self.run.likelihood().model
        if self.inflation:
            return defaults.load(self.inflation, options)
        if self.bundled:
            return getattr(pj.models, self.model)(**options)
        path = Path(self.model)
        if not (path.suffix or path.is_file() or Path(f"{path}.mod").is_file()):
            raise ModelError(
                f"{self.model!r} is neither a file nor a bundled model. "
                + suggest(self.model, [*BUNDLED, "ucsv", *defaults.MODELS.values()])
            )
        return pj.load_mod(path, **options)

    def _preview(self, options: dict[str, Any]) -> Any:
        """The model before its last options, which depend on it. The real load gives warnings."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PfjaxWarning)
            return self._load(options)

    def _solver(self, options: dict[str, Any]) -> Any:
        if self.solver != "finite-elements":
            order = self.order or self._preview(options).solver.order
            return pj.Perturbation(order=order, pruning=self.solver != "unpruned")
        if self.order:
            raise PfjaxError("--order is for perturbation: finite elements have none.")
        return pj.FiniteElements()

    def _shocks(self, options: dict[str, Any]) -> Any:
        laws = [
            law(self._preview(options).shocks if listed == "all" else tuple(names(listed)))
            for law, listed in (
                (pj.StochasticVolatility, self.volatility),
                (pj.StudentT, self.student_t),
            )
            if listed
        ]
        if laws and self.gaussian:
            raise PfjaxError("--gaussian contradicts --volatility and --student-t.")
        return laws or None


def _read_params(path: Path) -> dict[str, float]:
    """Each row's name and first value. A first row with no number in it is a header."""
    from pfjax.data.tables.cells import CellKind, kind

    if path.stat().st_size > _MOST_PARAMS_BYTES:
        raise DataError(f"{path} is over the limit of 10 MB for a file of parameters.")
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
        rows = [(row[0].strip(), row[1].strip()) for row in csv.reader(lines) if any(row)]
    except (UnicodeError, csv.Error, IndexError):
        rows = []
    if not rows:
        raise DataError(f"{path} must be a CSV file with a name and a value in each row.")
    rows = rows[kind(rows[0][1]) == CellKind.TEXT :]
    return numbers(str(path), pairs(str(path), [f"{name}={value}" for name, value in rows]))
