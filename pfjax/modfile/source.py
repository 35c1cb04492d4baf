"""Reads a model's text, and traces each position in it back to a file and a line."""

import bisect
import dataclasses
import functools
import os
import re
from pathlib import Path

from pfjax.errors import ModelError
from pfjax.files.text import decode

# The limit for one file, and for its expanded text. Published models stay under a tenth of it.
MAX_CHARACTERS = 5_000_000

# What word processors, PDF viewers and DOS editors leave in a file.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000\x0b\x0c\x1a", " ")
    | dict.fromkeys("\ufeff\u200b", "")
    | {"\u2212": "-"}
)


@dataclasses.dataclass(frozen=True)
class Source:
    """A model's text with its macros expanded. Throughout `modfile`, a position is an offset in it.

    Attributes:
        text: The expanded text.
        origins: The file and the line number that each line of `text` came from.
    """

    text: str
    origins: tuple[tuple[str, int], ...]

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *(match.end() for match in re.finditer("\n", self.text))]

    def place(self, position: int) -> str:
        """Name the origin of a position, as in "growth.mod, line 7"."""
        row = bisect.bisect_right(self._starts, position) - 1
        file, line = self.origins[min(row, len(self.origins) - 1)]
        return f"{file}, line {line}"

    def line(self, position: int) -> str:
        """Quote the line around a position, shortened for a message."""
        start = self._starts[bisect.bisect_right(self._starts, position) - 1]
        return shorten(self.text[max(start, position - 80) : position + 200].partition("\n")[0])

    def error(self, position: int, message: str) -> ModelError:
        """Make a `ModelError` whose message starts with the position's file and line."""
        return ModelError(f"{self.place(position)}: {message}")


def shorten(text: str, width: int = 100) -> str:
    """Put a user's text on one short line of printable characters, to quote it in a message."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text[: 20 * width].split()))
    return line if len(line) <= width else line[: width - 3] + "..."


def listing(names: list[str], most: int = 12) -> str:
    """Join the first `most` names with commas, and count the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def read_text(path: Path) -> str:
    """Read a text file in any common encoding, with plain spaces, minus signs and line feeds."""
    if not os.path.isfile(path):
        raise ModelError(f"Cannot read {path}: there is no such file.")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CHARACTERS + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_CHARACTERS:
        raise ModelError(f"{path} is larger than the limit of {MAX_CHARACTERS:,} bytes.")
    # A Ctrl-Z that DOS appended to UTF-16 is half a character, which decodes as U+FFFD.
    text = decode(raw).rstrip("\0\ufffd")
    if "\0" in text:
        raise ModelError(f"{path} is not a text file. Give the .mod file that Dynare runs.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_LOOKALIKES)
