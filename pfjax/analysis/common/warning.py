"""`warn`: give a `PfjaxWarning` that points at the user's own call, however deep its cause lies."""

import sys
import warnings

from pfjax.errors import PfjaxWarning


def warn(*messages: str) -> None:
    """Give one warning for each message, attributed to the nearest caller outside pfjax."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pfjax."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, PfjaxWarning, stacklevel=level)
