"""The finished stages of a run that has several: each radius of a cross-validation, and each label of a classifier.

A stage is the records of its solves. They hold fits and counts that all ranks know, and no samples, so rank 0 stores
them for all. A resumed run goes through the same steps, and takes these records in place of solving.
"""

from pathlib import Path

from ...network.world import World
from ...solvers.outcome import Limits, Status
from . import folder, state
from .record import AgentResult, RunRecord

_STAGE_FORMAT = 1
_SUFFIX = ".json.gz"
_CODEC = state.Codec({"AgentResult": AgentResult, "RunRecord": RunRecord})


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
