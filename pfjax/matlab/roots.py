"""`fsolve`, `fzero` and `csolve`: their function is read once, as formulas in the unknowns."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfjax.matlab.errors import Budget, MatlabError
from pfjax.matlab.terms import Scalar, Term, apply, at, calculate, reachable

MAX_UNKNOWNS = 300
_TOLERANCE = 1e-9


class Equations(NamedTuple):
    """Equations whose root depends on the parameters.

    Attributes:
        unknowns: The leaves that stand for the root in `residuals`.
        residuals: What is zero there.
        solution: The leaves that stand for it afterwards. They are NaN where there is none.
        start: The root at the model's own parameters, or else the file's guess.
        path: The condition under which the code solves them at all.
        place: The file and the line.
    """

    unknowns: list[Term]
    residuals: list[Scalar]
    solution: list[Term]
    start: list[float]
    path: Scalar
    place: str


def unknowns_at(guess: np.ndarray) -> list[Term]:
    if not 0 < guess.size <= MAX_UNKNOWNS:
        raise MatlabError(f"a root is sought in {guess.size} unknowns, not 1 to {MAX_UNKNOWNS}")
    return [Term("unknown", (), at(x), True) for x in guess.ravel("F")]


def with_inner(
    unknowns: list[Term], residuals: list[Scalar], inner: list[Equations]
) -> tuple[list[Term], list[Scalar]]:
    """Add the equations that the function itself solves, so that all are solved together."""
    for one in inner:
        unknowns = [*unknowns, *one.unknowns, *one.solution]
        links = [apply("sub", *pair) for pair in zip(one.unknowns, one.solution, strict=True)]
        residuals = [*residuals, *one.residuals, *links]
    return unknowns, residuals


def find_root(
    unknowns: list[Term], residuals: list[Scalar], bracket: list[float] | None, budget: Budget
) -> list[float]:
    """Solve at the model's own parameters, from the unknowns' values. NaN says there is no root.

    Args:
        unknowns, residuals: The equations.
        bracket: None for `fsolve`. For `fzero` it has the two ends of its interval, or its guess.
        budget: Counts the evaluations.
    """
    from scipy import optimize

    steps = [term for term in reachable(residuals, unknowns[0].serial - 1) if term.arguments]

    def function(x: np.ndarray) -> np.ndarray:
        budget.spend(cells=50 * (len(steps) + len(x)))
        known = dict(zip(unknowns, x.tolist(), strict=True))
        for term in steps:
            numbers = (known.get(one, at(one)) for one in term.arguments)  # type: ignore[arg-type]
            known[term] = calculate(term.operation, *numbers)
        return np.array([known.get(one, at(one)) for one in residuals])  # type: ignore[arg-type]

    def penalised(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(function(x), nan=1e10, posinf=1e10, neginf=-1e10)

    def is_root(x: np.ndarray) -> bool:
        sizes = np.abs(penalised(x * (1 + 1e-6)) - function(x)).clip(max=1) * 1e6
        return bool(np.all(np.abs(function(x)) <= _TOLERANCE * (1 + sizes)))

    guess = np.array([term.at for term in unknowns])
    if bracket and len(unknowns) == 1:
        with contextlib.suppress(ValueError, RuntimeError):
            ends = bracket if bracket[1:] else _widened(lambda x: function(np.r_[x])[0], guess[0])
            found = np.r_[optimize.brentq(lambda x: function(np.r_[x])[0], *ends, xtol=1e-15)]
            if is_root(found):
                return found.tolist()
    # The last of these starts with short steps, as the trust region of `fsolve` does.
    for method, factor in [("hybr", 1.0), ("lm", 1.0), ("lm", 0.1)] * int(np.isfinite(guess).all()):
        options = {"factor": factor, "xtol": 1e-13}
        if is_root(found := optimize.root(penalised, guess, method=method, options=options).x):
            return found.tolist()
    return [math.nan] * len(unknowns)


def _widened(function: Callable[[float], float], guess: float) -> list[float]:
    """Widen an interval around the guess until the sign changes in it, by the steps of `fzero`."""
    step, middle = (guess or 1.0) / 50, function(guess)
    for _ in range(100):
        step *= math.sqrt(2)
        for end in guess - step, guess + step:
            if function(end) * middle <= 0:
                return [guess, end]
    raise ValueError
