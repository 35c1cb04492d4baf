"""Plots that judge a result: Monte Carlo error, evidence, tests, weights and Euler errors."""

import numpy as np
import pandas as pd
from scipy import special, stats

from pfjax.analysis.check_weights import WeightCheck
from pfjax.analysis.euler_errors import EulerErrors
from pfjax.analysis.monte_carlo_error import MonteCarloError
from pfjax.dsge.checking import ModelCheck
from pfjax.inference.comparison.evidence import Comparison, Evidence
from pfjax.inference.comparison.hypotheses import Hypothesis
from pfjax.report.figures import marks
from pfjax.report.figures.panels import BLUE, GREY, INK, RED, PanelGrid, among, heading


def monte_carlo(error: MonteCarloError, grid: PanelGrid) -> None:
    """Draw a histogram of the log-likelihood over keys."""
    ax = grid.single(height=2.6)
    runs = marks.histogram(ax, error.values)
    grid.legend(runs, f"{len(error.values):,} runs, with the s.d. {error.sd:.2g}")
    if np.isfinite(error.log_likelihood):
        mean = ax.axvline(error.log_likelihood, color=INK, linewidth=1)
        grid.legend(mean, "log of the mean likelihood")


def evidence(result: Evidence | Comparison, grid: PanelGrid) -> None:
    """Draw each model's log marginal likelihood, with its Monte Carlo interval."""
    table = result.to_frame()
    table = table.loc[grid.choose(table.index)]
    ax, rows = marks.named_rows(grid, table.index)
    values = table["log_evidence"]
    reach = special.ndtri((1 + grid.level) / 2) * table["stderr"].fillna(0.0)
    grid.legend(ax.plot(values, rows, "o", color=BLUE)[0], "estimate")
    bars = ax.hlines(rows, values - reach, values + reach, color=BLUE, linewidth=6, alpha=0.3)
    grid.legend(bars, f"{100 * grid.level:.4g}% Monte Carlo interval")


def hypothesis(test: Hypothesis, grid: PanelGrid) -> None:
    """Draw a test's statistic against its density under the null hypothesis."""
    null = stats.norm() if test.name == "Vuong" else stats.chi2(test.df)
    low, high = null.ppf([0.001, 0.999])
    x = np.linspace(low + (high - low) / 200, high, 400)
    ax = grid.single(height=2.6)
    heading(ax, test.name)
    law = ax.fill_between(x, null.pdf(x), color=GREY, alpha=0.4, linewidth=0)
    grid.legend(law, "law under the null")
    text = f"statistic {test.statistic:.3g}, p-value {test.p_value:.2g}"
    grid.legend(ax.axvline(test.statistic, color=RED), text)
    ax.set_ylim(0, None)


def weights(check: WeightCheck, grid: PanelGrid) -> None:
    """Draw the importance weights' effective share and tail index as two bars."""
    share, tail = grid.subplots(1, 2, height=1.2)
    # An index above 10 is as good as an infinite one.
    figures = {share: (check.ess / check.draws, 1), tail: (check.tail_index, 10)}
    for ax, (value, most) in figures.items():
        ax.barh(0, min(value, most), color=RED if check.problems else BLUE, height=0.5)
        ax.set(xlim=(0, most), ylim=(-0.6, 0.6), yticks=[])
    heading(share, f"effective share of the draws: {figures[share][0]:.3g}")
    heading(tail, f"tail index: {check.tail_index:.3g}")
    grid.legend(tail.axvline(2, color=INK, linestyle=":"), "a finite variance needs more")


def eigenvalues(check: ModelCheck, grid: PanelGrid) -> None:
    """Draw the moduli of a model's finite eigenvalues in rising order, against the bound of 1."""
    ax, moduli = grid.single(), marks.finite(np.abs(check.eigenvalues))
    dots = ax.plot(np.arange(len(moduli)), moduli, "o", color=RED if check.problem else BLUE)
    ax.set_yscale("symlog", linthresh=1)
    ax.set_xticks([])
    grid.legend(dots[0], f"{check.unstable} above 1, of {check.forward} needed")
    grid.legend(ax.axhline(1, color=INK, linestyle=":"), "the unit circle")


def euler_points(result: EulerErrors, grid: PanelGrid, *, against: str | None = None) -> None:
    """Scatter each equation's errors against one lagged variable or shock."""
    points, sizes = result.points, _log_sizes(result)
    # By default the horizontal axis is the first lagged variable or shock that varies.
    usual = (points.nunique() > 1).idxmax()
    (state,) = [usual] if against is None else among([against], list(points.columns))
    for name, ax in grid.panels(sizes.columns):
        ax.plot(points[state], sizes[name], ".", color=BLUE, markersize=3, alpha=0.5)
        marks.name_axis(ax.xaxis, state, fontsize=9)


def euler_histograms(result: EulerErrors, grid: PanelGrid) -> None:
    marks.histograms(_log_sizes(result), grid, columns=3)


def _log_sizes(result: EulerErrors) -> pd.DataFrame:
    return np.log10(result.errors.abs().clip(lower=np.finfo(float).eps))
