"""Limits on the size of a data file, so that no file can exhaust the memory."""

import gzip
import io
import zlib
from pathlib import Path

from pfjax.errors import DataError

MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000

_ADVICE = "Keep only the series and dates that you need."


def read_bytes(path: Path) -> bytes:
    """Read a file of at most `MAX_BYTES`, and unpack it if it is gzipped."""
    try:
        # A pipe has no size, so the read is bounded as well.
        require_bytes(path.stat().st_size, MAX_BYTES)
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    require_bytes(len(content), MAX_BYTES)
    return content


def require_bytes(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"is too large: it holds over the limit of {limit // 10**6} MB. {_ADVICE}")


def require_shape(rows: int, columns: int) -> None:
    """Raise a `DataError` if a table of this shape has too many rows, columns or cells."""
    for size, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise DataError(f"is too large: it has over the limit of {limit:,} {unit}. {_ADVICE}")
