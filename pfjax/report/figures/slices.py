"""Slices of the log-likelihood: its value along each parameter, with the others fixed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfjax.analysis.common import arguments
from pfjax.errors import PfjaxError, require_count
from pfjax.inference.coordinates import choose_coordinates, usual_names
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.optimize.batches import evaluate_many
from pfjax.inference.optimize.maximum import Maximum
from pfjax.report.figures import marks
from pfjax.report.figures.panels import GREY, RED, PanelGrid

# A slice reaches this many standard errors each way, or with none known, this share of the value.
_ERRORS, _SHARE = 2.0, 0.1
_MOST_POINTS = 1001


def slices(
    lik: Likelihood,
    grid: PanelGrid,
    *,
    params: Any = None,
    key: Any = 0,
    points: int = 21,
    span: float = 1.0,
) -> None:
    """Draw the log-likelihood along each parameter, less its value at a central point.

    Args:
        lik: The likelihood.
        grid: The figure to draw on.
        params: The central point, as a dict, a maximum or a posterior, whose mean is used.
        key: The key of a random filter, which is the same at every point.
        points: The number of points on each slice.
        span: A multiple of the usual reach, which is two standard errors each way or, if none is
            known, a tenth of the value.
    """
    require_count("points", points, least=3)
    if points > _MOST_POINTS or not arguments.number("span", span) > 0:
        raise PfjaxError(f"points can be at most {_MOST_POINTS}, and span must be positive.")
    given, errors = _centre(params)
    centre = {name: float(value) for name, value in lik.model.complete(given).items()}
    at_centre = lik.require_finite(centre, key)
    usual = list(errors or usual_names(lik.model) or centre)
    panels = grid.panels(usual if grid.names is None else centre, columns=4, height=1.7)
    free = choose_coordinates(lik.model, free=[name for name, _ in panels], start=centre)
    xs = {}
    for name, lower, upper in zip(free.names, free.lower, free.upper, strict=True):
        reach = _ERRORS * errors.get(name, np.nan)
        reach = span * (reach if reach > 0 else _SHARE * (abs(centre[name]) or 1.0))
        ends = max(centre[name] - reach, lower), min(centre[name] + reach, upper)
        xs[name] = np.linspace(*ends, points)
    table = pd.DataFrame([centre | {name: x} for name in xs for x in xs[name]])
    # One key for all points, so that a slice shows the surface that a search would maximise.
    changes = evaluate_many(lik, table, key=key).to_numpy().reshape(len(xs), points) - at_centre
    for (name, ax), values in zip(panels, changes, strict=True):
        x, lost = xs[name], ~np.isfinite(values)
        grid.legend(marks.line(ax, x, values), f"log-likelihood less {at_centre:.2f}")
        grid.legend(ax.axvline(centre[name], color=GREY, linewidth=0.8), "the point")
        if lost.any():
            foot = {"transform": ax.get_xaxis_transform(), "color": RED, "markersize": 4}
            grid.legend(ax.plot(x[lost], [0.04] * lost.sum(), "x", **foot)[0], "no likelihood")


def _centre(params: Any) -> tuple[Any, Mapping[str, float]]:
    """Return the central point, and the standard errors of any parameters that were estimated."""
    if isinstance(params, Maximum):
        return params.params, params.stderr
    if isinstance(params, Posterior):
        return params.params, params.to_frame()["sd"].to_dict()
    return params, {}
