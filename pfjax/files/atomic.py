"""Writes a file in one step, so that a failure leaves the old file whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename that file to `path` when the block ends.

    The temporary file is in the same folder, which makes the renaming atomic, and it is flushed to
    the disk first. If the block raises, it is deleted and `path` is untouched.

    Example:
        >>> with replacing(Path("notes.txt")) as draft:
        ...     _ = draft.write_text("whole")
        >>> Path("notes.txt").read_text()
        'whole'
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
