"""Plots of what a model implies: responses, moments, decision rules and identification."""

from typing import Any

import numpy as np
import pandas as pd

from pfjax.analysis.identify import Identification
from pfjax.analysis.irf import Responses
from pfjax.analysis.moments import Moments
from pfjax.dsge.solve import Solution
from pfjax.errors import PfjaxError
from pfjax.report.figures import marks
from pfjax.report.figures.dates import date_axis
from pfjax.report.figures.marks import Ribbon
from pfjax.report.figures.panels import AS_TEXT, BLUE, RED, PanelGrid, among, heading, short

_LARGEST_TERMS = 8


def responses(result: Responses, grid: PanelGrid, *, shocks: Any = None) -> None:
    """Draw each series' responses in one panel, or in a panel for each shock if banded."""
    known, series = (list(result.mean.columns.unique(level)) for level in (0, 1))
    chosen = known if shocks is None else among(shocks, known)
    banded = result.draws is not None
    ribbon = Ribbon.of(result, *[grid.level] * banded)
    if banded and len(chosen) > 1:
        names = grid.choose(series, most=max(36 // len(chosen), 1))
        axes = iter(grid.subplots(len(names), len(chosen), height=1.4))
        cells = [(next(axes), name, shock, BLUE) for name in names for shock in chosen]
        for ax, name, shock, _ in cells:
            heading(ax, f"{short(name)} to {short(shock)}")
    else:
        colours = dict(zip(chosen, marks.palette(len(chosen)), strict=True))
        cells = [(ax, name, *pair) for name, ax in grid.panels(series) for pair in colours.items()]
    for ax, name, shock, colour in cells:
        marks.zero_line(ax)
        text = "mean" if banded and len(chosen) > 1 else shock
        ribbon.draw(grid, ax, date_axis(ax, result.mean.index), (shock, name), text, colour)


def variance_shares(moments: Moments, grid: PanelGrid) -> None:
    shares = moments.variance_shares.loc[grid.choose(moments.variance_shares.index)]
    ax, rows = marks.named_rows(grid, shares.index)
    for source, width, start, colour in _layers(shares):
        grid.legend(ax.barh(rows, width, left=start, color=colour)[0], source)
    ax.set_xlabel("share of the variance", fontsize=9)
    ax.margins(x=0)


def horizon_shares(moments: Moments, grid: PanelGrid) -> None:
    table = moments.horizon_shares
    for name, ax in grid.panels(table.index.unique(1), height=1.7):
        shares = table.xs(name, level=1)
        places = np.arange(len(shares))
        ax.set_xticks(places, map(str, shares.index))
        for source, height, start, colour in _layers(shares):
            grid.legend(ax.bar(places, height, bottom=start, color=colour)[0], source)


def _layers(shares: pd.DataFrame) -> Any:
    """Give each source of a stacked bar chart its lengths, its starting points and a colour."""
    values = shares.fillna(0.0).to_numpy()
    colours = marks.palette(shares.shape[1])
    return zip(shares.columns, values.T, marks.stacked(values).T, colours, strict=True)


def autocorrelations(moments: Moments, grid: PanelGrid) -> None:
    table = moments.autocorrelation
    if table.columns.empty:
        raise PfjaxError("These moments have no autocorrelations. Ask for some with lags=.")
    for name, ax in grid.panels(table.index, height=1.6):
        ax.bar(date_axis(ax, table.columns), table.loc[name], color=BLUE, width=0.6)
        ax.set_ylim(-1 if (table < 0).any(axis=None) else 0, 1)
        marks.zero_line(ax)


def rules(solution: Solution, grid: PanelGrid) -> None:
    """Draw the largest coefficients of each variable's decision rule, apart from its constant."""
    terms = solution.rules.drop(index="constant", errors="ignore")
    for name, ax in grid.panels(terms.columns, height=1.8):
        largest = terms[name][terms[name].abs().nlargest(_LARGEST_TERMS).index]
        rows = np.arange(len(largest))
        ax.barh(rows, largest.mask(largest.abs() < 1e-12, 0.0), color=BLUE)
        ax.set_yticks(rows, [short(term) for term in largest.index], **AS_TEXT)
        ax.invert_yaxis()


def collinearity(result: Identification, grid: PanelGrid) -> None:
    table = result.to_frame().loc[grid.choose(result.collinearity.index, most=100)]
    ax, rows = marks.named_rows(grid, table.index)
    for row, identified, value in zip(rows, table.identified, table.collinearity, strict=True):
        (bar,) = ax.barh(row, value, color=BLUE if identified else RED)
        grid.legend(bar, "identified" if identified else "not identified")
    ax.set_xlim(0, 1)
    ax.set_xlabel("how well the others imitate its effect (1: perfectly)", fontsize=9)
