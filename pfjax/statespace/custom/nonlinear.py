"""`NonlinearModel`: a user's own state space, written for one particle and mapped over many."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.errors import ModelError
from pfjax.statespace.custom.declarations import describe, digest, fingerprinted
from pfjax.statespace.model import Description, Model
from pfjax.statespace.names import Named, Point, distinct_names, finite_numbers, require_known
from pfjax.statespace.shocks import Features, GivenFeatures, ShockLaw, shock_features, with_features
from pfjax.statespace.space import InitialLaw, Now, Shocks, States, StateSpace
from pfjax.statespace.status import Status, first_failure

Values = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    transition: Callable[[Named, Named, Named, Array], Values]
    observe: Callable[[Named, Named, Array], Values]
    initial: Callable[[Named], Values]
    log_density: Callable[[Named, Named, Named, Array], Any] | None


class NonlinearModel(Model):
    """A state space whose transition and observables are any functions.

        x[t] = transition(x[t-1], u[t]),      y[t] = observe(x[t]) + v[t]

    The shocks `u` and the measurement errors `v` are independent and Gaussian, unless `shocks` or
    `log_density` says otherwise. A particle filter estimates the likelihood.

    The functions are written with `jax.numpy`, for one particle. They read values as `x.k` or
    `x["k"]`, and return a dict by name. `p` holds the parameters, and `t` is the row, from 0.

    Args:
        transition: From `(lag, u, p, t)` to the states.
        observe: From `(x, p, t)` to the observables.
        params: The parameters' values.
        states, observables: The names of the rows of `x` and `y`.
        stderr: Each shock's name and s.d., which becomes the parameter `stderr_<name>`.
        measurement_errors: The same for each observable that has one. The others are exact.
        initial: From `p` to the law of `x[0]`: for each state a value, or a pair of the mean and
            the s.d. of a normal law. A state left out starts at zero.
        log_density: From `(y, x, p, t)` to the log-density of `y[t]`, in place of Gaussian errors;
            `observe` then gives only its mean. A date with no data is skipped, and at any other a
            missing value is NaN.
        shocks: `StochasticVolatility(names)`, `StudentT(names)` or a list of them.
        priors: NumPyro distributions, by parameter.
        bounds: `(lower, upper)` limits in estimation, by parameter.
        name: What messages and reports call the model.
    Example:
        >>> model = pj.NonlinearModel(
        ...     lambda lag, u, p, t: {"x": p.rho * lag.x + u.e},
        ...     lambda x, p, t: {"y": jnp.exp(x.x)},
        ...     {"rho": 0.9},
        ...     states=["x"],
        ...     observables=["y"],
        ...     stderr={"e": 0.1},
        ...     measurement_errors={"y": 0.05},
        ... )
        >>> model.params
        {'rho': 0.9, 'stderr_e': 0.1, 'stderr_y': 0.05}
    """

    description: Description = eqx.field(static=True)
    functions: _Functions = eqx.field(static=True)
    # The observables with a measurement error.
    noisy: tuple[str, ...] = eqx.field(static=True)
    # The states with a random start.
    drawn: tuple[str, ...] = eqx.field(static=True)
    features: Features

    def __init__(
        self,
        transition: Callable[[Any, Any, Any, Any], Values],
        observe: Callable[[Any, Any, Any], Values],
        params: Mapping[str, float],
        *,
        states: Sequence[str],
        observables: Sequence[str],
        stderr: Mapping[str, float],
        measurement_errors: Mapping[str, float] | None = None,
        initial: Callable[[Any], Values] | None = None,
        log_density: Callable[[Any, Any, Any, Any], Any] | None = None,
        shocks: GivenFeatures = None,
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        name: str = "the nonlinear model",
    ) -> None:
        states = distinct_names("states", states)
        observables = distinct_names("observables", observables)
        stderr = finite_numbers("stderr", stderr)
        errors = finite_numbers("measurement_errors", measurement_errors or {})
        if not (states and observables and stderr):
            raise ModelError("A model needs at least one state, one observable and one shock.")
        if errors and log_density is not None:
            raise ModelError("Give measurement_errors or log_density, not both.")
        require_known(errors, observables, "measurement_errors has the unknown name %r.")
        self.functions = _Functions(transition, observe, initial or (lambda _: {}), log_density)
        self.features, self.noisy = shock_features(shocks, tuple(stderr)), tuple(errors)
        values = finite_numbers("params", params)
        sds = [(f"stderr_{one}", sd) for table in (stderr, errors) for one, sd in table.items()]
        distinct_names("The parameters", (*values, *(one for one, _ in sds)))
        series = states, tuple(stderr), observables
        self.description = describe(name, series, values | dict(sds), self.features, priors, bounds)
        values = self.params
        start = _by_name("initial", _call(self.functions.initial, Named("parameter", values)))
        require_known(start, states, "initial has the unknown name %r.")
        self.drawn = tuple(one for one in states if isinstance(start.get(one), tuple | list))
        # Tracing every function finds a mistake here, not at first use.
        program = digest(_call(jax.make_jaxpr(self._one_date), values))
        self.description = fingerprinted(self.description, program, observables, self.features)

    def state_space(self, params: Point) -> "_FunctionSpace":
        def sds(names: Sequence[str], known: Sequence[str]) -> Array:
            return jnp.array([params[f"stderr_{n}"] if n in known else 0.0 for n in names], float)

        shock_sd, error_sd = sds(self.shocks, self.shocks), sds(self.observables, self.noisy)
        law = ShockLaw(jnp.diag(shock_sd))
        law = with_features(law, self.features, self.shocks, params, stationary=True)
        start = self.functions.initial(Named("parameter", params))
        pairs = [start[n] if n in self.drawn else (start.get(n, 0.0), 0.0) for n in self.variables]
        mean, sd = jnp.array(pairs, float).T
        columns = jnp.array([self.variables.index(name) for name in self.drawn], int)
        sizes = jnp.concatenate([shock_sd, error_sd, sd])
        valid = law.valid & jnp.all((sizes >= 0) & (sizes < jnp.inf)) & jnp.isfinite(mean).all()
        return _FunctionSpace(
            names=self.description,
            functions=self.functions,
            params=dict(params),
            initial=InitialLaw(mean, jnp.diag(sd)[:, columns]),
            shocks=law,
            error_cov=jnp.diag(error_sd**2),
            status=first_failure((valid, Status.BAD_PARAMETER)),
        )

    def explain(self, params: Point, status: Status) -> str:
        return (
            f"{self.description.name}: at this point an s.d. is negative, the start is not finite, "
            "or the shocks lack |vol_rho| < 1 or df > 2. Bound the parameters that enter them."
        )

    def _one_date(self, params: Point) -> list[Array]:
        """Run each of the user's functions once, so that tracing this covers them all."""
        space, now = self.state_space(params), Now(jnp.array(0), jnp.zeros((0, 1)))
        state, shocks = space.rest[:, None], space.shocks.root[:, :1]
        y = space.observe(state, shocks, now)[:, 0]
        return [y, space.initial.root] + (
            [space.log_density(y, state, shocks, now)] if space.has_density else []
        )


class _FunctionSpace(StateSpace):
    """The state space that calls the user's functions."""

    names: Description = eqx.field(static=True)
    functions: _Functions = eqx.field(static=True)
    params: dict[str, Array]
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "p p"]
    status: Int[Array, ""]

    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        def one(state: Array, shocks: Array) -> Array:
            u = _named("shock", self.names.shocks, shocks)
            values = self.functions.transition(self._states(state), u, self._p, now.t)
            return _stacked("transition", values, self.names.variables)

        count = max(state.shape[1], shocks.shape[1])
        rows = (jnp.broadcast_to(part, (len(part), count)) for part in (state, shocks))
        return jax.vmap(one, in_axes=1, out_axes=1)(*rows)

    variables = transition

    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        def one(state: Array) -> Array:
            values = self.functions.observe(self._states(state), self._p, now.t)
            return _stacked("observe", values, self.names.observables)

        return jax.vmap(one, in_axes=1, out_axes=1)(self.transition(state, shocks, now))

    @property
    def has_density(self) -> bool:
        return self.functions.log_density is not None

    def log_density(
        self, y: Float[Array, " p"], state: States, shocks: Shocks, now: Now
    ) -> Float[Array, " N"]:
        density, empty = self.functions.log_density, jnp.isnan(y).all()
        assert density is not None
        # A NaN that is only masked afterwards would still spoil the gradient.
        data = _named("observable", self.names.observables, jnp.where(empty, 1.0, y))

        def one(state: Array) -> Array:
            value = density(data, self._states(state), self._p, now.t)
            return _stacked("log_density", {"the result": value}, ["the result"])[0]

        return jnp.where(empty, 0.0, jax.vmap(one, in_axes=1)(self.transition(state, shocks, now)))

    @property
    def _p(self) -> Named:
        return Named("parameter", self.params)

    def _states(self, state: Float[Array, " n"]) -> Named:
        return _named("state", self.names.variables, state)


def _named(kind: str, names: Sequence[str], values: Array) -> Named:
    return Named(kind, dict(zip(names, values, strict=True)))


def _by_name(function: str, values: Any) -> Values:
    if not isinstance(values, Mapping):
        raise ModelError(f"{function} must return a dict by name, not a {type(values).__name__}.")
    return values


def _stacked(function: str, values: Any, names: Sequence[str]) -> Array:
    require_known(_by_name(function, values), names, f"{function} has the unknown name %r.")
    for name in names:
        if name not in values or jnp.ndim(values[name]):
            raise ModelError(f"{function} must return one number for {name}.")
    return jnp.array([values[name] for name in names], float)


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except TypeError as error:
        raise ModelError(
            "The functions are transition(lag, u, p, t), observe(x, p, t), initial(p) and "
            "log_density(y, x, p, t), written with jax.numpy and with jnp.where in place of `if`. "
            f"One of them failed: {str(error).splitlines()[0]}"
        ) from error
