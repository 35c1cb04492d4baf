"""Estimate and forecast US inflation, as in tables 4 and 5 of Li and Koopman (2018).

    python -m studies.ucsv_inflation [--quick] [--models UC UC-MA ...] [--sectors FILE]

The data are PCE inflation from 1960Q1 to 2017Q2. The paper's sector models have 17 sectors. Ours
have the three that are bundled, unless --sectors names a file with others.
"""

import argparse
import warnings

import pandas as pd

import pfjax as pj
from pfjax.analysis.forecasting.evaluate_forecasts import ForecastEvaluation

HORIZONS = (1, 4, 8, 12)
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


def table_for(name: str, sectors: pd.DataFrame) -> pd.DataFrame:
    """Select the series that the model `name` describes."""
    us = pj.models.data("us_phillips").loc[:"2017Q2"]
    if name in ("MUC-F", "MUC-SEC"):
        return us[["inflation"]].join(sectors)
    return us[["output", "inflation"] if name == "MUC-SC" else ["inflation"]]


def study(name: str, data: pd.DataFrame, refit: int) -> tuple[list[float], ForecastEvaluation]:
    """Estimate one model, and return its row of table 4 and the scores of its forecasts."""
    # The starting variances are set from the first 40 dates, so no forecast sees later data.
    lik = pj.Likelihood(pj.models.ucsv(name, data=data), data)
    fit = pj.maximize(lik, key=0)
    print(f"\n{name}: {fit!r}", flush=True)
    own = "_inflation" if name == "MUC-SEC" else ""
    check = pj.check_weights(lik.with_filter(pj.NAIS()), fit.params, key=0, draws=20_000)
    estimates = [fit.params[key] for key in ("sigma_pi" + own, "sigma_y" + own, "rho")]
    forecasts = pj.evaluate_forecasts(lik, first="1990Q1", horizons=HORIZONS, refit=refit, key=0)
    print(f"{check!r}\n{forecasts!r}", flush=True)
    return [*estimates, check.tail_index], forecasts


def beside(ours: dict[str, list], part: int, columns: tuple) -> str:
    """Format our figures beside the paper's, which are the entry `part` of each row of `PAPER`."""
    tables = {"pfjax": ours, "paper": {name: PAPER[name][part] for name in ours}}
    frames = {source: pd.DataFrame(rows, columns).T for source, rows in tables.items()}
    return pd.concat(frames, axis=1).round(2).to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="UC and UC-MA, refitted twice")
    parser.add_argument("--models", nargs="+", choices=list(PAPER))
    parser.add_argument("--sectors", help="a file of quarterly inflation by sector")
    parser.add_argument("--refit", type=int, default=1, help="quarters between estimations")
    flags = parser.parse_args()
    names = flags.models or (["UC-MA"] if flags.quick else list(PAPER))
    bundled = pj.models.data("us_inflation")[["pce_durables", "pce_nondurables", "pce_services"]]
    sectors = pj.read_data(flags.sectors) if flags.sectors else bundled
    warnings.filterwarnings("ignore", "The weights|Only", pj.PfjaxWarning)
    refit = 56 if flags.quick else flags.refit
    results = {n: study(n, table_for(n, sectors), refit) for n in dict.fromkeys(["UC", *names])}
    estimates = {name: row for name, (row, _) in results.items()}
    print("\nTable 4\n" + beside(estimates, 0, ("sigma_pi", "sigma_y", "rho", "tail index")))
    against = {n: one.against(results["UC"][1]) for n, (_, one) in results.items()}
    for part, column in (1, "rmse_ratio"), (2, "log_score_gain"):
        ours = {name: table[column].tolist() for name, table in against.items()}
        print(f"\nTable 5: {column} by horizon\n" + beside(ours, part, HORIZONS))


if __name__ == "__main__":
    main()
