"""What a user's agent is given: its cost as a plain convex function in natural units, and sums over the network."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InputError, SolverError
from ...network.allreduce import AsyncAllReduce
from ...network.topology import Topology
from ...problems.sets import project
from ...problems.sip import AffineScaling, Planes, Program
from ...solvers.subproblems.cuts import CutSet

_DIVERGED = 1e12
"""In natural units. Beyond this a point has run away."""
_CUT_PATIENCE = 30
_MAX_PASSES = 200
_STEP_ERROR = 1e-3
"""A proximal step's cuts are enough once they miss less than this fraction of weight * |its move since the last|^2."""


class ScaledCost:
    """The function d -> cost(start + basis @ d) / unit, where the unit is one agent's part of the program's scale."""

    kept: ClassVar = {"cuts": "cuts", "last": "_last_point", "value": "value"}

    def __init__(self, program: Program, agents: int, tolerance: float) -> None:
        self.program = program
        self._scaling = program.scaling
        self._unit = program.scaling.scale / agents
        self._accuracy = 1e-3 * tolerance * program.scaling.scale
        self._last_point = np.zeros(program.shared_size)
        """The result of the last proximal step."""
        first_cuts = program.separate(self.nearest_allowed(self._last_point), self._accuracy).planes
        self.cuts = CutSet(program, first_cuts, _CUT_PATIENCE)
        self.value = np.nan
        """The agent's part of the objective, where it was last evaluated."""

    def to_variables(self, point: Array) -> Array:
        if not (np.abs(point) < _DIVERGED).all():
            raise SolverError("its point has run away, or is not a number")
        return self._scaling.start + self._scaling.basis @ point

    def to_point(self, y: Array) -> Array:
        return self._scaling.inverse @ (y - self._scaling.start)

    def decision(self, point: Array) -> Array:
        return self.program.decision(self.to_variables(point))

    def nearest_allowed(self, point: Array) -> Array:
        """The y in the program's domain that is nearest to the point."""
        return project(self.program.domain, self.to_variables(point), self._scaling.basis)

    def tangent(self, point: Array) -> tuple[float, Array]:
        planes = self._evaluate(self.nearest_allowed(point), self._accuracy)
        return self.value / self._unit, planes.slopes.sum(axis=0) @ self._scaling.basis / self._unit

    def proximal(self, centre: Array, weight: float) -> Array:
        """By cutting planes, which are kept for the next call. It is ever more exact as the calls settle."""
        scale = weight * self._unit
        scaling = AffineScaling(self.to_variables(centre), self._scaling.basis, scale).rescaled(min(scale, self._unit))
        point = self._last_point
        for _ in range(_MAX_PASSES):
            step = self.cuts.solve(scaling, np.zeros(len(centre)), np.ones(len(centre)))
            self.cuts.drop_idle(step)
            point = self.to_point(step.u)
            squared_move = min(float(np.square(point - self._last_point).sum()), 1.0)
            allowed_error = max(_STEP_ERROR * scale * squared_move, self._accuracy * self._unit / self._scaling.scale)
            planes = self._evaluate(step.u, allowed_error * self._scaling.scale / self._unit)
            error = self.value - self.cuts.cost(step.u)
            added = self.cuts.add(planes, step.u, allowed_error / (10 * len(planes)))
            if not added or error <= allowed_error or deadline.has_passed():
                break
        self._last_point = point
        return point

    def _evaluate(self, y: Array, accuracy: float) -> Planes:
        """Call the separation oracle, and set `value`."""
        planes = self.program.separate(y, accuracy).planes
        self.value = float(planes.at(y).sum())
        return planes


class AgentView:
    """The implementation of `View`. It checks what it is passed, and hands out nothing that it keeps."""

    kept: ClassVar = {"random": "random", "cost": "_cost", "sums": "_allreduce"}

    def __init__(
        self, agent: int, topology: Topology, cost: ScaledCost, allreduce: AsyncAllReduce, random: np.random.Generator
    ) -> None:
        self.agent = agent
        self.agents = topology.size
        self.neighbours = topology.out_neighbours(agent)
        self.speakers = topology.in_neighbours(agent)
        self.size = cost.program.shared_size
        self.random = random
        self._cost = cost
        self._allreduce = allreduce
        self._directed = bool(topology.directed)

    def cost(self, point: ArrayLike) -> tuple[float, Array]:
        return self._cost.tangent(self._checked(point, "cost"))

    def proximal(self, centre: ArrayLike, weight: float) -> Array:
        if not 0 < weight < np.inf:
            raise InputError(f"the weight passed to proximal() is {weight}, but it must be positive.")
        return self._cost.proximal(self._checked(centre, "proximal"), weight).copy()

    def project(self, point: ArrayLike) -> Array:
        return self._cost.to_point(self._cost.nearest_allowed(self._checked(point, "project")))

    def decision(self, point: ArrayLike) -> Array:
        return self._cost.decision(self._checked(point, "decision"))

    def add_up(self, values: ArrayLike) -> int:
        if self._directed:
            raise InputError("add_up() needs links that go both ways. Use an undirected graph.")
        return self._allreduce.begin(np.array(values, dtype=float))

    def total(self, number: int) -> Array | None:
        if number not in range(self._allreduce.begun):
            raise InputError(f"total() was passed {number!r}, which is not a number that add_up() has given.")
        total = self._allreduce.totals.get(number)
        return None if total is None else total.copy()

    def _checked(self, given: Any, method: str) -> Array:
        return as_point(given, self.size, f"what was passed to {method}()")


def as_point(given: Any, size: int, subject: str) -> Array:
    try:
        point = np.array(given, dtype=float)
        if point.shape == (size,):
            return point
        found = "None" if given is None else f"of shape {point.shape}"
    except (TypeError, ValueError):
        found = f"a {type(given).__name__}"
    raise InputError(f"{subject} is {found}, but a point is view.size = {size} numbers.")
