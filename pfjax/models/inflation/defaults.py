"""What the command does differently for the inflation models, which take their shape from data."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import pfjax as pj
from pfjax.cli.output.terminal import note
from pfjax.errors import DataError, PfjaxError, PfjaxWarning

if TYPE_CHECKING:
    import pandas as pd

    from pfjax.inference.likelihood import Likelihood
    from pfjax.statespace.model import Model
    from pfjax.workflow.estimate import MethodFlags

# From MODEL, in lower case, to the model's name.
MODELS = {"ucsv": "UC"} | {
    name.lower(): name
    for name in ("UC", "UC-AR", "UC-MA", "UC-ARMA", "UC-TVP", "MUC-SC", "MUC-F", "MUC-SEC")
}
_SECTORAL = ("MUC-F", "MUC-SEC")
_WEIGHTS = 20_000


def load(name: str, options: dict[str, Any]) -> Model:
    if options:
        raise PfjaxError(
            f"{name} is not a Dynare model, so the flags for its {', '.join(options)} do not apply."
        )
    return pj.models.ucsv(name)


def bundled_table(name: str) -> pd.DataFrame:
    if name in _SECTORAL:
        sectors = ["pce", "pce_durables", "pce_nondurables", "pce_services"]
        return pj.models.data("us_inflation")[sectors]
    return pj.models.data("us_phillips" if name == "MUC-SC" else "ucsv")


def columns(name: str, table: pd.DataFrame, wanted: list[str]) -> list[str]:
    """The columns to model, where the table has none under the observables' own names."""
    own = list(map(str, table.columns))
    if set(wanted) <= set(own):
        return wanted
    if name in _SECTORAL or len(own) == len(wanted):
        return own
    if len(wanted) == 1:
        raise DataError(
            f"{name} takes one series, and the data have {len(own)}: {', '.join(own[:12])}. "
            f"Choose one, as with --column inflation={own[0]}."
        )
    return wanted


def fitted_to(name: str, table: pd.DataFrame, *, estimating: bool) -> Model:
    """To be estimated, a model takes its starting variances from the data."""
    from_data = estimating or name == "UC-TVP" or name in _SECTORAL
    return pj.models.ucsv(name, data=table if from_data else None)


def usual_method(flags: MethodFlags) -> MethodFlags:
    """These models are made for maximum likelihood. Their priors serve only if asked for."""
    asked = flags.mode or flags.sampler or flags.draws or flags.warmup
    return flags if asked else dataclasses.replace(flags, ml=True)


def filters() -> tuple[type, ...]:
    return pj.NAIS, pj.RaoBlackwellised


def weight_problems(lik: Likelihood, params: dict[str, float], seed: int) -> tuple[str, ...]:
    """Print the check of the importance weights, and return what it found, for the report."""
    with warnings.catch_warnings():
        # The note says the same.
        warnings.simplefilter("ignore", PfjaxWarning)
        check = pj.check_weights(lik, params, key=seed, draws=_WEIGHTS)
    note(repr(check))
    return check.problems


def components(lik: Likelihood, params: dict[str, float], seed: int) -> pd.DataFrame:
    """The trend, the volatilities and the memory index with their bands. It prints the tests."""
    note("Finding the trend, the volatilities and the memory index...")
    found = pj.components(lik, params, key=seed)
    for name, row in found.tests.iterrows():
        note(
            f"Residuals of {name}: p = {row.p_normal:.2g} for normality, {row.p_uncorrelated:.2g} "
            f"for no autocorrelation, {row.p_homoskedastic:.2g} for constant variance."
        )
    mean, (lower, upper) = found.smoothed.mean, found.smoothed.band(0.9)
    parts = {"": mean, "_5%": lower, "_95%": upper, "_filtered": found.filtered.mean}
    table = mean.iloc[:, :0].join([part.add_suffix(end) for end, part in parts.items()])
    return table[[name + end for name in mean for end in parts]]
