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
    """An axis of the mesh, or a function that is approximated on it.

    Attributes:
        label: Its name, such as `k(-1)`.
        leaf: Its leaf in the system's graph.
        place: Its position among the variables and then the shocks.
        logged: Whether it is a log deviation from the steady state, and not a difference.
        lagged: Whether it is the lag of its variable.
    """

    label: str
    leaf: int
    place: int
    logged: bool
    lagged: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced problem, with its formulas as nodes of the system's graph.

    It is compared by identity, so that JAX can treat it as static.

    Attributes:
        system: The equations.
        axes, unknowns: The mesh's axes, and the functions that are approximated on it.
        located: The formulas of the axes, from the lags and the shocks.
        variables: Those of every variable, from the lags, the shocks and the unknowns.
        on_mesh: Those of the variables that the axes and the unknowns alone determine.
        rows: The equations that are left for the unknowns.
        scale_terms: For each of them, the term that measures its error, or None.
        shocks: The shocks that those equations take expectations over.
        roots: The powers whose bases are positive.
    """

    system: System
    axes: tuple[Quantity, ...]
    unknowns: tuple[Quantity, ...]
    located: tuple[int, ...]
    variables: tuple[int, ...]
    on_mesh: dict[int, int]
    rows: tuple[int, ...]
    scale_terms: tuple[int | None, ...]
    shocks: tuple[int, ...]
    roots: frozenset[int]


class Blocks:
    """The equations, sorted into exogenous processes, definitions and a simultaneous block.

    Sorting is quick and gives the axes, so a model with too many is refused before `reduction`
    runs.
    """

    def __init__(self, system: System, signs: Signs) -> None:
        self.system, self.signs, self.graph = system, signs, system.graph
        self.lags, self.now, self.leads = system.lags, system.now, system.leads
        self.shocks, self._parameters = system.shocks, set(system.parameters)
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
        self.simultaneous = [row for row in range(len(self.now)) if row not in dict(self.steps)]
        self.definitions = self._take_definitions()
        self.axes = self._axes()

    @property
    def expectations(self) -> int:
        """The number of simultaneous equations that have a lead."""
        return sum(bool(self._lead[row]) for row in self.simultaneous)

    def reduction(self) -> Reduction:
        """Choose the unknown functions, and derive the formula of every other variable."""
        system, graph = self.system, self.graph
        unknown, steps = self._tear()
        rows = [row for row in self.simultaneous if row not in dict(steps)]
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
            scale_terms=tuple(self.signs.scale_term(system.residuals[row]) for row in rows),
            shocks=tuple(sorted(self._among(self.shocks, [*located, *ahead]))),
            roots=frozenset(filter(self.signs.is_root, every)),
        )

    def _among(self, leaves: list[int], nodes: Iterable[int]) -> set[int]:
        """Find the positions of those `leaves` that the nodes depend on."""
        used = set(self.graph.leaves(*nodes))
        return {place for place, leaf in enumerate(leaves) if leaf in used}

    def _isolate(self, row: int, j: int) -> int | None:
        if self._lead[row]:
            return None
        return isolate(self.signs, self.system.residuals[row], self.now[j], self._parameters)

    def _in_turn(self, rows: Iterable[int], known: Iterable[int]) -> list[Step]:
        """List the equations that, in turn, each give one more variable in closed form."""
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
        """Chain the steps, so that each variable has a formula in those that are given."""
        formulas = dict(given)
        for row, j in steps:
            known = {self.now[i]: formula for i, formula in formulas.items()}
            formulas[j] = int(self.graph.substitute(np.array(self._isolated(row, j)), known))
        return formulas

    def _exogenous_steps(self) -> list[Step]:
        """Find the largest set of variables that follow from the shocks and the set's own past."""
        usable = list(range(len(self.now)))
        while True:
            steps = self._in_turn(usable, ())
            found = {j for _, j in steps}
            closed = [row for row in usable if self._lag[row] <= found]
            if closed == usable:
                return steps
            usable = closed

    def _take_definitions(self) -> list[Step]:
        """Remove from the block each equation that defines a variable which no other uses."""
        definitions: list[Step] = []
        while True:
            shifted = (self._lag[row] | self._lead[row] for row in self.simultaneous)
            dated = set(self.exogenous).union(*shifted)
            before = len(definitions)
            for j in set(range(len(self.now))) - dated:
                users = [row for row in self.simultaneous if j in self._now[row]]
                if len(users) == 1 and self._isolated(users[0], j) is not None:
                    definitions.append((users[0], j))
                    self.simultaneous.remove(users[0])
            if len(definitions) == before:
                return definitions[::-1]

    def _axes(self) -> list[Quantity]:
        """List the block's lags and shocks, and the exogenous states that it needs now or later."""
        residuals = [self.system.residuals[row] for row in self.simultaneous]
        used = (self._lag[row] | self._now[row] | self._lead[row] for row in self.simultaneous)
        needed = self.exogenous.keys() & set().union(*used)
        while more := self._among(self.lags, (self.exogenous[j] for j in needed)) - needed:
            needed |= more
        lags = [self.lags[j] for j in sorted(self._among(self.lags, residuals))]
        shocks = [self.shocks[j] for j in sorted(self._among(self.shocks, residuals))]
        implied = self._on_axes({*lags, *shocks})
        leaves = [*lags, *(self.now[j] for j in sorted(needed - implied.keys())), *shocks]
        # A model with no state still needs one axis to be constant along.
        return [self._quantity(leaf) for leaf in leaves or self.shocks[:1]]

    def _on_axes(self, axes: set[int]) -> dict[int, int]:
        """Give the formulas of the exogenous states that are axes, or that follow from axes."""
        others = {*self.lags, *self.shocks} - axes
        return {
            j: self.now[j] if self.now[j] in axes else formula
            for j, formula in self.exogenous.items()
            if self.now[j] in axes or others.isdisjoint(self.graph.leaves(formula))
        }

    def _tear(self) -> tuple[list[int], list[Step]]:
        """Tear the block: greedily choose as unknowns the variables from which most others follow.

        States are the last choice, since a small error in a stock is a large one in the flows that
        are computed from it.
        """
        unknown: list[int] = []
        wanted = set().union(*(self._now[r] | self._lead[r] for r in self.simultaneous))

        def following(*added: int) -> list[Step]:
            return self._in_turn(self.simultaneous, [*self.exogenous, *unknown, *added])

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
