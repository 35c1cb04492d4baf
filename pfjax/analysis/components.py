"""`components`: a volatility model's trend, volatilities and memory index, with their bands."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from pfjax.analysis.common import arguments
from pfjax.analysis.common.bands import Bands
from pfjax.analysis.common.residuals import residual_tests
from pfjax.errors import ModelError, PfjaxError
from pfjax.filters.conditional import filtering, predictive, smoothing
from pfjax.filters.conditional.base import ConditionalFilter
from pfjax.filters.conditional.forms import FEW, form_of
from pfjax.filters.conditional.memory import memory
from pfjax.filters.particles import loop
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.results import Result
from pfjax.runtime.keys import Key, required_key
from pfjax.statespace.custom.volatility import VolatilityModel
from pfjax.statespace.paths import replay
from pfjax.statespace.space import StateSpace

# The memory index solves a Riccati equation at each date of each draw. With many log-variances it
# is found for only this many draws, which the others repeat.
_MEMORY_DRAWS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Components(Result):
    """The result of `components`.

    Attributes:
        smoothed: The model's variables and each observable's memory index, given all the data.
        filtered: The same given the data up to each date. Its draws are made one date at a time, so
            they are not whole paths.
        residuals: The quantile residuals, as dates by observable. Under the model each series of
            them is independent and standard normal, which standardised forecast errors are not.
        tests: Their Jarque-Bera, Ljung-Box and variance-ratio tests, as in `Diagnostics`.
    """

    smoothed: Bands
    filtered: Bands
    residuals: pd.DataFrame
    tests: pd.DataFrame

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the smoothed and the filtered estimates, with a row for each series and date.

        Args:
            level: The probability inside the bands.
        """
        parts = {"smoothed": self.smoothed, "filtered": self.filtered}
        return pd.concat({name: part.to_frame(level) for name, part in parts.items()}, axis=1)

    def __repr__(self) -> str:
        tests = self.tests.to_string(float_format="{:.3g}".format)
        return f"Smoothed means:\n{self.smoothed.mean!r}\n\nResiduals:\n{tests}"


def components(
    lik: Likelihood, params: Any = None, *, key: Key | None = None, draws: int | None = None
) -> Components:
    """Estimate a `VolatilityModel`'s unobserved components, such as its trend and volatilities.

    It gives the filtered and the smoothed distribution of each variable, and of the memory index of
    Li and Koopman. That is the number of past dates to which a forecast gives a weight above 0.05,
    if the variances stay as they are. It also tests the quantile residuals `N^-1(F[t](y[t]))`,
    where `F[t]` is the one-step predictive distribution function and `N` the standard normal one.

    Args:
        lik: The likelihood of a `VolatilityModel`, such as `models.ucsv()`, under `NAIS` or
            `RaoBlackwellised`.
        params: A dict of parameter values, or a result of `maximize`. Names left out keep the
            model's values.
        key: A JAX key or a whole number. It is required.
        draws: The number of draws behind the bands. By default 1,000, or 200 if the model has over
            six log-variances.
    Returns:
        A `Components`. For the UC model, `.smoothed.mean["trend"]` is trend inflation, and
        `.smoothed.band(0.9)` has its band.
    """
    filter = conditional_filter(lik, "components")
    key = required_key(key, "The volatilities are drawn at random")
    space, y = lik.problem(arguments.one_point(lik.model, params, "components"))
    few = filter.form(space).size <= FEW
    draws = arguments.count("draws", draws, 1000 if few else 200, least=2)
    model, index = lik.model, lik.data.index
    arguments.require_room(dates=len(index), variables=len(model.variables), draws=draws)
    smoothed, smoothed_h = _smoothed(filter, space, y, jax.random.fold_in(key, 0), draws)
    filtered, filtered_h = _filtered(filter, space, y, jax.random.fold_in(key, 1), draws)
    if np.isnan(smoothed).any():
        raise ModelError("No path of the volatilities explains the data at this point.")
    observables = model.observables
    memories = ["memory"] if len(observables) == 1 else [f"memory_{one}" for one in observables]

    def bands(values: Array, h: Array) -> Bands:
        found = np.asarray(_memory(space, h if few else h[..., :_MEMORY_DRAWS]))
        joined = np.concatenate([values, found[..., np.arange(draws) % found.shape[-1]]], axis=1)
        return Bands.from_draws(joined, index, [*model.variables, *memories])

    residuals, tests = quantile_residuals(lik, space, y, jax.random.fold_in(key, 2))
    return Components(bands(smoothed, smoothed_h), bands(filtered, filtered_h), residuals, tests)


def conditional_filter(lik: Likelihood, verb: str) -> ConditionalFilter:
    """Return the likelihood's filter, and refuse a model or a filter that `verb` cannot use."""
    require_likelihood(lik, verb)
    if not isinstance(lik.model, VolatilityModel):
        raise ModelError(
            f"{verb} is for a VolatilityModel, such as models.ucsv('UC'). For "
            f"{lik.model.description.name}, use smooth, filter, diagnose or forecast."
        )
    if not isinstance(lik.filter, ConditionalFilter):
        raise PfjaxError(f"{verb} needs NAIS or RaoBlackwellised, not {type(lik.filter).__name__}.")
    return lik.filter


def quantile_residuals(
    lik: Likelihood, space: StateSpace, y: Array, key: PRNGKeyArray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compute the quantile residuals by date, and their tests."""
    probabilities = np.array(_probabilities(conditional_filter(lik, "components"), space, y, key))
    probabilities[np.isnan(y)] = probabilities[: lik.core.presample] = np.nan
    scores = special.ndtri(np.clip(probabilities, 1e-16, 1 - 1e-16))
    residuals = pd.DataFrame(scores, lik.data.index, list(lik.model.observables))
    return residuals, residual_tests(residuals)


@eqx.filter_jit
def _smoothed(
    filter: ConditionalFilter, space: StateSpace, y: Array, key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, "T v N"], Float[Array, "T k N"]]:
    """Draw smoothed paths of the variables and of the log-variances."""
    drawn = filter.histories(space, y, jax.random.fold_in(key, 0), draws)
    paths = smoothing.paths(filter.form(space), y, drawn, jax.random.fold_in(key, 1))
    return replay(space, paths).variables, drawn.h


@eqx.filter_jit
def _filtered(
    filter: ConditionalFilter, space: StateSpace, y: Array, key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, "T v N"], Float[Array, "T k N"]]:
    """Draw the variables and the log-variances from each date's filtering distribution.

    Each draw picks a particle by its weight, and then each variable from that particle's Kalman
    filter. A variable that is still diffuse is NaN.
    """
    form, (run_key, draw_key) = filter.form(space), jax.random.split(key)

    def keep(step: loop.Step) -> tuple[Array, Array]:
        choice_key, normal_key = jax.random.split(jax.random.fold_in(draw_key, step.date[0].t))
        law = filtering.updated(form, step)
        chosen = filtering.resampled(step.weighted.log_weights, choice_key, draws)
        mean, variance, h = loop.take((law.mean, law.variance, step.weighted.particles.h), chosen)
        values = mean + jnp.sqrt(variance) * jax.random.normal(normal_key, mean.shape)
        return jnp.where(law.diffuse[:, None], jnp.nan, values), h

    return filtering.sweep(form, y, filter.loop_settings(space), run_key, keep).kept


@eqx.filter_jit
def _probabilities(
    filter: ConditionalFilter, space: StateSpace, y: Array, key: PRNGKeyArray
) -> Float[Array, "T p"]:
    """Evaluate each observable's one-step predictive distribution function at the data."""
    form = filter.form(space)

    def keep(step: loop.Step) -> Array:
        law = filtering.predicted(form, step, variables=False)
        return predictive.scores(law, y[step.date[0].t]).probability

    return filtering.sweep(form, y, filter.loop_settings(space), key, keep).kept


@jax.jit
def _memory(space: StateSpace, h: Float[Array, "T k N"]) -> Float[Array, "T p N"]:
    return memory(form_of(space, 0, "components"), h)
