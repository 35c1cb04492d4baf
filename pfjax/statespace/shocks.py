"""The laws of the shocks. They are kept apart so that any solver and filter can use any of them.

    u[t] = scale[t] * exp(h[t]) * sqrt(mixing[t]) * (root @ z[t]),      z[t] standard normal

`scale` is known, the log-volatility `h` is a Gaussian autoregression, and `mixing` makes a
shock Student-t. Given those, the shocks are Gaussian. A `ShockLaw` is this law at one parameter
point, and a `ShockFeature` is the user's request for `h` or `mixing`.
"""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pfjax.errors import ModelError
from pfjax.linalg import batched
from pfjax.linalg.covariance import safe_sqrt
from pfjax.statespace.names import Names, Point, require_known


class Volatility(eqx.Module):
    """The log-volatilities `h[t] = persistence * h[t-1] + sd * eta[t]`, for standard normal `eta`.

    Attributes:
        positions: The shock that each row of `h` scales.
        initial_sd: The s.d. of `h[0]`, whose mean is zero.
    """

    positions: tuple[int, ...] = eqx.field(static=True, default=())
    persistence: Float[Array, " k"] = eqx.field(default_factory=lambda: jnp.zeros(0))
    sd: Float[Array, " k"] = eqx.field(default_factory=lambda: jnp.zeros(0))
    initial_sd: Float[Array, " k"] = eqx.field(default_factory=lambda: jnp.zeros(0))

    def step(self, previous: Float[Array, "k N"], eta: Float[Array, "k N"]) -> Float[Array, "k N"]:
        return self.persistence[:, None] * previous + self.sd[:, None] * eta


class Tails(eqx.Module):
    """Student-t tails as a scale mixture: `mixing = (df - 2) / chi2(df)`, whose mean is one.

    Attributes:
        positions: The shock to which each entry of `df` belongs.
    """

    positions: tuple[int, ...] = eqx.field(static=True, default=())
    df: Float[Array, " j"] = eqx.field(default_factory=lambda: jnp.zeros(0))

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "j N"]:
        """Draw `log(mixing) / 2` for `count` particles."""
        shape = (len(self.positions), count)
        if not self.positions:
            return jnp.zeros(shape)
        log_gamma = jax.random.loggamma(key, self.df[:, None] / 2, shape)
        return (jnp.log(self.df[:, None] / 2 - 1) - log_gamma) / 2


class ShockLaw(eqx.Module):
    """The law of the shocks at one parameter point.

    Attributes:
        root: A root of their covariance when `h = 0` and `mixing = 1`.
        volatility: The law of `h`.
        tails: The law of `mixing`.
        scale: Known multiples of each s.d., by row of the data. Past its last row they are one.
        cov: `root @ root.T`, if the root was made from it. Unlike the root, it is differentiable
            where its rank changes.
        has_features: Whether a `ShockFeature` was attached, which may be of a kind that sets
            neither `volatility` nor `tails`.
    """

    root: Float[Array, "m m"]
    volatility: Volatility = eqx.field(default_factory=Volatility)
    tails: Tails = eqx.field(default_factory=Tails)
    scale: Float[Array, "dates m"] | None = None
    cov: Float[Array, "m m"] | None = None
    has_features: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def gaussian(self) -> bool:
        """Whether the shocks are Gaussian, so that the Kalman filter may be used."""
        return not (self.has_features or self.volatility.positions or self.tails.positions)

    @property
    def size(self) -> int:
        return self.root.shape[0]

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether every parameter of the law is in its range."""
        volatility = self.volatility
        return (
            jnp.all(jnp.isfinite(self.root))
            & jnp.all(jnp.abs(volatility.persistence) <= 1)
            & jnp.all(volatility.sd >= 0)
            & jnp.all(jnp.isfinite(volatility.initial_sd))
            & jnp.all(self.tails.df > 2)
        )

    def root_at(self, t: Int[Array, ""]) -> Float[Array, "m m"]:
        """Compute the root of the covariance at row `t`, with `h = 0` and `mixing = 1`."""
        if self.scale is None:
            return self.root
        return self.scale.at[t].get(mode="fill", fill_value=1.0)[:, None] * self.root

    def log_scales(
        self, volatility: Float[Array, "k N"], tails: Float[Array, "j N"]
    ) -> Float[Array, "m N"]:
        """Compute the log of each shock's random multiple, from `h` and `log(mixing) / 2`."""
        logs = [jnp.zeros(volatility.shape[1:])] * self.size
        for law, part in (self.volatility, volatility), (self.tails, tails):
            for row, position in enumerate(law.positions):
                logs[position] = logs[position] + part[row]
        return jnp.stack(logs)

    def draw(
        self, key: PRNGKeyArray, previous: Float[Array, "k N"], t: Int[Array, ""]
    ) -> tuple[Float[Array, "m N"], Float[Array, "k N"]]:
        """Draw the shocks and the log-volatilities of row `t`, given the previous `h`."""
        level_key, volatility_key, tails_key = jax.random.split(key, 3)
        count = previous.shape[1]
        shocks = batched.apply(self.root_at(t), jax.random.normal(level_key, (self.size, count)))
        if self.gaussian:
            return shocks, previous
        eta = jax.random.normal(volatility_key, previous.shape)
        volatility = self.volatility.step(previous, eta)
        log_scales = self.log_scales(volatility, self.tails.draw(tails_key, count))
        return jnp.exp(log_scales) * shocks, volatility


class ShockFeature(eqx.Module):
    """A departure from Gaussian shocks, with the parameters that it adds to a model.

    Args:
        names: The name of the shock to which it applies, or a list of names.
    """

    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, names: str | Iterable[str]) -> None:
        self.names = (names,) if isinstance(names, str) else tuple(names)
        if not self.names or len(set(self.names)) < len(self.names):
            raise ModelError(f"{type(self).__name__} needs each shock's name once, not {names!r}.")

    @property
    def volatile_shocks(self) -> tuple[str, ...]:
        """The shocks to which it gives a log-volatility, in the order of the rows of `h`."""
        return ()

    @abc.abstractmethod
    def params(self) -> dict[str, float]:
        """Return the parameters that it adds, with their default values."""

    @abc.abstractmethod
    def priors(self) -> dict[str, Any]:
        """Return the default priors of those parameters."""

    @abc.abstractmethod
    def attach(self, law: ShockLaw, shocks: Names, params: Point, *, stationary: bool) -> ShockLaw:
        """Return `law` with this feature.

        Args:
            law: The law so far.
            shocks: The names of all the model's shocks, in order.
            params: A complete parameter point.
            stationary: Whether log-volatilities start from their stationary law, or else at zero.
        """

    def fault(self, params: Mapping[str, float], *, stationary: bool) -> str | None:
        """Say which of its parameters is out of range at a concrete point, if one is."""
        return None

    def _values(self, prefix: str, params: Point) -> Array:
        return jnp.stack([jnp.asarray(params[prefix + name], float) for name in self.names])


class StochasticVolatility(ShockFeature):
    """Give shocks a standard deviation that follows an autoregression in logs.

        u[t] = stderr * exp(h[t]) * z[t]
        h[t] = vol_rho_<name> * h[t-1] + vol_sd_<name> * eta[t]

    Here `z` and `eta` are standard normal, as in Fernández-Villaverde and Rubio-Ramírez (2007). The
    two new parameters of each shock are 0.95 and 0.15 by default, with the priors Beta(12, 2) and
    Gamma(shape 3, rate 20). Pass it as a model's `shocks=`.

    Args:
        names: The name of a shock, or a list of names.
    Example:
        >>> model = pj.models.growth(shocks=pj.StochasticVolatility("e"))
        >>> model.params["vol_rho_e"], model.params["vol_sd_e"]
        (0.95, 0.15)
    """

    @property
    def volatile_shocks(self) -> tuple[str, ...]:
        return self.names

    def params(self) -> dict[str, float]:
        defaults = {"vol_rho_": 0.95, "vol_sd_": 0.15}
        return {prefix + name: value for name in self.names for prefix, value in defaults.items()}

    def priors(self) -> dict[str, Any]:
        from numpyro import distributions

        persistence, sd = distributions.Beta(12.0, 2.0), distributions.Gamma(3.0, 20.0)
        defaults = {"vol_rho_": persistence, "vol_sd_": sd}
        return {prefix + name: prior for name in self.names for prefix, prior in defaults.items()}

    def attach(self, law: ShockLaw, shocks: Names, params: Point, *, stationary: bool) -> ShockLaw:
        persistence, sd = self._values("vol_rho_", params), self._values("vol_sd_", params)
        initial_sd = sd / safe_sqrt(1 - persistence**2) if stationary else jnp.zeros_like(sd)
        positions = tuple(shocks.index(name) for name in self.names)
        volatility = Volatility(positions, persistence, sd, initial_sd)
        return dataclasses.replace(law, volatility=volatility)

    def fault(self, params: Mapping[str, float], *, stationary: bool) -> str | None:
        for name in self.names:
            if params[f"vol_sd_{name}"] < 0:
                return f"vol_sd_{name} is a standard deviation, and cannot be negative."
            if (rho := abs(params[f"vol_rho_{name}"])) > 1 or (rho == 1 and stationary):
                return (
                    f"vol_rho_{name} must lie between -1 and 1. It may reach them only with "
                    'init="steady_state".'
                )
        return None


class StudentT(ShockFeature):
    """Give shocks a Student-t law, whose fat tails allow rare large values.

        u[t] = stderr * sqrt((df - 2) / chi2(df)) * z[t]

    Here `z` is standard normal, so `stderr_<name>` stays the s.d. Each shock gains the parameter
    `df_<name>`, which must exceed 2. It is 8 by default, with the prior 2 + Gamma(shape 2,
    rate 0.25). Pass it as a model's `shocks=`.

    Args:
        names: The name of a shock, or a list of names.
    Example:
        >>> pj.models.growth(shocks=pj.StudentT("e")).params["df_e"]
        8.0
    """

    def params(self) -> dict[str, float]:
        return {f"df_{name}": 8.0 for name in self.names}

    def priors(self) -> dict[str, Any]:
        from numpyro import distributions

        positive = distributions.constraints.positive
        shift = distributions.transforms.AffineTransform(2.0, 1.0, domain=positive)
        prior = distributions.TransformedDistribution(distributions.Gamma(2.0, 0.25), shift)
        return {f"df_{name}": prior for name in self.names}

    def attach(self, law: ShockLaw, shocks: Names, params: Point, *, stationary: bool) -> ShockLaw:
        positions = tuple(shocks.index(name) for name in self.names)
        return dataclasses.replace(law, tails=Tails(positions, self._values("df_", params)))

    def fault(self, params: Mapping[str, float], *, stationary: bool) -> str | None:
        for name in self.names:
            if params[f"df_{name}"] <= 2:
                return f"df_{name} must exceed 2, or the shock has no variance."
        return None


Features = tuple[ShockFeature, ...]
# What a model takes as `shocks=`.
GivenFeatures = ShockFeature | Iterable[ShockFeature] | None


def shock_features(given: GivenFeatures, shocks: Names) -> Features:
    """Check a user's `shocks=` against the model's shocks, and join the features of each kind."""
    if given is None:
        return ()
    features = list(given) if isinstance(given, list | tuple) else [given]
    names: dict[type[ShockFeature], list[str]] = {}
    for feature in features:
        if not isinstance(feature, ShockFeature):
            raise ModelError(
                "shocks= takes StochasticVolatility(names), StudentT(names) or a list of them, "
                f"not {feature!r}."
            )
        message = f"{type(feature).__name__}: the model has no shock %r."
        require_known(feature.names, shocks, message)
        names.setdefault(type(feature), []).extend(feature.names)
    return tuple(kind(chosen) for kind, chosen in names.items())


def volatile_shocks(features: Features) -> tuple[str, ...]:
    """List the shocks with a log-volatility, in the order of the rows of `h`."""
    return tuple(name for feature in features for name in feature.volatile_shocks)


def with_features(
    law: ShockLaw, features: Features, shocks: Names, params: Point, *, stationary: bool
) -> ShockLaw:
    """Attach each feature to `law`. Any feature, a new kind included, makes it non-Gaussian."""
    for feature in features:
        law = dataclasses.replace(law, has_features=True)
        law = feature.attach(law, shocks, params, stationary=stationary)
    return law
