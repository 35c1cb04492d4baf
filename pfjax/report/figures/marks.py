"""The marks that plots share: bands, data, histograms, bars and heat maps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from pfjax.analysis.common.bands import Bands
from pfjax.report.figures.panels import AS_TEXT, BLUE, COLOURS, GREY, INK, PanelGrid, short


@dataclasses.dataclass(frozen=True)
class Ribbon:
    """Means with shaded bands around them.

    Attributes:
        mean: A table of dates by series.
        ends: The lower and upper ends of each band, keyed by its level, from the widest inward.
    """

    mean: pd.DataFrame
    ends: dict[float, tuple[pd.DataFrame, pd.DataFrame]]

    @classmethod
    def of(cls, bands: Bands, *levels: float) -> Self:
        return cls(bands.mean, {level: bands.band(level) for level in levels})

    def draw(
        self, grid: PanelGrid, ax: Axes, x: np.ndarray, name: Any, text: str, colour: str = BLUE
    ) -> None:
        """Draw the series `name` at the positions `x`. `text` is its mean's entry in the legend."""
        mean = finite(self.mean[name])
        grid.legend(line(ax, x, mean, colour), text)
        for depth, (level, (lower, upper)) in enumerate(self.ends.items(), start=1):
            low, high = finite(lower[name]), finite(upper[name])
            # What is known exactly has no band, and needs no entry in the legend.
            if not np.any(high - low > 1e-7 * np.nanmax(np.abs(mean), initial=0)):
                continue
            style = {"color": colour, "alpha": 0.04 + 0.15 * depth, "zorder": 1.5}
            if len(x) == 1:
                band = ax.vlines(x, low, high, linewidth=12, **style)
            else:
                band = ax.fill_between(x, low, high, linewidth=0, **style)
            grid.legend(band, f"{100 * level:.4g}% band")


def finite(values: Any) -> np.ndarray:
    """Replace infinite values, such as a diffuse state's band, by NaN, which draws as a gap."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.nan)


def line(ax: Axes, x: np.ndarray, values: Any, colour: Any = BLUE, **style: Any) -> Any:
    """Draw a line, with a dot for any value between two gaps, which would not be seen."""
    y = finite(values)
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    if alone.any():
        style |= {"marker": "o", "markersize": 2.5, "markevery": alone}
    return ax.plot(x, y, color=colour, **{"linewidth": 1.2} | style)[0]


def data_line(grid: PanelGrid, ax: Axes, x: np.ndarray, values: Any) -> None:
    grid.legend(line(ax, x, values, INK, linewidth=0.7), "data")


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)


def hide_y_axis(ax: Axes) -> None:
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def name_axis(axis: Axis, name: object, **style: Any) -> None:
    """Label an axis with a user's name, shown as plain text."""
    axis.set_label_text(short(name), **style, **AS_TEXT)


def histogram(ax: Axes, values: np.ndarray, ends: tuple[float, float] | None = None) -> Any:
    """Draw a histogram as a density. Unlike a kernel estimate, it does not spill past a bound."""
    hide_y_axis(ax)
    values = values[np.isfinite(values)]
    low, high = ends or (values.min(initial=np.inf), values.max(initial=-np.inf))
    if not high - low > 1e-12 * abs(high):
        return ax.axvline(values[0] if len(values) else np.nan, color=BLUE)
    bins = int(np.clip(np.sqrt(len(values)), 5, 36))
    counts, edges = np.histogram(values, bins, (low, high))
    return ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5)


def histograms(table: pd.DataFrame, grid: PanelGrid, columns: int = 4) -> None:
    """Draw a histogram of each column of a table, with `columns` panels in a row."""
    for name, ax in grid.panels(table.columns, columns=columns, height=1.6):
        histogram(ax, table[name].to_numpy())


def named_rows(grid: PanelGrid, names: Sequence) -> tuple[Axes, np.ndarray]:
    """Make one panel for horizontal bars, named from the top down. Return it and their heights."""
    ax, rows = grid.single(height=0.6 + 0.28 * len(names)), np.arange(len(names))
    ax.set_yticks(rows, [short(name) for name in names], fontsize=9, **AS_TEXT)
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax, rows


def palette(count: int) -> list:
    """Return `count` distinct colours."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    if count <= 20:
        return [colormaps["tab20"](2 * n % 20 + n // 10) for n in range(count)]
    return list(colormaps["turbo"](np.linspace(0, 1, count)))


def stacked(values: np.ndarray) -> np.ndarray:
    """Find where each column's bar starts, if positive values stack up and negative ones down."""
    up, down = np.maximum(values, 0), np.minimum(values, 0)
    return np.where(values >= 0, up.cumsum(axis=1) - up, down.cumsum(axis=1) - down)


def heat_map(table: pd.DataFrame, grid: PanelGrid) -> None:
    """Draw a symmetric table of numbers from -1 to 1, with the numbers shown if it is small."""
    names = grid.choose(table.index)
    values = table.loc[names, names].to_numpy(float)
    ax = grid.single(height=min(2 + 0.35 * len(names), 8))
    image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    places, texts = np.arange(len(names)), [short(name) for name in names]
    ax.set_yticks(places, texts, **AS_TEXT)
    ax.set_xticks(places, texts, rotation=45, ha="right", rotation_mode="anchor", **AS_TEXT)
    ax.spines[:].set_visible(False)
    bar = grid.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1], aspect=30, pad=0.02)
    bar.ax.tick_params(labelsize=8)
    for row, column in np.argwhere(np.isfinite(values)) if len(names) <= 18 else ():
        value = values[row, column]
        colour = "white" if abs(value) > 0.6 else INK
        ax.text(column, row, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=colour)
