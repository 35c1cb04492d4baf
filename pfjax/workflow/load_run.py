"""`load_run`: a saved posterior or maximum, whose likelihood is rebuilt when it is first needed."""

import contextlib
import dataclasses
import functools
import os

import numpy as np

import pfjax
from pfjax.errors import DataError, ModelError, PfjaxError, warn
from pfjax.filters.base import Filter
from pfjax.inference.estimates import Estimates
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.posterior import Posterior, read_posterior
from pfjax.inference.optimize.maximum import FILE_ATTRIBUTE, Maximum, read_maximum
from pfjax.inference.records import Record, describe_run
from pfjax.runs import format

# The number of evaluations by which a likelihood is compared with the stored values.
_CHECKED = 16


def load_run(path: str | os.PathLike, *, lik: Likelihood | None = None) -> Posterior | Maximum:
    """Open the posterior or the maximum that `.save(path)` or `pfjax estimate` wrote.

    The file holds the estimates, the data and the settings. It holds the model too, unless that
    was written in Python, since a saved run never contains code. `.likelihood()` rebuilds the
    model when it is first called, so the original .mod file is not needed.

    Args:
        path: The saved run, usually a `.nc` file.
        lik: The run's likelihood. Only a model, a solver or a filter written in Python needs it.
            Its data must equal the file's. If its model's digest differs, as after an upgrade of
            JAX, it must reproduce the stored log-likelihoods.
    Returns:
        A `Posterior` or a `Maximum`, whichever was saved.
    Raises:
        DataError: If the file is damaged or of a later format, or if `lik` has other data.
        ModelError: If `lik` has another model.
    """
    with format.opened(path) as file:
        run = read_maximum(file) if FILE_ATTRIBUTE in file.attrs else read_posterior(file)
        # Any gap in the record shows now, as a `DataError`, and not at some later use.
        repr(run), run.record["model"]["digest"]
    if lik is None:
        return dataclasses.replace(run, rebuild=functools.cache(lambda: _rebuild(run)))
    if not isinstance(lik, Likelihood):
        raise PfjaxError(f"lik= takes a Likelihood(model, data), not {lik!r}.")
    if describe_run(lik, {})["model"]["digest"] == run.record["model"]["digest"]:
        _require_its_data(path, run, lik)
    else:
        _require_its_values(path, run, lik)
    return dataclasses.replace(run, lik=lik)


def _require_its_data(path: str | os.PathLike, run: Estimates, lik: Likelihood) -> None:
    same = np.array_equal(lik.data.to_numpy(), run.data.to_numpy(), equal_nan=True)
    settings = lik.core.presample, lik.core.prefilter
    if not same or settings != (run.record["presample"], run.record["prefilter"]):
        raise DataError(f"{path} is a run on other data, or another presample or prefilter.")


def _require_its_values(path: str | os.PathLike, run: Posterior | Maximum, lik: Likelihood) -> None:
    """Recognise a model by its log-likelihoods, which outlast upgrades that change its digest."""
    refusal = ModelError(
        f"{path} is a run of {run.record['model']['name']}, and lik has another model, or other "
        "settings of it."
    )
    if set(lik.model.params) != set(run.params):
        raise refusal
    _require_its_data(path, run, lik)
    points, stored = _stored_values(run)
    first, second = (
        np.array([float(lik(point, shift + key)) for key, point in enumerate(points)])
        for shift in (0, _CHECKED)
    )
    if not np.isfinite([first, second]).all():
        raise refusal
    sd = np.hypot(run.log_likelihood_sd, np.sqrt(np.mean((first - second) ** 2) / 2))
    # The estimates that a chain keeps are high by half their variance, and fresh ones as low. A
    # search keeps the luckiest of many, which is higher still.
    errors = 3 if isinstance(run, Maximum) else 2
    allowed = errors * sd + sd**2 + 1e-6 + 1e-9 * np.abs(stored).max()
    if np.mean(np.abs(first - stored)) > allowed:
        raise refusal
    if sd > 1e-6:
        warn(
            f"The model of lik is not the very one that {path} recorded, perhaps only because JAX "
            "or pfjax has changed. Its likelihood agrees with the stored one, but only as far as "
            f"a Monte Carlo error of {sd:.2g} can tell."
        )


def _stored_values(run: Posterior | Maximum) -> tuple[list[dict[str, float]], np.ndarray]:
    """Choose complete points of the run, and return them with their stored log-likelihoods."""
    if isinstance(run, Maximum):
        return [run.params] * _CHECKED, np.full(_CHECKED, run.log_likelihood)
    stored, draws = run.stats["log_likelihood"].to_numpy().ravel(), np.concatenate(run.values)
    rows = np.linspace(0, len(stored) - 1, _CHECKED).astype(int)
    return [run.fixed | dict(zip(run.names, draws[row], strict=True)) for row in rows], stored[rows]


def _rebuild(run: Estimates) -> Likelihood:
    from pfjax.models.inflation import models
    from pfjax.modfile.loading import rebuild

    record = run.record
    if record["model"]["recipe"] is None:
        raise PfjaxError(
            f"The run's model, {record['model']['name']}, or its solver was written in Python, and "
            "a saved run holds no code. Make its likelihood again, and use load_run(path, lik=lik)."
        )
    recipe = record["model"]["recipe"]
    model = models.rebuild(recipe) if recipe.startswith('{"ucsv"') else rebuild(recipe)
    return Likelihood(
        model,
        np.exp(run.data) if model.description.sample.take_logs else run.data,
        filter=_restore_filter(record),
        presample=record["presample"],
        prefilter=record["prefilter"],
    )


def _restore_filter(record: Record) -> Filter:
    """Make the run's filter from its public name and its recorded settings."""
    name = record["filter"]["name"]
    kind = getattr(pfjax, name) if name in dir(pfjax) else None
    if isinstance(kind, type) and issubclass(kind, Filter):
        with contextlib.suppress(TypeError):
            return kind(**record["filter"]["settings"])
    raise PfjaxError(
        f"The run's filter, {name}, cannot be made again. Use load_run(path, lik=lik)."
    )
