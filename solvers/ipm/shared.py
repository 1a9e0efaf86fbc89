"""What follows from the network's totals alone. It is the same for all agents, so a process works it out only once."""

from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from ...common.arrays import Array
from ...oracles.scaling import rough_scaling
from ...oracles.wasserstein import DroVariables
from ...problems.ambiguity import DroProblem
from ...problems.conditioning import Conditioning
from ...problems.coordinates import Coordinates
from ...problems.statistics import SampleStatistics
from .linear_constraints import LinearConstraints
from .pieces import PieceTable

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Memo:
    """The last call of each function, for the agents of one process. `memo(f, *arguments)` is `f(*arguments)`.

    An agent gets another's result only if it has the same arguments, and so would have found the same bits. Thus
    nothing passes between agents, and a checkpoint need not hold a memo. No one may change a result.
    """

    def __init__(self) -> None:
        self._last: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}

    def __call__(self, function: Callable[[*Ts], T], *arguments: *Ts) -> T:
        last = self._last.get(function)
        if last is None or not all(map(_is_same, arguments, last[0])):
            last = self._last[function] = arguments, function(*arguments)
        return last[1]


def _is_same(one: Any, other: Any) -> bool:
    """The same object, or numbers with the same bits."""
    if one is other:
        return True
    if type(one) is not type(other) or not isinstance(one, int | float | np.ndarray):
        return False
    one, other = np.asarray(one), np.asarray(other)
    return (one.dtype, one.shape) == (other.dtype, other.shape) and one.tobytes() == other.tobytes()


class SharedProblem(DroVariables):
    """The problem of kkt.py without its samples. Its scaling starts from the guess, if there is one."""

    def __init__(
        self,
        original: DroProblem,
        conditioning: Conditioning,
        statistics: SampleStatistics,
        clustered: bool,
        guess: Array | None,
        agents: int,
        allow_dummy: bool,
    ) -> None:
        coordinates = Coordinates(original, statistics, features=conditioning.features)
        super().__init__(coordinates, conditioning, clustered)
        problem, statistics = coordinates.problem, coordinates.statistics
        self.scaling = rough_scaling(*self.scaling_inputs, None if guess is None else coordinates.to_internal(guess))
        self.pieces = PieceTable(problem, statistics, self.scaling, allow_dummy)
        self.linear = LinearConstraints(self.domain, self.scaling, statistics.pooled.count, agents)

        self.tail = problem.tail or 1.0
        of_threshold = [self.tail - 1] if problem.tail else []
        of_price = [problem.ball.budget] if problem.ball.has_budget else []
        self.unscaled_c = np.append(np.zeros(problem.decision.size), of_threshold + of_price)
        self.c = self.unscaled_c @ self.scaling.basis
