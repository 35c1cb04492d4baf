"""Computations whose results must be the same on every device.

Each returns numbers and their Monte Carlo standard errors, which are zero if nothing is random.
One key does not give a particle filter the same value on two devices, since a difference in the
last digit changes which particles survive. So random results are compared by their means.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj

Estimates = tuple[np.ndarray, np.ndarray]
KEYS = 24


def exact(values: Any) -> Estimates:
    values = np.ravel(values)
    return values, np.zeros(len(values))


def solver(kind: Callable[[], Any]) -> Estimates:
    """A simulated path, in which every coefficient of the solution has a part."""
    return exact(pj.simulate(pj.models.growth(solver=kind()), periods=40, key=0).to_numpy())


def likelihood(lik: Any, point: dict[str, float] | None = None) -> Estimates:
    """The value by itself, and the gradient in a batch of keys."""
    import jax

    point = {
        name: np.float64((lik.model.params | (point or {}))[name]) for name in lik.model.priors
    }
    keys = jax.random.split(jax.random.key(0), KEYS if lik.filter.random else 1)
    gradients = jax.jit(jax.vmap(jax.grad(lik), (None, 0)))(point, keys)
    rows = np.column_stack([[lik(point, key) for key in keys], *gradients.values()])
    return (rows.mean(0), rows.std(0, ddof=1) / KEYS**0.5) if len(keys) > 1 else exact(rows)


def bundled(name: str, make: Callable[[], Any] = lambda: None) -> Estimates:
    model = getattr(pj.models, name)()
    return likelihood(pj.Likelihood(model, pj.models.data(name), filter=make()))


def medium(order: int, *, volatility: bool = False) -> tuple[Any, dict[str, float]]:
    """The medium model's likelihood on US data, and a point near its mode."""
    import json

    from benchmarks.medium import CASES

    name, options = ("volatility", {}) if volatility else ("to 2022", {"shocks": None})
    model = pj.models.medium_sv(solver=pj.Perturbation(order=order), **options)
    point = next(case["params"] for case in json.loads(CASES.read_text()) if case["name"] == name)
    return pj.Likelihood(model, pj.models.data("medium_sv")), point


def with_gaps() -> Estimates:
    lik, point = medium(1)
    missing = np.arange(lik.data.size).reshape(lik.data.shape) % 50 == 0
    return likelihood(lik.with_data(lik.data.mask(missing)), point)


def many_states() -> Estimates:
    """A model that takes the Chandrasekhar recursions, with a series that starts late."""
    from numpyro.distributions import Uniform

    normal = np.random.default_rng(0).standard_normal
    turn, design, y = np.linalg.qr(normal((64, 64)))[0], normal((2, 64)), 8 * normal((40, 2))
    y[:9, 0] = np.nan
    model = pj.LinearModel(
        lambda p: {"transition": p["rho"] * turn, "design": design, "state_cov": np.eye(64)},
        {"rho": 0.8},
        observables=["a", "b"],
        priors={"rho": Uniform(0, 1)},
    )
    return likelihood(pj.Likelihood(model, pd.DataFrame(y, columns=["a", "b"])))


def lower_bound(make: Callable[[], Any]) -> Estimates:
    cases = Path(__file__).parents[2] / "tests" / "cases"
    model, data = pj.load_mod(cases / "zlb.mod"), pj.read_data(cases / "zlb.csv")
    return likelihood(pj.Likelihood(model, data, filter=make()))


def autoregression() -> Any:
    """A likelihood that is cheap enough to sample one step at a time on any device."""
    from numpyro.distributions import Normal, Uniform

    def matrices(p: dict[str, Any]) -> dict[str, Any]:
        return {"transition": p["rho"], "design": 1.0, "state_cov": 1.0, "obs_intercept": p["mu"]}

    priors = {"rho": Uniform(-0.9, 0.9), "mu": Normal(0, 1)}
    model = pj.LinearModel(matrices, {"rho": 0.3, "mu": 0.0}, observables=["y"], priors=priors)
    return pj.Likelihood(model, pd.DataFrame({"y": np.random.default_rng(0).normal(1, 1, 12)}))


def sampler(make: Callable[[], Any]) -> Estimates:
    table = pj.sample(autoregression(), make(), key=0, draws=400, warmup=300).to_frame()
    return table["mean"].to_numpy(), table["mcse"].to_numpy()


def emulated() -> Any:
    from pfjax.inference.mcmc.emulated import EmulatedHMC

    return EmulatedHMC()


def maximum() -> Estimates:
    fit = pj.maximize(autoregression(), pj.LBFGS(), free=["rho", "mu"], key=0)
    return exact([fit.log_likelihood])


case = functools.partial
CHECKS: dict[str, Callable[[], Estimates]] = {
    "Inversion with draws, medium_sv": lambda: likelihood(*medium(2, volatility=True)),
    "Inversion, medium at order 2": lambda: likelihood(*medium(2)),
    "Guided, istc_sv": case(bundled, "istc_sv", lambda: pj.Guided(200)),
    "Guided, at a lower bound": case(lower_bound, lambda: pj.Guided(32)),
    "PiecewiseKalman, at a lower bound": case(lower_bound, lambda: pj.PiecewiseKalman()),
    "FiniteElements": case(solver, lambda: pj.FiniteElements()),
    "NAIS, ucsv": case(bundled, "ucsv", lambda: pj.NAIS(200)),
    "RaoBlackwellised, ucsv": case(bundled, "ucsv", lambda: pj.RaoBlackwellised(500)),
    "ImportanceSampler, growth": case(bundled, "growth", lambda: pj.ImportanceSampler(200)),
    "Tempered, growth": case(bundled, "growth", lambda: pj.Tempered(1000)),
    "Auxiliary, growth": case(bundled, "growth", lambda: pj.Auxiliary(10_000)),
    "Bootstrap, growth": case(bundled, "growth", lambda: pj.Bootstrap(40_000)),
    "Kalman, medium": lambda: likelihood(*medium(1)),
    "Kalman, medium with gaps": with_gaps,
    "Kalman, 64 states": many_states,
    "Kalman, sticky_wages": case(bundled, "sticky_wages"),
    "EmulatedHMC": case(sampler, emulated),
    "NUTS": case(sampler, lambda: pj.NUTS()),
    "MALA": case(sampler, lambda: pj.MALA()),
    "RandomWalk": case(sampler, lambda: pj.RandomWalk()),
    "SMC": case(sampler, lambda: pj.SMC()),
    "LBFGS": maximum,
    **{
        f"Perturbation, order {order}": case(solver, lambda order=order: pj.Perturbation(order))
        for order in (3, 2, 1)
    },
}
