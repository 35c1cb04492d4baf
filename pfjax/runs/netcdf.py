"""Draws and pandas tables as groups of a netCDF-4 file. They hold numbers and text alone."""

import json
from typing import Any
from urllib.parse import quote

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

_DIMENSIONS = ("chain", "draw")


def write_draws(group: h5netcdf.Group, draws: xr.Dataset) -> None:
    """Write each variable over (chain, draw), and list their true names in an attribute."""
    group.dimensions = {name: draws.sizes[name] for name in _DIMENSIONS}
    for name in _DIMENSIONS:
        write_variable(group, name, (name,), np.arange(draws.sizes[name]))
    group.attrs["names"] = json.dumps(list(draws.data_vars))
    for name, values in draws.data_vars.items():
        write_variable(group, _legal(name), _DIMENSIONS, values.transpose(*_DIMENSIONS).to_numpy())


def read_draws(group: h5netcdf.Group) -> xr.Dataset:
    names = json.loads(group.attrs["names"])
    return xr.Dataset(
        {name: (_DIMENSIONS, read_variable(group, _legal(name))) for name in names},
        coords={name: read_variable(group, name) for name in _DIMENSIONS},
    )


def write_table(group: h5netcdf.Group, table: pd.DataFrame) -> None:
    """Write each column as a variable over `date`, and pandas's labels as JSON attributes."""
    group.dimensions = {"date": len(table)}
    write_variable(group, "date", ("date",), np.array(list(map(str, table.index)), object))
    group.attrs["rows"] = json.dumps(_describe(table.index))
    group.attrs["columns"] = json.dumps(_describe(table.columns))
    for position, name in enumerate(_column_names(table.columns)):
        write_variable(group, name, ("date",), table.iloc[:, position].to_numpy())


def read_table(group: h5netcdf.Group) -> pd.DataFrame:
    index, columns = (_restore(json.loads(group.attrs[name])) for name in ("rows", "columns"))
    arrays = [read_variable(group, name) for name in _column_names(columns)]
    return pd.DataFrame(dict(enumerate(arrays)), index=index).set_axis(columns, axis=1)


def _legal(name: Any, reserved: tuple[str, ...] = _DIMENSIONS) -> str:
    """Make a variable's name, escaping as in a URL the characters that netCDF forbids."""
    text = quote(str(name), safe="[](),")
    return text + "%" if text in (*reserved, "", ".") else text


def _column_names(columns: pd.Index) -> list[str]:
    labels = [".".join(map(str, c)) if isinstance(c, tuple) else c for c in columns]
    names = [_legal(label, ("date",)) for label in labels]
    unique = len(set(names)) == len(names)
    return names if unique else [f"{name}_{position}" for position, name in enumerate(names)]


def write_variable(group: h5netcdf.Group, name: str, dimensions: tuple, values: np.ndarray) -> None:
    """Write numbers and Booleans as they are, and anything else as text."""
    if values.dtype.kind in "fiu":
        group.create_variable(name, dimensions, data=values)
    elif values.dtype.kind == "b":
        # This is xarray's convention, since netCDF has no Boolean type.
        group.create_variable(name, dimensions, data=values.astype("i1")).attrs["dtype"] = "bool"
    else:
        text = np.array([str(value) for value in values], object)
        group.create_variable(name, dimensions, dtype=h5py.string_dtype(), data=text)


def read_variable(group: h5netcdf.Group, name: str) -> np.ndarray:
    variable = group.variables[name]
    values = variable[...]
    if values.dtype.kind == "O":
        return np.array([x.decode() if isinstance(x, bytes) else x for x in values], object)
    return values.astype(bool) if variable.attrs.get("dtype") == "bool" else values


def _describe(index: pd.Index) -> dict[str, Any]:
    """Turn an index into JSON, from which `_restore` rebuilds it with its kind of dates."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_describe(index.get_level_values(n)) for n in range(index.nlevels)]}
    found: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return found | {"frequency": index.freqstr, "labels": index.asi8.tolist()}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return found | {"unit": index.unit, "zone": zone, "labels": index.asi8.tolist()}
    return found | {"labels": [x if isinstance(x, int | float) else str(x) for x in index.tolist()]}


def _restore(entry: dict[str, Any]) -> pd.Index:
    if "levels" in entry:
        return pd.MultiIndex.from_arrays([_restore(level) for level in entry["levels"]])
    labels, name = entry["labels"], entry["name"]
    if "frequency" in entry:
        return pd.PeriodIndex.from_ordinals(labels, freq=entry["frequency"], name=name)
    if "unit" in entry:
        dates = pd.DatetimeIndex(np.array(labels, f"datetime64[{entry['unit']}]"), name=name)
        return dates.tz_localize("UTC").tz_convert(entry["zone"]) if entry["zone"] else dates
    return pd.Index(labels, name=name)
