"""Repeat the Monte Carlo study in table 1 of Li and Koopman (2018).

Run it as `python -m studies.ucsv_monte_carlo`. It simulates inflation from known parameters, and
estimates them. docs/inflation-2018.md shows and discusses the results.
"""

import argparse
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import pfjax as pj
from pfjax.analysis.components import quantile_residuals
from studies.common import Study, legend, panels

# The paper's intercepts, -0.1 and -0.2, are these means times 1 - phi.
TRUTH = {
    "mean_y": -1.0,
    "mean_pi": -2.0,
    "phi_y": 0.9,
    "phi_pi": 0.9,
    "sigma_y": 0.3,
    "sigma_pi": 0.2,
}
# For each length, the paper's figures in the order of the rows that `column` makes.
PAPER = {
    100: [0.08, 0.06, 0.47, 0.34, 4.81, 0.18, 0.08, 0.10, 0.37],
    300: [0.18, 0.03, 0.41, 0.18, 8.74, 0.04, 0.11, 0.00, 0.02],
    1000: [0.21, 0.03, 0.32, 0.14, 8.63, 0.04, 0.06, 0.00, 0.00],
}
TESTS = {
    "p_normal": "normality",
    "p_uncorrelated": "no autocorrelation",
    "p_homoskedastic": "constant variance",
    "p_weights": "a finite variance of the weights",
}
SIGMAS = "sigma_pi", "sigma_y"
# The replications are kept in blocks of this many, so a later run can add to them.
BLOCK = 20
# This many of them are also estimated with four parameters known, which the paper does not do.
KNOWN = 100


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


def simulated(model: pj.VolatilityModel, dates: int, numbers: range) -> list[pd.DataFrame]:
    """Simulate the data sets with these numbers. The length and the number are the seed."""
    keys = [jax.random.fold_in(jax.random.key(dates), number) for number in numbers]
    return [pj.simulate(model, periods=dates, key=key, observed=True, burn_in=50) for key in keys]


UC = model()


def replicate(dates: int, numbers: range, both: bool) -> list[dict[str, float]]:
    """Estimate all six parameters on each data set, and if `both` then the two s.d. alone too."""
    datasets = simulated(UC, dates, numbers)
    # With its antithetic partners, this filter has the paper's 200 paths.
    lik = pj.Likelihood(UC, datasets[0], filter=pj.NAIS(100))
    search = functools.partial(pj.maximize_many, lik, datasets, pj.LBFGS(starts=1), key=numbers)
    fits, rows = search(stderr=False), []
    pairs = search(free=SIGMAS, stderr=False) if both else [None] * len(fits)
    for seed, data, fit, pair in zip(numbers, datasets, fits, pairs, strict=True):
        one, key = lik.with_data(data), jax.random.key(seed)
        tests = quantile_residuals(one, *one.problem(fit.params), key)[1].iloc[0]
        check = pj.check_weights(one, fit.params, key=key, draws=10_000)
        row = fit.params | dict(tests) | {"index": check.tail_index, "p_weights": check.p_value}
        alone = {f"{name} alone": pair.params[name] if pair else np.nan for name in SIGMAS}
        rows.append(row | alone | {"converged": fit.converged and (not pair or pair.converged)})
    return rows


def replications(study: Study, dates: int, count: int) -> pd.DataFrame:
    """Tabulate the first `count` replications, rounded up to whole blocks."""
    size, rows = 2 if study.quick else BLOCK, []
    for first in range(0, count, size):
        both = first < KNOWN and not study.quick
        compute = functools.partial(replicate, dates, range(first, first + size), both)
        rows += study.kept(f"table1-{dates}-{first}", compute)
    return pd.DataFrame(rows)


def column(table: pd.DataFrame, paper: list[float]) -> dict[str, str]:
    """Summarise the replications for one length, with the Monte Carlo error of each mean."""

    def mean(values: pd.Series) -> str:
        return f"{values.mean():.2f} ± {values.astype(float).sem():.2f}"

    ours, known = {}, {}
    for name in SIGMAS:
        ours[f"Mean estimate of `{name}`"] = mean(table[name])
        ours[f"Its s.d., for `{name}`"] = f"{table[name].std():.2f}"
        known[f"Mean of `{name}`, with four parameters known"] = mean(table[f"{name} alone"])
        known[f"Its s.d., for `{name}`, with four known"] = f"{table[f'{name} alone'].std():.2f}"
    # A tail index can be infinite, so this is the median where the paper gives the mean.
    ours["Tail index of the weights"] = f"{table['index'].median():.1f}"
    ours |= {f"Share rejecting {text}": mean(table[name] < 0.05) for name, text in TESTS.items()}
    cells = {name: f"{ours[name]} [{x:g}]" for name, x in zip(ours, paper, strict=True)}
    counts = {"Series": f"{len(table):,}", "Searches that converged": f"{table.converged.sum():,}"}
    return counts | cells | (known if table["sigma_y alone"].notna().any() else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--replications", type=int, nargs=3, default=[1000] * 3, help="for 100, 300 and 1,000 dates"
    )
    study = Study("inflation-2018", parser)
    counts = {100: 2} if study.quick else dict(zip(PAPER, study.flags.replications, strict=True))
    # The table counts the failed searches and tests, so a warning for each would add nothing.
    warnings.simplefilter("ignore", pj.PfjaxWarning)
    tables = {dates: replications(study, dates, count) for dates, count in counts.items() if count}
    columns = {f"{dates:,} dates": column(table, PAPER[dates]) for dates, table in tables.items()}
    study.table("table-1", pd.DataFrame(columns))

    figure, grid = panels(1, len(tables), height=3, sharey=True)
    for axes, (dates, table) in zip(grid, tables.items(), strict=True):
        axes.plot(table["phi_pi"], table["sigma_pi"], ".", alpha=0.4, label="An estimate")
        phi = np.linspace(0, 0.995, 100)
        same = TRUTH["sigma_pi"] * np.sqrt((1 - phi**2) / (1 - TRUTH["phi_pi"] ** 2))
        axes.plot(phi, same, color="0.4", linewidth=1, label="The true variance of h_pi")
        axes.plot(TRUTH["phi_pi"], TRUTH["sigma_pi"], "C3*", markersize=12, label="The truth")
        axes.set(title=f"{dates:,} dates", xlabel="phi_pi")
    grid[0].set_ylabel("sigma_pi")
    legend(figure, grid[0])
    study.figure("ridge", figure)


if __name__ == "__main__":
    main()
