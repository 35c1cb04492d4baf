"""The check of trust: whether a simulated likelihood is wrong by more than its spread over keys.

An unbiased estimate is seldom far too high, but can be too low under nearly every key, when its
draws miss what carries the mass. The keys then agree with each other. So the check also looks at
the weights, at what more draws give, and at a filter of another kind. `monte_carlo_error` and
`estimate` both use it. A sampler's own check is in `inference/mcmc/exploration.py`.
"""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from pfjax.analysis.filter import filter_quietly
from pfjax.errors import PfjaxError, PfjaxWarning
from pfjax.filters.base import Filter
from pfjax.filters.choice import second_opinion
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.observations import date_labels
from pfjax.runtime.devices import spread

Values = Float[np.ndarray, " runs"]
Point = Mapping[str, Any]

# Above the first s.d. more draws are tried, above the second the dates at fault are sought, and
# above the third the spread itself is a warning.
_NOTICEABLE, _DOUBTFUL, _NOISY = 0.5, 1.0, 1.5
# A comparison takes this many runs, and a trial of more draws takes this many times as many.
_RUNS, _MORE = 8, 4
# Two estimates differ if they are this many standard errors apart, and this much besides. However
# noisy an unbiased estimate is, it is too high by the last figure with a chance under 0.1%.
_ERRORS, _NEGLIGIBLE, _CERTAIN = 4.0, 0.1, 7.0
# The number of importance weights that are examined, and the least share that must be effective.
_WEIGHTS, _EFFECTIVE = 1024, 0.01


def replicate(lik: Likelihood, point: Point, keys: PRNGKeyArray) -> Values:
    """Evaluate the log-likelihood under each key, on all cores."""
    return spread(_value, (lik.core, lik.model.complete(point)), keys)


def doubts(lik: Likelihood, point: Point, keys: PRNGKeyArray, values: Values) -> list[str]:
    """Give a sentence for each reason to distrust a simulated likelihood at a point.

    Args:
        lik: The likelihood.
        point: Parameter values at which the model has a solution.
        keys, values: Some keys, and the log-likelihood under each. Too few are added to.
    """
    others, more = jax.random.split(jax.random.fold_in(keys[0], 2**31))
    if len(keys) < _RUNS:
        more = jax.random.split(more, _RUNS - len(keys))
        keys, values = jnp.concatenate([keys, more]), np.append(values, replicate(lik, point, more))
    space, y = lik.problem(point)
    about, sd = lik.model.description, _sd(values)
    found = lik.filter.doubts(space, y, about, date_labels(lik.data.index))
    if sd > _DOUBTFUL:
        # A user's filter need not be able to say which dates are at fault.
        with contextlib.suppress(PfjaxError):
            found += filter_quietly(lik, point, keys[int(np.argmin(values))]).problems
    if _NOISY < sd < math.inf:
        found.append(
            f"The log-likelihood's s.d. over keys is {sd:.2g}. It is then too low on average, and "
            "may be so by far more than that. Use more particles, or another filter."
        )
    if second := second_opinion(lik.filter, space, about):
        found += _disagreement(lik, second, point, others, values)
    if not found and lik.filter.has_log_weights:
        found += _uneven(_log_weights(lik.filter, space, y, others, _WEIGHTS))
    if not found and sd > _NOTICEABLE and lik.filter.size:
        # Nor need a filter allow another size.
        with contextlib.suppress(PfjaxError, TypeError):
            larger = lik.filter.with_size(_MORE * lik.filter.size)
            found += _disagreement(lik, larger, point, others, values)
    return found


def _disagreement(
    lik: Likelihood, filter: Filter, point: Point, key: PRNGKeyArray, values: Values
) -> list[str]:
    """Warn if another filter is clearly higher, or if it is exact and clearly differs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PfjaxWarning)
        try:
            other = lik.with_filter(filter, near=point)
        except PfjaxError:
            return []
    keys = jax.random.split(key, _RUNS)
    theirs = replicate(other, point, keys) if filter.random else np.full(2, float(other(point)))
    gap = _pooled(theirs) - _pooled(values)
    error = math.hypot(*(_sd(runs) / math.sqrt(len(runs)) for runs in (values, theirs)))
    limit = _NEGLIGIBLE + min(_ERRORS * error, _CERTAIN)
    if not (abs(gap) if filter.exact else gap) > limit:
        return []
    name = type(filter).__name__ + (f" with {filter.size:,} draws" if filter.size else "")
    name += " and all_roots=True" * getattr(other.filter, "all_roots", False)
    return [
        f"The log-likelihood is probably too {'low' if gap > 0 else 'high'} by {abs(gap):.2g}, "
        f"whatever its spread over keys says: {name} gives {_pooled(theirs):.2f}, against "
        f"{_pooled(values):.2f}. Use that filter."
    ]


def _uneven(log_weights: Array) -> list[str]:
    """Warn if the importance weights' tail is so heavy that a few draws carry the estimate."""
    logs = np.nan_to_num(np.asarray(log_weights), nan=-np.inf, neginf=-1e300)
    effective = np.exp(2 * special.logsumexp(logs) - special.logsumexp(2 * logs))
    if effective >= _EFFECTIVE * len(logs):
        return []
    return [
        f"Of {len(logs):,} importance draws, only {effective:.0f} are effective. The "
        "log-likelihood is then too low under most keys. Use more draws, or another filter."
    ]


def _sd(values: Values) -> float:
    return float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf


def _pooled(values: Values) -> float:
    """Take the log of the runs' mean likelihood."""
    return float(special.logsumexp(values) - math.log(len(values)))


def _value(shared: tuple[ArrayLikelihood, dict], key: PRNGKeyArray) -> Float[Array, ""]:
    core, point = shared
    return core(point, key)


_log_weights = eqx.filter_jit(lambda filter, *inputs: filter.log_weights(*inputs))
