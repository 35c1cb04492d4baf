"""Estimate and forecast US inflation, as in tables 4 and 5 of Li and Koopman (2018).

Run it as `python -m studies.ucsv_inflation`. The data are PCE inflation from 1960Q1 to 2017Q2. The
paper's sector models have 17 sectors. Ours have the three that are bundled, unless --sectors names
a file with others. docs/inflation-2018.md shows and discusses the results.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj
from pfjax.inference.comparison.hypotheses import newey_west
from pfjax.runs.digest import digest
from studies.common import Study, legend, panels, with_error, years

LAST, SECTORAL = "2017Q2", ("MUC-F", "MUC-SEC")
NAMES = "sigma_pi", "sigma_y", "rho"
PARTS = {
    "trend": "Trend inflation, % a year",
    "memory": "Memory index, quarters",
    "sd_pi": "S.d. of the trend's shock, % a year",
    "sd_y": "S.d. of the transitory shock, % a year",
}
HORIZONS = (1, 4, 8, 12)
# With these, a sector model's forecast has a Monte Carlo error of about 2% of its RMSE.
SECTOR_PARTICLES = 500
# The paper gives three things for each model: sigma_pi, sigma_y, rho and the tail index; its RMSE
# relative to UC at each horizon; and its gain in log score over UC at each horizon.
PAPER = {
    "UC": ((0.09, 0.34, 0.46, 12.76), (1, 1, 1, 1), (0, 0, 0, 0)),
    "UC-AR": ((0.17, 0.35, 0.37, 14.24), (0.95, 0.96, 0.97, 0.98), (0.28, 0.29, 0.21, 0.10)),
    "UC-MA": ((0.21, 0.38, 0.41, 10.78), (0.90, 0.93, 0.95, 0.96), (0.34, 0.31, 0.20, 0.06)),
    "UC-ARMA": ((0.14, 0.33, 0.38, 11.26), (0.90, 0.93, 0.95, 0.96), (0.34, 0.34, 0.22, 0.07)),
    "UC-TVP": ((0.07, 0.47, 0.07, 8.55), (0.96, 0.95, 0.98, 1.03), (0.22, 0.15, 0.07, 0.01)),
    "MUC-SC": ((0.21, 0.39, 0.65, 9.76), (0.94, 1.01, 0.97, 0.98), (0.36, 0.28, 0.14, 0.01)),
    "MUC-F": ((0.11, 0.23, 0.14, 5.46), (0.93, 0.95, 0.94, 0.94), (-0.06, -0.02, 0.00, 0.02)),
    "MUC-SEC": ((0.18, 0.35, 0.57, 7.93), (0.97, 0.95, 0.95, 0.95), (0.27, 0.26, 0.24, 0.09)),
}


def likelihood(name: str, sectors: pd.DataFrame) -> Any:
    """Join the model `name` to its series. Its starting variances come from the first 40 dates."""
    us = pj.models.data("us_phillips").loc[:LAST]
    data = us[["output", "inflation"] if name == "MUC-SC" else ["inflation"]]
    data = data.join(sectors) if name in SECTORAL else data
    return pj.Likelihood(pj.models.ucsv(name, data=data), data)


def estimates_row(name: str, fit: Any) -> dict[str, str]:
    """Make a row of table 4. For MUC-F it has the common parts, and for MUC-SEC headline's."""
    row = {}
    for label, paper in zip(NAMES, PAPER[name][0], strict=False):
        own = label + "_inflation" * (name == "MUC-SEC" and label != "rho")
        ours = with_error(fit.params[own], fit.stderr[own])
        ours = f"{fit.at_bound[own]:g}, its bound" if own in fit.at_bound else ours
        row[f"`{label}`"] = f"{ours} [{paper}]"
    value = with_error(fit.log_likelihood, fit.log_likelihood_sd)
    return row | {"Log-likelihood": value, "Converged": "yes" if fit.converged else "no"}


def smoothed_parts(lik: Any, fit: Any, draws: int) -> dict[str, list]:
    """Return the median and the 90% band of each part, for headline inflation."""
    found = pj.components(lik, fit.params, key=0, draws=draws).smoothed
    names = list(found.mean.columns)

    def paths(name: str) -> np.ndarray:
        own = [found.draws[:, :, names.index(n)] for n in (name, f"{name}_inflation") if n in names]
        # In MUC-F, a shock to headline is the sum of a common one and its own.
        return np.sqrt(sum(one**2 for one in own)) if name.startswith("sd_") else own[0]

    return {name: np.quantile(paths(name), [0.05, 0.5, 0.95], axis=0) for name in PARTS}


def parts_figure(parts: dict[str, dict[str, list]], data: pd.Series) -> Any:
    """Draw the paper's figure 3."""
    figure, grid = panels(2, 2, height=2.8, sharex=True)
    dates = years(data.index)
    grid[0].plot(dates, data, ".", color="0.6", markersize=3, label="PCE inflation")
    for axes, (part, title) in zip(grid, PARTS.items(), strict=True):
        lower, _, upper = parts["UC"][part]
        axes.fill_between(dates, lower, upper, color="0.85", linewidth=0, label="90% band of UC")
        for name, own in parts.items():
            style = {"color": "black", "zorder": 3} if name == "UC" else {}
            axes.plot(dates, own[part][1], linewidth=1, label=name, **style)
        axes.set_title(title)
    legend(figure, grid[0])
    return figure


def count_windows(now: Any) -> None:
    if now.done % 10 == 0:
        print(f"{now.done} of {now.total} windows", flush=True)


def forecasts(lik: Any, first: str, refit: int) -> dict[str, list]:
    """Return the squared error and the log score of each forecast of inflation, by horizon."""
    if lik.model.description.name in SECTORAL:
        lik = pj.Likelihood(lik.model, lik.data, filter=pj.RaoBlackwellised(SECTOR_PARTICLES))
    scores = pj.evaluate_forecasts(
        lik, first=first, horizons=HORIZONS, refit=refit, warm=True, key=0, progress=count_windows
    )
    tables = {step: scores.forecasts.loc["inflation", step] for step in HORIZONS}
    return {step: [(t["outcome"] - t["mean"]) ** 2, t["log_score"]] for step, t in tables.items()}


def mean_error(values: np.ndarray, lags: int) -> float:
    """Give Newey and West's standard error of a mean, since forecasts that overlap err together."""
    return newey_west(values, lags) / len(values)


def forecast_tables(study: Study, scores: dict[str, dict[str, list]]) -> None:
    """Write the paper's table 5, with the sampling error of each comparison with UC."""
    ratios, gains = {}, {}
    for position, step in enumerate(HORIZONS):
        title, (base_squares, base_logs) = f"{step} ahead", np.array(scores["UC"][str(step)])
        ratios[title] = {"UC itself": f"{np.sqrt(base_squares.mean()):.2f}"}
        gains[title] = {"UC itself": f"{base_logs.mean():.2f}"}
        for name in list(scores)[1:]:
            squares, logs = np.array(scores[name][str(step)])
            ratio = np.sqrt(squares.mean() / base_squares.mean())
            relative = squares / squares.mean() - base_squares / base_squares.mean()
            cells = [
                (ratios, ratio, ratio * mean_error(relative, step) / 2),
                (gains, np.mean(logs - base_logs), mean_error(logs - base_logs, step)),
            ]
            for (table, value, error), paper in zip(cells, PAPER[name][1:], strict=True):
                table[title][name] = f"{value:z.2f} ({error:.2f}) [{paper[position]:.2f}]"
    study.table("table-5-rmse", pd.DataFrame(ratios), "RMSE, over that of UC")
    study.table("table-5-scores", pd.DataFrame(gains), "Mean log score, less that of UC")


def other_series(study: Study) -> None:
    """Estimate UC on each price index, and measure what the paper's three estimates lose there."""
    us = pj.models.data("us_quarterly")
    indices = {"PCE": "PCECTPI", "Core PCE": "JCXFE", "CPI": "CPIAUCSL", "Core CPI": "CPILFESL"}
    paper, rows = dict(zip(NAMES, PAPER["UC"][0], strict=False)), {}
    first = likelihood("UC", pd.DataFrame())
    for title, code in (indices | {"GDP deflator": "GDPDEF"}).items():
        data = 400 * np.log(us[code]).diff().loc["1960Q1":LAST].to_frame("inflation")
        search = functools.partial(pj.maximize, first.with_data(data), key=0)
        fit = study.run(f"UC-{code}", search)
        held = functools.partial(search, start=paper, free=["h_y0", "h_pi0"], stderr=False)
        loss = fit.log_likelihood - study.run(f"UC-{code}-paper", held).log_likelihood
        cells = {key: text.split(" [")[0] for key, text in estimates_row("UC", fit).items()}
        rows[title] = dict(list(cells.items())[:3]) | {"Loss at the paper's values": f"{loss:.1f}"}
    study.table("series", pd.DataFrame(rows).T, "Price index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(PAPER), default=list(PAPER))
    parser.add_argument("--sectors", help="a file of quarterly inflation by sector")
    parser.add_argument("--sector-refit", type=int, default=1, help="quarters between their fits")
    parser.add_argument("--no-forecasts", nargs="+", default=[], help="models to omit in table 5")
    study = Study("inflation-2018", parser)
    flags = study.flags
    bundled = pj.models.data("us_inflation")[["pce_durables", "pce_nondurables", "pce_services"]]
    sectors = pj.read_data(flags.sectors) if flags.sectors else bundled
    warnings.filterwarnings("ignore", "The weights|Only", pj.PfjaxWarning)
    rows, parts, scores = {}, {}, {}
    for name in dict.fromkeys(["UC", *flags.models * (not study.quick)]):
        lik, many = likelihood(name, sectors), name in SECTORAL
        label = f"{name}-{digest(lik.data.to_numpy())[:6]}" if many else name
        method = pj.LBFGS(starts=1) if study.quick else None
        fit = study.run(label, functools.partial(pj.maximize, lik, method, key=0))
        print(f"\n{name}: {fit!r}", flush=True)
        rows[name], draws = estimates_row(name, fit), 48 if many or study.quick else 1000
        parts[name] = study.kept(
            f"{label}-parts", functools.partial(smoothed_parts, lik, fit, draws)
        )
        if name == "UC" or name not in flags.no_forecasts:
            first, refit = "2014Q1" if study.quick else "1990Q1", flags.sector_refit if many else 1
            compute = functools.partial(forecasts, lik, first, refit)
            scores[name] = study.kept(f"{label}-forecasts-{refit}", compute)
    study.table("table-4", pd.DataFrame(rows).T, "Model")
    study.figure("components", parts_figure(parts, lik.data["inflation"]))
    forecast_tables(study, scores)
    if not study.quick:
        other_series(study)


if __name__ == "__main__":
    main()
