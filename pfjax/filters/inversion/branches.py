"""Where the main branch of the shocks ends, and whether another branch has mass.

A nonlinear date can have several roots. The likelihood counts the one that is continuous with the
linear model's. To weigh another, the search for the mode starts again from a path that takes the
other root at one date, and the two modes are compared by Laplace's approximation.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.inversion.draws import date_equations, draw
from pfjax.filters.inversion.mode import Search, search
from pfjax.filters.inversion.newton import Path, Proposal, Rule, newton_step
from pfjax.filters.inversion.system import Date, Expansion, System
from pfjax.filters.particles.kernels.exact_series import newton
from pfjax.statespace.model import Description

# Other roots are looked for from these many s.d. away, on both sides of each disturbance.
_REACH = np.array([3.0, 10.0])
# This many dates are followed up, unless the other root is less likely than this, in logs.
_FOLLOWED, _HOPELESS = 3, -25.0
# Another branch is reported above this share of the main one's mass.
_REAL_MASS = 0.02


def why_impossible(system: System, description: Description, dates: Sequence[str]) -> str:
    """Name the date and the shock at which the search for the mode lost its root."""
    found, proposal = _main_branch(system)
    if found.arrived:
        return (
            "The most likely path of the shocks was found, but no draw around it had shocks that "
            "reproduce every date. Use more draws, or add a measurement error."
        )
    if found.reached < 0:
        return (
            "Even in the linearised model no shocks give the series their observed values. Check "
            "that every shock has a positive s.d., and that the shocks move the series apart."
        )
    # The trouble starts where the Jacobian has shrunk the most.
    row = int(np.nanargmin(np.where(system.live, proposal.determinants, np.inf)))
    sizes = np.abs(np.asarray(found.kept.x[:, : len(description.shocks)]))
    bent = _most_bent(system, proposal, row)
    worst_row, worst = np.unravel_index(sizes.argmax(), sizes.shape)
    return (
        f"The shocks that reproduce the data were followed from the linear model, and were lost "
        f"with {float(found.reached):.0%} of the nonlinear terms in place. At {dates[row]} the "
        f"series stop responding to {description.shocks[bent]}, which is {sizes[row, bent]:.1f} "
        f"s.d. there. The largest shock is {description.shocks[worst]} at {dates[worst_row]}, of "
        f"{sizes.max():.1f} s.d. The solution cannot reach these data at this point: start from "
        "the linear model's estimates, or add a measurement error where this shock acts."
    )


def doubts(system: System, description: Description, dates: Sequence[str]) -> list[str]:
    """Describe each other branch that has real mass."""
    problems = []
    for row, shock, log_ratio in other_branches(system):
        if log_ratio > np.log(_REAL_MASS):
            problems.append(
                f"At {dates[row]} other shocks, with another {description.shocks[shock]} above "
                "all, give the same data. The likelihood leaves them out, and they would add "
                f"about {np.logaddexp(0, log_ratio):.2g} to its log. On a small model, "
                "Guided(500, all_roots=True) counts them. Otherwise add a measurement error."
            )
    return problems


def other_branches(system: System) -> list[tuple[int, int, float]]:
    """Weigh the likeliest branches that differ from the main one at one date.

    Returns:
        For each, the row, the shock that differs most, and the log of its mass over the main one's.
    """
    found, proposal = _main_branch(system)
    if not found.arrived:
        return []
    w, log_ratios = map(np.asarray, _other_roots(system, proposal))
    main, branches = float(_laplace(system, proposal)), []
    for row in np.argsort(-log_ratios)[:_FOLLOWED].tolist():
        if log_ratios[row] > _HOPELESS:
            path = proposal.path._replace(x=proposal.path.x.at[row, : system.size].set(w[row]))
            other, there = _branch(system, path, jnp.ones(len(w)).at[row].set(-1.0))
            # With no mode of its own, a branch is judged by its first date alone.
            log_ratio = float(_laplace(system, there)) - main if other.arrived else log_ratios[row]
            gaps = np.abs(w[row] - proposal.path.x[row, : system.size])
            branches.append((row, int(gaps[: system.space.shocks.size].argmax()), log_ratio))
    return branches


def _main_branch(system: System) -> tuple[Search, Proposal]:
    return _branch(system, None, jnp.ones(len(system.y)))


@jax.jit
def _branch(system: System, guess: Path | None, signs: Array) -> tuple[Search, Proposal]:
    model = Expansion(system)
    found = search(model, guess, signs)
    return found, newton_step(model, found.kept, jnp.maximum(found.reached, 0.0))


@jax.jit
def _laplace(system: System, proposal: Proposal) -> Float[Array, ""]:
    return draw(Expansion(system), proposal, None, 1).log_weights[0]


@jax.jit
def _other_roots(system: System, mode: Proposal) -> tuple[Float[Array, "T M"], Float[Array, " T"]]:
    """Find each date's likeliest root across a fold, and its log density over the main root's."""
    size = system.size
    offsets = np.kron(np.append(_REACH, -_REACH), np.eye(size))

    def one(inputs: tuple[Date, Rule, Array]) -> tuple[Array, Array]:
        date, rule, precision = inputs
        main = rule.x[:size, None]
        period = system.period(jnp.tile(rule.x[size:, None], offsets.shape[1]), date)
        equations, jacobian, tolerance = date_equations(period, date, rule, main + 0 * offsets)
        starts = jnp.linalg.pinv(rule.solved) @ (offsets / jnp.sqrt(precision)[:, None])
        steps, det = newton(equations, jacobian, starts, tolerance, oriented=False)
        w = main + rule.solved @ steps
        logs = precision @ (main**2 - w**2) / 2 - jnp.log(jnp.abs(det))
        logs = jnp.where(det < 0, logs, -jnp.inf)
        return w[:, jnp.argmax(logs)], jnp.max(logs)

    return jax.lax.map(one, (system.dates(), mode.rules, mode.precision))


def _most_bent(system: System, proposal: Proposal, row: int) -> int:
    """Find the shock along which a date's Jacobian is nearest to singular."""
    solved = np.asarray(proposal.rules.solved)[:, : system.space.shocks.size]
    sizes = np.linalg.norm(solved, axis=2)
    return int(np.argmax(sizes[row] / np.maximum(np.median(sizes, axis=0), 1e-300)))
