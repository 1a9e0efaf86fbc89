"""What a method is to the launcher: its settings, the problems that it takes, and its agents or its solver."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ...common.errors import SharedInputError
from ...common.text import counted
from ...network.scheduler import Node
from ...oracles.choice import why_no_oracle
from ...oracles.wasserstein import LocalDro
from ...problems.model import Model
from ...problems.risk_constraint import RiskConstraint
from ...solvers.outcome import Outcome, Record, Status
from ..config.algorithm import AlgorithmSection
from ..config.ambiguity import AmbiguitySection
from ..config.network import NetworkSection
from ..config.problem import Feature, ProblemSection
from ..instance import Instance

S = TypeVar("S", bound=AlgorithmSection)


class Worker(Protocol):
    @property
    def trace(self) -> list[Record]: ...

    def outcome(self, cut_short: Status, /) -> Outcome:
        """What it holds so far."""
        ...


class CentralSolver(Worker, Protocol):
    def run(self, observe: Callable[[Record], None]) -> Outcome: ...


class NetworkAgent(Node, Worker, Protocol):
    @property
    def resumable(self) -> bool:
        """False once its state holds a decision to stop, which a resumed run should not inherit."""
        ...

    def expire(self) -> None:
        """Time is up. The agent sees to it that all stop."""
        ...

    def halt(self) -> None:
        """The grace period is over too. It takes no more steps, and its last one may have been abandoned."""
        ...

    def outcome(self, cut_short: Status | None = None, /) -> Outcome: ...


@dataclass(frozen=True)
class Case:
    """What is known of a problem when a method is asked about it: at first its config, and later the rest."""

    problem: ProblemSection
    ambiguity: AmbiguitySection | None
    network: NetworkSection | None
    one_way: bool = False
    """Whether the graph has a link that goes only one way."""
    built: LocalDro | None = None
    risk_constraint: RiskConstraint | None = None
    model: Model | None = None
    """For the kind `model`. Then `built` has the samples and the ball, and a loss that stands for nothing."""
    min_rows: int = 0

    @property
    def features(self) -> dict[Feature, str]:
        """Those that not every method has, each in words."""
        return (self.ambiguity.needs if self.ambiguity else {}) | self.problem.needs

    @property
    def needs_second_stage(self) -> bool:
        """Whether it has a term or a loss that is given in no other way."""
        if self.model:
            return bool(self.model.terms.stages)
        loss = self.built.problem.loss if self.built else None
        return bool(loss and not loss.piecewise and loss.second_stage)

    def missing_oracle(self, direct: bool = False) -> "Unsupported | None":
        """Why no separation oracle serves the built problem. `direct` is for a method that goes through CVXPY."""
        if not self.built:
            return None
        problem = self.built.problem
        if self.model:
            problem = replace(problem, loss=self.model.terms.at(np.zeros(self.model.program.size)).loss(0))
        reason = why_no_oracle(problem, self.built.samples.shape[1], direct)
        return Unsupported(reason) if reason else None


class Unsupported(NamedTuple):
    """Why a method does not take a case. It names no other method: the caller adds those."""

    reason: str
    problem_class: str | None = None
    """If the config asks for a whole class of problems that the method does not solve, that class in words."""


class MethodRefusal(SharedInputError):
    """The method does not take the problem, now that it is built. Another may."""


@dataclass(frozen=True)
class Method(Generic[S]):
    """The class is an entry in the table of methods, and an instance is the method with one run's settings."""

    settings: S

    name: ClassVar[str]
    variant: ClassVar[str] = "default"
    section: ClassVar[type[AlgorithmSection]]

    # The problems that it takes.

    kinds: ClassVar[tuple[str, ...]] = ("dro", "chance", "expectation", "sip")
    features: ClassVar[tuple[Feature, ...]] = ()
    needs_network: ClassVar[bool] = False
    maskable: ClassVar[bool] = False
    """Whether all that it sends are sums, which masks can cover."""
    takes_second_stages: ClassVar[bool] = False
    offered: ClassVar[bool] = True
    """Whether its name alone is enough, so that it can be a default or be suggested."""
    similar: ClassVar[tuple[str, ...]] = ()
    """The methods to advise first when it refuses a problem, if they take it."""

    @classmethod
    def unsupported_reason(cls, case: Case) -> Unsupported | None:
        """Whether a method suits. It is asked of the config, then of the graph, and then of the built problem."""
        for feature, in_words in case.features.items():
            if feature not in cls.features:
                return cls.does_not_solve(in_words)
        if case.problem.kind not in cls.kinds:
            return cls.does_not_solve(f"problems of kind {case.problem.kind}")
        if not cls.takes_second_stages and case.needs_second_stage:
            return Unsupported(f"algorithm: {cls.name} does not take a recourse, or a long sum of maxima.")
        if restriction := cls.restriction(case):
            return restriction
        if case.network and case.network.masked and not cls.maskable:
            return Unsupported(
                f"network.masked: under {cls.name} each agent's estimates cross in the clear, and they show the slope "
                "of its cost."
            )
        if case.network is None and cls.needs_network:
            return Unsupported(f"{cls.name} needs 'network', such as {{topology: ring, agents: 6}}.")
        return None

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        """A method's own limits, beyond its `kinds` and `features`. By default it only needs a separation oracle."""
        return case.missing_oracle()

    @classmethod
    def does_not_solve(cls, problem_class: str) -> Unsupported:
        return Unsupported(f"algorithm: {cls.name} does not solve {problem_class}.", problem_class)

    @classmethod
    def is_preferred(cls, case: Case, keys: Collection[str]) -> bool:
        """False puts it last among the defaults of a config that sets these keys of `algorithm`."""
        return True

    # How it runs. A method defines `agents` or `solver`.

    distributed: ClassVar[bool] = False
    """Whether the samples stay with their agents. If not, rank 0 reads them all."""
    has_agents: ClassVar[bool] = False
    side_by_side: ClassVar[bool] = False
    """Whether several instances, such as folds, should run in the same messages."""

    def agents(self, instance: Instance[Any]) -> Mapping[int, NetworkAgent]:
        """Those of this rank. Every rank must call it."""
        raise NotImplementedError

    def solver(self, instance: Instance[Any]) -> CentralSolver:
        raise NotImplementedError

    @property
    def reliable(self) -> bool:
        """Whether its agents must step together and get every message, so that lost ones are sent again."""
        return True

    @property
    def tolerance(self) -> float:
        return self.settings.limits.tolerance

    def is_given_statistics(self, instance: Instance[Any]) -> bool:
        """Whether its agents start with the pooled means, spreads and extremes, and do not add those up themselves."""
        return False

    def load_code(self) -> None:
        """If it has any of the user's, so that faults in that show before anything runs."""

    def without_network(self) -> "Method[S]":
        """What stands in for it in a config that has no network."""
        return self

    # What is said of it.

    sends: ClassVar[str]
    """What crosses the links, if it is distributed."""
    exposure: ClassVar[str] = ""
    """Why its sums can give rows away whatever the loss is, if they can."""
    notes: ClassVar[tuple[str, ...]] = ()
    """What each of its results should say."""
    splits_cost: ClassVar[bool] = True
    """Whether each agent traces its own part of the cost, and not the whole cost of its candidate."""
    finest: ClassVar[float] = 1e-5
    """A tolerance that it meets as a rule, for a reference."""

    @property
    def title(self) -> str:
        return f"{self.name}, to a gap of {self.tolerance:g}"

    def describe(self, instance: Instance[Any]) -> list[tuple[str, str]]:
        if not self.distributed:
            why = "with no network" if self.has_agents else "central"
            return [("method", f"{self.title}; {why}, so one process reads all the data")]
        topology = instance.topology
        links = len(topology.links)
        shape = [
            counted(topology.size, "agent"),
            counted(links, "one-way link") if topology.directed else counted(links // 2, "edge"),
            f"radius {topology.neighbourhoods[0].height}",
            *topology.conditions.describe(),
        ]
        return [("network", ", ".join(shape)), ("method", self.title), ("on the links", self.sends)]

    # Its checkpoints.

    @property
    def stored(self) -> Mapping[str, type]:
        """The messages and other values that they hold, by their stored names."""
        return {}

    def checkpoint_every(self, diameter: int) -> int:
        """In rounds, where the config does not say."""
        return max(10, diameter)

    def stored_part(self, agent: Any) -> Any:
        """The object whose state stands for the agent's."""
        return agent

    def restored_part(self, agent: Any, fields: Mapping[str, Any]) -> Any:
        """The object that these stored fields belong to."""
        return agent

    def without_boxed_bounds(self, progress: dict[str, Any], instance: Instance[Any]) -> dict[str, Any] | None:
        """An earlier release's checkpoint, less any lower bound that held only within a box. None to begin again."""
        return progress

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        """An agent's fields in a checkpoint of today, from those in one of format 1."""
        return fields
