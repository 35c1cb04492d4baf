"""`export`: any result as a CSV, LaTeX or HTML file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from pfjax.analysis.smooth import Smoothing
from pfjax.errors import PfjaxError, require_count
from pfjax.files.atomic import replacing
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.optimize.maximum import Maximum
from pfjax.report import stored, tables
from pfjax.results import Result


def export(
    result: Any,
    path: str | os.PathLike,
    *,
    digits: int = 4,
    smoothed: Smoothing | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a result's main table, or a DataFrame, in the format that the path's suffix names.

    ".csv" has the numbers in full. ".tex" is a `tabular` for booktabs. ".html" is the report of a
    result of `sample` or `maximize`.

    Args:
        digits: The significant digits of LaTeX's numbers.
        smoothed: A result of `smooth`, for the report to show.
    """
    if not isinstance(path, str | os.PathLike):
        raise PfjaxError(f"Expected the path of a file, not {path!r}.")
    path = Path(path).expanduser()
    require_count("digits", digits)
    if (suffix := path.suffix.lower()) not in (".csv", ".tex", ".html"):
        raise PfjaxError(f"{path} must end in .csv, .tex or .html, which sets the format.")
    if smoothed is not None and not (isinstance(smoothed, Smoothing) and suffix == ".html"):
        raise PfjaxError("smoothed= takes a result of smooth, for a report in an .html file.")
    _require_new(path, overwrite)
    if suffix == ".html":
        text = _report(result, smoothed)
    else:
        table = _table(result)
        text = tables.csv(table) if suffix == ".csv" else tables.latex(table, digits=digits)
    try:
        with replacing(path) as draft:
            draft.write_bytes(text.encode(errors="backslashreplace"))
            _require_new(path, overwrite)
    except OSError as error:
        raise PfjaxError(f"Could not write {path}: {error.strerror or error}.") from error
    return path


def _require_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise PfjaxError(f"{path} is not a regular file. Name another.")
    if os.path.lexists(path) and not overwrite:
        raise PfjaxError(f"{path} exists already. Name another file, or pass overwrite=True.")


def _table(result: Any) -> pd.DataFrame:
    if not isinstance(result, Result | pd.DataFrame | pd.Series):
        raise PfjaxError(f"export takes a result or a table, not a {type(result).__name__}.")
    table = result if isinstance(result, pd.DataFrame) else result.to_frame()
    return table.rename_axis("parameter") if isinstance(result, Posterior) else table


def _report(result: Any, smoothed: Smoothing | None) -> str:
    from pfjax.report.page import page

    if not isinstance(result, Posterior | Maximum):
        raise PfjaxError(
            f"A report is of a result of sample or maximize, not of a {type(result).__name__}. "
            "Export that to .csv or .tex."
        )
    return page(result, {} if smoothed is None else stored.tables_of(smoothed))
