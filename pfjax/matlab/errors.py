"""What stops the reading of MATLAB code: a construct beyond the subset, or a limit."""

MAX_TOKENS = 1_000_000
# For brackets and blocks within one file.
MAX_NESTING = 50
# The same, summed over the functions that are calling each other.
MAX_DEPTH = 120
MAX_ARRAY = 10_000_000
MAX_TEXT = 1_000_000
# A step is one name, number or operation in a loop, a function or an `eval`.
MAX_STEPS = 400_000
MAX_CELLS = 100_000_000


class MatlabError(Exception):
    """MATLAB code cannot be read. The callers turn it into a `ModelError` or a `DataError`.

    Attributes:
        reason: What is wrong, as a clause with no full stop.
        file, line: Where, or "" and 0 until the evaluator fills them in.
    """

    def __init__(self, reason: str, file: str = "", line: int = 0) -> None:
        self.reason, self.file, self.line = reason, file, line

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, f"line {self.line}" * bool(self.line)]))
        return f"{place}: {self.reason}" if place else self.reason


class LimitError(MatlabError):
    """The code asks for too much work, so no other way of reading it is tried."""


class Budget:
    """Counts the work done, so that a short file can neither take long nor fill the memory."""

    def __init__(self) -> None:
        self.steps = self.cells = 0

    @property
    def is_spent(self) -> bool:
        return self.steps > MAX_STEPS or self.cells > MAX_CELLS

    def spend(self, steps: int = 0, cells: int = 0) -> None:
        self.steps += steps
        self.cells += cells
        if steps and self.steps > MAX_STEPS:
            raise LimitError(f"its loops and calls pass the limit of {MAX_STEPS:,} steps")
        if self.cells > MAX_CELLS:
            raise LimitError(f"it computes over the limit of {MAX_CELLS:,} cells")


def require_size(*shape: float, limit: int = MAX_ARRAY) -> None:
    """Refuse an array of this shape before it is made."""
    size = 1.0
    for length in shape:
        size *= max(length, 1)
    if not size <= limit:
        raise LimitError(f"an array passes the limit of {limit:,} cells")
