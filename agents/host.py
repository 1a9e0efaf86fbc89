"""Running a user's agent as a node of the network.

The agent is given an `AgentView`: its cost as a plain convex function of a point, and sums over the network.
Its `Host` carries its messages and those sums, saves its state for checkpoints, and ends the run.

An agent that has stopped still passes sums on. Its `stopped_hops` is one more than the least of its in-neighbours', so
beyond the diameter it knows that all have stopped. Then, or at a limit, it sends a verdict, which each passes on as it
leaves.
"""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import AgentError, InputError, SolverError
from ..network.allreduce import AsyncAllReduce
from ..network.messages import plain_copy
from ..network.topology import Topology
from ..problems.sets import project
from ..problems.sip import AffineScaling, Planes, Program
from ..solvers.outcome import Outcome, Record, Status
from ..solvers.subproblems.proximal import CutSet
from .custom import View

_DIVERGED = 1e12
"""Beyond this a point has run away."""
_CUT_PATIENCE = 30
_MAX_PASSES = 200
_STEP_ERROR = 1e-3
"""A proximal step's cuts are enough once they miss less than this fraction of weight * |its move since the last|^2."""
_GRACE = 10.0
"""Seconds past the time limit in which a step may still end."""
_PLAIN = "Use numbers, text, None and arrays of numbers, and lists, tuples and dicts of those."


class ScaledCost:
    """The function d -> cost(start + basis @ d) / unit, where the unit is one agent's part of the scaling's scale."""

    kept: ClassVar = {"cuts": "cuts", "last": "_last_point", "value": "value"}

    def __init__(self, program: Program, agents: int, tolerance: float, cold: bool) -> None:
        """If `cold`, the program's own scaling sets only how accurately it is solved, and d is y itself."""
        size = program.shared_size
        self.program = program
        self._agents = agents
        self._scaling = AffineScaling(np.zeros(size), np.eye(size), 1.0) if cold else program.scaling
        self._unit = self._scaling.scale / agents
        self._accuracy = 1e-3 * tolerance * program.scaling.scale
        self._last_point = np.zeros(size)
        """The result of the last proximal step."""
        # Any cuts will do, but at a price of zero the cost may be infinite.
        first = project(program.domain, program.scaling.start, program.scaling.basis)
        first_cuts = program.separate(first, self._accuracy).planes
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
        scaling = AffineScaling(self.to_variables(centre), self._scaling.basis, scale)
        scaling = scaling.rescaled(min(scale, self.program.scaling.scale / self._agents))
        point = self._last_point
        for _ in range(_MAX_PASSES):
            step = self.cuts.solve(scaling, np.zeros(len(centre)), np.ones(len(centre)))
            self.cuts.drop_idle(step)
            point = self.to_point(step.u)
            squared_move = min(float(np.square(point - self._last_point).sum()), 1.0)
            allowed_error = max(_STEP_ERROR * scale * squared_move, self._accuracy / self._agents)
            planes = self._evaluate(step.u, allowed_error * self._agents)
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


@dataclass(frozen=True)
class Letter:
    """Either a message of the user's agent, which may be lost, or its host's sums and stop signal, which may not."""

    about: ClassVar = "a message of your own agent, or its sums and its stop signal"
    stored_as: ClassVar = {"stopped_hops": "calm"}
    content: tuple[Any, ...] = ()
    """The agent's message, in a tuple so that None can be one."""
    sums: tuple[tuple[int, Array], ...] = ()
    stopped_hops: int | None = None
    verdict: Status | None = None

    @property
    def must_arrive(self) -> bool:
        return not self.content

    def merge(self, later: "Letter") -> "Letter":
        hops = max(self.stopped_hops or 0, later.stopped_hops or 0) or None
        return Letter(later.content or self.content, self.sums + later.sums, hops, self.verdict or later.verdict)


class Host:
    kept: ClassVar = {
        "state": "_state",
        "view": "_view",
        "round": "_round",
        "calm": "_stopped_hops",
        "heard": "_received_hops",
    }

    def __init__(
        self,
        make: Callable[[View], Any],
        agent: int,
        topology: Topology,
        cost: ScaledCost,
        random: np.random.Generator,
        max_rounds: int,
    ) -> None:
        self._index = agent
        self.cost = cost
        self._max_rounds = max_rounds
        self._out_neighbours = topology.out_neighbours(agent)
        self._diameter = topology.diameter
        self._step_timeout = 0.9 * topology.conditions.timeout  # It must fail before the ranks that wait for it do.
        self._allreduce = AsyncAllReduce(topology.neighbourhoods[agent])
        self._view = AgentView(agent, topology, cost, self._allreduce, random)

        self._round = 0
        self._stopped_hops = 0
        self._received_hops = dict.fromkeys(topology.in_neighbours(agent), 0)
        self._overdue = False
        self.status: Status | None = None
        self.failure: str | None = None
        self.trace: list[Record] = []

        try:
            with self._guarded():
                self._agent = make(self._view)
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        self.point = self._estimate()
        self._state = self._state  # So that a state which no checkpoint can hold is refused at once.
        self._first_unlisted = self._unlisted_attributes()

    @property
    def done(self) -> bool:
        return self.status is not None

    @property
    def stopped(self) -> bool:
        """Whether the user's agent has chosen to stop."""
        return bool(self._agent.done)

    @property
    def resumable(self) -> bool:
        return self._agent.state is not None and not (self.done or self._overdue)

    def expire(self) -> None:
        self._overdue = True

    def halt(self) -> None:
        self.status = self.status or Status.TIME_LIMIT

    def rejoin(self) -> None:
        """Carry on among agents that resume from other moments, as if the messages on their way had been lost."""
        if self._allreduce.begun or self._agent.reliable:
            raise InputError(
                f"agent {self._index} cannot lose messages, and the agents have no checkpoints of one round. "
                "To start afresh, pass --overwrite in place of --resume."
            )
        self._stopped_hops = 0

    def step(self, inbox: Mapping[int, Letter]) -> list[tuple[int, Letter]]:
        for sender, letter in inbox.items():
            self.status = self.status or letter.verdict
            self._received_hops[sender] = max(self._received_hops[sender], letter.stopped_hops or 0)
            for number, values in letter.sums:
                self._allreduce.receive(sender, number, values)
        self._round += 1
        outbox = []
        if not (self.status or self.stopped):
            messages = {sender: letter.content[0] for sender, letter in inbox.items() if letter.content}
            outbox = self._step_agent(messages)

        old_hops = self._stopped_hops
        self._stopped_hops = 1 + min(self._received_hops.values(), default=self._diameter) if self.stopped else 0
        new_hops = self._stopped_hops if self._stopped_hops > old_hops else None
        self.status = self.status or self._verdict()
        sums = self._allreduce.take_outgoing()
        receivers = self._out_neighbours if new_hops or self.status else sums
        return outbox + [(j, Letter((), tuple(sums.get(j, ())), new_hops, self.status)) for j in receivers]

    def _step_agent(self, inbox: dict[int, Any]) -> list[tuple[int, Letter]]:
        try:
            with self._guarded():
                outbox = self._agent.step(inbox)
            point = self._estimate()
            x = self.cost.decision(point)
        except SolverError as error:
            self.status = Status.FAILED
            self.failure = f"Agent {self._index} failed in round {self._round}: {error}."
            return []
        self.point = point
        self.trace.append(Record(self._round, x, self.cost.value, 0))

        if not isinstance(outbox, Mapping):
            raise InputError(
                f"agent {self._index} returned {type(outbox).__name__} from step(). "
                "Return a dict from neighbours to messages, which may be empty."
            )
        for receiver in outbox:
            if receiver not in self._out_neighbours:
                raise InputError(
                    f"agent {self._index} sent a message to {receiver!r}, which is not a neighbour. "
                    f"Its neighbours are {list(self._out_neighbours)}."
                )
        return [
            (int(j), Letter((self._plain_copy(message, f"sent agent {j}", "cannot be carried"),)))
            for j, message in outbox.items()
        ]

    def _verdict(self) -> Status | None:
        if self.stopped:
            return Status.STOPPED if self._stopped_hops > self._diameter else None
        if self._round >= self._max_rounds:
            return Status.ROUND_LIMIT
        return Status.TIME_LIMIT if self._overdue else None

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        """The agent's last estimate, with no claim about it."""
        status = cut_short or self.status
        assert status
        return Outcome(status, self.trace[-1].x if self.trace else None, trace=self.trace)

    @property
    def _state(self) -> dict[str, Any]:
        """The attributes of the user's agent that a checkpoint holds."""
        if self._agent.state is None:
            return {}
        state = {}
        for name in ("estimate", "done", *self._agent.state):
            if not hasattr(self._agent, name):
                raise InputError(f"agent {self._index} lists '{name}' in its state. Give it a value in __init__.")
            value = getattr(self._agent, name)
            state[name] = self._plain_copy(value, f"has in its state '{name}'", "no checkpoint holds")
        return state

    @_state.setter
    def _state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self._agent, name, value)
        self.point = self._estimate()

    @property
    def unsaved_attributes(self) -> list[str]:
        """Those that have changed, and that a checkpoint would not hold."""
        unlisted = self._unlisted_attributes()
        return sorted(name for name, value in unlisted.items() if self._first_unlisted.get(name) != value)

    def _unlisted_attributes(self) -> dict[str, bytes]:
        """A snapshot of those attributes outside a declared state that are plain values."""
        if self._agent.state is None:
            return {}
        values = {}
        for name in vars(self._agent).keys() - self._state.keys():
            with suppress(TypeError, RecursionError):
                values[name] = pickle.dumps(plain_copy(getattr(self._agent, name)))
        return values

    def _estimate(self) -> Array:
        return as_point(getattr(self._agent, "estimate", None), self._view.size, f"agent {self._index}'s estimate")

    def _plain_copy(self, value: Any, action: str, fault: str) -> Any:
        try:
            return plain_copy(value)
        except (TypeError, RecursionError) as error:
            found = error if isinstance(error, TypeError) else "a value that holds itself"
            raise InputError(f"agent {self._index} {action} {found}, which {fault}. {_PLAIN}") from None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Around the user's code: a time limit, the agent's number in its errors, and no exit()."""
        seconds = min(self._step_timeout, deadline.seconds_left() + _GRACE)
        key = "network.timeout" if seconds == self._step_timeout else "algorithm.time_limit"
        advice = f"it has not returned after {seconds:.3g} s. If it is only slow, raise {key}."
        try:
            with deadline.alarm(seconds, advice):
                yield
        except InputError as error:
            raise InputError(f"agent {self._index}: {error}") from error
        except SystemExit as error:
            raise RuntimeError("it called exit(). To stop, set done.") from error
