"""The record of a run, and its form in result.json."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...network.rounds import Traffic
from ...solvers.outcome import Outcome, Record, Status

FORMAT = 1
_BESIDE = ("traces", "worst_case", "config")
"""These are stored as files beside result.json."""


@dataclass(frozen=True)
class AgentResult:
    status: str
    x: Array | None
    samples: int | None
    """None under masks."""
    cuts: int
    messages_sent: int
    bytes_sent: int
    transmissions: int | None = None
    verifications: int | None = None
    private: list[float] | None = None

    @classmethod
    def of(cls, outcome: Outcome, samples: int | None, traffic: Traffic) -> Self:
        return cls(str(outcome.status), outcome.x, samples, outcome.cuts, traffic.messages, traffic.bytes_to.total())


@dataclass(frozen=True, repr=False)
class RunRecord:
    """The answer, its bounds, and what it cost. docs/formats.md describes each field."""

    status: str
    algorithm: str
    names: list[str]
    x: Array | None
    objective: float | None
    lower_bound: float | None
    certified: bool
    bound_box: dict[str, list[float]] | None
    rounds: int
    seconds: float
    retries: int
    notes: list[str]
    agents: list[AgentResult]
    links: list[tuple[int, int, int]]
    guarantee: dict[str, float] | None = None
    violation: dict[str, float] | None = None
    worst_case_probability: float | None = None
    clustering: dict[str, Any] | None = None
    cross_validation: dict[str, Any] | None = None
    columns: list[str] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)
    config: str = ""
    """The config as resolved, in YAML."""
    traces: Sequence[Mapping[str, Array]] = field(default=())
    """For each agent, its columns of one entry per round."""
    worst_case: Mapping[int, Mapping[str, Array]] = field(default_factory=dict)
    """For each agent in this process, the columns of its part of a worst-case distribution."""
    encoding: dict[str, Any] | None = None
    training: dict[str, Any] | None = None
    simulated_seconds: float | None = None
    roughness: dict[str, int] | None = None
    fallback: str | None = None
    """The method that took over from `algorithm`, if one did."""

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the objective."""
        if self.objective is None or self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / (abs(self.objective) or 1.0)

    def to_json(self) -> str:
        stored = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _BESIDE}
        stored["agents"] = [asdict(agent) for agent in self.agents]
        return json.dumps({"format": FORMAT, **stored}, indent=2, allow_nan=False, default=np.ndarray.tolist) + "\n"

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        if (version := stored.pop("format")) != FORMAT:
            raise InputError(f"the result has format {version}, and this netdro reads format {FORMAT}. Upgrade netdro.")
        agents = [AgentResult(**_with_array(agent)) for agent in stored.pop("agents")]
        links = [tuple(link) for link in stored.pop("links")]
        return cls(**_with_array(stored), agents=agents, links=links)


def _with_array(stored: dict[str, Any]) -> dict[str, Any]:
    return {**stored, "x": None if stored["x"] is None else np.array(stored["x"])}


def trace_table(trace: Sequence[Record], size: int) -> dict[str, Array]:
    scalars = {name: np.array([getattr(record, name) for record in trace]) for name in Record._fields if name != "x"}
    decisions = np.array([record.x for record in trace]).reshape(len(trace), size)
    return scalars | {f"x{index}": column for index, column in enumerate(decisions.T)}


def marked(result: RunRecord, status: Status, *notes: str) -> RunRecord:
    agents = [replace(agent, status=str(status)) for agent in result.agents]
    return replace(result, status=str(status), agents=agents, notes=[*result.notes, *notes])
