"""`pfjax check`: whether a model can be read and solved, and if not, why."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from pfjax.cli.flags.common import AsJson
from pfjax.cli.flags.model import ModelFlags
from pfjax.cli.output.terminal import print_json, say, show
from pfjax.errors import ModelError

if TYPE_CHECKING:
    from pfjax.dsge.checking import ModelCheck
    from pfjax.statespace.model import Model

_SKIPPED_SHOWN = 20


def check(
    flags: ModelFlags,
    every: Annotated[bool, typer.Option("--all", help="List every statement skipped.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a model's sizes, steady state, residuals and eigenvalues, and any fault in it."""
    from pfjax.dsge.checking import check_model

    model = flags.load()
    params = flags.params(model)
    checked = check_model(model, params)
    remarks = _remarks(model, model.params | params, checked)
    if as_json:
        print_json(_summary(model, checked) | {"remarks": remarks})
    else:
        _print_tables(model, checked)
        _print_skipped(_skipped(model), every)
        say()
        for remark in remarks:
            say(remark)
    if checked.problem:
        raise ModelError(checked.problem)


def _skipped(model: Any) -> tuple[tuple[str, str], ...]:
    return model.source.skipped


def _summary(model: Model, checked: ModelCheck) -> dict[str, Any]:
    roots = checked.eigenvalues
    return {
        "model": model.description.name,
        "sizes": checked.sizes,
        "steady_state": checked.steady_state,
        "residuals": checked.residuals,
        "eigenvalues": {"modulus": abs(roots), "real": roots.real, "imaginary": roots.imag},
        "unstable": checked.unstable,
        "forward": checked.forward,
        "nonstationary": checked.nonstationary,
        "skipped": [{"place": place, "text": text} for place, text in _skipped(model)],
        "problem": checked.problem,
    }


def _print_tables(model: Any, checked: ModelCheck) -> None:
    import pandas as pd

    sizes = ", ".join(f"{name} {count}" for name, count in checked.sizes.items())
    say(f"{model.description.name}: {sizes}", style="bold")
    steady = checked.steady_state.rename_axis("variable").to_frame("value")
    long_names = [model.source.long_names.get(name, "") for name in steady.index]
    if any(long_names):
        steady["long name"] = long_names
    say()
    solved = len(checked.eigenvalues) or not checked.problem
    title = "Steady state" if solved else "Steady state, or the nearest point found"
    show(steady, title=title, formats={"value": ".8g"})
    say()
    residuals = checked.residuals.to_frame("residual")
    show(residuals, title="Residuals", formats={"residual": ".2g"})
    if len(roots := checked.eigenvalues):
        parts = {"modulus": abs(roots), "real": roots.real, "imaginary": roots.imag}
        say()
        show(pd.DataFrame(parts, index=range(1, len(roots) + 1)), title="Eigenvalues")


def _print_skipped(skipped: tuple[tuple[str, str], ...], every: bool) -> None:
    if not skipped:
        return
    say()
    say("Skipped: MATLAB code, and commands that do not define the model", style="bold")
    for place, text in skipped if every else skipped[:_SKIPPED_SHOWN]:
        say(f"{place}: {text}")
    if not every and len(skipped) > _SKIPPED_SHOWN:
        say(f"... and {len(skipped) - _SKIPPED_SHOWN} more, which --all lists.")


def _remarks(model: Model, params: dict[str, float], checked: ModelCheck) -> list[str]:
    """The verdict on a model that solves, and what would stop its estimation."""
    if checked.problem:
        return []
    remarks = [
        f"There is a unique stable solution (Blanchard-Kahn): {checked.unstable} eigenvalue(s) "
        f"above 1 in modulus, for {checked.forward} forward-looking variable(s)."
    ]
    if checked.nonstationary:
        names = ", ".join(checked.nonstationary)
        remarks.append(f"These have a unit root: {names}. Estimate with --init diffuse.")
    observables = model.observables
    sources = sum(params.get(f"stderr_{name}", 0) != 0 for name in (*model.shocks, *observables))
    if not observables:
        remarks.append("To estimate the model, name its observed variables with `varobs`.")
    elif sources < len(observables):
        remarks.append(
            f"The likelihood is singular: {len(observables)} observables, but only {sources} "
            "shocks and measurement errors with a variance. Add some, or observe fewer series."
        )
    return remarks
