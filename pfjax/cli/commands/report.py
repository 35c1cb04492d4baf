"""`pfjax report`: the HTML report of a saved run."""

from pathlib import Path
from typing import Annotated, Any

import typer

import pfjax as pj
from pfjax.cli.flags.common import AsJson, Overwrite, option
from pfjax.cli.output import files
from pfjax.cli.output.terminal import note, print_json, say
from pfjax.errors import PfjaxError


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
    files.require_free([path], overwrite=overwrite)
    files.write_report(pj.load_run(run), path, overwrite=overwrite)
    if as_json:
        print_json({"files": {"report": path}})
    else:
        say(f"Saved {path}")


def try_report(run: Any, saved: Path, path: Path, *, overwrite: bool) -> bool:
    """Write the report of a run that is already saved. No fault in it may hide the estimates."""
    note("Writing the report...")
    try:
        if overwrite:
            # That of the run that was overwritten must not pass for this one's.
            path.unlink(missing_ok=True)
        files.write_report(run, path, overwrite=overwrite)
    except Exception as error:
        note(
            f"Warning: the run is saved, but its report failed ({type(error).__name__}: {error}). "
            f"To try again: pfjax report {saved}",
            style="yellow",
        )
        return False
    return True
