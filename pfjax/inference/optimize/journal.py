"""A search's checkpoint: the results of its evaluations, in order.

A search is a deterministic function of those results, and all its cost is in them. So it resumes,
whatever its method or stage, by running again with the saved results in place of the likelihood.
"""

import time
import zlib
from collections.abc import Callable, Iterable

import numpy as np

from pfjax.runs.checkpoint import SECONDS_APART, Checkpoint


class Journal:
    """Use it in a `with` block: it saves on the way out, whatever the reason."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        # For each evaluation, a checksum of what was asked, and its result.
        self._entries: list[tuple[int, np.ndarray]] = []
        self._position = 0
        self._unsaved = False
        self._saved_at = time.monotonic()
        saved = checkpoint.load()
        if saved is not None:
            results = np.split(saved["results"], np.cumsum(saved["sizes"])[:-1])
            self._entries = list(zip(saved["checksums"].tolist(), results, strict=True))

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, *_: object) -> None:
        self._save()

    def recall(self, questions: Iterable[bytes], compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The next batch's results, a row for each question: saved ones, or else `compute()`."""
        if self._checkpoint.path is None:
            return compute()
        checksums = [zlib.crc32(question) for question in questions]
        batch = slice(self._position, self._position + len(checksums))
        if [checksum for checksum, _ in self._entries[batch]] != checksums:
            # Another machine may round differently, and then the search takes another path.
            self._entries[self._position :] = zip(checksums, compute(), strict=True)
            self._unsaved = True
            if time.monotonic() - self._saved_at >= SECONDS_APART:
                self._save()
        self._position = batch.stop
        return np.stack([result for _, result in self._entries[batch]])

    def _save(self) -> None:
        if self._unsaved:
            checksums, results = zip(*self._entries, strict=True)
            self._checkpoint.save(
                {
                    "checksums": np.array(checksums),
                    "sizes": np.array([len(result) for result in results]),
                    "results": np.concatenate(results),
                }
            )
        self._unsaved, self._saved_at = False, time.monotonic()
