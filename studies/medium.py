"""Ask whether order 2 and stochastic volatility matter for the medium model on US data.

Run it as `python -m studies.medium`. It estimates four versions of the model on two samples, and
prints their evidence. It samples the full model on the whole sample, and draws its shocks and
volatilities around 2020. For the others it finds the mode. Each run is saved, so the same command
goes on after a kill. docs/large-models.md discusses the results.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pfjax as pj
from studies.common import years

SAMPLES = "2019Q4", "2022Q2"
INVERSION = {"filter": "inversion", "particles": 32}
VERSIONS: dict[str, dict[str, Any]] = {
    "linear": {"order": 1, "gaussian": True},
    "quadratic": {"order": 2, "gaussian": True},
    "linear_sv": {"order": 1} | INVERSION,
    "quadratic_sv": {"order": 2} | INVERSION,
}
SHOCKS = {
    "e_a": "Technology",
    "e_b": "Discount",
    "e_g": "Spending",
    "e_mu": "Investment",
    "e_m": "Monetary policy",
    "e_p": "Price markup",
    "e_w": "Wage markup",
}


def estimated(path: Path, **options: Any) -> Any:
    """Open a saved run, or else make it."""
    if path.exists():
        return pj.load_run(path)
    print(f"Estimating {path.stem}...", flush=True)
    return pj.estimate("medium_sv", output=path, **options)


def figure(posterior: Any, first: str = "2018Q1") -> Figure:
    """Draw each shock in units of its usual s.d., and below it the multiple of that s.d."""
    drawn = Figure(figsize=(13, 4.8), layout="constrained")
    tables = {name: table.loc[first:] for name, table in posterior.tables.items()}
    dates = years(tables["shocks"].index)
    grid = drawn.subplots(2, len(SHOCKS), sharex=True, sharey="row")
    for (upper, lower), (name, title) in zip(grid.T, SHOCKS.items(), strict=True):
        parts, sd = ("", "_lower", "_upper"), posterior.params[f"stderr_{name}"]
        shocks = [tables[f"shocks{part}"][name] / sd for part in parts]
        sizes = [np.exp(tables[f"volatility{part}"][f"vol_{name}"]) for part in parts]
        for axes, (middle, *band), usual in (upper, shocks, 0), (lower, sizes, 1):
            axes.axhline(usual, color="0.6", linewidth=0.8)
            axes.fill_between(dates, *band, alpha=0.25, linewidth=0)
            axes.plot(dates, middle)
        upper.set_title(title)
        lower.set_xticks([2018, 2020, 2022])
    grid[0, 0].set_ylabel("Shock, over its usual s.d.")
    grid[1, 0].set_ylabel("Its s.d., over the usual one")
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("medium"), help="the runs' folder")
    folder = parser.parse_args().output
    posterior, tables = estimated(folder / "posterior.nc"), {}
    figure(posterior).savefig(folder / "medium-2020.png", dpi=90)
    for last in SAMPLES:
        runs = {
            name: posterior
            if (name, last) == ("quadratic_sv", SAMPLES[-1])
            else estimated(folder / f"{name}_{last[:4]}.nc", mode=True, last=last, **options)
            for name, options in VERSIONS.items()
        }
        print(f"\nThrough {last}\n{(comparison := pj.compare(runs))}", flush=True)
        tables[last] = comparison.table
    pd.concat(tables).to_csv(folder / "evidence.csv")


if __name__ == "__main__":
    main()
