"""Progress reports, and the size of the pieces of work between two of them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pfjax.errors import PfjaxError
from pfjax.runtime.devices import from_every_process

# How long one call of compiled code should take, so that progress shows and Ctrl-C is heard.
_SECONDS = 2.0
_FEW_STEPS, _MOST_SECONDS = 8, 12.0


class Progress(NamedTuple):
    """What `maximize` and `sample` pass to the function that is given as `progress=`.

    Attributes:
        stage: The name of the present stage, such as "warm-up".
        done: The work done so far, in evaluations, in steps of a chain, or in per cent of SMC's
            final temperature.
        total: The whole work in the same units, or None if it is not known beforehand.
        best: In a search, the highest value so far.
        acceptance: In sampling, the acceptance rate of the latest steps.
    """

    stage: str
    done: int
    total: int | None
    best: float = -math.inf
    acceptance: float = math.nan


Reporter = Callable[[Progress], object]


def as_reporter(progress: Reporter | None) -> Reporter:
    """Check a user's `progress=`, and turn None into a function that does nothing."""
    if not (progress is None or callable(progress)):
        raise PfjaxError(f"progress= takes a function, such as print, not {progress!r}.")
    return (lambda _: None) if progress is None else progress


class CallSize:
    """Chooses how much work the next call of compiled code gets, so that it takes about 2 seconds.

    A call of very dear steps may take up to 12. Each call maps its memory anew and ends by waiting
    for its slowest chain, which would cost a sixth of the time if it held only one such step.

    The size depends on the clock, so a caller's random numbers must not depend on the size.

    Args:
        first: The `size` of the first call, in any unit of work.
        most: The largest size. It also grows at most eightfold from one call to the next.
    """

    def __init__(self, first: int, most: int) -> None:
        self.size, self._most = first, most

    @contextlib.contextmanager
    def timing(self, size: int) -> Iterator[None]:
        """Time a call that does `size` units of work, and set the next size on every process."""
        began = time.monotonic()
        yield
        rate = size / max(time.monotonic() - began, 1e-6)
        wanted = max(_SECONDS * rate, min(_FEW_STEPS, _MOST_SECONDS * rate))
        wanted = max(1, min(wanted, 8 * self.size, self._most))
        self.size = int(from_every_process(np.int64(wanted)).min())
