"""All that the author of an agent needs. Both classes are public."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Array


class View(Protocol):
    """What one agent sees. The network is to minimise the sum of its agents' convex costs over one common point.

    A point holds the decision, and the price of transport and the CVaR threshold where the problem has them. It is in
    natural units, the same for all: zero is a fair start, and a step of length one changes a cost by about one.
    Those come from the pooled means and spreads. With `algorithm.start: cold` only what defines the ball is pooled:
    points and costs are in the user's units, and zero is x = 0.
    """

    agent: int
    agents: int
    neighbours: tuple[int, ...]
    """Those to whom it can send."""
    speakers: tuple[int, ...]
    """Those whom it can hear: the same, unless links go one way."""
    size: int
    """The length of a point."""
    random: np.random.Generator
    """Its own stream, from the config's seed. Checkpoints hold it."""

    def cost(self, point: ArrayLike) -> tuple[float, Array]:
        """Its worst-case cost and a subgradient, at the allowed point nearest to this one."""
        ...

    def proximal(self, centre: ArrayLike, weight: float) -> Array:
        """The allowed point that minimises cost + weight / 2 * |point - centre|^2."""
        ...

    def project(self, point: ArrayLike) -> Array:
        """The nearest point that the problem's bounds and rows allow."""
        ...

    def decision(self, point: ArrayLike) -> Array:
        """The x that a point stands for, in the user's units."""
        ...

    def add_up(self, values: ArrayLike) -> int:
        """Put in its part of the network's next sum, and get that sum's number. Every agent must, for each sum."""
        ...

    def total(self, number: int) -> Array | None:
        """That sum, once it has arrived. It is never lost, and every agent gets the same bits."""
        ...


class Agent:
    """Subclass it. Each agent is made as `YourClass(view, **options)`, and then stepped once a round."""

    estimate: Array
    """Its point. The result is the mean of the agents' last ones."""
    done: bool = False
    """Set it to stop. The run ends when all have, or at `algorithm.max_rounds`."""
    state: ClassVar[tuple[str, ...] | None] = None
    """The other attributes that change. With this declared, the run has checkpoints."""
    reliable: ClassVar[bool] = False
    """Whether lost messages are resent and agents wait for each other, so that any network acts as a perfect one."""

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        """From the latest message of each of `view.speakers` since the last step, to a message for any neighbours.

        Messages and state are numbers, text, None and arrays of numbers, and lists, tuples and dicts of those.
        """
        raise NotImplementedError
