"""A maximum in a file, with what its report needs. It is sealed like a saved posterior."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd

from pfjax.inference.optimize.maximum import Maximum
from pfjax.runs import format, netcdf

_ATTRIBUTE = "pfjax_maximum"


@dataclasses.dataclass(frozen=True, eq=False)
class SavedMaximum:
    """`data`, `record` and `tables` are as in a `Posterior`."""

    fit: Maximum
    data: pd.DataFrame
    record: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    def encode(self) -> bytes:
        """A netCDF-4 file, in which xarray finds the estimates and their covariance."""
        fit, buffer = self.fit, io.BytesIO()
        fields = {name: x for name, x in vars(fit).items() if name != "covariance"}
        variables = {
            "parameter": (("parameter",), np.array(fit.free, object)),
            "other": (("other",), np.array(fit.free, object)),
            "estimate": (("parameter",), fit.to_frame()["estimate"].to_numpy()),
            "stderr": (("parameter",), fit.to_frame()["stderr"].to_numpy()),
            "covariance": (("parameter", "other"), fit.covariance.to_numpy()),
            "log_likelihood": ((), np.array(fit.log_likelihood)),
        }
        with h5netcdf.File(buffer, "w") as file:
            text = json.dumps(fields, default=np.generic.item)
            file.attrs[_ATTRIBUTE] = text
            file.dimensions = dict.fromkeys(("parameter", "other"), len(fit.free))
            for name, (dimensions, values) in variables.items():
                netcdf.write_variable(file, name, dimensions, values)
            format.write_context(file, self.data, self.record, self.tables)
        return format.sealed(buffer.getvalue())


def read_maximum(path: Path) -> SavedMaximum | None:
    """None if the file is a saved run of another kind."""
    with format.opened(path) as file:
        if _ATTRIBUTE not in file.attrs:
            return None
        fields = json.loads(file.attrs[_ATTRIBUTE])
        free = list(netcdf.read_variable(file, "parameter"))
        fields |= {name: tuple(fields[name]) for name in ("notes", "starts")}
        fields["flat"] = tuple(map(tuple, fields["flat"]))
        covariance = pd.DataFrame(netcdf.read_variable(file, "covariance"), free, free)
        return SavedMaximum(Maximum(covariance=covariance, **fields), *format.read_context(file))
