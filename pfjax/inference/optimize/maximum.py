"""`Maximum`, the result of `maximize`, and its layout in a saved run."""

import copy
import dataclasses
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pfjax.inference.estimates import Estimates
from pfjax.inference.likelihood import Likelihood

if TYPE_CHECKING:
    import h5netcdf

# The attribute that marks a saved run as a maximum, and the fields that it holds as JSON. Earlier
# releases pass each of them to the constructor, so this list cannot grow within format 1.
FILE_ATTRIBUTE = "pfjax_maximum"
_SAVED_FIELDS = (
    *("params", "log_likelihood", "log_posterior", "at_bound", "flat", "converged", "method"),
    *("notes", "log_likelihood_sd", "starts", "evaluations"),
)
# These can hold a user's functions, which pickle cannot write.
_NOT_PICKLED = ("lik", "rebuild", "given_priors", "priors")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Maximum(Estimates):
    """A maximum of the likelihood or a posterior mode, as `maximize` and `load_run` return it.

    Printing it shows the estimates, their standard errors and the notes. Like a `Posterior`, it has
    `priors`, `likelihood()` and `save(path)`. A pickled one leaves its likelihood behind.

    Attributes:
        params: Every parameter of the model, whether it was estimated or not.
        log_likelihood: Its value at `params`, under the search's key if the filter is random.
        log_posterior: The log-likelihood plus the log prior, or None after maximum likelihood.
        covariance: The inverse of the negative Hessian, for the free parameters in their own
            units. It is NaN for those on a bound or in a flat direction.
        at_bound: The parameters that are on a bound or within a quarter of a standard error of it,
            each with that bound.
        flat: Groups of parameters that can move together with no measurable loss of likelihood.
        converged: Whether the point passed the checks of a maximum. If not, `notes` says why.
        method: The optimiser and its settings.
        notes: Sentences that say what a reader of the estimates should know.
        log_likelihood_sd: The log-likelihood's s.d. over keys. It is zero for an exact filter.
        starts: The value that the local search from each start reached. For a volatility model
            that is searched in rounds, it is the value at each distinct peak.
        evaluations: The number of points at which the likelihood was evaluated.
        data: The observables, as the likelihood scored them.
        record: The model, the filter, the priors, the key and the versions, as plain JSON.
        tables: Further tables that are saved with the run, such as smoothed shocks.
        lik: The likelihood, if it is at hand. `likelihood()` also rebuilds that of a loaded run.
        given_priors: The priors as they were passed. A loaded run has None; read `priors`.
        rebuild: A function that rebuilds the likelihood. `load_run` sets it.
    """

    params: dict[str, float]
    log_likelihood: float
    log_posterior: float | None
    covariance: pd.DataFrame
    at_bound: dict[str, float]
    flat: tuple[tuple[str, ...], ...]
    converged: bool
    method: str
    notes: tuple[str, ...]
    log_likelihood_sd: float
    starts: tuple[float, ...]
    evaluations: int
    data: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    record: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    lik: Likelihood | None = None
    given_priors: dict[str, Any] | None = None
    rebuild: Callable[[], Likelihood] | None = None

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the estimated parameters."""
        return tuple(self.covariance.index)

    @property
    def stderr(self) -> dict[str, float]:
        """The free parameters' standard errors: the roots of the diagonal of `covariance`."""
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each free parameter's `estimate` and `stderr`, and a `note` on any caveat."""
        remarks = {name: "flat" for group in self.flat for name in group}
        for name in self.at_bound:
            remarks[name] = "on bound" if np.isnan(self.stderr[name]) else "near bound"
        columns = {
            "estimate": [self.params[name] for name in self.free],
            "stderr": list(self.stderr.values()),
            "note": [remarks.get(name, "") for name in self.free],
        }
        return pd.DataFrame(columns, index=pd.Index(self.free, name="parameter"))

    def _title(self) -> str:
        kind = "Maximum likelihood" if self.log_posterior is None else "Posterior mode"
        value = f"log-likelihood {self.log_likelihood:.4f}"
        if self.log_likelihood_sd:
            value += f" (s.d. over keys {self.log_likelihood_sd:.2g})"
        if self.log_posterior is not None:
            value += f", log-posterior {self.log_posterior:.4f}"
        return f"{kind} by {self.method}, in {self.evaluations} evaluations:\n{value}"

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.6g}".format, index_names=False)
        return "\n".join([self._title(), table, *self.notes])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}

    # Copies would otherwise go through `__getstate__`, and lose the likelihood too.
    def __copy__(self) -> "Maximum":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict) -> "Maximum":
        return dataclasses.replace(self, **copy.deepcopy(self.__getstate__(), memo))

    def _restored_priors(self) -> dict[str, Any]:
        if self.log_posterior is None or not self.record:
            return {}
        if "priors" in self.record:
            return super()._restored_priors()
        # Version 0.1 recorded no priors for a mode, since its command took only the model's own.
        own = self.likelihood().model.priors
        return {name: own[name] for name in self.free if name in own}

    def _write(self, file: "h5netcdf.File") -> None:
        """Write the fields as JSON, and the estimates again as variables that xarray can show."""
        from pfjax.runs import netcdf

        fields = {name: getattr(self, name) for name in _SAVED_FIELDS}
        file.attrs[FILE_ATTRIBUTE] = json.dumps(fields, default=np.generic.item)
        file.dimensions = dict.fromkeys(("parameter", "other"), len(self.free))
        for name in ("parameter", "other"):
            netcdf.write_variable(file, name, (name,), np.array(self.free, object))
        for name in ("estimate", "stderr"):
            netcdf.write_variable(file, name, ("parameter",), self.to_frame()[name].to_numpy())
        netcdf.write_variable(file, "covariance", ("parameter", "other"), self.covariance.values)
        netcdf.write_variable(file, "log_likelihood", (), np.array(self.log_likelihood))


def read_maximum(file: "h5netcdf.File") -> Maximum:
    """Read the maximum that `Maximum.save` wrote, without its likelihood."""
    from pfjax.runs import format, netcdf

    stored = json.loads(file.attrs[FILE_ATTRIBUTE])
    fields = {name: stored[name] for name in _SAVED_FIELDS}
    fields |= {name: tuple(fields[name]) for name in ("notes", "starts")}
    fields["flat"] = tuple(map(tuple, fields["flat"]))
    free = list(netcdf.read_variable(file, "parameter"))
    covariance = pd.DataFrame(netcdf.read_variable(file, "covariance"), free, free)
    return Maximum(covariance=covariance, **fields, **format.read_context(file))
