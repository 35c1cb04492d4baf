"""The base of `Posterior` and `Maximum`: estimates that know their data and can be saved."""

import abc
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pfjax.errors import PfjaxError
from pfjax.inference import records
from pfjax.inference.likelihood import Likelihood
from pfjax.results import Result

if TYPE_CHECKING:
    import h5netcdf


class Estimates(Result):
    """The result of an estimation, which is either a `Posterior` or a `Maximum`.

    Both are frozen dataclasses, so `dataclasses.replace(result, tables=...)` makes a changed copy.

    Attributes:
        params: A value for every parameter of the model, whether it was estimated or not.
        converged: Whether the run passed its own checks.
        data: The observables, as the likelihood scored them.
        record: The model, the filter, the priors, the key and the versions, as plain JSON.
        tables: Further tables that are saved with the run, such as smoothed shocks.
        lik: The likelihood, if it is at hand. `likelihood()` also rebuilds that of a loaded run.
        given_priors: The priors as they were passed. A loaded run has None; read `priors`.
        rebuild: A function that rebuilds the likelihood. `load_run` sets it.
    """

    if TYPE_CHECKING:
        # Each subclass has these as fields or as properties.
        @property
        def params(self) -> dict[str, float]: ...
        @property
        def converged(self) -> bool: ...

    data: pd.DataFrame
    record: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    lik: Likelihood | None
    given_priors: dict[str, Any] | None
    rebuild: Callable[[], Likelihood] | None

    @functools.cached_property
    def priors(self) -> dict[str, Any]:
        """The NumPyro priors by name. There are none after maximum likelihood.

        A loaded run lacks any prior that was of a user's own class and was not the model's.
        """
        return self._restored_priors() if self.given_priors is None else self.given_priors

    def likelihood(self) -> Likelihood:
        """Return the run's `Likelihood`. A loaded run rebuilds it from the file at the first call.

        Raises:
            PfjaxError: If the model was written in Python and `load_run` was given no `lik`.
        """
        if self.lik is not None:
            return self.lik
        if self.rebuild is None:
            raise PfjaxError("This run has no likelihood. Use load_run(path, lik=lik).")
        return self.rebuild()

    def save(
        self,
        path: str | os.PathLike,
        *,
        tables: Mapping[str, pd.DataFrame] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the estimates, their data and their record to a netCDF file that `load_run` opens.

        xarray opens the file too, and ArviZ opens that of a posterior. A failed write leaves what
        was at `path`.

        Args:
            path: The file, usually ending in `.nc`. Its folder must exist.
            tables: DataFrames by name, to be saved besides those in `self.tables`.
            overwrite: Whether to replace a file that exists.
        Returns:
            The file's path.
        """
        # HDF5 is slow to import, and most estimates are never saved.
        from pfjax.runs import format

        if self.data.empty:
            raise PfjaxError("Only a result of maximize, sample or load_run can be saved.")
        with format.creating(path, overwrite=overwrite) as file:
            self._write(file)
            format.write_context(file, self.data, self.record, self.tables | format.checked(tables))
        return format.as_path(path)

    @abc.abstractmethod
    def _write(self, file: "h5netcdf.File") -> None:
        """Write what is special to this kind of estimate into an open file."""

    def _restored_priors(self) -> dict[str, Any]:
        """Rebuild the priors from the record. The model is read only if one of them needs it."""
        found = records.restore_priors(self.record, None)
        has_model = self.lik or (self.rebuild and self.record["model"]["recipe"])
        if len(found) < len(self.record["priors"]) and has_model:
            return records.restore_priors(self.record, self.likelihood().model)
        return found
