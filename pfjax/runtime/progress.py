"""What the functions that take `progress=` call it with."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pfjax.errors import PfjaxError


class Progress(NamedTuple):
    """How far a stage is: in evaluations, in a chain's steps, or in per cent of SMC's tempering."""

    stage: str
    done: int
    # None where it is not known beforehand.
    total: int | None
    # In a search, the highest value so far.
    best: float = -math.inf
    # In sampling, the rate over the latest steps.
    acceptance: float = math.nan


Reporter = Callable[[Progress], object]


def require_reporter(progress: object) -> None:
    if not (progress is None or callable(progress)):
        raise PfjaxError(f"progress= takes a function, such as print, not {progress!r}.")
