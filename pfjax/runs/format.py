"""A posterior in a file: netCDF-4 in ArviZ's layout, sealed by a checksum. It holds no code."""

import contextlib
import hashlib
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import h5netcdf
import pandas as pd

from pfjax.errors import DataError, PfjaxError
from pfjax.files.atomic import replacing
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.runs import netcdf

FORMAT = 1
_TABLE = "table_"
_HDF5 = b"\x89HDF\r\n\x1a\n"
# The file ends with this and the SHA-256 of all before it. HDF5 readers ignore what trails.
_SEAL = b"\npfjax sha256 "
_SEAL_BYTES = len(_SEAL) + 64
_MOST_BYTES = 2**33


def check_new(path: str | os.PathLike, *, overwrite: bool = False) -> Path:
    """Refuse a path where a run cannot be saved. Call it before a long run, too."""
    path = _as_path(path)
    if path.is_dir():
        raise PfjaxError(f"{path} is a folder. Name a file, such as {path / 'run.nc'}.")
    if os.path.lexists(path) and not overwrite:
        raise PfjaxError(f"{path} exists already. Name another file, or pass overwrite=True.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise PfjaxError(f"Cannot write {path}: its folder does not exist or is read-only.")
    return path


def save_run(
    posterior: Posterior,
    path: str | os.PathLike,
    *,
    tables: Mapping[str, pd.DataFrame] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the file in one step: a failure leaves what was there."""
    path = check_new(path, overwrite=overwrite)
    content = _encode(posterior, posterior.tables | _checked(tables))
    try:
        with replacing(path) as draft:
            draft.write_bytes(sealed(content))
            check_new(path, overwrite=overwrite)
    except OSError as error:
        raise PfjaxError(
            f"Could not write {path}: {error.strerror or error}. Save the run elsewhere."
        ) from error
    return path


def read_run(path: str | os.PathLike) -> Posterior:
    """The posterior in a file, without its likelihood."""
    path = _as_path(path)
    with opened(path) as file:
        if "pfjax_maximum" in file.attrs:
            raise DataError(
                f"{path} holds a maximum, and no draws. To use its estimates, name the model and "
                f"pass --params {path.with_name(path.stem + '_estimates.csv')}."
            )
        draws, stats = (netcdf.read_draws(file[name]) for name in ("posterior", "sample_stats"))
        posterior = Posterior(draws, stats, *read_context(file))
        repr(posterior)
    return posterior


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5netcdf.File]:
    """A saved run's file. Whatever turns out to be missing from it is a `DataError`."""
    content = _unsealed(path)
    try:
        with h5netcdf.File(io.BytesIO(content), "r") as file:
            if (found := int(file.attrs["pfjax_format"])) > FORMAT:
                raise DataError(
                    f"{path} is in format {found}, and this pfjax reads up to {FORMAT}. Upgrade it."
                )
            yield file
    except (OSError, ValueError, LookupError, TypeError, AttributeError, MemoryError) as error:
        raise DataError(
            f"{path} is not a whole pfjax run ({error}). It was left as it is."
        ) from error


def write_context(
    file: h5netcdf.File, data: pd.DataFrame, record: dict, tables: Mapping[str, pd.DataFrame]
) -> None:
    """What a run keeps besides its estimates."""
    file.attrs["pfjax_format"] = FORMAT
    file.attrs["pfjax_record"] = json.dumps(record)
    netcdf.write_table(file.create_group("observed_data"), data)
    for name, table in tables.items():
        netcdf.write_table(file.create_group(_TABLE + name), table)


def read_context(file: h5netcdf.File) -> tuple[pd.DataFrame, dict, dict[str, pd.DataFrame]]:
    tables = {
        name.removeprefix(_TABLE): netcdf.read_table(group)
        for name, group in file.groups.items()
        if name.startswith(_TABLE)
    }
    return netcdf.read_table(file["observed_data"]), json.loads(file.attrs["pfjax_record"]), tables


def sealed(content: bytes) -> bytes:
    return content + _seal(content)


def _encode(posterior: Posterior, tables: Mapping[str, pd.DataFrame]) -> bytes:
    # In memory, since HDF5 does not recover from a full disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        netcdf.write_draws(file.create_group("posterior"), posterior.draws)
        file["posterior"].attrs["inference_library"] = "pfjax"
        netcdf.write_draws(file.create_group("sample_stats"), posterior.stats)
        write_context(file, posterior.data, posterior.record, tables)
    return buffer.getvalue()


def _seal(content: bytes) -> bytes:
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def _unsealed(path: Path) -> bytes:
    """A file's content, checked before HDF5 sees it: a damaged file can crash that library."""
    try:
        if not path.is_file():
            raise DataError(f"There is no saved run at {path}.")
        with path.open("rb") as file:
            if file.read(len(_HDF5)) != _HDF5:
                raise DataError(f"{path} is not a saved run: it is not a netCDF-4 file.")
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(f"{path} is larger than a saved run can be, 8 GB.")
        whole = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    content = whole[:-_SEAL_BYTES]
    if whole[-_SEAL_BYTES:] != _seal(content):
        raise DataError(
            f"{path} is damaged, or was written or changed by another program: its checksum fails. "
            "It was left as it is. Restore a copy, or repeat the run."
        )
    return content


def _checked(tables: Mapping[str, pd.DataFrame] | None) -> dict[str, pd.DataFrame]:
    if not isinstance(tables, Mapping | None):
        raise PfjaxError(f"tables= takes a dict of DataFrames, not {type(tables).__name__}.")
    found = {}
    for name, table in (tables or {}).items():
        if not (isinstance(name, str) and re.fullmatch(r"\w+", name, re.ASCII)):
            raise PfjaxError(f"A table's name must be letters, digits and _, not {name!r}.")
        if not isinstance(table, pd.DataFrame | pd.Series):
            raise PfjaxError(f"The table {name!r} must be a DataFrame, not {type(table).__name__}.")
        found[name] = pd.DataFrame(table)
    return found


def _as_path(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise PfjaxError(f"Expected the path of a file, not {path!r}.")
    return Path(path).expanduser()
