"""The two ways to solve a problem in the semi-infinite form: by agents on a network, or centrally."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from ...common import deadline
from ...common.arrays import Array
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.layout import Topology
from ...network.topology import Neighbourhood
from ...network.world import World
from ...oracles.choice import why_no_oracle
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import RiskConstraint
from ...problems.sip import LocalProblem
from ..config.algorithm import CuttingSection
from .crews import Agent, Crew, Solo, Solver, Team, Unstarted
from .method import Method

S = TypeVar("S", bound=CuttingSection)


@dataclass(frozen=True)
class Task:
    """This rank's part of a problem."""

    totals: AllReduce
    layout: Topology
    shares: Mapping[int, LocalProblem[Any]]
    aim: RiskConstraint | None = None
    guess: Array | None = None
    """A decision that a method may start from."""
    seed: int = 0

    @property
    def world(self) -> World:
        return self.totals.world

    @property
    def places(self) -> list[Neighbourhood]:
        """Of all the agents. Empty for a central method, whose one share is on rank 0."""
        return self.layout.neighbourhoods

    def survey(self) -> Any:
        """Of all shares, added up before the run. Every rank must ask."""
        return self.totals.reduce([share.summary() for share in self.shares.values()])


class ShareMethod(Method[S], ABC):
    kinds = ("dro", "chance", "expectation", "sip")

    def refusal(self, share: LocalDro, aim: RiskConstraint | None) -> str | None:
        """Why a Wasserstein problem does not suit it, now that the loss and the support are known."""
        return why_no_oracle(share.problem, share.samples.shape[1])

    @property
    def title(self) -> str:
        return f"{self.name}, to a gap of {self.settings.tolerance:g}"

    @abstractmethod
    def describe(self, task: Task) -> list[tuple[str, str]]: ...

    @abstractmethod
    def crew(self, task: Task) -> Crew: ...


class CentralMethod(ShareMethod[S]):
    @abstractmethod
    def solver(self, share: LocalProblem[Any], aim: RiskConstraint | None) -> Solver: ...

    def describe(self, task: Task) -> list[tuple[str, str]]:
        return [("method", f"{self.title}; central, so one process reads all the data")]

    def crew(self, task: Task) -> Crew:
        return Solo(deadline.attempt(lambda: self.solver(task.shares[0], task.aim), Unstarted()))


class NetworkMethod(ShareMethod[S]):
    distributed = True
    sends: ClassVar[str]

    @abstractmethod
    def agents(self, task: Task) -> Mapping[int, Agent]:
        """Those of this rank. Every rank must ask."""

    def describe(self, task: Task) -> list[tuple[str, str]]:
        layout, links = task.layout, len(task.layout.links)
        size = counted(links, "one-way link") if layout.directed else counted(links // 2, "edge")
        shape = [counted(len(task.places), "agent"), size, f"radius {task.places[0].height}"]
        return [
            ("network", ", ".join(shape + layout.conditions.describe())),
            ("method", self.title),
            ("on the links", self.sends),
        ]

    def crew(self, task: Task) -> Team[Any]:
        return self.team(task, self.agents(task))

    def team(self, task: Task, agents: Mapping[int, Agent], reliable: bool = True) -> Team[Any]:
        layout = task.layout
        rounds = task.world.scheduler(agents, layout.links, len(layout.neighbourhoods), layout.conditions, reliable)
        return Team(agents, rounds, layout.diameter, task.totals)
