"""`maximize`: maximum likelihood and the posterior mode."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from pfjax.errors import DataError, ModelError, PfjaxError, warn
from pfjax.inference import records
from pfjax.inference.coordinates import Coordinates, choose_coordinates, usual_names
from pfjax.inference.curvature import Points
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.optimize import termination
from pfjax.inference.optimize.annealing import Annealing
from pfjax.inference.optimize.base import Optimizer
from pfjax.inference.optimize.lbfgs import LBFGS
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import BatchEvaluator, Objective, SearchTarget, padded_data
from pfjax.inference.optimize.surrogate import TOGETHER, SurrogateSearch
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.compiled_code import make_room
from pfjax.runtime.keys import Key, key_or_zero
from pfjax.runtime.progress import Reporter
from pfjax.statespace.model import Params

Starts: TypeAlias = Params | Maximum | Sequence[Params] | pd.DataFrame | None


def maximize(
    lik: Likelihood,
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
) -> Maximum:
    """Find the maximum likelihood estimates or the posterior mode, with their standard errors.

    It maximises log p(y | theta), or log p(y | theta) + log p(theta) with `posterior=True`. Either
    way, each parameter stays within its bounds and its prior's support. The covariance of the
    estimates is the inverse of the negative Hessian, which for a particle filter is measured by a
    regression. A parameter on a bound or in a flat direction is named in the result, and the
    others keep their standard errors. A search that does not converge gives a `PfjaxWarning`.

    Args:
        lik: The model with its data and its filter.
        method: `LBFGS()`, `Annealing()` or an `Optimizer` of your own. The default is `LBFGS()` if
            the filter is smooth or offers a smooth surrogate, and else `Annealing()`.
        key: A JAX key or a seed, 0 by default. A random filter uses it at every point of the search
            (common random numbers), and it seeds the search's own draws.
        start: A dict of values, or an earlier `Maximum`. The free parameters start there, and the
            others stay there. A list of dicts or a table gives several starts.
        free: The names to estimate. By default those with priors, or if none has one, with bounds.
        priors: NumPyro distributions by name, in place of the model's.
        posterior: Whether to add the log prior, in the parameters' own units, as Dynare does.
        stderr: Whether to measure the curvature at the maximum, for the standard errors.
        checkpoint: A file from which the same call resumes if it is stopped.
        memory: The most that the evaluations at work may take, in bytes or as text such as "2 GB".
        progress: A function that is called after each batch of evaluations, with an object that has
            `stage`, `done`, `total` and `best`.
    Returns:
        A `Maximum`, with `params`, `stderr`, `covariance`, `log_likelihood`, `converged` and
        `notes`. Its `save(path)` writes a file that `load_run` opens.
    Example:
        The mean of four observations with unit variance has a standard error of 1/2.

        >>> model = pj.LinearModel(
        ...     lambda p: dict(transition=0.0, design=1.0, state_cov=1.0, obs_intercept=p["mu"]),
        ...     {"mu": 0.5},
        ...     observables=["y"],
        ... )
        >>> lik = pj.Likelihood(model, pd.DataFrame({"y": [1.0, 2.0, 2.0, 3.0]}))
        >>> fit = pj.maximize(lik, free=["mu"])
        >>> round(fit.params["mu"], 4), round(fit.stderr["mu"], 4), fit.converged
        (2.0, 0.5, True)
    """
    make_room()
    require_likelihood(lik, "maximize")
    task = MaximizeTask(
        lik, method, start, free, priors, posterior, stderr, checkpoint, memory, progress
    )
    (fit,) = task.run([lik], [key_or_zero(key)])
    if isinstance(fit, PfjaxError):
        raise fit
    if not fit.converged:
        warn(fit.notes[0])
    return fit


@dataclasses.dataclass
class MaximizeTask:
    """The arguments of `maximize` that all the data sets of a batch share."""

    lik: Likelihood
    method: Optimizer | None
    start: Starts
    free: str | Iterable[str] | None
    priors: Mapping[str, Any] | None
    posterior: bool
    stderr: bool
    checkpoint: str | os.PathLike | None
    memory: float | str | None
    progress: Reporter | None

    def track(self, liks: Sequence[Likelihood], key: Any) -> Iterator[dict[str, float]] | None:
        """Follow the maximum through likelihoods that each differ little from the one before.

        Returns:
            The estimates, without the checks of a `Maximum`, or None if there is no surrogate.
        """
        coordinates, starts = self._starts()
        method, _, rounds = self._method(starts)
        if rounds is None:
            return None
        keys = [jax.random.fold_in(key, index) for index in range(len(liks))]
        objectives = self._objectives(liks, keys, coordinates, starts, method, rounds)
        rounds.begin(objectives[:1], starts[0])
        if refusal := _refusal(liks[0], objectives[0], coordinates, method):
            raise refusal
        points = map(coordinates.point_at, rounds.track(objectives, starts))
        return ({name: float(value) for name, value in point.items()} for point in points)

    def _objectives(
        self,
        liks: Sequence[Likelihood],
        keys: Sequence[Any],
        coordinates: Coordinates,
        starts: Points,
        method: Optimizer,
        rounds: SurrogateSearch | None,
    ) -> list[Objective]:
        """Make each likelihood's objective. They share one evaluator, with its checkpoint."""
        identity = records.identity_of(self.lik) | {
            "data": [records.identity_of(lik)["data"] for lik in liks],
            "key": list(keys),
            "method": [*method.identity(starts.shape[1]), self.stderr],
            "free parameters": (coordinates.names, coordinates.lower, coordinates.upper),
            "start": (coordinates.origin, starts),
            "priors": coordinates.priors if self.posterior else {},
        }
        saved = Checkpoint(self.checkpoint, identity)
        usual = method.batch_size(min(len(liks), TOGETHER) if rounds else len(liks))
        target = self._target(coordinates, keys[0], rounds)
        evaluator = BatchEvaluator(target, saved, usual, self.memory, self.progress)
        pairs = zip(padded_data(liks), keys, strict=True)
        return [Objective(evaluator, coordinates.bounds, y, key) for y, key in pairs]

    def run(self, liks: Sequence[Likelihood], keys: Sequence[Any]) -> list[Maximum | PfjaxError]:
        """Return each likelihood's maximum, or else the reason why its search cannot start."""
        coordinates, starts = self._starts()
        method, label, rounds = self._method(starts)
        priors = coordinates.priors if self.posterior else {}
        record = records.describe_run(self.lik, priors)
        objectives = self._objectives(liks, keys, coordinates, starts, method, rounds)
        try:
            if rounds:
                rounds.begin(objectives, starts[0])
            pairs = list(zip(liks, objectives, strict=True))
            fits: list[Any] = [_refusal(lik, one, coordinates, method) for lik, one in pairs]
            started = [index for index, refusal in enumerate(fits) if refusal is None]
            chosen = [objectives[index] for index in started]
            if rounds:
                results = rounds.run(chosen, starts, stderr=self.stderr)
            else:
                results = self._search(method, chosen, starts)
            for index in started:
                lik, objective = pairs[index]
                fit = termination.conclude(objective, coordinates, next(results), label)
                if rounds:
                    fit = rounds.with_own_value(fit, objective)
                own = record | {"key": objective.key_data.tolist()}
                fits[index] = dataclasses.replace(
                    fit, data=lik.data, record=own, lik=lik, given_priors=priors
                )
        finally:
            objectives[0].evaluator.log.save()
        return fits

    def _search(
        self, method: Optimizer, objectives: Sequence[Objective], starts: Points
    ) -> Iterator[termination.SearchResult]:
        """Run the method on each objective, and finish by the Hessian wherever there is one."""
        found = method.search_many(objectives, np.tile(starts, (len(objectives), 1, 1)))
        for objective in objectives:
            objective.evaluator.begin(method.name)
            ends = next(found)
            best = max(ends, key=lambda end: end.value)
            if method.needs_gradient:
                yield termination.finish_with_hessian(objective, method, ends, stderr=self.stderr)
            elif objective.smooth and objective.gradients([best.point])[0][0] > -np.inf:
                refining = LBFGS(starts=1, hessian=method.hessian)
                yield from self._search(refining, [objective], best.point[None])
            else:
                yield termination.finish_with_regression(objective, best, stderr=self.stderr)

    def _method(self, starts: Points) -> tuple[Optimizer, str, SurrogateSearch | None]:
        """Return the method with its defaults, its description, and its surrogate search if any."""
        smooth, method, reason = self.lik.filter.smooth, self.method, ""
        if not isinstance(method, Optimizer | None):
            raise PfjaxError(
                f"The method must be LBFGS(), Annealing() or another Optimizer, not {method!r}."
            )
        if rounds := SurrogateSearch.of(self.lik, method or LBFGS(), starts):
            return rounds.method, f"{rounds.method!r}, in rounds", rounds
        if method is None:
            method, name = LBFGS() if smooth else Annealing(), type(self.lik.filter).__name__
            reason = f", chosen since {name} is {'' if smooth else 'not '}smooth"
        method.check(self.lik)
        method = method.with_defaults(self.lik, len(starts))
        refined = " and then L-BFGS" if smooth and not method.needs_gradient else ""
        return method, f"{method!r}{refined}{reason}", None

    def _starts(self) -> tuple[Coordinates, Points]:
        """Choose the free parameters, and check each start and put it in a row."""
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

    def _target(
        self, coordinates: Coordinates, key: Any, rounds: SurrogateSearch | None
    ) -> SearchTarget:
        if self.posterior and not coordinates.priors:
            raise ModelError(
                "posterior=True needs priors, and no free parameter has one. Pass priors={...}."
            )
        core = self.lik.core
        core = dataclasses.replace(core, filter=rounds.surrogate) if rounds else core
        point = np.array([coordinates.origin[name] for name in self.lik.model.params])
        prior = dataclasses.replace(coordinates, origin={}) if self.posterior else None
        return SearchTarget(core, coordinates.names, point, prior, jax.random.key_impl(key))


def _refusal(
    lik: Likelihood, objective: Objective, coordinates: Coordinates, method: Optimizer
) -> PfjaxError | None:
    """Say why a search cannot leave its first start, or return None if it can."""
    dates, description = int(lik.data.notna().any(axis=1).sum()), lik.model.description
    if dates < description.fewest_dates:
        return DataError(
            f"The sample is too short to estimate {description.name}: it has {dates} dates with "
            f"data, and needs at least {description.fewest_dates}. Give a longer series."
        )
    start = coordinates.start_values
    values = objective.gradients([start])[0] if method.needs_gradient else objective.values([start])
    if values[0] > -np.inf:
        return None
    try:
        lik.require_finite(coordinates.point_at(start), objective.key)
    except PfjaxError as error:
        return type(error)(f"The start has no likelihood. {error}")
    return ModelError(
        "The start has a likelihood, but its gradient or its log prior is not finite. Move it a "
        "little, in start=, or use Annealing(), which needs no gradient."
    )
