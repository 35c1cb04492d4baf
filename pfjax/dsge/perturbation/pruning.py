"""The state of a solution of order 2 or 3, and the polynomials that move it.

Pruning (Andreasen, Fernández-Villaverde and Rubio-Ramírez, 2018) writes each state as a sum of
parts of order one, two and three, and drops the products whose orders add to more than the
solution's. The state holds only the parts that can differ from zero and must be told apart.
"""

import collections
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.dsge.perturbation.higher_order import Rule
from pfjax.dsge.perturbation.polynomial import Basis, Monomial, Polynomial, monomials
from pfjax.dsge.symbolic.program import take
from pfjax.dsge.symbolic.state_roles import state_roles
from pfjax.dsge.symbolic.system import System


class Slot(NamedTuple):
    """A factor of the polynomials: a row of the state, a log-volatility or a shock.

    Attributes:
        order: Its order in the size of the shocks.
        linear: Its position among the states and then the shocks. None for a log-volatility.
        z: Its position in the `z` of `higher_order.py`. None if no product involves it.
    """

    order: int
    linear: int | None = None
    z: int | None = None


class Layout:
    """The rows of a solution's state, and the map from a `Rule` to its polynomials' coefficients.

    The rows are the active states, the inert ones, and then the parts of order two and three. With
    pruning, an active state's own row holds its first-order part. An inert state's always holds its
    whole deviation, since no product involves it.

    Args:
        system: The equations.
        order, pruning: As for `Perturbation`.
        volatilities: The number of log-volatilities.
    """

    def __init__(self, system: System, order: int, pruning: bool, volatilities: int) -> None:
        self.system, self.order, self.pruning = system, order, pruning
        self.roles = roles = state_roles(system)
        z = {state: place for place, state in enumerate(roles.active.tolist())}
        self.slots = [Slot(1, state, z.get(state)) for state in (*roles.active, *roles.inert)]
        for part in range(2, order + 1) if pruning else ():
            self.slots += [Slot(part, state, z[state]) for state in roles.curved]
        self._volatilities = volatilities if order == 3 else 0
        states, shocks = len(system.states), len(system.equations.shocks)
        self._shocks = [Slot(1, states + j, len(z) + j) for j in range(shocks)]
        self._z = len(z) + shocks
        # Where each derivative starts among the columns of `_table`.
        widths = {"zero": 1, "level": 1, "first": states + shocks, "risk": 1, "second": self._z**2}
        widths |= {"risk_z": self._z, "volatility": volatilities, "third": self._z**3}
        self._start = dict(zip(widths, np.cumsum([0, *widths.values()]).tolist(), strict=False))
        self._plan = functools.cache(self._make_plan)

    def polynomial(
        self, rule: Rule, rows: np.ndarray, *, part: int | None = None, level: Array | None = None
    ) -> Polynomial:
        """Make the polynomial that gives some variables.

        Args:
            rule: The derivatives of the solution.
            rows: The variables' positions.
            part: The order of the one pruned part that is wanted. None gives the whole deviation.
            level: A constant to add, such as the steady state.
        """
        basis, blocks = self._plan(part)
        table = _table(rule, rows, jnp.zeros(len(rows)) if level is None else level)
        gathered = [take(table, (slice(None), columns)) * weights for columns, weights in blocks]
        return Polynomial(tuple(block.sum(axis=-1) for block in gathered), basis)

    def transition(self, rule: Rule) -> tuple[Polynomial, ...]:
        """Make the polynomials whose values, stacked, are the next state."""
        states, roles = self.system.states, self.roles
        if not self.pruning:
            return (self.polynomial(rule, states[np.append(roles.active, roles.inert)]),)
        blocks = [(roles.active, 1), (roles.inert, None)]
        blocks += [(roles.curved, part) for part in range(2, self.order + 1)]
        return tuple(self.polynomial(rule, states[r], part=part) for r, part in blocks if len(r))

    def _make_plan(self, part: int | None) -> tuple[Basis, list[tuple[np.ndarray, np.ndarray]]]:
        """List the monomials, with the columns of `_table` and the weights of each coefficient."""
        by_degree, blocks = [], []
        for degree in range((part or self.order) + 1):
            terms = [term for term in self._state_monomials if self._occurs(term, degree, part)]
            powers = monomials(len(self._shocks), degree)
            entries = np.zeros((len(powers), len(terms), 2, 2))
            for i, power in enumerate(powers):
                for j, term in enumerate(terms):
                    for k, entry in enumerate(self._sources(term, power, part)):
                        entries[i, j, k] = entry
            by_degree.append(tuple(terms))
            blocks.append((entries[..., 0].astype(np.int32), entries[..., 1]))
        return Basis(tuple(by_degree)), blocks

    @functools.cached_property
    def _state_monomials(self) -> list[Monomial]:
        """The monomials that can occur, over the state and then the log-volatilities."""
        multiplied = [i for i, slot in enumerate(self.slots) if slot.z is not None]
        level: list[Monomial] = [(i,) for i in multiplied]
        terms = level
        for _ in range(1, self.order):
            level = [
                (*term, i)
                for term in level
                for i in multiplied
                if i >= term[-1] and self._order_of((*term, i)) <= self.order
            ]
            terms = terms + level
        singles = [(i,) for i in range(len(self.slots) + self._volatilities)]
        return [(), *singles, *terms[len(multiplied) :]]

    def _slot(self, position: int) -> Slot:
        return self.slots[position] if position < len(self.slots) else Slot(3)

    def _order_of(self, term: Monomial) -> int:
        return sum(self._slot(i).order for i in term)

    def _occurs(self, term: Monomial, degree: int, part: int | None) -> bool:
        """Test whether a monomial of the state occurs with this degree in the shocks."""
        slots = [self._slot(i) for i in term]
        inert = any(slot.z is None and slot.linear is not None for slot in slots)
        order = self._order_of(term) + degree
        if part is None:
            return order <= self.order and not (inert and degree)
        # Risk adds two to a term's order.
        return not inert and order in (part, part - 2)

    def _sources(
        self, term: Monomial, power: Monomial, part: int | None
    ) -> list[tuple[int, float]]:
        """Express a monomial's coefficient as at most two weighted columns of `_table`."""
        slots = [self._slot(i) for i in term] + [self._shocks[j] for j in power]
        order, start = sum(slot.order for slot in slots), self._start
        if slots and slots[0].linear is None:
            return [(start["volatility"] + term[0] - len(self.slots), 0.5)]
        sources = []
        if part in (None, order):
            repeats = [*collections.Counter(term).values(), *collections.Counter(power).values()]
            sources.append((self._column(slots), 1 / math.prod(map(math.factorial, repeats))))
        if order + 2 <= self.order and part in (None, order + 2):
            if not slots:
                sources.append((start["risk"], 0.5))
            elif slots[0].z is not None:
                sources.append((start["risk_z"] + slots[0].z, 0.5))
        return sources

    def _column(self, slots: list[Slot]) -> int:
        offset = 0
        for slot in slots:
            offset = offset * self._z + ((slot.z if len(slots) > 1 else slot.linear) or 0)
        return self._start[("level", "first", "second", "third")[len(slots)]] + offset


# A layout's monomials are static data of the state space, so a new layout would be compiled again.
layout_of = functools.lru_cache(maxsize=64)(Layout)


def _table(rule: Rule, rows: np.ndarray, level: Array) -> Array:
    """Put all the derivatives of some variables side by side."""
    derivatives = [rule.first.states, rule.first.shocks, rule.risk, rule.second]
    derivatives += [rule.risk_z, rule.risk_volatility, rule.third]
    present = [d for d in derivatives if d is not None]
    flat = [d[rows].reshape(len(rows), math.prod(d.shape[1:])) for d in present]
    return jnp.concatenate([jnp.zeros((len(rows), 1)), level[:, None], *flat], axis=1)
