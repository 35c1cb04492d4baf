"""The smallest problem that a model's equations leave to be approximated.

Exogenous processes keep their own laws of motion, and definitions that feed nothing are applied
afterwards. Of the other variables a few are approximated, and the rest follow from them in closed
form. For the growth model that leaves hours, as a function of capital and today's productivity.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pfjax.dsge.finite_elements.isolation import isolate
from pfjax.dsge.symbolic.formulas import Signs
from pfjax.dsge.symbolic.system import System

# An equation's row, and the variable that it gives.
Step = tuple[int, int]


class Quantity(NamedTuple):
    """An axis of the mesh, or a function approximated on it."""

    label: str
    leaf: int
    # Its position among the variables and then the shocks.
    place: int
    # Whether it is measured as a log deviation from the steady state, not as a difference.
    logged: bool
    lagged: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """Formulas, as nodes of the system's graph. Compared by identity, so JAX can hold it static."""

    system: System
    axes: tuple[Quantity, ...]
    unknowns: tuple[Quantity, ...]
    # The axes, from the lags and the shocks.
    located: tuple[int, ...]
    # Every variable, from those and the unknowns.
    variables: tuple[int, ...]
    # The variables that the axes and the unknowns alone determine.
    on_mesh: dict[int, int]
    # The equations left for the unknowns, each with a term that measures it, if it has one.
    rows: tuple[int, ...]
    yardsticks: tuple[int | None, ...]
    # The shocks that those equations take expectations over.
    shocks: tuple[int, ...]
    # The powers whose bases are positive.
    roots: frozenset[int]


class Blocks:
    """The equations, sorted. This much is quick, so that a large model is refused at once."""

    def __init__(self, system: System, signs: Signs) -> None:
        self.system, self.signs, self.graph = system, signs, system.graph
        self.lags, self.now, self.leads = (
            system.nodes("variable", system.names, shift).tolist() for shift in (-1, 0, 1)
        )
        self.shocks = system.nodes("shock", system.equations.shocks).tolist()
        self._parameters = set(system.nodes("parameter", system.equations.parameters).tolist())
        self._lag, self._now, self._lead = (
            [self._among(leaves, [residual]) for residual in system.residuals]
            for leaves in (self.lags, self.now, self.leads)
        )
        self._isolated = functools.cache(self._isolate)
        steps = self._exogenous_steps()
        formulas = self._formulas(steps, {})
        # The exogenous states, from their own lags and the shocks.
        self.steps = [(row, j) for row, j in steps if j in system.lagged]
        self.exogenous = {j: formulas[j] for _, j in self.steps}
        self.core = [row for row in range(len(self.now)) if row not in dict(self.steps)]
        self.definitions = self._peel()
        self.axes = self._axes()

    @property
    def expectations(self) -> int:
        return sum(bool(self._lead[row]) for row in self.core)

    def reduction(self) -> Reduction:
        system, graph = self.system, self.graph
        unknown, steps = self._tear()
        rows = [row for row in self.core if row not in dict(steps)]
        axes = self.axes if unknown else []
        own = {j: self.now[j] for j in unknown}
        whole = self._formulas([*steps, *self.definitions], self.exogenous | own)
        located = [self.exogenous[a.place] if a.leaf in self.now else a.leaf for a in axes]
        given = self._on_axes({axis.leaf for axis in axes})
        on_mesh = self._formulas(steps, given | own)
        ahead = [whole[j] for row in rows for j in self._lead[row]]
        every = graph.reachable([*whole.values(), *on_mesh.values(), *system.residuals])
        return Reduction(
            system=system,
            axes=tuple(axes),
            unknowns=tuple(self._quantity(self.now[j]) for j in unknown),
            located=tuple(located),
            variables=tuple(whole[j] for j in range(len(self.now))),
            on_mesh=on_mesh,
            rows=tuple(rows),
            yardsticks=tuple(self.signs.yardstick(system.residuals[row]) for row in rows),
            shocks=tuple(sorted(self._among(self.shocks, [*located, *ahead]))),
            roots=frozenset(filter(self.signs.is_root, every)),
        )

    def _among(self, leaves: list[int], nodes: Iterable[int]) -> set[int]:
        """The positions of those `leaves` that the nodes depend on."""
        used = set(self.graph.leaves(*nodes))
        return {place for place, leaf in enumerate(leaves) if leaf in used}

    def _isolate(self, row: int, j: int) -> int | None:
        if self._lead[row]:
            return None
        return isolate(self.signs, self.system.residuals[row], self.now[j], self._parameters)

    def _in_turn(self, rows: Iterable[int], known: Iterable[int]) -> list[Step]:
        """The equations that each give one more variable."""
        rows, found = list(rows), set(known)
        steps: list[Step] = []
        while True:
            before = len(steps)
            for row in rows:
                missing = self._now[row] - found
                if len(missing) == 1 and self._isolated(row, *missing) is not None:
                    steps.append((row, min(missing)))
                    found |= missing
            if len(steps) == before:
                return steps

    def _formulas(self, steps: list[Step], given: dict[int, int]) -> dict[int, int]:
        formulas = dict(given)
        for row, j in steps:
            known = {self.now[i]: formula for i, formula in formulas.items()}
            formulas[j] = int(self.graph.substitute(np.array(self._isolated(row, j)), known))
        return formulas

    def _exogenous_steps(self) -> list[Step]:
        """The largest set of variables that follow from the shocks and the set's own past."""
        usable = list(range(len(self.now)))
        while True:
            steps = self._in_turn(usable, ())
            found = {j for _, j in steps}
            closed = [row for row in usable if self._lag[row] <= found]
            if closed == usable:
                return steps
            usable = closed

    def _peel(self) -> list[Step]:
        """Takes from the core each equation that defines a variable which no other one uses."""
        peeled: list[Step] = []
        while True:
            dated = set(self.exogenous).union(*(self._lag[r] | self._lead[r] for r in self.core))
            before = len(peeled)
            for j in set(range(len(self.now))) - dated:
                users = [row for row in self.core if j in self._now[row]]
                if len(users) == 1 and self._isolated(users[0], j) is not None:
                    peeled.append((users[0], j))
                    self.core.remove(users[0])
            if len(peeled) == before:
                return peeled[::-1]

    def _axes(self) -> list[Quantity]:
        """The core's lags and shocks, and the exogenous states that it needs now or later."""
        residuals = [self.system.residuals[row] for row in self.core]
        needed = self.exogenous.keys() & set().union(
            *(self._among(leaves, residuals) for leaves in (self.lags, self.now, self.leads))
        )
        while more := self._among(self.lags, (self.exogenous[j] for j in needed)) - needed:
            needed |= more
        lags, shocks = (
            [leaves[j] for j in sorted(self._among(leaves, residuals))]
            for leaves in (self.lags, self.shocks)
        )
        implied = self._on_axes({*lags, *shocks})
        leaves = [*lags, *(self.now[j] for j in sorted(needed - implied.keys())), *shocks]
        # A model with no state still needs one axis to be constant along.
        return [self._quantity(leaf) for leaf in leaves or self.shocks[:1]]

    def _on_axes(self, axes: set[int]) -> dict[int, int]:
        """The exogenous states that are axes, or follow from axes."""
        others = {*self.lags, *self.shocks} - axes
        return {
            j: self.now[j] if self.now[j] in axes else formula
            for j, formula in self.exogenous.items()
            if self.now[j] in axes or others.isdisjoint(self.graph.leaves(formula))
        }

    def _tear(self) -> tuple[list[int], list[Step]]:
        """Greedily, the variables from which the most others follow. States are the last choice:
        a small error in a stock is a large one in the flows that are worked out from it."""
        unknown: list[int] = []
        wanted = set().union(*(self._now[r] | self._lead[r] for r in self.core))

        def following(*added: int) -> list[Step]:
            return self._in_turn(self.core, [*self.exogenous, *unknown, *added])

        while left := wanted - {*self.exogenous, *unknown, *(j for _, j in following())}:
            ranks = {j: (len(following(j)), j not in self.system.lagged, -j) for j in left}
            unknown.append(max(ranks, key=ranks.__getitem__))
        return unknown, following()

    def _quantity(self, leaf: int) -> Quantity:
        names = self.system.names
        if leaf in self.shocks:
            j = self.shocks.index(leaf)
            return Quantity(self.system.equations.shocks[j], leaf, len(names) + j, False)
        lagged = leaf in self.lags
        j = (self.lags if lagged else self.now).index(leaf)
        return Quantity(names[j] + "(-1)" * lagged, leaf, j, self.signs.positive(leaf), lagged)
