"""An agent's cost as a plain convex function, in the natural units of its program's frame.

The view that a user's agent is given. It checks what it is passed, and hands out nothing that it keeps.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InputError, SolverError
from ...network.layout import Topology
from ...network.sums import AsyncAllReduce
from ...problems.sets import project
from ...problems.sip import AffineScaling, OracleResult, Program
from ...solvers.subproblems.cuts import CutSet

FAR = 1e12
"""Beyond this a point has run away."""
_PATIENCE, _MOST_CUTTINGS = 30, 200
_STEP_ERROR = 1e-3
"""A proximal step's cuts are enough once they miss less than this share of what its move since the last is worth."""


class ScaledCost:
    """A point d stands for y = start + basis @ d, and the cost is in units of one agent's share of the scale."""

    kept: ClassVar = {"cuts": "cuts", "last": "_last", "value": "value"}

    def __init__(self, program: Program, agents: int, tolerance: float) -> None:
        self.program, self._frame = program, program.scaling
        self._unit, self._accuracy = program.scaling.scale / agents, 1e-3 * tolerance * program.scaling.scale
        self._last = np.zeros(program.shared_size)
        self.cuts = CutSet(
            program, program.separate(self.nearest_allowed(self._last), self._accuracy).planes, _PATIENCE
        )
        self.value = np.nan
        """The agent's part of the objective, where it was last worked out."""

    def variables(self, point: Array) -> Array:
        if not (np.abs(point) < FAR).all():
            raise SolverError("its point has run away, or is not a number")
        return self._frame.start + self._frame.basis @ point

    def nearest_allowed(self, point: Array) -> Array:
        return project(self.program.domain, self.variables(point), self._frame.basis)

    def point(self, y: Array) -> Array:
        return self._frame.inverse @ (y - self._frame.start)

    def tangent(self, point: Array) -> tuple[float, Array]:
        slopes = self._examine(self.nearest_allowed(point), self._accuracy).planes.slopes
        return self.value / self._unit, slopes.sum(axis=0) @ self._frame.basis / self._unit

    def proximal(self, centre: Array, weight: float) -> Array:
        """By cutting planes, which are kept for the next call. It is ever more exact as the calls settle."""
        scale, size = weight * self._unit, len(centre)
        frame = AffineScaling(self.variables(centre), self._frame.basis, scale).rescaled(min(scale, self._unit))
        point = self._last
        for _ in range(_MOST_CUTTINGS):
            step = self.cuts.solve(frame, np.zeros(size), np.ones(size))
            self.cuts.age(step)
            moved = min(float(np.square((point := self.point(step.u)) - self._last).sum()), 1.0)
            allowed = max(_STEP_ERROR * scale * moved, self._accuracy * self._unit / self._frame.scale)
            planes = self._examine(step.u, allowed * self._frame.scale / self._unit).planes
            missed = self.value - self.cuts.levels(step.u).sum()
            if (
                not self.cuts.add(planes, step.u, allowed / (10 * len(planes)))
                or missed <= allowed
                or deadline.has_passed()
            ):
                break
        self._last = point
        return point

    def _examine(self, y: Array, accuracy: float) -> OracleResult:
        findings = self.program.separate(y, accuracy)
        self.value = float(findings.planes.at(y).sum())
        return findings


class Outlook:
    """`View` describes its members."""

    kept: ClassVar = {"random": "random", "cost": "_cost", "sums": "_sums"}

    def __init__(
        self, agent: int, layout: Topology, cost: ScaledCost, sums: AsyncAllReduce, random: np.random.Generator
    ) -> None:
        self.agent, self.agents, self.size, self.random = (
            agent,
            len(layout.neighbourhoods),
            cost.program.shared_size,
            random,
        )
        self.neighbours, self.speakers = layout.out_neighbours(agent), layout.in_neighbours(agent)
        self._cost, self._sums, self._one_way = cost, sums, bool(layout.directed)

    def cost(self, point: ArrayLike) -> tuple[float, Array]:
        return self._cost.tangent(self._point(point, "cost"))

    def proximal(self, centre: ArrayLike, weight: float) -> Array:
        if not 0 < weight < np.inf:
            raise InputError(f"the weight passed to proximal() is {weight}, but it must be positive.")
        return self._cost.proximal(self._point(centre, "proximal"), weight).copy()

    def project(self, point: ArrayLike) -> Array:
        return self._cost.point(self._cost.nearest_allowed(self._point(point, "project")))

    def decision(self, point: ArrayLike) -> Array:
        return self._cost.program.decision(self._cost.variables(self._point(point, "decision")))

    def add_up(self, values: ArrayLike) -> int:
        if self._one_way:
            raise InputError("add_up() needs links that go both ways. Use an undirected graph.")
        return self._sums.begin(np.array(values, dtype=float))

    def total(self, number: int) -> Array | None:
        if number not in range(self._sums.begun):
            raise InputError(f"total() was passed {number!r}, which is not a number that add_up() has given.")
        return None if (total := self._sums.totals.get(number)) is None else total.copy()

    def _point(self, given: Any, method: str) -> Array:
        return as_point(given, self.size, f"what was passed to {method}()")


def as_point(given: Any, size: int, subject: str) -> Array:
    try:
        if (point := np.array(given, dtype=float)).shape == (size,):
            return point
        found = "None" if given is None else f"of shape {point.shape}"
    except (TypeError, ValueError):
        found = f"a {type(given).__name__}"
    raise InputError(f"{subject} is {found}, but a point is view.size = {size} numbers.")
