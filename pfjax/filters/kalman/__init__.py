"""The Kalman filter and smoother. Start with `filter.py`, and then `update.py`, which is one date.

`forward.py` runs over the dates, and `smoothing.py` back. `likelihood.py` gets the likelihood alone
faster, by `blocks.py`, or for an `invariant.py` model by `doubling.py` or `chandrasekhar.py`.
`suitability.py` and `singularity.py` refuse models.
"""

from pfjax.filters.kalman.filter import Kalman

__all__ = ["Kalman"]
