"""`pfjax check`: whether a model can be read and solved, and if not, why."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

import pfjax as pj
from pfjax.cli.flags.common import AsJson
from pfjax.cli.flags.model import ModelFlags
from pfjax.cli.output.terminal import print_json, say, show
from pfjax.errors import ModelError

if TYPE_CHECKING:
    from pfjax.dsge.checking import ModelCheck

_SKIPPED_SHOWN = 20


def check(
    flags: ModelFlags,
    every: Annotated[bool, typer.Option("--all", help="List every statement skipped.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a model's sizes, steady state, residuals and eigenvalues, and any fault in it."""
    checked = pj.check(**flags.keywords())
    if as_json:
        print_json(_summary(checked))
    else:
        _print_tables(checked)
        _print_skipped(checked.skipped, every)
        say()
        for remark in checked.notes:
            say(remark)
    if checked.problem:
        raise ModelError(checked.problem)


def _summary(checked: ModelCheck) -> dict[str, Any]:
    return {
        "model": checked.name,
        "sizes": checked.sizes,
        "steady_state": checked.steady_state,
        "residuals": checked.residuals,
        "eigenvalues": _eigenvalues(checked),
        "unstable": checked.unstable,
        "forward": checked.forward,
        "nonstationary": checked.nonstationary,
        "skipped": [{"place": place, "text": text} for place, text in checked.skipped],
        "problem": checked.problem,
        "remarks": checked.notes,
    }


def _eigenvalues(checked: ModelCheck) -> dict[str, Any]:
    roots = checked.eigenvalues
    return {"modulus": abs(roots), "real": roots.real, "imaginary": roots.imag}


def _print_tables(checked: ModelCheck) -> None:
    import pandas as pd

    say(checked._title(), style="bold")
    say()
    count = len(checked.eigenvalues)
    nearest = "" if count or not checked.problem else ", or the nearest point found"
    show(checked.to_frame(), title=f"Steady state{nearest}", formats={"value": ".8g"})
    say()
    show(checked.residuals.to_frame("residual"), title="Residuals", formats={"residual": ".2g"})
    if count:
        say()
        show(pd.DataFrame(_eigenvalues(checked), range(1, count + 1)), title="Eigenvalues")


def _print_skipped(skipped: tuple[tuple[str, str], ...], every: bool) -> None:
    if not skipped:
        return
    say()
    say("Skipped: MATLAB code, and commands that do not define the model", style="bold")
    for place, text in skipped if every else skipped[:_SKIPPED_SHOWN]:
        say(f"{place}: {text}")
    if not every and len(skipped) > _SKIPPED_SHOWN:
        say(f"... and {len(skipped) - _SKIPPED_SHOWN} more, which --all lists.")
