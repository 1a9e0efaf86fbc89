"""A run that is under way, and what watches it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ...network.world import World
from ...solvers.outcome import Limits, Status
from ..config.schema import Config
from ..methods.crews import Crew, Team, Watcher
from .record import RunRecord


class Reporter(Protocol):
    """What a job can tell before it has finished."""

    @property
    def names(self) -> list[str]:
        """Of the entries of x."""
        ...

    @property
    def coordinates(self) -> str:
        """A digest of the coordinates that the agents' state is in, if they rest on more than the survey."""
        ...

    def snapshot(self, live: "Live", status: Status) -> RunRecord:
        """The best result so far, from what this process knows."""
        ...

    def facts(self, agent: int) -> dict[str, str]:
        """What an agent read, as far as a resumed run must find it unchanged."""
        ...


@dataclass
class Live:
    """This process's part of a run."""

    world: World
    crew: Crew
    job: Reporter
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def team(self) -> Team | None:
        """A central method has no rounds, and saves no progress."""
        return self.crew if isinstance(self.crew, Team) else None


class Monitor(Watcher):
    """What a run tells as it goes. This one ignores it all."""

    def say(self, text: str) -> None:
        """On rank 0."""

    def accepted(self, config: Config, world: World) -> None:
        """On every rank that will solve, once the input has passed its checks and the method is settled."""

    def begin_stages(self, outline: RunRecord, facts: Mapping[int, dict[str, str]]) -> None:
        """On every rank, before the first of several solves.

        `outline` stands for the result meanwhile, and `facts` are this rank's agents' in the last solve.
        """

    def recall(self, stage: str, limits: Limits) -> list[RunRecord] | None:
        """The records of a stage that was finished before a resume. All ranks get the same answer."""
        return None

    def keep(self, stage: str, limits: Limits, records: list[RunRecord]) -> None:
        """On every rank, once a stage is finished."""

    def begin(self, live: Live) -> None:
        """On every rank, before the first round."""
