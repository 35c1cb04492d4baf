"""The matrices and the parameters of Li and Koopman's eight models of inflation.

A transitory shock dated `t` enters `y[t]`, and a trend's shock dated `t` enters `y[t+1]`. So a
persistent transitory component is `carry[t] + shock[t]`, and the state holds its `carry`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.statespace.custom.volatility import Matrices

Point = Mapping[str, Array]


class InflationMatrices(NamedTuple):
    """The arguments of `VolatilityModel` that tell the models apart."""

    matrices: Matrices
    params: dict[str, float]
    states: Sequence[str]
    disturbances: Sequence[str]
    log_variances: dict[str, Any]
    init: str | dict[str, str]
    correlations: dict[str, Any] | None = None


def start_name(latent: str) -> str:
    """Name the first value of a log-variance: `h_y0` for `h_y`, and `h_y0_food` for `h_y_food`."""
    parts = latent.split("_", 2)
    return "_".join(["_".join(parts[:2]) + "0", *parts[2:]])


def _sigma_name(latent: str) -> str:
    return "sigma_" + latent.removeprefix("h_")


def _walks(p: Point, latent: Sequence[str], pairs: int = 1) -> dict[str, Any]:
    """Make each log-variance a random walk. The steps in the first `pairs` pairs are correlated."""
    paired = np.zeros((len(latent), len(latent)))
    paired[: 2 * pairs, : 2 * pairs] = np.kron(np.eye(pairs), [[0, 1], [1, 0]])
    return {
        "h_start": jnp.stack([p[start_name(name)] for name in latent]),
        "h_sd": jnp.stack([p[_sigma_name(name)] for name in latent]),
        "h_corr": np.eye(len(latent)) + p["rho"] * paired,
    }


def _walk_params(sigmas: Mapping[str, float], starts: Sequence[float], rho: float) -> dict:
    params = {_sigma_name(name): sigma for name, sigma in sigmas.items()} | {"rho": rho}
    return params | dict(zip(map(start_name, sigmas), starts, strict=True))


def with_proper_start(equations: InflationMatrices, mean: float, sd: float) -> InflationMatrices:
    """The diffuse states start normal instead: trends at `mean`, and the others at zero."""
    states, init = equations.states, equations.init
    init = dict.fromkeys(states, init) if isinstance(init, str) else init
    flat = np.array([init.get(name) == "diffuse" for name in states])
    means = mean * np.array(["trend" in name for name in states])

    def matrices(p: dict[str, Array]) -> dict[str, Any]:
        given = dict(equations.matrices(p))
        cov = given.get("initial_state_cov", 0.0) + np.diag(flat * sd**2)
        return given | {"initial_state": means, "initial_state_cov": cov}

    return equations._replace(matrices=matrices, init=dict.fromkeys(init, "given"))


def univariate(
    sigma_y: float, sigma_pi: float, rho: float, starts: Sequence[float], **arma: float
) -> InflationMatrices:
    """Build UC, or with `phi` or `theta` the model whose transitory component is ARMA(1, 1)."""

    def matrices(p: Point) -> dict[str, Any]:
        walks = _walks(p, ["h_y", "h_pi"]) | {"impact": [[1.0, 0.0]]}
        if not arma:
            return walks | {"design": 1.0, "transition": 1.0, "selection": [[0.0, 1.0]]}
        phi, theta = p.get("phi", 0.0), p.get("theta", 0.0)
        return walks | {
            "design": [[1.0, 1.0]],
            "transition": [[1.0, 0.0], [0.0, phi]],
            "selection": [[0.0, 1.0], [phi + theta, 0.0]],
        }

    params = _walk_params({"h_y": sigma_y, "h_pi": sigma_pi}, starts, rho) | arma
    states = ["trend", "carry"] if arma else ["trend"]
    log_variances = {"h_y": "eps", "h_pi": "eta"}
    return InflationMatrices(
        matrices, params, states, ["eps", "eta"], log_variances, {"trend": "diffuse"}
    )


def triangle(regressors: Float[np.ndarray, "T 2"], starts: Sequence[float]) -> InflationMatrices:
    """Build UC-TVP, where labour cost moves the next trend and slack the next transitory part."""
    sigmas = {"h_y": 0.47, "h_pi": 0.07, "h_cost": 0.1, "h_slack": 0.1}
    loadings = np.zeros((len(regressors), 4, 4))
    loadings[:, 0, 2], loadings[:, 1, 3] = regressors.T

    def matrices(p: Point) -> dict[str, Any]:
        phi = p["phi"]
        carried = phi**2 * jnp.exp(p["h_y0"]) / (1 - phi**2)
        return _walks(p, list(sigmas)) | {
            "design": [[1.0, 1.0, 0.0, 0.0]],
            "impact": [[1.0, 0.0, 0.0, 0.0]],
            "transition": loadings + jnp.diag(jnp.array([1.0, phi, 1.0, 1.0])),
            "selection": jnp.eye(4)[np.array([1, 0, 2, 3])].at[1, 0].set(phi),
            "initial_state_cov": jnp.zeros((4, 4)).at[1, 1].set(carried),
        }

    # The coefficients' steps start small beside the trend's, whatever the regressors' units.
    sizes = np.log(np.maximum(np.mean(regressors**2, axis=0), 1e-12))
    params = _walk_params(sigmas, [*starts, *(starts[1] - sizes - [8, 4])], 0.07) | {"phi": 0.3}
    states, shocks = ["trend", "carry", "beta_cost", "beta_slack"], ["eps", "eta", "cost", "slack"]
    shocks[2:] = [f"eta_{name}" for name in shocks[2:]]
    init = dict.fromkeys(states, "diffuse") | {"carry": "given"}
    return InflationMatrices(
        matrices, params, states, shocks, dict(zip(sigmas, shocks, strict=True)), init
    )


def similar_cycles(starts: Sequence[float], output_start: float) -> InflationMatrices:
    """Build MUC-SC, where the cycles of output and inflation share their damping and frequency."""
    sigmas = {"h_y": 0.39, "h_pi": 0.21, "h_gap": 0.2, "h_growth": 0.1, "l": 0.1}
    cycles = ["gap", "gap_star", "eps", "eps_star"]

    def matrices(p: Point) -> dict[str, Any]:
        cos, sin = (p["damping"] * wave(p["frequency"]) for wave in (jnp.cos, jnp.sin))
        turn = jnp.kron(np.eye(2), jnp.array([[cos, sin], [-sin, cos]]))
        trends = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
        first = np.eye(4)[[0, 2]]
        return _walks(p, list(sigmas)) | {
            "design": np.hstack([np.eye(3)[[0, 2]], first]),
            "impact": np.pad(first, ((0, 0), (2, 0))),
            "transition": jnp.zeros((7, 7)).at[:3, :3].set(trends).at[3:, 3:].set(turn),
            "selection": jnp.eye(7, 6, k=-1).at[3:, 2:].set(turn),
        }

    params = _walk_params(sigmas, [*starts, output_start, output_start - 5, 0.0], 0.65)
    trends = ["output_trend", "growth", "trend"]
    return InflationMatrices(
        matrices,
        params | {"damping": 0.8, "frequency": 2 * math.pi / 24},
        trends + [f"carry_{name}" for name in cycles],
        ["eta_growth", "eta", *cycles],
        {"h_y": cycles[2:], "h_pi": "eta", "h_gap": cycles[:2], "h_growth": "eta_growth"},
        dict.fromkeys(trends, "diffuse"),
        {"l": [["gap", "eps"], ["gap_star", "eps_star"]]},
    )


def _sector_shocks(suffixes: Sequence[str]) -> dict[str, str]:
    """Map each log-variance to its shock, with each transitory one beside its trend's."""
    kinds = {"h_y": "eps", "h_pi": "eta"}
    return {h + suffix: shock + suffix for suffix in suffixes for h, shock in kinds.items()}


def factor(series: Sequence[str], starts: Float[np.ndarray, "p 2"]) -> InflationMatrices:
    """Build MUC-F, where each sector loads on a common trend and a common transitory shock.

    The data identify only the level of each series' whole trend, so those are the states.
    """
    own = [f"_{name}" for name in series]
    shocks, size = _sector_shocks(["", *own]), len(series)

    def matrices(p: Point) -> dict[str, Any]:
        def loading(letter: str, position: int) -> Array:
            common = jnp.array([1.0, *(p[letter + suffix] for suffix in own[1:])])
            return jnp.kron(jnp.column_stack([common, np.eye(size)]), np.eye(2)[position])

        trends = {"design": np.eye(size), "transition": np.eye(size), "selection": loading("a", 1)}
        return _walks(p, list(shocks), size + 1) | trends | {"impact": loading("b", 0)}

    sigmas = dict(zip(shocks, [0.23, 0.11] + [0.27, 0.24] * size, strict=True))
    # The first series' variance is shared between the common components and its own.
    first = np.vstack([starts[0] - 0.5, starts[0] - 1.0, starts[1:]])
    params = _walk_params(sigmas, first.ravel().tolist(), 0.14)
    params |= {letter + suffix: 1.0 for letter in "ab" for suffix in own[1:]}
    states = ["trend" + suffix for suffix in own]
    return InflationMatrices(matrices, params, states, list(shocks.values()), shocks, "diffuse")


def equicorrelated(series: Sequence[str], starts: Float[np.ndarray, "p 2"]) -> InflationMatrices:
    """Build MUC-SEC, with one stochastic correlation among trend shocks, and one among the rest."""
    own = [f"_{name}" for name in series]
    shocks, size = _sector_shocks(own), len(series)
    sigmas = dict(zip([*shocks, "l_y", "l_pi"], [0.35, 0.18] * size + [0.1, 0.1], strict=True))

    def matrices(p: Point) -> dict[str, Any]:
        impact, selection = (np.kron(np.eye(size), row) for row in np.eye(2))
        trends = {"design": np.eye(size), "transition": np.eye(size), "selection": selection}
        return _walks(p, list(sigmas), size) | trends | {"impact": impact}

    correlation = 0.2
    l_start = math.log((1 - correlation) / (correlation + 1 / (size - 1)))
    params = _walk_params(sigmas, [*starts.ravel().tolist(), l_start, l_start], 0.57)
    names = list(shocks.values())
    groups = {"l_y": names[0::2], "l_pi": names[1::2]}
    states = ["trend" + suffix for suffix in own]
    return InflationMatrices(matrices, params, states, names, shocks, "diffuse", groups)
