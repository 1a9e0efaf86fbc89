"""Each agent's checkpoints: writing them as the run goes, and finding a round that all can resume from."""

import gzip
import json
import time
import zlib
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...solvers.outcome import Record
from ..schema import Config
from . import folder, identity, state
from .live import Live
from .record import trace_table

FORMAT = 2
_SCALARS = len(Record._fields) - 1


class Checkpoints:
    """All agents write after the same rounds, so that no message need pass. A central method saves no progress."""

    def __init__(self, out: Path, config: Config, live: Live) -> None:
        self._out, self._live, self._team = out, live, live.team
        settings, diameter = identity.of_config(config), live.team.diameter if live.team else 0
        self._facts = {agent: settings | live.job.facts(agent) for agent in live.crew.workers}
        self._every = getattr(config.algorithm, "checkpoint_every", None) or config.method.checkpoint_every(diameter)
        # Ranks drift apart by up to the diameter, and a decision to stop takes two crossings of the network.
        self._keep = 3 + 3 * diameter // self._every
        self.free_running = live.team is not None and not live.team.rounds.repeatable
        self._method, self._size = config.method, len(live.job.names)
        self._codec = state.Codec(self._method.stored)
        self._traces: dict[int, np.ndarray] = dict.fromkeys(self._facts, np.empty((0, _SCALARS + self._size)))

    @property
    def due(self) -> bool:
        return self._round % self._every == 0

    @property
    def _round(self) -> int:
        return self._team.rounds.count if self._team else 0

    def write(self) -> None:
        team, round = self._team, self._round
        for agent, facts in self._facts.items():
            stored = {"format": FORMAT, "agent": agent, "round": round, "facts": facts}
            if team and round:
                if not team.agents[agent].resumable:
                    continue
                links = team.rounds.state_of(agent)
                progress = {"agent": team.agents[agent], "links": links, "trace": self._trace(agent)}
                stored |= {"seconds": self._live.seconds, "state": self._codec.encode(progress)}
            folder.write_bytes(
                self._path(agent, round), gzip.compress(json.dumps(stored).encode(), 1, mtime=0), durable=True
            )
            for old in self._rounds_of(agent)[: -self._keep]:
                self._path(agent, old).unlink()

    def restore(self) -> int | None:
        """Put this rank's agents in the state of the latest common round, and say which. All ranks must call it."""
        world = self._live.world
        found = world.together(lambda: {agent: self._readable(agent) for agent in self._facts})
        rounds = world.everyone([sorted(own) for own in found.values()], "the rounds that it has checkpoints for")
        round = world.once(lambda: self._common_round(rounds))
        if not self._team or round == 0:
            return None
        exact = round is not None
        for agent, own in found.items():
            self._load(agent, own[round if exact else max(own)], exact)
        self._team.rounds.count = latest = round or max(map(max, rounds))
        self.discard_after(latest)
        return latest

    def discard_after(self, round: int) -> None:
        for agent in self._facts:
            for later in (each for each in self._rounds_of(agent) if each > round):
                self._path(agent, later).unlink()

    def _common_round(self, rounds: list[list[int]]) -> int | None:
        """None where agents can carry on from different rounds, as in constraints consensus."""
        if not any(rounds) and (self._out / folder.RESULT).exists():
            raise InputError(
                f"{self._out} holds a run but no checkpoint to resume from. Pass --overwrite to replace it."
            )
        if not any(map(any, rounds)):
            return 0
        common = reduce(set.intersection, map(set, rounds))
        loosely = all(hasattr(agent, "rejoin") for agent in self._live.crew.workers.values()) and all(rounds)
        if loosely and (self.free_running or not common):
            return None
        if not common:
            behind = min(range(len(rounds)), key=lambda agent: max(rounds[agent], default=-1))
            raise InputError(
                f"{self._out}: agent {behind} has no readable checkpoint of a round that the others have. Its rank "
                "must see the folder that it wrote to. To start afresh, pass --overwrite in place of --resume."
            )
        return max(common)

    def _readable(self, agent: int) -> dict[int, dict[str, Any]]:
        found = {}
        for round in self._rounds_of(agent):
            try:
                stored = json.loads(gzip.decompress(self._path(agent, round).read_bytes()))
            except (OSError, EOFError, ValueError, zlib.error):
                continue  # Cut short or damaged, so an earlier one must serve.
            if stored["format"] not in (1, FORMAT):
                raise InputError(f"{self._path(agent, round)} has format {stored['format']}. Upgrade netdro.")
            if changes := identity.changes(stored["facts"], self._facts[agent]):
                raise InputError(
                    f"{self._out} cannot be resumed, because {changes}. Undo that, or choose another --out."
                )
            found[round] = stored
        return found

    def _load(self, index: int, stored: dict[str, Any], exact: bool) -> None:
        assert self._team
        agent = self._team.agents[index]
        if "state" not in stored:
            return
        progress = self._codec.decode(stored["state"])
        fields = self._method.from_format_1(progress["agent"]) if stored["format"] == 1 else progress["agent"]
        state.restore(agent, fields)
        self._team.rounds.restore(index, progress["links"], with_messages=exact)
        agent.trace[:] = [
            Record(int(row[0]), row[_SCALARS:], float(row[1]), int(row[2]), *row[3:_SCALARS].tolist())
            for row in progress["trace"]
        ]
        self._live.started = time.perf_counter() - stored["seconds"]
        if not exact:
            agent.rejoin()

    def _trace(self, agent: int) -> np.ndarray:
        fresh = trace_table(self._live.crew.workers[agent].trace[len(self._traces[agent]) :], self._size)
        self._traces[agent] = np.vstack([self._traces[agent], np.column_stack(list(fresh.values()))])
        return self._traces[agent]

    def _path(self, agent: int, round: int) -> Path:
        return self._out / folder.CHECKPOINTS / f"agent-{agent}" / f"round-{round}.json.gz"

    def _rounds_of(self, agent: int) -> list[int]:
        numbers = (path.name[6:-8] for path in self._path(agent, 0).parent.glob("round-*.json.gz"))
        return sorted(int(number) for number in numbers if number.isdecimal())
