"""Replicate Fernández-Villaverde and Rubio-Ramírez (2007) on the bundled US data.

Run it as `python -m studies.istc_2007`. It estimates a business cycle model with and without
stochastic volatility. docs/istc-2007.md shows and discusses the results.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pfjax as pj
from studies.common import Study, density_axes, legend, panels, with_error, years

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


def estimate(study: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    """Maximise the likelihoods of the linear, the quadratic and the volatility model.

    The two nonlinear models are searched by simulated annealing, as in the paper. L-BFGS then
    finishes the search with a smooth filter.

    Returns:
        The likelihoods and their maxima, each as a dict by the model's name.
    """
    data = pj.models.data("istc_sv").iloc[: 90 if study.quick else None]
    liks, fits = {}, {}
    if not study.quick:
        liks["linear"] = pj.Likelihood(
            pj.models.istc_sv(solver=pj.Perturbation(1), shocks=None), data
        )
        liks["quadratic"] = pj.Likelihood(
            pj.models.istc_sv(shocks=None), data, filter=pj.Guided(32)
        )
    model = pj.models.istc_sv(solver=pj.Perturbation(1 if study.quick else 2))
    liks["volatility"] = pj.Likelihood(model, data, filter=pj.Guided(32))
    for name, lik in liks.items():
        if name == "linear":
            fits[name] = study.run(name, functools.partial(pj.maximize, lik))
            continue
        annealing = pj.Annealing(evaluations=16 if study.quick else None)
        search = functools.partial(pj.maximize, lik, annealing, stderr=False)
        fits[name] = study.run(f"{name}-annealed", search)
        if not study.quick:
            # Annealing stops short on the ridge in beta, psi and alpha, which L-BFGS can follow.
            smooth = lik.with_filter(pj.ImportanceSampler(64 if name == "volatility" else 16))
            starts = [fits[name].params, fits["linear"].params]
            search = functools.partial(pj.maximize, smooth, pj.LBFGS(starts=2), start=starts)
            fits[name] = study.run(name, search)
        print(fits[name], flush=True)
    return liks, fits


def estimates_table(fits: dict[str, Any], posterior: Any) -> pd.DataFrame:
    """Make the paper's table 1, with our posterior beside it."""

    def cell(fit: Any, name: str) -> str:
        if name in fit.at_bound:
            return f"{fit.at_bound[name]:g}, its bound"
        return with_error(fit.params[name], fit.stderr[name]) if name in fit.free else ""

    columns = {key.title(): [cell(fit, name) for name in PAPER] for key, fit in fits.items()}
    table = posterior.to_frame().loc[list(PAPER)]
    columns["Its posterior"] = list(map(with_error, table["mean"], table["sd"]))
    columns["The paper"] = [f"{value:g}" for value in PAPER.values()]
    return pd.DataFrame(columns, [f"`{name}`" for name in PAPER])


def likelihoods_table(study: Study, liks: dict[str, Any], fits: dict[str, Any]) -> pd.DataFrame:
    """Make the paper's table 2. A search's value under its own key is too high, so keys are new."""
    runs = 4 if study.quick else 100

    def measure(name: str) -> list[float]:
        error = pj.monte_carlo_error(liks[name], fits[name].params, key=1, runs=runs)
        return [error.log_likelihood, error.sd / np.sqrt(runs)]

    found = {n: study.kept(f"{n}-value", functools.partial(measure, n)) for n in liks}
    ours = pd.Series({name: value for name, (value, _) in found.items()})
    paper = pd.Series(PAPER_LOG_LIKELIHOODS)[ours.index]
    table = {"Our log-likelihood": ours, "Our gain": ours.diff()}
    table |= {"The paper's log-likelihood": paper, "The paper's gain": paper.diff()}
    text = pd.DataFrame(table).map("{:.2f}".format, na_action="ignore")
    text.insert(1, "Its Monte Carlo error", [f"{error:.2f}" for _, error in found.values()])
    return text.rename(index=str.title)


def posterior_figure(posterior: Any, fit: Any) -> Figure:
    figure, grid = panels(3, 6, height=1.7)
    for axes, name in zip(grid, PAPER, strict=True):
        values = posterior.draws[name].to_numpy().ravel()
        ends = np.quantile(values, [0.002, 0.998])
        axes.hist(values, 30, range=ends, alpha=0.6, label="Posterior")
        axes.axvline(fit.params[name], color="black", linestyle="--", label="Maximum likelihood")
        density_axes(axes, name, ticks=2)
    legend(figure, grid[0])
    return figure


def band(axes: Any, dates: np.ndarray, draws: np.ndarray) -> None:
    """Plot the mean of paths against their dates, with the band that holds 90% of them."""
    axes.plot(dates, draws.mean(axis=0), linewidth=1)
    axes.fill_between(dates, *np.quantile(draws, [0.05, 0.95], axis=0), alpha=0.25, linewidth=0)


def figures(lik: Any, params: dict[str, float], draws: int) -> Iterator[Figure]:
    """Draw the paper's six figures, from `draws` smoothed paths at the estimates `params`."""
    settings, dates = {"key": 2, "draws": draws}, years(lik.data.index)
    fit, smoothed = pj.diagnose(lik, params, **settings), pj.smooth(lik, params, **settings)
    print(f"\nFit\n{fit.fit}")
    figure, grid = panels(2, 2, sharex=True)
    for axes, (name, title) in zip(grid, SERIES.items(), strict=True):
        axes.plot(dates, 100 * lik.data[name], color="0.7", linewidth=2.5, label="Data")
        axes.plot(dates, 100 * fit.fitted[name], linewidth=1, label="Model")
        axes.set(title=title, ylabel="100 times the log" if name == "logl" else "% a quarter")
    legend(figure, grid[0])
    yield figure

    figure, (axes,) = panels(1, 1, height=2.8)
    level, hours = 100 * smoothed.mean["d"], 100 * lik.data["logl"]
    axes.plot(dates, hours - hours.mean(), color="0.6", label="Hours, from their mean")
    axes.plot(dates, level, color="C0", label="The preference level")
    margin = 164.5 * smoothed.sd["d"]
    axes.fill_between(dates, level - margin, level + margin, alpha=0.25, linewidth=0)
    axes.set_ylabel("%")
    legend(figure, axes)
    yield figure

    figure, grid = panels(3, 2, height=2, sharex=True)
    for row, (name, title) in enumerate(SHOCKS.items()):
        sizes = params[f"stderr_{name}"] * np.exp(smoothed.volatility_bands.draws[:, :, row])
        band(grid[2 * row], dates, smoothed.shock_bands.draws[:, :, row] / sizes)
        band(grid[2 * row + 1], dates, 100 * sizes)
        grid[2 * row].set(title=f"{title}: the shock", ylabel="Standard deviations")
        grid[2 * row + 1].set(title=f"{title}: its s.d.", ylabel="%", ylim=(0, None))
    yield figure

    actual = pj.instantaneous_sd(lik, params, **settings)
    figure, grid = panels(2, 2, sharex=True)
    for axes, (name, title) in zip(grid, SERIES.items(), strict=True):
        band(axes, dates, 100 * actual.draws[:, :, actual.mean.columns.get_loc(name)])
        axes.set(title=title, ylabel="Instantaneous s.d., %", ylim=(0, None))
    yield figure

    for start in str(lik.data.index[0]), "1981Q1":
        figure, grid = panels(4, 3, height=1.7, sharex=True, sharey="row")
        for column, shock in enumerate(SHOCKS):
            held = pj.instantaneous_sd(lik, params, hold=f"vol_{shock}", start=start, **settings)
            grid[column].set_title(SHOCKS[shock])
            for axes, (name, title) in zip(grid[column::3], SERIES.items(), strict=True):
                axes.plot(dates, 100 * actual.mean[name], color="0.6", label="As estimated")
                label = f"With the column's volatility held from {start}"
                axes.plot(dates, 100 * held.mean[name], linewidth=1.2, label=label)
                axes.set_ylabel("" if column else title.replace(" growth", "\ngrowth") + ", %")
        legend(figure, grid[0])
        yield figure


def main() -> None:
    study = Study("istc-2007", argparse.ArgumentParser(description=__doc__))
    liks, fits = estimate(study)
    lik, fit = liks["volatility"], fits["volatility"]
    lengths = {"draws": 20, "warmup": 0} if study.quick else {"draws": 4000}
    posterior = study.run("posterior", functools.partial(pj.sample, lik, start=fit, **lengths))
    print(posterior)
    study.table("estimates", estimates_table(fits, posterior), "Parameter")
    study.table("likelihoods", likelihoods_table(study, liks, fits), "Version")
    study.figure("posterior", posterior_figure(posterior, fit))
    for number, figure in enumerate(figures(lik, fit.params, 8 if study.quick else 500), 1):
        study.figure(f"figure-{number}", figure)
        if study.quick and number == 3:
            break


if __name__ == "__main__":
    main()
