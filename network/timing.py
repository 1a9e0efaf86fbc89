"""Simulated time: what an agent's step takes, and what a link does."""

from dataclasses import dataclass

from ..work import Work


@dataclass(frozen=True)
class TimingModel:
    """An agent works, then sends all its messages one after another, and they arrive a latency later."""

    latency: float
    bandwidth: float
    step: float
    """Seconds for any step, beside those for each unit of its work."""
    subproblem: float
    entry: float
    draw: float

    def working(self, work: Work) -> float:
        return self.step + self.subproblem * work.subproblems + self.entry * work.entries + self.draw * work.draws

    @property
    def round(self) -> float:
        """The length of a round in which a message is held up, or an agent has nothing to do."""
        return self.step + self.subproblem + self.latency

    def travelling(self, rounds_late: int) -> float:
        return self.latency + rounds_late * self.round
