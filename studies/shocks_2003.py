"""Smooth the shocks of the sticky-wage model of Bauer, Haltom and Rubio-Ramírez (2003).

Run it as `python -m studies.shocks_2003`. docs/shocks-2003.md shows and discusses the results.
"""

import argparse
import functools
from typing import Any

import numpy as np
import pandas as pd

import pfjax as pj
from studies.common import Study, panels, with_error, years

SHOCKS = {"e_a": "Technology", "e_m": "Money", "e_lambda": "Markup", "e_g": "Preferences"}
SERIES = {"w": "Real wage", "r": "Interest rate", "pi": "Inflation", "y": "Output"}


def estimates_table(mode: Any, posterior: Any) -> pd.DataFrame:
    table, priors = posterior.to_frame(), mode.priors
    columns = {
        "Prior": [with_error(priors[n].mean, priors[n].variance ** 0.5) for n in table.index],
        "Mode": [with_error(mode.params[name], mode.stderr[name]) for name in table.index],
        "Posterior": list(map(with_error, table["mean"], table["sd"])),
    }
    return pd.DataFrame(columns, [f"`{name}`" for name in table.index])


def shocks_table(lik: Any, mode: Any) -> pd.DataFrame:
    """Say what each shock explains, and whether its smoothed values behave as the model assumes."""
    shocks = pj.smooth(lik, mode.params).shocks
    shares = pj.moments(lik.model, mode.params).variance_shares
    columns = {
        f"Share of {title.lower()}": shares.loc[name].map("{:.0%}".format)
        for name, title in SERIES.items()
    }
    late = shocks.index >= "1984Q1"
    columns["Autocorrelation"] = shocks.apply(pd.Series.autocorr).map("{:.2f}".format)
    ratio = shocks[late].std() / shocks[~late].std()
    columns["S.d. from 1984, over that before"] = ratio.map("{:.2f}".format)
    return pd.DataFrame(columns).rename(index=SHOCKS)


def main() -> None:
    study = Study("shocks-2003", argparse.ArgumentParser(description=__doc__))
    lik = pj.Likelihood(pj.models.sticky_wages(), pj.models.data("sticky_wages"))
    mode = study.run("mode", functools.partial(pj.maximize, lik, posterior=True))
    options = {"method": pj.RandomWalk(), "draws": 100} if study.quick else {}
    posterior = study.run("posterior", functools.partial(pj.sample, lik, start=mode, **options))
    print(posterior, mode, sep="\n")
    study.table("estimates", estimates_table(mode, posterior), "Parameter")
    study.table("properties", shocks_table(lik, mode), "Shock")

    smoothed = pj.smooth(lik, posterior, key=0, draws=20 if study.quick else 1000)
    draws, dates = 100 * smoothed.shock_bands.draws, years(lik.data.index)
    figure, grid = panels(4, 1, height=1.7, sharex=True)
    for axes, title, paths in zip(grid, SHOCKS.values(), np.moveaxis(draws, 2, 0), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.fill_between(dates, *np.quantile(paths, [0.05, 0.95], axis=0), alpha=0.3, linewidth=0)
        axes.plot(dates, paths.mean(axis=0), linewidth=1)
        axes.set(title=title, ylabel="%")
    study.figure("shocks", figure)


if __name__ == "__main__":
    main()
