"""Maximum likelihood and the posterior's mode."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from pfjax.errors import DataError, ModelError, PfjaxError, PfjaxWarning
from pfjax.inference import records
from pfjax.inference.coordinates import Coordinates, choose_coordinates, usual_names
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.optimize.annealing import Annealing
from pfjax.inference.optimize.lbfgs import LBFGS
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import (
    BatchEvaluator,
    EvaluationLog,
    Objective,
    Points,
    SearchTarget,
    as_bytes,
    padded_data,
)
from pfjax.inference.optimize.surrogate import SurrogateSearch, held_filter
from pfjax.inference.optimize.termination import (
    SearchResult,
    conclude,
    finish_with_hessian,
    finish_with_regression,
)
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.keys import Key, key_or_zero
from pfjax.runtime.progress import Reporter
from pfjax.statespace.model import Params

Method = Annealing | LBFGS
Starts: TypeAlias = Params | Maximum | Sequence[Params] | pd.DataFrame | None


def maximize(
    lik: Likelihood,
    method: Method | None = None,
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
) -> Maximum:
    """The parameters that maximise the likelihood, within their priors' supports and their bounds.

    A parameter on a bound or in a flat direction is named in the result, and stops nothing.

    Args:
        method: By default `LBFGS()` if the filter is smooth, and else `Annealing()`.
        key: It gives the search's common random numbers. By default, that of seed 0.
        start: Values to start from, and to hold the other parameters at. A list or a table gives
            several starts.
        free: The names to estimate; by default those with priors, or if none has one, bounds.
        priors: NumPyro distributions by name, in place of the model's.
        posterior: Whether to add the log prior, in the parameters' own units, as Dynare does.
        stderr: Whether to measure the peak's curvature.
        checkpoint: A file from which the same call resumes if it is stopped.
        memory: A limit on the evaluations at work at once, in bytes or as text such as "2 GB".
        progress: It is called with a `Progress` after each batch of evaluations.
    """
    require_likelihood(lik, "maximize")
    job = MaximizeTask(
        lik, method, start, free, priors, posterior, stderr, checkpoint, memory, progress
    )
    (fit,) = job.run([lik], [key_or_zero(key)])
    if isinstance(fit, PfjaxError):
        raise fit
    if not fit.converged:
        warnings.warn(fit.notes[0], PfjaxWarning, stacklevel=2)
    return fit


@dataclasses.dataclass
class MaximizeTask:
    """The arguments of `maximize` that all the data sets of a batch share."""

    lik: Likelihood
    method: Method | None
    start: Starts
    free: str | Iterable[str] | None
    priors: Mapping[str, Any] | None
    posterior: bool
    stderr: bool
    checkpoint: str | os.PathLike | None
    memory: float | str | None
    progress: Reporter | None

    def run(self, liks: Sequence[Likelihood], keys: Sequence[Any]) -> list[Maximum | PfjaxError]:
        """For each likelihood its maximum, or else why its search cannot start."""
        coordinates, starts = self._starts()
        fits = self._fits(liks, keys, coordinates, starts)
        priors = coordinates.priors if self.posterior else {}
        shared = records.describe_likelihood(self.lik) | {
            "priors": records.describe_priors(priors, self.lik.model),
            "versions": records.versions(),
        }
        return [
            fit
            if isinstance(fit, PfjaxError)
            else dataclasses.replace(
                fit,
                data=lik.data,
                record=shared | {"key": np.asarray(jax.random.key_data(key)).tolist()},
                lik=lik,
                given_priors=priors,
            )
            for fit, lik, key in zip(fits, liks, keys, strict=True)
        ]

    def _fits(
        self,
        liks: Sequence[Likelihood],
        keys: Sequence[Any],
        coordinates: Coordinates,
        starts: Points,
    ) -> list[Maximum | PfjaxError]:
        held = held_filter(self.lik, self.method, len(starts))
        method, label = self._method(len(starts), in_rounds=held is not None)
        identity = self._identity(liks, keys, coordinates, starts, method)
        with EvaluationLog(Checkpoint(self.checkpoint, identity)) as journal:
            usual = (
                method.chains if isinstance(method, Annealing) else len(liks) * (method.starts or 1)
            )
            target = self._target(coordinates, keys[0])
            rounds = None if held is None else SurrogateSearch(target, held)
            target = target if rounds is None else rounds.held_target
            evaluator = BatchEvaluator(target, journal, usual, as_bytes(self.memory), self.progress)
            objectives = [
                Objective(evaluator, coordinates.box, y, key)
                for y, key in zip(padded_data(liks), keys, strict=True)
            ]
            if rounds is not None:
                rounds.refit(objectives, [starts[0]] * len(objectives))
            faults = [
                _fault(lik, objective, coordinates, method)
                for lik, objective in zip(liks, objectives, strict=True)
            ]
            sound = [one for one, fault in zip(objectives, faults, strict=True) if fault is None]
            if rounds is not None and isinstance(method, LBFGS):
                fits = rounds.maxima(method, sound, coordinates, label, stderr=self.stderr)
                return [fault or next(fits) for fault in faults]
            endings = iter(self._search(method, sound, starts))
            return [
                fault or conclude(objective, coordinates, next(endings), label)
                for objective, fault in zip(objectives, faults, strict=True)
            ]

    def _search(
        self, method: Method, objectives: Sequence[Objective], starts: Points
    ) -> Iterable[SearchResult]:
        if isinstance(method, LBFGS):
            objectives[0].evaluator.begin("L-BFGS")
            for objective, ends in zip(objectives, method.search(objectives, starts), strict=True):
                yield finish_with_hessian(objective, method, ends, stderr=self.stderr)
            return
        for objective in objectives:
            point, value, covariance = method.search(objective, starts)
            if objective.smooth and objective.slopes([point])[0][0] > -np.inf:
                yield from self._search(LBFGS(starts=1), [objective], point[None])
            else:
                yield finish_with_regression(
                    objective, point, value, covariance, stderr=self.stderr
                )

    def _method(self, given_starts: int, *, in_rounds: bool) -> tuple[Method, str]:
        """The method with its defaults filled in, and how the result names it."""
        filter, method = self.lik.filter, self.method
        if in_rounds:
            return method or LBFGS(), f"{method or LBFGS()!r}, in rounds"
        name, reason = type(filter).__name__, ""
        if method is None:
            method = LBFGS() if filter.smooth else Annealing()
            reason = f", chosen since {name} is {'' if filter.smooth else 'not '}smooth"
        if isinstance(method, Annealing):
            method = dataclasses.replace(method, chains=max(method.chains, given_starts))
            return method, f"{method!r}{' and then L-BFGS' if filter.smooth else ''}{reason}"
        if not isinstance(method, LBFGS):
            raise PfjaxError(f"The method must be LBFGS() or Annealing(), not {method!r}.")
        if not filter.smooth:
            raise PfjaxError(
                f"LBFGS needs a likelihood that is smooth in the parameters, and {name}'s jumps "
                "wherever it resamples. Use Annealing(), or a smooth filter such as Kalman()."
            )
        count = method.starts or (1 if filter.random or given_starts > 1 else 8)
        method = dataclasses.replace(method, starts=max(count, given_starts))
        return method, f"{method!r}{reason}"

    def _starts(self) -> tuple[Coordinates, Points]:
        start = self.start.params if isinstance(self.start, Maximum) else self.start
        if isinstance(start, pd.DataFrame):
            start = start.to_dict("records")
        given: list[Any] = list(start) if isinstance(start, list | tuple) else [start]
        if not given:
            raise PfjaxError("start= is empty. Give at least one dict of values, or leave it out.")
        model = self.lik.model
        free = usual_names(model) if self.free is None and self.priors is None else self.free
        first = choose_coordinates(model, free=free, priors=self.priors, start=given[0])
        points = [first.start_values]
        for one in given[1:]:
            other = choose_coordinates(model, free=first.names, priors=self.priors, start=one)
            for name, value in first.origin.items():
                if name not in first.names and not np.array_equal(value, other.origin[name], True):
                    raise PfjaxError(f"The starts differ in {name!r}, which is not estimated.")
            points.append(other.start_values)
        return first, np.array(points)

    def _target(self, coordinates: Coordinates, key: Any) -> SearchTarget:
        if self.posterior and not coordinates.priors:
            raise ModelError(
                "posterior=True needs priors, and no free parameter has one. Pass priors={...}."
            )
        point = np.array([coordinates.origin[name] for name in self.lik.model.params])
        prior = dataclasses.replace(coordinates, origin={}) if self.posterior else None
        kind = jax.random.key_impl(key)
        return jax.device_put(SearchTarget(self.lik.core, coordinates.names, point, prior, kind))

    def _identity(
        self,
        liks: Sequence[Likelihood],
        keys: Sequence[Any],
        coordinates: Coordinates,
        starts: Points,
        method: Method,
    ) -> dict[str, Any]:
        settings: list[Any] = [repr(method), self.stderr]
        if isinstance(method, Annealing) and method.schedule is not None:
            counts = range(0, method.budget(starts.shape[1]), method.chains)
            temperatures = np.array([method.schedule(count) for count in counts], float)
            if not np.all((temperatures > 0) & (temperatures < np.inf)):
                raise PfjaxError("The schedule's temperatures must all be positive and finite.")
            settings.append(temperatures)
        return records.identity_of(self.lik) | {
            "data": [records.identity_of(lik)["data"] for lik in liks],
            "key": list(keys),
            "method": settings,
            "free parameters": (coordinates.names, coordinates.lower, coordinates.upper),
            "start": (coordinates.origin, starts),
            "priors": coordinates.priors if self.posterior else None,
        }


def _fault(
    lik: Likelihood, objective: Objective, coordinates: Coordinates, method: Method
) -> PfjaxError | None:
    """Why a search cannot leave its first start, if it cannot."""
    dates, description = int(lik.data.notna().any(axis=1).sum()), lik.model.description
    if dates < description.fewest_dates:
        return DataError(
            f"The sample is too short to estimate {description.name}: it has {dates} dates with "
            f"data, and needs at least {description.fewest_dates}. Give a longer series."
        )
    start, climbs = coordinates.start_values, isinstance(method, LBFGS)
    (value,) = objective.slopes([start])[0] if climbs else objective.values_alone([start])
    if value > -np.inf:
        return None
    try:
        lik.require_finite(coordinates.point_at(start), objective.key)
    except PfjaxError as error:
        return type(error)(f"The start has no likelihood. {error}")
    return ModelError(
        "The start has a likelihood, but its gradient or its log prior is not finite. Move it a "
        "little, in start=, or use Annealing(), which needs no gradient."
    )
