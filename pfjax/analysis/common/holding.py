"""Smoothed histories with a shock, a volatility or a variable held fixed from some date on."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.analysis.common import arguments, spaces
from pfjax.analysis.common.linearised import linearise
from pfjax.analysis.common.series import Series, track
from pfjax.errors import ModelError
from pfjax.statespace.model import Model
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import Now, StateSpace

# What `hold=` and `freeze=` take: one name, several, or a dict from names to values.
Names = str | Iterable[str] | Mapping[str, float | None]

_NEWTON_STEPS = 8


class Held(NamedTuple):
    """Rows of an array and their values. NaN stands for the row's own value at the first date."""

    rows: Int[np.ndarray, " q"]
    values: Float[np.ndarray, " q"]

    @classmethod
    def among(cls, wanted: Mapping[str, float], names: Sequence[str]) -> "Held":
        found = [name for name in wanted if name in names]
        rows = np.array([names.index(name) for name in found], int)
        return cls(rows, np.array([wanted[name] for name in found], float))

    def targets(self, history: Float[Array, "T r N"], first: Any) -> Float[Array, "q N"]:
        values = self.values[:, None]
        return jnp.where(jnp.isnan(values), history[first, self.rows], values)

    def impose(self, history: Float[Array, "T r N"], first: Any) -> Float[Array, "T r N"]:
        held = history.at[:, self.rows].set(self.targets(history, first))
        return jnp.where(jnp.arange(len(history))[:, None, None] >= first, held, history)


class HoldPlan(NamedTuple):
    # The first row of the data that is changed.
    first: Int[np.ndarray, ""]
    shocks: Held
    volatilities: Held
    # Series that the shocks keep in place, and the s.d. of each shock that may, or else zero.
    offset: Held
    instruments: Float[np.ndarray, " m"]
    # Series that are reset at the end of each period, and how the state moves with each.
    frozen: Held
    state_moves: Float[np.ndarray, "n f"]


def read_held(given: Any, known: Sequence[str], kind: str, argument: str) -> dict[str, float]:
    """From names, or from a dict of their values, to a dict with NaN where there is no value."""
    names = [] if given is None else arguments.chosen(given, known, kind)
    values = given if isinstance(given, Mapping) else dict.fromkeys(names)
    return {
        name: np.nan if value is None else arguments.number(f"{argument}[{name!r}]", value)
        for name, value in values.items()
    }


def choose_instruments(
    model: Model, space: StateSpace, variables: Iterable[str], fixed: Sequence[str], using: Any
) -> Float[np.ndarray, " m"]:
    """The shocks that offset: those named, or else the only ones that can."""
    held, shocks = Series.of(model).only(variables), model.shocks
    if not held.names:
        return np.zeros(len(shocks))
    sd = np.linalg.norm(np.asarray(space.shocks.root), axis=1)
    system = linearise(space, held)
    impact = system.D * sd * ~np.isin(shocks, fixed)
    size = np.abs(np.hstack([impact, system.C @ system.B * sd])).max(axis=1, keepdims=True)
    impact = impact / np.where(size > 0, size, 1.0)
    instruments = np.abs(impact).max(axis=0) > 1e-9
    names, movers = ", ".join(held.names), ", ".join(np.array(shocks)[instruments]) or "none"
    if using is not None:
        instruments &= np.isin(shocks, arguments.chosen(using, shocks, "shock"))
    if np.linalg.matrix_rank(impact * instruments, tol=1e-9) < len(held.names):
        raise ModelError(
            f"To hold {names}, each needs a shock of its own that moves it within the period. "
            f"The free shocks that do are: {movers}. For a stock such as capital, use freeze=."
        )
    if using is None and instruments.sum() > len(held.names):
        raise ModelError(
            f"Several shocks move {names}: {movers}. Name those that offset it with using=, or "
            "use freeze= for a stock such as capital."
        )
    return sd * instruments


def state_moves(model: Model, space: StateSpace, names: Iterable[str]) -> Float[np.ndarray, "n f"]:
    """The change of the state that raises each variable by one.

    A state space does not name its rows, so a variable's own is the one that has its slopes.
    """
    frozen = Series.of(model, measured=False).only(names)
    moves = np.zeros((space.initial.mean.shape[0], len(frozen.names)))
    if not frozen.names:
        return moves
    system, carried = linearise(space, frozen), model.carried_states()
    size = len(moves) if carried.rows is None else carried.rows
    units = np.exp(system.level) if carried.in_logs else np.ones(len(frozen.names))
    states = np.hstack([system.A[:size, :size], system.B[:size]])
    variables = np.hstack([system.C[:, :size], system.D]) * units[:, None]
    for column, (name, jacobian) in enumerate(zip(frozen.names, variables, strict=True)):
        distances = np.linalg.norm(states - jacobian, axis=1)
        listed = carried.names is None or name in carried.names
        if not listed or distances.min() > carried.tolerance * np.linalg.norm(jacobian):
            raise ModelError(
                f"freeze= takes a state that the model carries to the next period, and {name!r} "
                "is not one. Use hold= to keep it in place through a shock."
            )
        moves[distances.argmin(), column] = units[column]
    return moves


@eqx.filter_jit
def held_history(
    space: StateSpace, series: Series, paths: Paths, plan: HoldPlan
) -> tuple[Float[Array, "T v N"], Float[Array, "T v N"]]:
    """The series as they were, and under the plan."""
    baseline = track(space, series, paths)
    volatility = plan.volatilities.impose(paths.volatility, plan.first)
    growth = spaces.volatility_multiples(space, volatility - paths.volatility)
    shocks = plan.shocks.impose(growth * paths.shocks, plan.first)
    targets = plan.offset.targets(baseline, plan.first)
    stocks = plan.frozen.targets(baseline, plan.first)

    def step(state: Array, inputs: tuple[Array, Now]) -> tuple[Array, Array]:
        shocks, now = inputs
        active = now.t >= plan.first

        values = functools.partial(series.at, space, state, now=now)
        if len(plan.offset.rows):
            moved = _offset(
                lambda u: values(u)[plan.offset.rows] - targets, shocks, plan.instruments
            )
            shocks = jnp.where(active, moved, shocks)
        current = values(shocks)
        reset = jnp.where(active, stocks - current[plan.frozen.rows], 0.0)
        following = space.transition(state, shocks, now) + plan.state_moves @ reset
        return following, current.at[plan.frozen.rows].add(reset)

    inputs = shocks, Now(jnp.arange(len(shocks)), volatility)
    return baseline, jax.lax.scan(step, paths.start, inputs)[1]


def _offset(residual: Any, shocks: Float[Array, "m N"], instruments: Any) -> Float[Array, "m N"]:
    """Shocks that close the gaps, by the shortest Newton steps in s.d.; NaN if there are none."""

    def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shocks, _ = carry
        value, jvp = jax.linearize(residual, shocks)
        along = jax.vmap(lambda row: jvp(jnp.broadcast_to(row[:, None], shocks.shape)))
        jacobian = along(jnp.diag(instruments))
        normal = jnp.einsum("iqn,irn->nqr", jacobian, jacobian)
        step = jnp.einsum(
            "iqn,nq->in", jacobian, jnp.linalg.solve(normal, value.T[..., None])[..., 0]
        )
        return shocks - instruments[:, None] * step, step

    shocks, last = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (shocks, shocks))
    return jnp.where(jnp.all(jnp.abs(last) < 1e-6, axis=0), shocks, jnp.nan)
