"""Repeat the Monte Carlo study in table 1 of Li and Koopman (2018).

    python -m studies.ucsv_monte_carlo [--quick] [--replications N] [--dates T ...]

The script simulates inflation from known parameters, and estimates them by simulated maximum
likelihood. It prints the estimates' means and s.d., and how often each diagnostic test rejects.
"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import pfjax as pj
from pfjax.analysis.components import quantile_residuals

# The paper's intercepts, -0.1 and -0.2, are these means times 1 - phi.
TRUTH = {
    "mean_y": -1.0,
    "mean_pi": -2.0,
    "phi_y": 0.9,
    "phi_pi": 0.9,
    "sigma_y": 0.3,
    "sigma_pi": 0.2,
}
PAPER = pd.DataFrame(
    {
        100: [0.08, 0.06, 0.47, 0.34, 4.81, 0.18, 0.08, 0.10, 0.37],
        300: [0.18, 0.03, 0.41, 0.18, 8.74, 0.04, 0.11, 0.00, 0.02],
        1000: [0.21, 0.03, 0.32, 0.14, 8.63, 0.04, 0.06, 0.00, 0.00],
    },
    index=[
        *("sigma_pi", "its s.d.", "sigma_y", "its s.d. ", "tail index"),
        *("rejects normality", "rejects no autocorrelation", "rejects constant variance"),
        "rejects finite variance",
    ],
)


def model(*, diffuse: bool = True) -> pj.VolatilityModel:
    """Build the model UC with stationary AR(1) log-variances.

    Args:
        diffuse: Whether the trend has a diffuse start. If not, it starts with a variance of 25,
            which suits the filters that simulate the trend.
    """

    def matrices(p: dict[str, Any]) -> dict[str, Any]:
        mean, phi, sigma = (
            jnp.stack([p[f"{n}_y"], p[f"{n}_pi"]]) for n in ("mean", "phi", "sigma")
        )
        return {
            "design": 1.0,
            "impact": [[1.0, 0.0]],
            "transition": 1.0,
            "selection": [[0.0, 1.0]],
            "h_start": mean,
            "h_start_sd": sigma / jnp.sqrt(1 - phi**2),
            "h_intercept": mean * (1 - phi),
            "h_persistence": phi,
            "h_sd": sigma,
        } | ({} if diffuse else {"initial_state_cov": 25.0})

    bounds = {"mean": (-10.0, 5.0), "phi": (0.0, 0.995), "sigma": (0.0, 1.5)}
    return pj.VolatilityModel(
        matrices,
        TRUTH,
        observables=["inflation"],
        states=["trend"],
        disturbances=["eps", "eta"],
        log_variances={"h_y": "eps", "h_pi": "eta"},
        init="diffuse" if diffuse else "given",
        bounds={name: bounds[name.split("_")[0]] for name in TRUTH},
        name="UC with autoregressive log-variances",
    )


def simulated(model: pj.VolatilityModel, dates: int, count: int) -> list[pd.DataFrame]:
    """Simulate `count` data sets of `dates` rows. The length serves as the seed."""
    keys = jax.random.split(jax.random.key(dates), count)
    return [pj.simulate(model, periods=dates, key=key, observed=True, burn_in=50) for key in keys]


def replicate(dates: int, replications: int, weights: int) -> pd.Series:
    """Compute the table's column for one sample size, checking `weights` weights for each fit."""
    uc = model()
    datasets = simulated(uc, dates, replications)
    lik = pj.Likelihood(uc, datasets[0], filter=pj.NAIS(200))
    fits = pj.maximize_many(lik, datasets, key=range(replications), stderr=False)
    rows = []
    for seed, (data, fit) in enumerate(zip(datasets, fits, strict=True)):
        if fit is not None:
            one, key = lik.with_data(data), jax.random.key(seed)
            tests = quantile_residuals(one, *one.problem(fit.params), key)[1].iloc[0]
            check = pj.check_weights(one, fit.params, key=key, draws=weights)
            rows.append(fit.params | dict(tests) | {"index": check.tail_index, "p": check.p_value})
    table = pd.DataFrame(rows)
    print(
        f"T = {dates}: {fits.to_frame()['converged'].sum()} of {replications} searches converged."
    )
    sigmas = [table[name].agg(how) for name in ("sigma_pi", "sigma_y") for how in ("mean", "std")]
    rates = (table[["p_normal", "p_uncorrelated", "p_homoskedastic", "p"]] < 0.05).mean()
    # A tail index can be infinite, so this is the median where the paper gives the mean.
    return pd.Series([*sigmas, table["index"].median(), *rates], PAPER.index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="8 replications of 100 dates")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--dates", type=int, nargs="+", default=list(PAPER), choices=list(PAPER))
    flags = parser.parse_args()
    sizes, replications = ([100], 8) if flags.quick else (flags.dates, flags.replications)
    # The output counts the failed searches and tests, so a warning for each would add nothing.
    warnings.simplefilter("ignore", pj.PfjaxWarning)
    ours = pd.DataFrame({dates: replicate(dates, replications, 20_000) for dates in sizes})
    print(pd.concat({"pfjax": ours, "paper": PAPER[sizes]}, axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
