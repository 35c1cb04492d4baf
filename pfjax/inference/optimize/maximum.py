"""What `maximize` returns."""

import dataclasses

import numpy as np
import pandas as pd

from pfjax.results import Result


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Maximum(Result):
    """A maximum of the likelihood or of the posterior, with all that there is to doubt in it."""

    # Every parameter of the model, estimated or not.
    params: dict[str, float]
    # Under the key of the search, if the filter draws random numbers.
    log_likelihood: float
    # The log-likelihood plus the log prior, if that is what was maximised.
    log_posterior: float | None
    # Of the free parameters in their own units; NaN for those on a bound or in a flat direction.
    covariance: pd.DataFrame
    # The parameters on a bound or within a quarter of a standard error of it, with that bound.
    at_bound: dict[str, float]
    # Groups of parameters that can move together with no measurable loss.
    flat: tuple[tuple[str, ...], ...]
    converged: bool
    method: str
    notes: tuple[str, ...]
    # The log-likelihood's s.d. over keys; zero if it is exact.
    log_likelihood_sd: float
    # The value that each of L-BFGS's starts reached.
    starts: tuple[float, ...]
    evaluations: int

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(self.covariance.index)

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def to_frame(self) -> pd.DataFrame:
        """The free parameters' estimates and standard errors, with the reason where one is NaN."""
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
