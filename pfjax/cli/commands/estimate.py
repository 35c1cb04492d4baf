"""The commands that make a saved run: `estimate`, and `update` and `reweight` from another."""

import functools
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import pfjax as pj
from pfjax.cli.flags.common import AsJson, Overwrite, Picture, Seed, option
from pfjax.cli.flags.data import DataFlags
from pfjax.cli.flags.filter import FilterFlags
from pfjax.cli.flags.method import MethodFlags
from pfjax.cli.flags.model import ModelFlags
from pfjax.cli.output.progress import progress
from pfjax.cli.output.summaries import draw, print_estimates, require_picture
from pfjax.cli.output.terminal import note
from pfjax.cli.running import Exit
from pfjax.errors import PfjaxError, PfjaxWarning
from pfjax.workflow.arguments import pairs
from pfjax.workflow.outputs import Outputs, require_free

Run = Annotated[
    Path, typer.Argument(help="A saved posterior. It is not changed.", metavar="RUN.nc")
]
Restart = Annotated[bool, option("--restart", help="Discard an interrupted run.")]
Strict = Annotated[bool, option("--strict", help="Exit with 6 if not converged.")]


def _output(default: str) -> Any:
    return option("--output", "-o", help=f"Where to save. By default {default}.", metavar="FILE")


def estimate(
    source: ModelFlags,
    data: DataFlags,
    filtering: FilterFlags,
    method: MethodFlags,
    output: Annotated[Path | None, _output("MODEL.nc")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    restart: Restart = False,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Find the posterior's mode, then sample. With no priors, maximise the likelihood.

    After Ctrl-C, the same command resumes.
    """
    keywords = source.keywords() | data.keywords() | vars(filtering) | vars(method)
    keywords |= {"seed": seed, "overwrite": overwrite, "restart": restart}
    outputs = Outputs.named(output or ".", source.model)
    _run(lambda **more: pj.estimate(**keywords, **more), outputs, None, strict, as_json)


def update(
    run: Run,
    data: DataFlags,
    output: Annotated[Path | None, _output("RUN_updated.nc")] = None,
    plot: Picture = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    restart: Restart = False,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Move a saved posterior to the longer or revised table in --data, with no new search."""
    require_free([require_picture(plot)], overwrite=overwrite)
    if not data.data:
        raise PfjaxError("update needs the whole new table. Name it with --data.")
    outputs = Outputs.named(output or run.parent, f"{run.stem}_updated.nc")
    old: Any = pj.load_run(run)
    table = data.source().continuing(old.likelihood())
    call = functools.partial(pj.update, old, table, key=seed, overwrite=overwrite, restart=restart)
    _run(call, outputs, plot, strict, as_json)


def reweight(
    run: Run,
    prior: Annotated[
        list[str], option(help="A new prior, such as rho=beta_pdf,0.5,0.2.", metavar="NAME=PRIOR")
    ],
    output: Annotated[Path | None, _output("RUN_reweighted.nc")] = None,
    plot: Picture = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    restart: Restart = False,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Show how a saved posterior changes under other priors, without sampling again."""
    require_free([require_picture(plot)], overwrite=overwrite)
    outputs = Outputs.named(output or run.parent, f"{run.stem}_reweighted.nc")
    settings: dict[str, Any] = {"key": seed, "overwrite": overwrite, "restart": restart}
    call = functools.partial(pj.reweight, run, pairs("--prior", prior), **settings)
    _run(call, outputs, plot, strict, as_json)


def _run(
    call: Callable[..., Any], outputs: Outputs, plot: Path | None, strict: bool, as_json: bool
) -> None:
    """Make a run under a progress display, and print its estimates."""
    # The verdict under the table says the same.
    warnings.filterwarnings("ignore", "The chains have not converged", PfjaxWarning)
    try:
        with progress() as report:
            # The first use of a function of `pj` imports JAX, which takes some seconds.
            logging.getLogger("pfjax").info("Starting...")
            result = call(output=outputs.run, progress=report)
    except KeyboardInterrupt:
        if outputs.interrupted or outputs.call.exists():
            note("The work so far is kept. Repeat the command to resume.")
        raise
    paths = outputs.results(components=result.likelihood().model.has_components)
    print_estimates(result, {name: x for name, x in paths.items() if x.exists()}, as_json=as_json)
    draw(result, plot)
    if strict and not result.converged:
        raise typer.Exit(Exit.DOUBTFUL)
