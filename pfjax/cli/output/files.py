"""The files that commands write. Each is checked before the work, and then written in one step."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from pfjax.inference.mcmc.posterior import Posterior
    from pfjax.inference.optimize.maximum import Maximum


def require_free(paths: Iterable[Path | None], *, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or whose file would be lost."""
    for path in filter(None, paths):
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Name a file with --output.")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} already exists. Name another file with --output, or pass --overwrite."
            )
        if path.exists() and not path.is_file():
            raise FileExistsError(f"{path} is not a regular file. Name another with --output.")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"Cannot write {path}: {folder} is not a writable folder.")


def write_csv(table: pd.DataFrame, path: Path, *, overwrite: bool) -> None:
    """Write numbers in full, and names so that a spreadsheet shows them as text."""
    from pfjax.report.export import csv

    _write(csv(table).encode(), path, overwrite)


def write_report(run: Posterior | Maximum, path: Path, *, overwrite: bool) -> None:
    from pfjax.report.page import page

    _write(page(run).encode(), path, overwrite)


def _write(content: bytes, path: Path, overwrite: bool) -> None:
    from pfjax.files.atomic import replacing

    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content)
        require_free([path], overwrite=overwrite)
