"""The view that a user's agent is given. It checks what it is passed, and hands out nothing that it keeps."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...errors import InputError
from ...network.layout import Topology
from ...network.sums import AsyncAllReduce
from ...solvers.local.natural import ScaledCost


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
