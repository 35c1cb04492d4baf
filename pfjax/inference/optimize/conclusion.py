"""An ending in the model's own names, with a sentence for each thing to know about it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfjax.inference.box import Box
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.optimize.limits import NEAR_MOVES
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective, Vector
from pfjax.inference.optimize.quadratic import named
from pfjax.inference.optimize.termination import Ending

# Above this s.d. over keys, a particle likelihood's peak says more of the key than of the data.
_TOO_NOISY = 3.0
# A parameter is as good as on its bound within this many standard errors, which is a loss of 0.03
# in the log-likelihood. It must also be within `NEAR_MOVES`, or it is merely vague.
_NEAR_ERRORS = 0.25


def conclude(
    objective: Objective, coordinates: Coordinates, ending: Ending, method: str
) -> Maximum:
    names, peak = coordinates.names, ending.peak
    covariance = np.full((len(names), len(names)), np.nan)
    flat: tuple[tuple[str, ...], ...] = ()
    if peak is not None and peak.reliable:
        known = ~(peak.held | peak.undetermined)
        covariance = np.where(np.outer(known, known), peak.covariance, np.nan)
        # A regression's negative curvature is more likely its own error than a saddle.
        flat = named(peak.flat + ([] if objective.smooth else peak.rising), names)
    at_bound, on_bounds = _bounds(objective.box, names, ending, np.sqrt(np.diag(covariance)))
    posterior = objective.evaluator.target.prior is not None
    prior = float(coordinates.log_prior_at(ending.point)) if posterior else 0.0
    noise = objective.noise(ending.point)
    notes = [f"Not converged. {doubt}" for doubt in ending.doubts]
    notes += _runaways(coordinates, ending) if ending.doubts else []
    notes += [*on_bounds, *map(_flat_note, flat), *ending.remarks]
    if noise > _TOO_NOISY:
        notes.append(f"The log-likelihood's s.d. over keys is {noise:.2g}: use more particles.")
    return Maximum(
        params={name: float(value) for name, value in coordinates.point_at(ending.point).items()},
        log_likelihood=float(ending.value - prior),
        log_posterior=float(ending.value) if posterior else None,
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        at_bound=at_bound,
        flat=flat,
        converged=not ending.doubts,
        method=method,
        notes=tuple(notes),
        log_likelihood_sd=noise,
        starts=ending.starts,
        evaluations=objective.evaluations,
    )


def _bounds(
    box: Box, names: Sequence[str], ending: Ending, stderr: Vector
) -> tuple[dict[str, float], list[str]]:
    limits = box.nearest(ending.point)[0]
    distance = np.abs(ending.point - limits)
    near = distance < np.minimum(_NEAR_ERRORS * stderr, NEAR_MOVES * box.typical(ending.point))
    at_bound, notes = {}, []
    for index in np.flatnonzero(ending.held | near).tolist():
        name, limit = names[index], float(limits[index])
        at_bound[name] = limit
        if near[index]:
            errors = distance[index] / stderr[index]
            notes.append(
                f"{name} is all but on its bound, {limit:.8g}: {errors:.2g} standard errors away."
            )
        elif limit == 0:
            notes.append(f"{name} goes to zero, its bound.")
        else:
            notes.append(f"{name} is on its bound, {limit:.8g}.")
    if ending.held.any() and np.isfinite(stderr).any():
        held = ", ".join(np.array(names)[ending.held])
        notes.append(f"The standard errors take {held} as known.")
    return at_bound, notes


def _runaways(coordinates: Coordinates, ending: Ending) -> list[str]:
    start, end = np.abs(coordinates.start_values), np.abs(ending.point)
    far = ~ending.held & (start > 0) & ((end > 1e3 * start) | (1e3 * end < start))
    names = ", ".join(np.array(coordinates.names)[far])
    note = (
        f"{names} moved by a factor of over 1000, so there may be no maximum. Fix or bound some "
        "parameters, or use posterior=True."
    )
    return [note] if names else []


def _flat_note(group: Sequence[str]) -> str:
    if len(group) == 1:
        return f"The data do not determine {group[0]}: the peak is flat in it."
    return f"The data do not tell {', '.join(group)} apart: the peak is flat along a mix of them."
