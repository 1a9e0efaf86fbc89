"""Each agent's checkpoints: writing them as the run goes, and finding a round that all can resume from.

The finished stages of a run that has several: each radius of a cross-validation, and each label of a classifier.

A stage is the records of its solves. They hold fits and counts that all ranks know, and no samples, so rank 0 stores
them for all. A resumed run goes through the same steps, and takes these records in place of solving.
"""

import time
from collections.abc import Callable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError, SharedInputError
from ...network.privacy import Cleartext
from ...network.world import World
from ...solvers.outcome import Limits, Record, Status
from ..config.data import DataSection
from ..config.schema import Config
from . import codec, fingerprint, folder
from .live import Live
from .record import AgentResult, RunRecord, trace_table

FORMAT = 2
_SCALARS = len(Record._fields) - 1


class ResumeCheck:
    """What is known of a run before anything is sent, so that a resume can be refused in time.

    Where the sites keep their rows from each other, that includes a digest of each table. A changed table would
    otherwise show in the difference between two runs' totals, before it was refused.
    """

    def __init__(self, data: DataSection | None, discreet: bool, world: World) -> None:
        self._world, self.tables = world, dict[int, dict[str, str]]()
        if data and data.per_agent:
            self._agents = world.local_agents(data.agents) if data.agents else list(data.per_agent)
            self.tables = {agent: fingerprint.of_table(data, agent) for agent in self._agents if discreet}
        else:
            self._agents = [0] if world.rank == 0 else []

    def require_resumable(self, out: Path, settings: dict[str, str], known: Callable[[str], bool]) -> None:
        """Compares the tables, and the settings whose keys are `known`, with those stored. Every rank must ask."""

        def compare() -> None:
            for agent in self._agents:
                checkpoints = (folder.read_compressed(_path(out, agent, round)) for round in _rounds_of(out, agent))
                if stored := next(filter(None, checkpoints), None):
                    tables = self.tables.get(agent, {})
                    before = {key: fact for key, fact in stored.get("facts", {}).items() if known(key) or key in tables}
                    now = {key: fact for key, fact in settings.items() if known(key)} | tables
                    _require_unchanged(out, agent, stored, before, now)

        self._world.on_all_ranks(compare)


def _require_unchanged(
    out: Path, agent: int, stored: dict[str, Any], before: Mapping[str, str], now: Mapping[str, str]
) -> None:
    if stored["format"] not in (1, FORMAT):
        raise InputError(f"{out}: the checkpoint of agent {agent} has format {stored['format']}. Upgrade netdro.")
    if changes := fingerprint.changes(before, now):
        raise InputError(f"{out} cannot be resumed, because {changes}. Undo that, or choose another --out.")


def _path(out: Path, agent: int, round: int) -> Path:
    return out / folder.CHECKPOINTS / f"agent-{agent}" / f"round-{round}.json.gz"


def _rounds_of(out: Path, agent: int) -> list[int]:
    numbers = (path.name[6:-8] for path in _path(out, agent, 0).parent.glob("round-*.json.gz"))
    return sorted(int(number) for number in numbers if number.isdecimal())


class CheckpointFiles:
    """The files of this rank's agents. Each holds the facts that a resumed run must find unchanged."""

    def __init__(
        self, out: Path, config: Config, start: ResumeCheck, facts: Mapping[int, dict[str, str]], any_radius: bool
    ) -> None:
        """With `any_radius`, a checkpoint of another radius is no conflict, but counts as one of round 0."""
        settings = fingerprint.of_config(config)
        self._out, self._any_radius = out, any_radius
        self._facts = {agent: settings | start.tables.get(agent, {}) | own for agent, own in facts.items()}

    def write(self, agent: int, round: int, progress: Mapping[str, Any]) -> None:
        stored = {"format": FORMAT, "agent": agent, "round": round, "facts": self._facts[agent], **progress}
        folder.write_compressed(_path(self._out, agent, round), stored, durable=True)

    def restart(self) -> None:
        """Leave each agent with only round 0, and never without a checkpoint."""
        for agent in self._facts:
            self.write(agent, 0, {})
        self.discard_after(0)

    def discard_after(self, round: int) -> None:
        for agent in self._facts:
            for later in (each for each in _rounds_of(self._out, agent) if each > round):
                _path(self._out, agent, later).unlink()

    def keep_newest(self, agent: int, count: int) -> None:
        for old in _rounds_of(self._out, agent)[:-count]:
            _path(self._out, agent, old).unlink()

    def read(self, world: World) -> tuple[dict[int, dict[int, dict[str, Any]]], list[list[int]]]:
        """The readable checkpoints of this rank's agents by round, and all agents' rounds. Every rank must ask."""
        found = world.on_all_ranks(lambda: {agent: self._readable(agent) for agent in self._facts}, quotes_data=False)
        rounds = world.allgather_by_agent([sorted(own) for own in found.values()], Cleartext.CHECKPOINTS)
        world.on_root(lambda: self._require_some(rounds), quotes_data=False)
        return found, rounds

    def verify(self, world: World) -> bool:
        """Whether the folder holds a start of this same run. Another run is refused. Every rank must ask."""
        _, rounds = self.read(world)
        if not all(rounds) and world.on_root((self._out / folder.RESULT).exists):
            raise SharedInputError(_left_behind(self._out, rounds))
        return all(rounds)

    def _require_some(self, rounds: list[list[int]]) -> None:
        if not any(rounds) and (self._out / folder.RESULT).exists():
            raise InputError(
                f"{self._out} holds a run but no checkpoint to resume from. Pass --overwrite to replace it."
            )

    def _readable(self, agent: int) -> dict[int, dict[str, Any]]:
        found, facts = {}, self._facts[agent]
        for round in _rounds_of(self._out, agent):
            if (stored := folder.read_compressed(_path(self._out, agent, round))) is None:
                continue  # An earlier one must serve.
            excused = {fingerprint.RADIUS: facts[fingerprint.RADIUS]} if self._any_radius else {}
            _require_unchanged(self._out, agent, stored, stored.get("facts", {}) | excused, facts)
            if stored["facts"].get(fingerprint.RADIUS) == facts.get(fingerprint.RADIUS):
                found[round] = stored
            else:
                found[0] = {}
        return found


def _left_behind(out: Path, rounds: list[list[int]]) -> str:
    behind = min(range(len(rounds)), key=lambda agent: max(rounds[agent], default=-1))
    return (
        f"{out}: agent {behind} has no readable checkpoint of a round that the others have. Its rank "
        "must see the folder that it wrote to. To start afresh, pass --overwrite in place of --resume."
    )


class Checkpoints:
    """All agents write after the same rounds, so that no message need pass. A central method saves no progress."""

    def __init__(self, out: Path, config: Config, start: ResumeCheck, live: Live) -> None:
        self._out, self._live, self._team = out, live, live.team
        facts = {agent: live.job.facts(agent) for agent in live.crew.workers}
        self.files = CheckpointFiles(out, config, start, facts, config.has_auto_radius)
        diameter = live.team.diameter if live.team else 0
        self._every = getattr(config.algorithm, "checkpoint_every", None) or config.method.checkpoint_every(diameter)
        # Ranks drift apart by up to the diameter, and a decision to stop takes two crossings of the network.
        self._keep = 3 + 3 * diameter // self._every
        self.free_running = live.team is not None and not live.team.rounds.repeatable
        self._method, self._size = config.method, len(live.job.names)
        self._codec = codec.Codec(self._method.stored)
        self._traces: dict[int, np.ndarray] = dict.fromkeys(facts, np.empty((0, _SCALARS + self._size)))

    @property
    def due(self) -> bool:
        round = self._team.rounds.count if self._team else 0
        return round > 0 and round % self._every == 0

    def write(self) -> None:
        team = self._team
        assert team
        for index, agent in team.agents.items():
            if not agent.resumable:
                continue
            progress = {"agent": agent, "links": team.rounds.state_of(index), "trace": self._trace(index)}
            stored = {"seconds": self._live.seconds, "state": self._codec.encode(progress)}
            stored["coordinates"] = self._live.job.coordinates
            self.files.write(index, team.rounds.count, stored)
            self.files.keep_newest(index, self._keep)

    def restore(self) -> int | None:
        """Put this rank's agents in the state of the latest common round, and say which. All ranks must call it."""
        world = self._live.world
        found, rounds = self.files.read(world)
        round = world.on_root(lambda: self._common_round(rounds), quotes_data=False)
        if not self._team or round == 0:
            return None
        exact = round is not None
        chosen = {agent: own[max(own) if round is None else round] for agent, own in found.items()}
        progress = {agent: self._decoded(stored) for agent, stored in chosen.items() if "state" in stored}
        if any(world.allgather(None in progress.values(), "whether its checkpoint is in other coordinates")):
            self.files.restart()
            return None
        for agent, own in progress.items():
            assert own
            self._load(agent, own, chosen[agent]["seconds"], exact)
        self._team.rounds.count = latest = round or max(map(max, rounds))
        self.files.discard_after(latest)
        return latest

    def _common_round(self, rounds: list[list[int]]) -> int | None:
        """None where agents can carry on from different rounds, as in constraints consensus."""
        if not any(map(any, rounds)):
            return 0
        common = reduce(set.intersection, map(set, rounds))
        loosely = all(hasattr(agent, "rejoin") for agent in self._live.crew.workers.values()) and all(rounds)
        if loosely and (self.free_running or not common):
            return None
        if not common:
            raise InputError(_left_behind(self._out, rounds))
        return max(common)

    def _decoded(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """None if the run must begin again, as its state would mean something else now."""
        progress = self._codec.decode(stored["state"])
        if stored["format"] == 1:
            progress["agent"] = self._method.from_format_1(progress["agent"])
        elif stored.get("coordinates", "") != self._live.job.coordinates:
            return None
        return progress if "coordinates" in stored else self._method.without_boxed_bounds(progress)

    def _load(self, index: int, progress: dict[str, Any], seconds: float, exact: bool) -> None:
        assert self._team
        agent = self._team.agents[index]
        codec.restore(agent, progress["agent"])
        self._team.rounds.restore(index, progress["links"], with_messages=exact)
        agent.trace[:] = [
            Record(int(row[0]), row[_SCALARS:], float(row[1]), int(row[2]), *row[3:_SCALARS].tolist())
            for row in progress["trace"]
        ]
        self._live.started = time.perf_counter() - seconds
        if not exact:
            agent.rejoin()

    def _trace(self, agent: int) -> np.ndarray:
        fresh = trace_table(self._live.crew.workers[agent].trace[len(self._traces[agent]) :], self._size)
        self._traces[agent] = np.vstack([self._traces[agent], np.column_stack(list(fresh.values()))])
        return self._traces[agent]


_STAGE_FORMAT = 1
_SUFFIX = ".json.gz"
_CODEC = codec.Codec({"AgentResult": AgentResult, "RunRecord": RunRecord})


class StageStore:
    def __init__(self, out: Path, world: World) -> None:
        """Every rank must ask."""
        self._folder, self._is_writer = out / folder.CHECKPOINTS, world.rank == 0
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
            "records": _CODEC.encode(records),
        }
        folder.write_compressed(self._folder / f"{name}{_SUFFIX}", stored)

    def _read(self) -> dict[str, tuple[Limits, list[RunRecord]]]:
        """A stage that is damaged, or of another format, is left out and so solved again."""
        stages = {}
        for path in sorted(self._folder.glob(f"*{_SUFFIX}")):
            stored = folder.read_compressed(path)
            if stored and stored["format"] == _STAGE_FORMAT:
                limits = Limits(stored["tolerance"], stored["max_rounds"])
                stages[path.name.removesuffix(_SUFFIX)] = limits, _CODEC.decode(stored["records"])
        return stages
