"""Checkpoints, from which an interrupted run resumes.

    checkpoints/agent-I/round-K.json.gz   the state of agent I after round K, written by the rank that hosts it
    checkpoints/STAGE.json.gz             a finished stage: one radius of a cross-validation, or one label

All agents write after the same rounds, so writing needs no message. A run resumes from the latest round that every
agent has. Each agent's file also holds the run's fingerprint, under the key "facts", and a run whose fingerprint
differs is refused. The file of round 0 holds only that. "Collective" marks a call that every rank must make.
"""

import time
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError, SharedInputError
from ...network.allreduce import AllReduce
from ...network.privacy import Cleartext
from ...network.world import World
from ...problems.second_stage import FixedStage
from ...solvers.outcome import Limits, Record, Status
from ..config.data import DataSection
from ..config.schema import Config
from ..runner import Run
from . import codec, fingerprint, folder
from .fingerprint import Fingerprint
from .pieces import Pieces, Recourse
from .record import AgentResult, RunRecord, trace_table

_FORMAT = 2
_STAGE_FORMAT = 1
_SUFFIX = ".json.gz"
_TRACE_SCALARS = len(Record._fields) - 1
"""A row of a stored trace has this many scalars, and then x."""

Checkpoint = dict[str, Any]
"""The contents of one file."""


class ResumeCheck:
    """Compares a run with the stored one before anything is sent, so that a resume can be refused in time.

    Where the sites keep their rows private, it also compares a digest of each table. A changed table would otherwise
    show in the difference between the two runs' network sums, before it was refused.
    """

    def __init__(self, data: DataSection | None, private: bool, world: World) -> None:
        self._world = world
        self.tables: dict[int, Fingerprint] = {}
        if data and data.per_agent:
            self._agents = world.local_agents(data.agents) if data.agents else list(data.per_agent)
            if private:
                self.tables = {agent: fingerprint.of_table(data, agent) for agent in self._agents}
        else:
            self._agents = [0] if world.rank == 0 else []

    def require_resumable(self, out: Path, settings: Fingerprint, is_known: Callable[[str], bool]) -> None:
        """Compare the tables, and those settings whose keys are known already, with the stored ones. Collective."""
        known_settings = {key: value for key, value in settings.items() if is_known(key)}

        def compare() -> None:
            for agent in self._agents:
                checkpoint = _first_readable(out, agent)
                if not checkpoint:
                    continue
                table = self.tables.get(agent, {})
                stored = checkpoint.get("facts", {})
                before = {key: value for key, value in stored.items() if is_known(key) or key in table}
                _require_unchanged(out, agent, checkpoint, before, known_settings | table)

        self._world.on_all_ranks(compare)


class CheckpointFiles:
    """The checkpoint files of this rank's agents."""

    def __init__(
        self, out: Path, config: Config, check: ResumeCheck, inputs: Mapping[int, Fingerprint], any_radius: bool
    ) -> None:
        """`inputs` has the fingerprint of what each agent read.

        With `any_radius`, a checkpoint of another radius is no conflict, but counts as one of round 0.
        """
        self._out = out
        self._any_radius = any_radius
        settings = fingerprint.of_config(config)
        self._fingerprints = {agent: settings | check.tables.get(agent, {}) | inputs[agent] for agent in inputs}

    def write(self, agent: int, round: int, progress: Mapping[str, Any]) -> None:
        heading = {"format": _FORMAT, "agent": agent, "round": round, "facts": self._fingerprints[agent]}
        folder.write_compressed(_path(self._out, agent, round), {**heading, **progress}, durable=True)

    def restart(self) -> None:
        """Leave each agent with only round 0, and never without a checkpoint."""
        for agent in self._fingerprints:
            self.write(agent, 0, {})
        self.discard_after(0)

    def discard_after(self, last_round: int) -> None:
        for agent in self._fingerprints:
            for round in _stored_rounds(self._out, agent):
                if round > last_round:
                    _path(self._out, agent, round).unlink()

    def keep_newest(self, agent: int, count: int) -> None:
        for round in _stored_rounds(self._out, agent)[:-count]:
            _path(self._out, agent, round).unlink()

    def read(self, world: World) -> tuple[dict[int, dict[int, Checkpoint]], list[list[int]]]:
        """The readable checkpoints of this rank's agents, by agent and round; and all agents' rounds. Collective."""
        found = world.on_all_ranks(
            lambda: {agent: self._readable(agent) for agent in self._fingerprints}, quotes_data=False
        )
        rounds = AllReduce(world).allgather(Cleartext.CHECKPOINTS, [sorted(by_round) for by_round in found.values()])
        world.on_root(lambda: self._require_some(rounds), quotes_data=False)
        return found, rounds

    def verify(self, world: World) -> bool:
        """Whether the folder holds a start of this same run. Another run is refused. Collective."""
        _, rounds = self.read(world)
        if not all(rounds) and world.on_root((self._out / folder.RESULT).exists):
            raise SharedInputError(_no_common_round(self._out, rounds))
        return all(rounds)

    def _require_some(self, rounds: list[list[int]]) -> None:
        if not any(rounds) and (self._out / folder.RESULT).exists():
            raise InputError(
                f"{self._out} holds a run but no checkpoint to resume from. Pass --overwrite to replace it."
            )

    def _readable(self, agent: int) -> dict[int, Checkpoint]:
        now = self._fingerprints[agent]
        found = {}
        for round in _stored_rounds(self._out, agent):
            checkpoint = folder.read_compressed(_path(self._out, agent, round))
            if checkpoint is None:
                continue  # It is damaged, so an earlier one must serve.
            before = checkpoint.get("facts", {})
            if self._any_radius:
                before = before | {fingerprint.RADIUS: now[fingerprint.RADIUS]}
            _require_unchanged(self._out, agent, checkpoint, before, now)
            if checkpoint["facts"].get(fingerprint.RADIUS) == now.get(fingerprint.RADIUS):
                found[round] = checkpoint
            else:
                found[0] = {}
        return found


class Checkpoints:
    """Saves and restores the state of this rank's agents in one solve. A central method saves no progress."""

    def __init__(self, out: Path, config: Config, check: ResumeCheck, run: Run) -> None:
        """Collective."""
        self._out = out
        self._run = run
        self._method = config.method
        inputs = fingerprint.of_instance(run.instance)
        self._coordinates = fingerprint.of_coordinates(run.instance)
        self.files = CheckpointFiles(out, config, check, inputs, config.has_auto_radius)
        self.free_running = run.scheduler is not None and not run.scheduler.repeatable

        diameter = run.instance.topology.diameter if run.instance.topology.size else 0
        self._every = getattr(config.algorithm, "checkpoint_every", None) or config.method.checkpoint_every(diameter)
        # Ranks drift apart by up to the diameter, and a decision to stop takes two crossings of the network.
        self._files_to_keep = 3 + 3 * diameter // self._every

        self._size = len(run.instance.names)
        self._traces: dict[int, np.ndarray] = dict.fromkeys(inputs, np.empty((0, _TRACE_SCALARS + self._size)))

    @cached_property
    def _codec(self) -> codec.Codec:
        return codec.Codec(self._method.stored)

    @property
    def due(self) -> bool:
        round = self._run.scheduler.count if self._run.scheduler else 0
        return round > 0 and round % self._every == 0

    def write(self) -> None:
        scheduler = self._run.scheduler
        assert scheduler
        for index, agent in self._run.agents.items():
            if not agent.resumable:
                continue
            state = {
                "agent": self._method.stored_part(agent),
                "links": scheduler.state_of(index),
                "trace": self._trace_rows(index),
            }
            progress = {
                "seconds": self._run.seconds,
                "state": self._codec.encode(state),
                "coordinates": self._coordinates,
            }
            self.files.write(index, scheduler.count, progress)
            self.files.keep_newest(index, self._files_to_keep)

    def restore(self) -> int | None:
        """Put this rank's agents in the state of the latest common round. Collective.

        Returns that round, or None if the run starts afresh.
        """
        world = self._run.instance.world
        found, rounds = self.files.read(world)
        common = world.on_root(lambda: self._common_round(rounds), quotes_data=False)
        if not self._run.scheduler or common == 0:
            return None
        chosen = {agent: by_round[max(by_round) if common is None else common] for agent, by_round in found.items()}
        states = {agent: self._decode(checkpoint) for agent, checkpoint in chosen.items() if "state" in checkpoint}
        if AllReduce(world).any(None in states.values(), "whether its checkpoint is in other coordinates"):
            self.files.restart()
            return None
        for agent, state in states.items():
            assert state
            self._load(agent, state, chosen[agent]["seconds"], same_round=common is not None)
        latest = common or max(map(max, rounds))
        self._run.scheduler.count = latest
        self.files.discard_after(latest)
        return latest

    def _common_round(self, rounds: list[list[int]]) -> int | None:
        """The latest round that all agents have. None if each carries on from its own, as in constraints consensus."""
        if not any(map(any, rounds)):
            return 0
        common = set.intersection(*map(set, rounds))
        can_rejoin = all(hasattr(agent, "rejoin") for agent in self._run.workers.values()) and all(rounds)
        if can_rejoin and (self.free_running or not common):
            return None
        if not common:
            raise InputError(_no_common_round(self._out, rounds))
        return max(common)

    def _decode(self, checkpoint: Checkpoint) -> dict[str, Any] | None:
        """An agent's state. None if it is in other coordinates than this run's, so that the run must begin again."""
        state = self._codec.decode(checkpoint["state"])
        if checkpoint["format"] == 1:
            state["agent"] = self._method.from_format_1(state["agent"])
        elif checkpoint.get("coordinates", "") != self._coordinates:
            return None
        if "coordinates" not in checkpoint:  # It is of an early release, whose lower bounds may hold only in a box.
            return self._method.without_boxed_bounds(state, self._run.instance)
        return state

    def _load(self, index: int, state: dict[str, Any], seconds: float, same_round: bool) -> None:
        assert self._run.scheduler
        agent = self._run.agents[index]
        codec.restore(self._method.restored_part(agent, state["agent"]), state["agent"])
        self._run.scheduler.restore(index, state["links"], with_messages=same_round)
        agent.trace[:] = map(_record_from, state["trace"])
        self._run.started = time.perf_counter() - seconds
        if not same_round:
            agent.rejoin()

    def _trace_rows(self, agent: int) -> np.ndarray:
        """The agent's trace as a matrix. Only the records since the last checkpoint are converted."""
        converted = self._traces[agent]
        columns = trace_table(self._run.workers[agent].trace[len(converted) :], self._size)
        self._traces[agent] = np.vstack([converted, np.column_stack(list(columns.values()))])
        return self._traces[agent]


class StageStore:
    """The finished stages of a run that has several. A stage is the records of its solves.

    They hold fits and counts that all ranks know, and no samples, so rank 0 stores them for all. A resumed run goes
    through the same steps, and takes these records in place of solving.
    """

    _codec = codec.Codec({kind.__name__: kind for kind in (AgentResult, FixedStage, Pieces, Recourse, RunRecord)})

    def __init__(self, out: Path, world: World) -> None:
        """Collective."""
        self._folder = out / folder.CHECKPOINTS
        self._is_writer = world.rank == 0
        self._stored = world.on_root(self._read, "the fits of the radii and labels that are finished")

    def __len__(self) -> int:
        return len(self._stored)

    def recall(self, name: str, limits: Limits) -> list[RunRecord] | None:
        """None if the stage is not stored, or if solving it within these limits could give a better answer."""
        if name not in self._stored:
            return None
        before, records = self._stored[name]
        same_limits = (before.tolerance, before.rounds) == (limits.tolerance, limits.rounds)
        solved = before.tolerance <= limits.tolerance and all(record.status == Status.OPTIMAL for record in records)
        return records if same_limits or solved else None

    def keep(self, name: str, limits: Limits, records: list[RunRecord]) -> None:
        if not self._is_writer:
            return
        stored = {
            "format": _STAGE_FORMAT,
            "tolerance": limits.tolerance,
            "max_rounds": limits.rounds,
            "records": self._codec.encode(records),
        }
        folder.write_compressed(self._folder / f"{name}{_SUFFIX}", stored)

    def _read(self) -> dict[str, tuple[Limits, list[RunRecord]]]:
        """A stage that is damaged, or of another format, is left out and so solved again."""
        stages = {}
        for path in sorted(self._folder.glob(f"*{_SUFFIX}")):
            stored = folder.read_compressed(path)
            if stored and stored["format"] == _STAGE_FORMAT:
                limits = Limits(stored["tolerance"], stored["max_rounds"])
                stages[path.name.removesuffix(_SUFFIX)] = limits, self._codec.decode(stored["records"])
        return stages


def _path(out: Path, agent: int, round: int) -> Path:
    return out / folder.CHECKPOINTS / f"agent-{agent}" / f"round-{round}{_SUFFIX}"


def _stored_rounds(out: Path, agent: int) -> list[int]:
    paths = _path(out, agent, 0).parent.glob(f"round-*{_SUFFIX}")
    numbers = (path.name.removeprefix("round-").removesuffix(_SUFFIX) for path in paths)
    return sorted(int(number) for number in numbers if number.isdecimal())


def _first_readable(out: Path, agent: int) -> Checkpoint | None:
    for round in _stored_rounds(out, agent):
        if checkpoint := folder.read_compressed(_path(out, agent, round)):
            return checkpoint
    return None


def _record_from(row: np.ndarray) -> Record:
    round, cost, cuts, *other_scalars = row[:_TRACE_SCALARS].tolist()
    return Record(int(round), row[_TRACE_SCALARS:], cost, int(cuts), *other_scalars)


def _require_unchanged(out: Path, agent: int, checkpoint: Checkpoint, before: Fingerprint, now: Fingerprint) -> None:
    if checkpoint["format"] not in (1, _FORMAT):
        raise InputError(f"{out}: the checkpoint of agent {agent} has format {checkpoint['format']}. Upgrade netdro.")
    if changes := fingerprint.describe_changes(before, now):
        raise InputError(f"{out} cannot be resumed, because {changes}. Undo that, or choose another --out.")


def _no_common_round(out: Path, rounds: list[list[int]]) -> str:
    behind = min(range(len(rounds)), key=lambda agent: max(rounds[agent], default=-1))
    return (
        f"{out}: agent {behind} has no readable checkpoint of a round that the others have. Its rank "
        "must see the folder that it wrote to. To start afresh, pass --overwrite in place of --resume."
    )
