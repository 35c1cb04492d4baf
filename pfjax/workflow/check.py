"""`check`: whether a model can be read and solved, and if not, why."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from pfjax.dsge.checking import ModelCheck, check_model
from pfjax.workflow.arguments import require_known
from pfjax.workflow.model_source import ModelLike, ModelSource


def check(
    model: ModelLike, params: Mapping[str, float] | str | os.PathLike | None = None, **options: Any
) -> ModelCheck:
    """Find a DSGE model's steady state and eigenvalues, and any fault in it, as `pfjax check` does.

    It is the counterpart of Dynare's `steady`, `resid` and `check`. A model with no unique stable
    solution raises no error: the result shows what was found, and its `problem` gives the cause.

    Args:
        model: A DSGE model, the path of a .mod file or of a saved run, or a bundled model's name.
        params: Values that differ from the model's own, as a dict or the path of a CSV file.
        **options: The keywords of `estimate` that choose the model, such as `define=`.

    Returns:
        A `ModelCheck`, with `steady_state`, `residuals`, `eigenvalues`, `sizes` and `problem`.

    Raises:
        ModelError: If the file cannot be read, or the model is not a DSGE model.

    Example:
        >>> found = pj.check("growth")
        >>> found.problem, round(float(found.steady_state["y"]), 3)
        (None, 1.73)
        >>> pj.check("growth", {"rho": 1.1}).problem is None
        False
    """
    require_known("check", options, [field.name for field in dataclasses.fields(ModelSource)])
    source = ModelSource(model, params=params, **options)
    loaded = source.load()
    return check_model(loaded, source.values(loaded))
