"""`load_run`: a saved posterior, with its likelihood made again when that is first needed."""

import dataclasses
import functools
import os
import warnings

import numpy as np

from pfjax.errors import DataError, ModelError, PfjaxError, PfjaxWarning
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.records import describe_likelihood, restore_filter
from pfjax.runs.format import read_run

# The stored draws at which a likelihood is checked.
_CHECKED = 16


def load_run(path: str | os.PathLike, *, lik: Likelihood | None = None) -> Posterior:
    """The posterior that `Posterior.save` or `pfjax estimate` wrote.

    Args:
        lik: The run's likelihood, which is checked against the file. Only a model written in
            Python needs it: any other is in the file, and `.likelihood()` reads it from there.
    """
    run = read_run(path)
    if lik is None:
        return dataclasses.replace(run, rebuild=functools.cache(lambda: _rebuild(run)))
    if not isinstance(lik, Likelihood):
        raise PfjaxError(f"lik= takes a Likelihood(model, data), not {lik!r}.")
    if describe_likelihood(lik)["model"]["digest"] == run.record["model"]["digest"]:
        _require_its_data(path, run, lik)
    else:
        _require_its_values(path, run, lik)
    return dataclasses.replace(run, lik=lik)


def _require_its_data(path: str | os.PathLike, run: Posterior, lik: Likelihood) -> None:
    same = np.array_equal(lik.data.to_numpy(), run.data.to_numpy(), equal_nan=True)
    settings = lik.core.presample, lik.core.prefilter
    if not same or settings != (run.record["presample"], run.record["prefilter"]):
        raise DataError(f"{path} is a run on other data, or another presample or prefilter.")


def _require_its_values(path: str | os.PathLike, run: Posterior, lik: Likelihood) -> None:
    """A digest changes with the versions of JAX and pfjax. A model's likelihood does not."""
    refusal = ModelError(
        f"{path} is a run of {run.record['model']['name']}, and lik has another model, or other "
        "settings of it."
    )
    if set(lik.model.params) != set(run.record["start"]):
        raise refusal
    _require_its_data(path, run, lik)
    stored, draws = run.stats["log_likelihood"].to_numpy().ravel(), np.concatenate(run.values)
    rows = np.linspace(0, len(stored) - 1, _CHECKED).astype(int)
    points = [run.fixed | dict(zip(run.names, draws[row], strict=True)) for row in rows]
    first, second = (
        np.array([float(lik(point, shift + key)) for key, point in enumerate(points)])
        for shift in (0, _CHECKED)
    )
    if not np.isfinite([first, second]).all():
        raise refusal
    sd = np.hypot(run.log_likelihood_sd, np.sqrt(np.mean((first - second) ** 2) / 2))
    # The estimates that a chain keeps are high by half their variance, and fresh ones as low.
    allowed = 2 * sd + sd**2 + 1e-6 + 1e-9 * np.abs(stored[rows]).max()
    if np.mean(np.abs(first - stored[rows])) > allowed:
        raise refusal
    if sd > 1e-6:
        warnings.warn(
            f"The model of lik is not the very one that {path} recorded, perhaps only because JAX "
            "or pfjax has changed. Its likelihood agrees with the stored one, but only as far as "
            f"a Monte Carlo error of {sd:.2g} can tell.",
            PfjaxWarning,
            stacklevel=3,
        )


def _rebuild(run: Posterior) -> Likelihood:
    from pfjax.models.inflation import models
    from pfjax.modfile.loading import rebuild

    record = run.record
    if record["model"]["recipe"] is None:
        raise PfjaxError(
            f"The run's model, {record['model']['name']}, was written in Python, and a saved run "
            "holds no code. Make its likelihood again, and use load_run(path, lik=lik)."
        )
    recipe = record["model"]["recipe"]
    model = models.rebuild(recipe) if recipe.startswith('{"ucsv"') else rebuild(recipe)
    return Likelihood(
        model,
        np.exp(run.data) if model.description.sample.take_logs else run.data,
        filter=restore_filter(record),
        presample=record["presample"],
        prefilter=record["prefilter"],
    )
