"""`pfjax report`: the HTML report of a saved run."""

from pathlib import Path
from typing import Annotated

import typer

import pfjax as pj
from pfjax.cli.flags.common import AsJson, Overwrite, option
from pfjax.cli.output.terminal import print_json, say
from pfjax.errors import PfjaxError
from pfjax.workflow.outputs import require_free, write_report


def report(
    run: Annotated[Path, typer.Argument(help="A file that estimate saved.", metavar="RUN.nc")],
    output: Annotated[
        Path | None,
        option("--output", "-o", help="Where to write. By default RUN.html.", metavar="FILE"),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write a saved run's report: one HTML file with the estimates, their checks and plots."""
    default = Path(f"{run.stem}.html")
    path = (
        run.parent / default if output is None else output / default if output.is_dir() else output
    )
    if path.exists() and run.exists() and path.samefile(run):
        raise PfjaxError(
            f"The report would replace the run {run}. Name another file with --output."
        )
    require_free([path], overwrite=overwrite)
    write_report(pj.load_run(run), path, overwrite=overwrite)
    if as_json:
        print_json({"files": {"report": path}})
    else:
        say(f"Saved {path}")
