"""Many parameter points or many data sets in one call, on every core and device."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from pfjax.errors import DataError, PfjaxError, warn
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.optimize import objective
from pfjax.inference.optimize.base import Optimizer
from pfjax.inference.optimize.maximize import MaximizeTask, Starts
from pfjax.inference.optimize.maximum import Maximum
from pfjax.results import Result
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.keys import Key, as_key, key_or_zero
from pfjax.runtime.progress import Reporter
from pfjax.statespace.model import Model, Params

DataSets = Iterable[pd.DataFrame] | Mapping[Any, pd.DataFrame]


@dataclasses.dataclass(frozen=True, eq=False)
class Maxima(Result):
    """The result of `maximize_many`: a sequence with a `Maximum` for each data set.

    Attributes:
        fits: The maxima, by position, with None where a search could not start.
        labels: The data sets' keys if they came as a dict, and else their positions.
        failures: By label, the reason why a search could not start.
    """

    fits: tuple[Maximum | None, ...]
    labels: pd.Index
    failures: dict[Any, str]

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, position: int) -> Maximum | None:
        return self.fits[position]

    def __iter__(self) -> Iterator[Maximum | None]:
        return iter(self.fits)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each data set."""
        return self._table(lambda fit: {name: fit.params[name] for name in fit.free})

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard errors, with a row for each data set."""
        return self._table(lambda fit: fit.stderr)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each data set's estimates and log-likelihood, and whether it converged."""
        return self.params.assign(
            log_likelihood=[fit.log_likelihood if fit else np.nan for fit in self],
            converged=[bool(fit and fit.converged) for fit in self],
        )

    def _table(self, row: Callable[[Maximum], dict[str, float]]) -> pd.DataFrame:
        return pd.DataFrame([row(fit) if fit else {} for fit in self], index=self.labels)

    def __repr__(self) -> str:
        return f"Maxima on {len(self)} data sets\n{self.to_frame()!r}"


def maximize_many(
    lik: Likelihood,
    datasets: DataSets,
    method: Optimizer | None = None,
    *,
    key: Key | None = None,
    start: Starts = None,
    free: str | Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    posterior: bool = False,
    stderr: bool = True,
    checkpoint: str | os.PathLike | None = None,
    memory: float | str | None = None,
    progress: Reporter | None = None,
) -> Maxima:
    """Run `maximize` on each of many data sets, as for a Monte Carlo study or rolling windows.

    One compilation serves all the data sets, even if their lengths differ, and with `LBFGS` their
    searches share each batch of evaluations. A search that cannot start or does not converge gives
    a `PfjaxWarning`, and the others go on.

    Args:
        lik: The model and its filter. Each data set takes the place of its data.
        datasets: A list or a dict of tables.
        key: One key or seed for all the data sets, or a list or an array with one for each.
        method, start, free, priors, posterior, stderr, checkpoint, memory, progress: As for
            `maximize`. They apply to every data set.
    Returns:
        A `Maxima`, whose item `i` is that data set's `Maximum`, or None if its search could not
        start. Its `params`, `stderr` and `to_frame()` have a row for each data set.
    Example:
        >>> model = pj.LinearModel(
        ...     lambda p: dict(transition=0.0, design=1.0, state_cov=1.0, obs_intercept=p["mu"]),
        ...     {"mu": 0.5},
        ...     observables=["y"],
        ... )
        >>> data = pd.DataFrame({"y": [1.0, 2.0, 2.0, 3.0]})
        >>> windows = {"half": data[:2], "all": data}
        >>> pj.maximize_many(pj.Likelihood(model, data), windows, free=["mu"]).params.round(4)
               mu
        half  1.5
        all   2.0
    """
    require_likelihood(lik, "maximize_many")
    labels, liks = _on_each(lik, datasets)
    keys = _keys(key)
    _common_length({"data sets": len(liks), "keys": len(keys)}, fixed=len(liks))
    task = MaximizeTask(
        lik, method, start, free, priors, posterior, stderr, checkpoint, memory, progress
    )
    results = task.run(liks, keys * (len(liks) // len(keys)))
    pairs = list(zip(labels, results, strict=True))
    failures = {label: one for label, one in pairs if isinstance(one, PfjaxError)}
    if len(failures) == len(liks):
        raise next(iter(failures.values()))
    doubtful = [label for label, one in pairs if isinstance(one, PfjaxError) or not one.converged]
    if doubtful:
        warn(
            f"{len(doubtful)} of {len(liks)} searches failed or did not converge, first that of "
            f"data set {doubtful[0]}. See .failures, and each result's .notes."
        )
    fits = tuple(None if isinstance(one, PfjaxError) else one for one in results)
    return Maxima(fits, labels, {label: str(error) for label, error in failures.items()})


def evaluate_many(
    lik: Likelihood,
    points: pd.DataFrame | Sequence[Params] | Params | None = None,
    *,
    datasets: DataSets | None = None,
    key: Key | None = None,
    memory: float | str | None = None,
    progress: Reporter | None = None,
) -> pd.Series:
    """Evaluate the log-likelihood at many points, on many data sets or under many keys.

    The work is spread over all cores and devices, with one compilation. Several points, data sets
    or keys are paired in order, and a single one serves for every evaluation.

    Args:
        lik: The model with its data and its filter.
        points: A table with a row for each point, a dict of arrays, or a list of dicts. A parameter
            that is left out keeps the model's value.
        datasets: A list or a dict of tables, in place of the likelihood's own data.
        key: A key or a seed, or a list or an array of them. A random filter needs one.
        memory, progress: As for `maximize`.
    Returns:
        A Series of log-likelihoods, labelled as the points or the data sets are. A point with no
        solution gives `-inf`.
    Example:
        >>> model = pj.LinearModel(
        ...     lambda p: dict(transition=0.0, design=1.0, state_cov=1.0, obs_intercept=p["mu"]),
        ...     {"mu": 0.5},
        ...     observables=["y"],
        ... )
        >>> lik = pj.Likelihood(model, pd.DataFrame({"y": [1.0, 2.0, 2.0, 3.0]}))
        >>> pj.evaluate_many(lik, {"mu": [1.0, 2.0, 3.0]}).round(3).tolist()
        [-6.676, -4.676, -6.676]
    """
    require_likelihood(lik, "evaluate_many")
    table = _points(lik.model, points)
    labels, liks = (pd.RangeIndex(1), [lik]) if datasets is None else _on_each(lik, datasets)
    if key is None and lik.filter.random:
        raise PfjaxError(f"{type(lik.filter).__name__} draws random numbers: pass key=.")
    keys = _keys(key)
    count = _common_length({"points": len(table), "data sets": len(liks), "keys": len(keys)})
    key_data = [np.asarray(jax.random.key_data(one)) for one in keys]
    parts = list(table.to_numpy()), objective.padded_data(liks), key_data
    rows = [objective.Row(*(part[n % len(part)] for part in parts)) for n in range(count)]
    kind = jax.random.key_impl(keys[0])
    target = objective.SearchTarget(lik.core, tuple(table), rows[0].values, None, kind)
    evaluator = objective.BatchEvaluator(target, Checkpoint(None, {}), count, memory, progress)
    evaluator.begin("evaluating", count)
    indexes = [labels, table.index] if len(table) == 1 else [table.index]
    index = next((one for one in indexes if len(one) == count), None)
    return pd.Series(evaluator.run(objective.value, rows)[:, 0], index, name="log_likelihood")


def _points(model: Model, points: Any) -> pd.DataFrame:
    """Complete the points, as a table with a column for each parameter in the model's order."""
    if isinstance(points, Mapping) and any(np.ndim(values) for values in points.values()):
        try:
            points = pd.DataFrame({name: np.asarray(values) for name, values in points.items()})
        except ValueError as error:
            raise PfjaxError("The arrays of points must be vectors of one length.") from error
    index = None
    if isinstance(points, pd.DataFrame):
        index, points = points.index, points.to_dict("records")
    given = points if isinstance(points, list | tuple) else [points]
    if not given:
        raise PfjaxError("There are no points to evaluate.")
    complete = np.array([list(model.complete(point).values()) for point in given], float)
    table = pd.DataFrame(complete, index, list(model.params))
    for row, column in np.argwhere(np.isnan(complete) & ~np.isnan([*model.params.values()]))[:1]:
        raise PfjaxError(f"In point {table.index[row]}, {table.columns[column]!r} is NaN.")
    return table


def _on_each(lik: Likelihood, datasets: DataSets) -> tuple[pd.Index, list[Likelihood]]:
    """Return the data sets' labels, and the likelihood on each."""
    if isinstance(datasets, pd.DataFrame | pd.Series | str) or not isinstance(datasets, Iterable):
        raise DataError(f"Expected a list or a dict of tables, not {type(datasets).__name__}.")
    named = dict(datasets if isinstance(datasets, Mapping) else enumerate(datasets))
    if not named:
        raise DataError("There are no data sets.")
    liks = []
    for label, table in named.items():
        try:
            liks.append(lik.with_data(table))
        except DataError as error:
            raise DataError(f"Data set {label}: {error}") from error
    return pd.Index(list(named)), liks


def _keys(key: Any) -> list[jax.Array]:
    """Turn one key, or an array or a list of them, into a list. None is the seed 0."""
    raw = getattr(key, "dtype", None) == np.uint32
    several = isinstance(key, list | tuple | range) or getattr(key, "ndim", 0) > raw
    return [as_key(one) for one in key] if several else [key_or_zero(key)]


def _common_length(counts: Mapping[str, int], *, fixed: int | None = None) -> int:
    """Return `fixed` or the largest count, and refuse any count that is neither that nor one."""
    length = fixed or max(counts.values())
    if not set(counts.values()) <= {1, length}:
        listed = ", ".join(f"{count} {name}" for name, count in counts.items())
        raise PfjaxError(f"There are {listed}. Give one of a kind, or as many as of the others.")
    return length
