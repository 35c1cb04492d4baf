"""Replicate Fernández-Villaverde and Rubio-Ramírez (2007) on the bundled US data.

Run it as `python -m studies.istc_2007`. It estimates a business cycle model with and without
stochastic volatility, prints the paper's tables 1 and 2, and draws its figures 1 to 6.
docs/istc-2007.md discusses the results.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import YearLocator
from matplotlib.figure import Figure

import pfjax as pj

SHOCKS = {"e_a": "Neutral technology", "e_u": "Investment technology", "e_d": "Preferences"}
SERIES = {
    "dlogy": "Output growth",
    "dlogx": "Investment growth",
    "logl": "Hours",
    "dlogp": "Investment price growth",
}
# The paper's table 1. Its last three rows are variances, so their square roots are given here.
PAPER = {
    **{"rho": 0.9982, "beta": 0.9992, "psi": 1.9564, "theta": 0.0076, "zeta": 7e-10, "alpha": 0.37},
    **{"stderr_e_a": 0.005, "stderr_e_u": 0.042, "stderr_e_d": 0.014},
    **{"vol_rho_e_a": 0.041, "vol_rho_e_u": 0.998, "vol_rho_e_d": 0.996},
    **{"vol_sd_e_a": 0.88, "vol_sd_e_u": 0.243, "vol_sd_e_d": 0.144},
    **{"stderr_dlogy": 0.0157, "stderr_dlogx": 0.0154, "stderr_logl": 0.0221},
}
PAPER_LOG_LIKELIHOODS = {"linear": 1313.748, "quadratic": 1429.637, "volatility": 1547.285}


def estimate(quick: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Maximise the likelihoods of the linear, the quadratic and the volatility model.

    The two nonlinear models are searched by simulated annealing, as in the paper. Unless `quick`,
    L-BFGS then finishes the search with a smooth filter.

    Returns:
        The likelihoods and their maxima, each as a dict by the model's name.
    """
    data = pj.models.data("istc_sv")
    linear = pj.Likelihood(pj.models.istc_sv(solver=pj.Perturbation(1), shocks=None), data)
    liks, fits = {"linear": linear}, {"linear": pj.maximize(linear, pj.LBFGS())}
    print(f"\nlinear\n{fits['linear']}", flush=True)
    for name, options, draws in ("quadratic", {"shocks": None}, 16), ("volatility", {}, 64):
        lik = liks[name] = pj.Likelihood(pj.models.istc_sv(**options), data, filter=pj.Guided(32))
        fit = pj.maximize(lik, pj.Annealing(evaluations=400 if quick else None), stderr=False)
        print(f"\n{name}: annealing reaches {fit.log_likelihood:.2f}", flush=True)
        if not quick:
            # Annealing stops short on the ridge in beta, psi and alpha, which L-BFGS can follow.
            smooth = lik.with_filter(pj.ImportanceSampler(draws))
            starts = [fit.params, fits["linear"].params]
            fit = pj.maximize(smooth, pj.LBFGS(starts=2), start=starts)
        fits[name] = fit
        print(fit, flush=True)
    return liks, fits


def tables(liks: dict[str, Any], fits: dict[str, Any]) -> None:
    """Print the estimates, the log-likelihoods and the test for stochastic volatility."""
    columns = {name: pd.Series(fit.params) for name, fit in fits.items()}
    columns |= {"s.e.": pd.Series(fits["volatility"].stderr), "paper": pd.Series(PAPER)}
    print("\nTable 1\n" + pd.DataFrame(columns).loc[list(PAPER)].to_string(float_format="%.4g"))
    # The value that a search finds under its own key is too high, so new keys are used here.
    rows = {
        name: (error.log_likelihood, error.sd / np.sqrt(100), PAPER_LOG_LIKELIHOODS[name])
        for name, lik in liks.items()
        for error in [pj.monte_carlo_error(lik, fits[name].params, key=1, runs=100)]
    }
    table = pd.DataFrame(rows, ["log-likelihood", "Monte Carlo s.e.", "paper"]).T
    print("\nTable 2\n" + table.to_string(float_format="%.2f"))
    print(pj.likelihood_ratio(*(of[n] for n in ("quadratic", "volatility") for of in (liks, fits))))


def panels(title: str, rows: int, columns: int) -> tuple[Figure, list]:
    figure = Figure(figsize=(4.2 * columns, 2.2 * rows + 0.5), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)


def draw(axes: Any, mean: pd.Series, sd: pd.Series | None = None, **style: Any) -> None:
    """Plot a series against its dates, with a band of one s.d. to each side if `sd` is given."""
    dates = mean.index.to_timestamp()
    axes.plot(dates, mean, linewidth=1, **style)
    axes.xaxis.set_major_locator(YearLocator(10))
    if sd is not None:
        axes.fill_between(dates, mean - sd, mean + sd, alpha=0.25, linewidth=0)


def figures(lik: Any, params: dict[str, float], draws: int) -> list[Figure]:
    """Draw the paper's six figures, from `draws` smoothed paths at the estimates `params`."""
    settings = {"key": 2, "draws": draws}
    fit, smoothed = pj.diagnose(lik, params, **settings), pj.smooth(lik, params, **settings)
    print(f"\nFit\n{fit.fit}")
    first, grid = panels("Figure 1. The data, and the model without its measurement errors", 2, 2)
    for axes, (name, title) in zip(grid, SERIES.items(), strict=True):
        draw(axes, lik.data[name], label="data", color="0.3")
        draw(axes, fit.fitted[name], label="model", linestyle="--")
        axes.set_title(title)
    grid[0].legend()

    second, (axes,) = panels("Figure 2. The preference level, ± 1 s.d.", 1, 1)
    draw(axes, smoothed.mean["d"], smoothed.sd["d"])

    third, grid = panels("Figure 3. Smoothed shocks and their s.d., ± 1 s.d.", 3, 2)
    for row, (name, title) in enumerate(SHOCKS.items()):
        sizes = params[f"stderr_{name}"] * np.exp(smoothed.volatility_bands.draws[:, :, row])
        normalised = smoothed.shock_bands.draws[:, :, row] / sizes
        for axes, values, what in zip(
            grid[2 * row :], (normalised, sizes), ("shock over its s.d.", "s.d."), strict=False
        ):
            paths = pd.DataFrame(values.T, lik.data.index)
            draw(axes, paths.mean(axis=1), paths.std(axis=1))
            axes.set_title(f"{title}: {what}")

    actual = pj.instantaneous_sd(lik, params, **settings)
    fourth, grid = panels("Figure 4. The log of the instantaneous s.d., ± 1 s.d.", 2, 2)
    for axes, (name, title) in zip(grid, SERIES.items(), strict=True):
        logs = np.log(actual.draws[:, :, actual.mean.columns.get_loc(name)])
        paths = pd.DataFrame(logs.T, lik.data.index)
        draw(axes, paths.mean(axis=1), paths.std(axis=1))
        axes.set_title(title)

    made = [first, second, third, fourth]
    for number, start in (5, str(lik.data.index[0])), (6, "1981Q1"):
        figure, grid = panels(
            f"Figure {number}. The instantaneous s.d., with one volatility held from {start}", 4, 3
        )
        for column, shock in enumerate(SHOCKS):
            held = pj.instantaneous_sd(lik, params, hold=f"vol_{shock}", start=start, **settings)
            grid[column].set_title(SHOCKS[shock])
            for axes, (name, title) in zip(grid[column::3], SERIES.items(), strict=True):
                draw(axes, actual.mean[name], label="estimated", color="0.3")
                draw(axes, held.mean[name], label="held", linestyle="--")
                axes.set_ylabel("" if column else title)
        grid[0].legend()
        made.append(figure)
    return made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short searches and few draws")
    parser.add_argument("--output", type=Path, default=Path("istc_2007"), help="a new folder")
    flags = parser.parse_args()
    if flags.output.exists():
        parser.error(f"{flags.output} exists. Name another folder with --output.")
    liks, fits = estimate(flags.quick)
    flags.output.mkdir(parents=True)
    estimates = {name: fit.params for name, fit in fits.items()}
    (flags.output / "estimates.json").write_text(json.dumps(estimates, indent=1))
    tables(liks, fits)
    drawn = figures(liks["volatility"], estimates["volatility"], 64 if flags.quick else 500)
    for number, figure in enumerate(drawn, 1):
        figure.savefig(flags.output / f"figure_{number}.png", dpi=90)


if __name__ == "__main__":
    main()
