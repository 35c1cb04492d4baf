"""The search for a steady state from a rough guess. It runs once, on the host, at load."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from pfjax.dsge.eigenvalues import Pencil
from pfjax.dsge.steady_state.static import SMALL, Linearisation, StaticModel

_RESTARTS = 40
# Starts that are tried after a root with no stable solution, in the hope of one that has it.
_FURTHER_STARTS = 8
_NEWTON_EVALUATIONS = 120
_RANK_TOLERANCE = 1e-10


def search(static: StaticModel, guess: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, bool]:
    """Search for a steady state near a guess.

    From each of several starts it tries Newton's method, the equations block by block, and
    trust-region least squares. It prefers a root that passes Blanchard and Kahn's count and keeps
    the signs of the guess.

    Args:
        static: The static equations.
        guess: The first start.
        known: The shocks' means and the parameters.
    Returns:
        A steady state and True, or else the nearest miss and False.
    """
    with np.errstate(all="ignore"):
        return _Search(static, known).run(np.nan_to_num(guess, posinf=0, neginf=0))


def undetermined(local: Linearisation) -> np.ndarray:
    """Find variables whose levels the static equations leave free, one for each unit root."""
    _, triangle, order = scipy.linalg.qr(local.scaled, pivoting=True)
    return order[np.abs(np.diag(triangle)) < _RANK_TOLERANCE]


class _Search:
    """One search, which counts its evaluations of the equations against a budget."""

    def __init__(self, static: StaticModel, known: np.ndarray) -> None:
        self.static, self.known = static, known
        self.everything = np.arange(len(static.residuals))
        size = len(self.everything)
        # Evaluations after which no new start is tried: a few seconds' worth at most.
        self.budget = np.clip(80 * size**2, 1000, 15_000) / max(1, size / 40) ** 2
        self._last: tuple[np.ndarray, Linearisation] | None = None

    def at(self, values: np.ndarray) -> Linearisation:
        if self._last is None or not np.array_equal(values, self._last[0]):
            self.budget -= 1
            self._last = values.copy(), self.static.around_on_host(values, self.known)
        return self._last[1]

    def run(self, guess: np.ndarray) -> tuple[np.ndarray, bool]:
        methods: list[Callable[[np.ndarray], np.ndarray]] = [
            np.copy,
            self.by_blocks,
            lambda start: self.least_squares(start, self.everything, self.everything, logs=True),
            lambda start: self.least_squares(start, self.everything, self.everything),
        ]
        misses, found, patience = [guess], [], _FURTHER_STARTS
        # Where the equations are linear, the start makes no difference.
        for start in _starts(guess) if self.static.system.groups else [guess]:
            for method in methods:
                misses.append(method(start))
                values, solved = self.newton(misses[-1], self.everything, self.everything)
                if not solved:
                    continue
                # A root may be spurious if it is unstable or changes the guess's signs.
                stable, signs = self.stable(values), np.all(values * guess >= 1e-8 * guess**2)
                if (stable and signs) or np.allclose(values, guess, rtol=1e-3):
                    return values, True
                found.append((not stable, _distance(values, guess), values))
            patience -= bool(found)
            if self.budget < 0 or patience < 0 or not all(unstable for unstable, *_ in found):
                break
        if found:
            return min(found, key=lambda root: root[:2])[2], True
        return min(misses, key=self.rank_failure), False

    def stable(self, values: np.ndarray) -> bool:
        """Test whether Blanchard and Kahn's count of unstable roots holds at these values."""
        system = self.static.system
        (jacobian,) = system.derivatives(1).on_host(np.concatenate([values, self.known]))
        if not np.isfinite(jacobian).all():
            return False
        return Pencil(system, jacobian).unstable == len(system.forward)

    def rank_failure(self, values: np.ndarray) -> tuple[int, float]:
        """Rank a point that is no root, so that a message blames as few equations as it can."""
        local = self.at(values)
        errors = np.abs(local.residuals)
        blamed = ~(errors <= 1e-6 * np.minimum(local.rows, 1)) & (errors != 0)
        return int(blamed.sum() + len(errors) * np.isnan(errors).sum()), float(np.nansum(errors))

    def newton(
        self, start: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Take damped Newton steps on some equations in some variables, and say if they hold."""
        values, local = start, self.at(start)
        least_budget = self.budget - _NEWTON_EVALUATIONS
        while self.budget > least_budget:
            scaled = local.scaled[np.ix_(rows, columns)]
            if not (np.isfinite(scaled).all() and np.isfinite(local.residuals[rows]).all()):
                break
            inverse = np.linalg.pinv(scaled, rtol=1e-12) / local.rows[rows]
            inverse /= local.columns[columns, None]
            step = np.zeros_like(values)
            step[columns] = -inverse @ local.residuals[rows]
            length = np.max(np.abs(step) / (np.abs(values) + SMALL))
            if length < 1e-10:
                return values + step, bool(local.solved[rows].all())
            # Progress is measured by the next step's length, which no equation's units affect.
            weights = 1 / (np.abs(values[columns]) + 0.1)
            for damping in 0.5 ** np.arange(14):
                trial = self.at(values + damping * step)
                remaining = np.linalg.norm(weights * (inverse @ trial.residuals[rows]))
                if remaining <= (1 - damping / 4) * np.linalg.norm(weights * step[columns]):
                    break
            else:
                return values, bool(length < 1e-6 and local.solved[rows].all())
            values, local = values + damping * step, trial
        return values, False

    def least_squares(
        self, start: np.ndarray, rows: np.ndarray, columns: np.ndarray, *, logs: bool = False
    ) -> np.ndarray:
        """Run a trust-region search. With `logs`, the variables that start positive stay so."""
        logged = logs & (start[columns] > 0)
        sizes = self.at(start).rows[rows] if logs else np.ones(len(rows))

        def place(point: np.ndarray) -> np.ndarray:
            values = start.copy()
            values[columns] = np.where(logged, np.exp(point), point)
            return values

        def jacobian(point: np.ndarray) -> np.ndarray:
            matrix = self.at(place(point)).jacobian[np.ix_(rows, columns)]
            return matrix * np.where(logged, np.exp(point), 1) / sizes[:, None]

        # SciPy raises where the equations or their derivatives have no value.
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            fit = scipy.optimize.least_squares(
                lambda point: self.at(place(point)).residuals[rows] / sizes,
                np.where(logged, np.log(start[columns]), start[columns]),
                jacobian,
                gtol=1e-13,
                max_nfev=100,
            )
            return place(fit.x)
        return start

    def by_blocks(self, start: np.ndarray) -> np.ndarray:
        """Solve the equations in their recursive order, each block in its own few variables."""
        values = start
        for rows, columns in _blocks(self.static.pattern):
            attempt, solved = self.newton(values, rows, columns)
            for logs in True, False:
                if not solved:
                    nearer = self.least_squares(values, rows, columns, logs=logs)
                    attempt, solved = self.newton(nearer, rows, columns)
            values = attempt if solved else nearer
        return values


def _distance(values: np.ndarray, guess: np.ndarray) -> float:
    return float(np.sum(np.abs(values - guess) / (np.abs(values) + np.abs(guess) + SMALL)))


def _starts(guess: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the guess, then with its zeros filled in for the sake of logs, then random points."""
    yield guess
    fillers = (0.5, -0.5, 1.0, 0.1, 2.0)
    if not guess.all():
        yield from (np.where(guess == 0, filler, guess) for filler in fillers)
    # For variables in logs, a singularity can lie between a guess of the wrong sign and the root.
    if guess.any():
        yield -guess
    random = np.random.default_rng(0)
    for spread in itertools.islice(itertools.cycle((0.1, 0.5, 1.0, 2.0)), _RESTARTS):
        filled = np.where(guess == 0, random.choice((0.0, *fillers)), guess)
        signs = np.where((spread > 1) & (random.random(len(guess)) < 0.5), -1, 1)
        yield signs * filled * np.exp(min(spread, 1) * random.normal(size=len(guess)))


def _blocks(pattern: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the equations and variables of each block of the block-triangular form, in order."""
    variable = scipy.sparse.csgraph.maximum_bipartite_matching(
        scipy.sparse.csr_array(pattern), perm_type="column"
    )
    rows = np.flatnonzero(variable >= 0)
    needs = pattern[np.ix_(rows, variable[rows])]
    count, block = scipy.sparse.csgraph.connected_components(
        scipy.sparse.csr_array(needs), connection="strong"
    )
    waiting = np.ones(len(rows), bool)
    while waiting.any():
        for label in range(count):
            inside = waiting & (block == label)
            if inside.any() and not needs[np.ix_(inside, waiting & ~inside)].any():
                waiting &= ~inside
                yield rows[inside], variable[rows[inside]]
