"""The record of a run, and its form in result.json."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...network.scheduler import Traffic
from ...solvers.outcome import Outcome, Record, Status
from .pieces import Pieces

_FORMAT = 1
_IN_OTHER_FILES = ("traces", "worst_case", "config")
"""The fields that are stored beside result.json."""
_UNSTORED = ("solution",)
SNAPSHOT_NOTE = "The run had not finished when this was written, and counts for agents on other ranks are missing."
HOW_TO_FINISH = (
    "If it is still running, wait for it. Otherwise repeat its command with --resume and that folder as --out, "
    "or call netdro.solve with resume=True."
)


class Phase(StrEnum):
    """What a run is busy with. Only in the last does it have a decision for the whole problem."""

    CROSS_VALIDATION = "cross-validation"
    LABELS = "labels"
    SOLVE = "solve"


class _LazyText:
    """A dataclass field that takes either text, or a function that makes the text when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, record: object, owner: type | None = None) -> str:
        if record is None:
            return ""  # The field's default.
        values = vars(record)
        if callable(values[self._name]):
            values[self._name] = values[self._name]()
        return values[self._name]

    def __set__(self, record: object, text: str | Callable[[], str]) -> None:
        vars(record)[self._name] = text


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


@dataclass(frozen=True)
class ModelSolution:
    """A model's solution in the terms of its conic program, from which a `netdro.Problem` gets its values."""

    x: Array
    prices: Array
    """A transport price for each risk term."""
    duals: Array | None


@dataclass(frozen=True, repr=False)
class RunRecord:
    """The answer, its bounds, and what it cost. docs/reference/formats.md describes each field."""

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
    config: _LazyText = _LazyText()
    """The config as resolved, in YAML. A large one takes many seconds to write, so that waits until it is read."""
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
    unfinished: str | None = None
    """In a snapshot of a run that has not ended, its phase."""
    terms: list[dict[str, Any]] | None = None
    """For each risk term of a model its name, alpha, value, limit and probability."""
    histograms: dict[str, Any] | None = None
    """Of those terms' values at the samples."""
    pieces: Pieces | None = None
    solution: ModelSolution | None = None
    coefficients: dict[str, list[float | None]] | None = None
    stress: dict[str, Any] | None = None
    """These two are for `problem.intervals`."""

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the config as text, and so none of the user's functions or samples."""
        return vars(self) | {"config": self.config}

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the objective."""
        if self.objective is None or self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / (abs(self.objective) or 1.0)

    def to_json(self) -> str:
        names = [item.name for item in fields(self) if item.name not in _IN_OTHER_FILES + _UNSTORED]
        stored = {name: getattr(self, name) for name in names}
        stored["agents"] = [vars(agent) for agent in self.agents]
        stored["pieces"] = self.pieces and self.pieces.as_stored()
        return json.dumps({"format": _FORMAT, **stored}, indent=2, allow_nan=False, default=np.ndarray.tolist) + "\n"

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        version = stored.pop("format")
        if version != _FORMAT:
            raise InputError(
                f"the result has format {version}, and this netdro reads format {_FORMAT}. Upgrade netdro."
            )
        agents = [AgentResult(**_with_x_as_array(agent)) for agent in stored.pop("agents")]
        links = [tuple(link) for link in stored.pop("links")]
        stored.setdefault("unfinished", _phase_of_earlier_release(stored))
        stored["pieces"] = stored.get("pieces") and Pieces.from_stored(stored["pieces"])
        return cls(**_with_x_as_array(stored), agents=agents, links=links)


def _phase_of_earlier_release(stored: dict[str, Any]) -> str | None:
    """Early releases had no field `unfinished`, and marked a snapshot only in its notes."""
    if SNAPSHOT_NOTE not in stored["notes"]:
        return None
    several_labels = any(re.match(r"Each of \d+ labels is fitted against the rest", note) for note in stored["notes"])
    return str(Phase.LABELS if several_labels else Phase.SOLVE)


def _with_x_as_array(stored: dict[str, Any]) -> dict[str, Any]:
    return {**stored, "x": None if stored["x"] is None else np.array(stored["x"])}


def trace_table(trace: Sequence[Record], size: int) -> dict[str, Array]:
    """A trace as columns: each scalar of a record, and then x0, x1, ... for the `size` entries of x."""
    scalars = {name: np.array([getattr(record, name) for record in trace]) for name in Record._fields if name != "x"}
    decisions = np.array([record.x for record in trace]).reshape(len(trace), size)
    return scalars | dict(zip(_entry_names(size), decisions.T, strict=True))


@lru_cache(maxsize=1)
def _entry_names(size: int) -> list[str]:
    return [f"x{index}" for index in range(size)]


def with_status(result: RunRecord, status: Status, *notes: str) -> RunRecord:
    """A copy in which the run and all its agents have this status, with more notes."""
    agents = [replace(agent, status=str(status)) for agent in result.agents]
    return replace(result, status=str(status), agents=agents, notes=[*result.notes, *notes])
