"""The callback that keeps a run folder up to date while a run goes on, and when it is cut short.

A signal may leave no time to write. So from the first solve on, the folder holds a snapshot: the best result so far,
with the status `interrupted`. It is renewed with each checkpoint, and replaced by the result at the end.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...common.errors import SharedInputError
from ...network.world import World
from ...solvers.outcome import Limits, Record, Status
from ..config.schema import Config
from ..instance import Instance
from ..runner import Callback, Run, Snapshot
from . import fingerprint, folder, message_log
from .checkpoints import CheckpointFiles, Checkpoints, ResumeCheck, StageStore
from .record import SNAPSHOT_NOTE, Phase, RunRecord, trace_table, with_status

_MIN_SECONDS_BETWEEN_WRITES = 1.0
"""For a central solver and for asynchronous agents, where rounds do not set the pace."""


class Recorder(Callback):
    def __init__(
        self, out: Path, config: Config, world: World, console: Callback, resume: bool, overwrite: bool
    ) -> None:
        self._out = out
        self._config = config
        self._world = world
        self._console = console
        self._resume = resume
        self._overwrite = overwrite
        self._check = ResumeCheck(config.data, config.is_discreet, world)
        self._logs = message_log.LogFiles(out)
        self._run: Run | None = None
        self._snapshot: Snapshot | None = None
        self._checkpoints: Checkpoints | None = None
        self._stages: StageStore | None = None
        self._solving_ranks: World | None = None
        """None on a rank that does not solve. Under a central method only rank 0 does."""
        self._trace_rows_written: dict[int, int] = {}
        self._next_write = 0.0
        self._under_way = False
        """Whether the folder holds a snapshot of this run."""

    @contextmanager
    def claiming_folder(self) -> Iterator[None]:
        """A block in which the folder is locked. Whatever ends it early is noted in the snapshot."""
        if self._overwrite and self._resume:
            raise SharedInputError("overwrite starts afresh, and resume carries on. Remove one of the two.")
        with folder.locked(self._out, self._world) as is_locked, _terminate_as_interrupt():
            may_hold_run = self._overwrite or self._resume
            self._world.on_root(lambda: folder.claim(self._out, may_hold_run, self._config.wants_intervals))
            if not is_locked and self._world.rank == 0:
                self.say(f"{self._out} cannot be locked on its file system. Start no other run in it meanwhile.")
            try:
                if self._resume:
                    self._check.require_resumable(self._out, fingerprint.of_config(self._config), self._is_settled)
                yield
            except BaseException as error:
                with suppress(Exception):  # The first failure is the one to report.
                    self._open_log()
                    self._logs.write_summaries()
                    self._note_early_end(error)
                raise

    def _is_settled(self, key: str) -> bool:
        """Whether it is a setting that the run will not choose for itself."""
        if key.startswith("algorithm."):
            return not self._config.algorithm.by_default
        if key == fingerprint.RADIUS:
            return not self._config.has_auto_radius
        return key.partition(".")[0] in Config.model_fields

    def accepted(self, config: Config, world: World) -> None:
        self._config = config
        self._solving_ranks = world
        if self._overwrite:  # Every host clears its own, and none writes until all have.
            world.on_all_ranks(lambda: message_log.clear(self._out))
        self._open_log()

    def _open_log(self) -> None:
        """A run that is refused has sent something too, which is added to any log that is there."""
        if self._config.is_logged:
            self._world.log.write_to(self._logs.add, self._world.rank)

    def say(self, text: str) -> None:
        self._console.say(text)

    def show(self, record: Record) -> None:
        self._console.show(record)
        if self._run and self._run.solver and time.monotonic() >= self._next_write:
            self._write_snapshot(Status.INTERRUPTED)

    def begin_stages(self, outline: RunRecord, last: Instance[Any]) -> None:
        world = self._solving_ranks
        assert world
        if self._stages is None:
            self._stages = self._open_stages(world, last)
        world.on_root(lambda: folder.write_result(self._out, with_status(outline, Status.INTERRUPTED, SNAPSHOT_NOTE)))
        self._under_way = True

    def _open_stages(self, world: World, last: Instance[Any]) -> StageStore:
        """A resumed run is compared with the stored one before anything is solved or written."""
        inputs = fingerprint.of_instance(last)
        for of_agent in inputs.values():
            del of_agent[fingerprint.RADIUS]  # The config's is compared, as cross-validation has not chosen one yet.
        any_radius = False
        if self._resume and self._config.has_auto_radius:
            any_radius = world.on_root(lambda: folder.stored_section(self._out, "ambiguity").get("radius") == "auto")
        files = CheckpointFiles(self._out, self._config, self._check, inputs, any_radius)
        resumed = self._resume and files.verify(world)
        self._prepare_folder(world, files, resumed)
        return StageStore(self._out, world)

    def recall(self, stage: str, limits: Limits) -> list[RunRecord] | None:
        assert self._stages is not None
        return self._stages.recall(stage, limits)

    def keep(self, stage: str, limits: Limits, records: list[RunRecord]) -> None:
        assert self._stages is not None
        self._stages.keep(stage, limits, records)

    def has_rounds_to_resume(self, last: Instance[Any]) -> bool:
        if not self._resume:
            return False
        inputs = fingerprint.of_instance(last)
        files = CheckpointFiles(self._out, self._config, self._check, inputs, self._config.has_auto_radius)
        _, rounds = files.read(last.world)
        return all(map(any, rounds))

    def begin(self, run: Run, snapshot: Snapshot) -> None:
        world = run.instance.world
        checkpoints = Checkpoints(self._out, self._config, self._check, run)
        restored = checkpoints.restore() if self._resume else None
        if world.rank == 0 and restored:
            self.say(f"Resuming after round {restored}.")
        elif world.rank == 0 and self._resume and not self._stages:
            self.say("There is no progress to resume, so this starts afresh.")
        if self._stages is None:
            self._prepare_folder(world, checkpoints.files, bool(restored))
        elif not restored:
            checkpoints.files.restart()
        self._run = run
        self._snapshot = snapshot
        self._checkpoints = checkpoints
        self._under_way = True
        world.log.stage = "collection"
        self._console.begin(run, snapshot)
        self._write_snapshot(Status.INTERRUPTED)

    def _prepare_folder(self, world: World, files: CheckpointFiles, resumed: bool) -> None:
        """Hosts that share the folder must not clear what others have written, so each step waits for all."""
        world.on_root(lambda: folder.clear(self._out, checkpoints=not resumed))
        if not resumed:
            files.restart()
        world.on_root(lambda: folder.write_text(self._out / folder.CONFIG, self._config.to_yaml()))

    def after_round(self) -> None:
        self._console.after_round()
        checkpoints = self._checkpoints
        if not (checkpoints and checkpoints.due):
            return
        if not checkpoints.free_running or time.monotonic() >= self._next_write:
            checkpoints.write()
            self._write_snapshot(Status.INTERRUPTED)

    def finish(self, result: RunRecord) -> None:
        # Worst cases hold samples, so each is written by its own agent's rank and crosses no link.
        if self._solving_ranks:
            folder.write_tables(self._out / folder.WORST_CASE, result.worst_case)
        self._world.barrier()
        self._world.on_root(lambda: folder.write_final(self._out, result))
        self._run = self._snapshot = None
        self._under_way = False
        self._logs.write_summaries()

    def _note_early_end(self, error: BaseException) -> None:
        if not self._under_way or isinstance(error, SharedInputError):
            return
        if isinstance(error, KeyboardInterrupt):
            if self._run:
                self._write_snapshot(Status.INTERRUPTED)
        elif self._run and self._world.rank == 0:
            self._write_snapshot(Status.FAILED, f"The run failed: {error}")
        else:
            if self._world.rank:
                time.sleep(0.3)  # By then rank 0 is waiting for this one, and writes no more.
            last = folder.read_result(self._out)
            folder.write_result(self._out, with_status(last, Status.FAILED, f"The run failed: {error}"))

    def _write_snapshot(self, status: Status, *notes: str) -> None:
        """The best result so far, and this rank's traces."""
        run = self._run
        assert run and self._snapshot
        self._next_write = time.monotonic() + _MIN_SECONDS_BETWEEN_WRITES
        self._logs.write_summaries()
        if run.instance.world.rank == 0:
            record = self._snapshot(status)
            record = replace(record, unfinished=record.unfinished or str(Phase.SOLVE))
            folder.write_result(self._out, with_status(record, status, SNAPSHOT_NOTE, *notes))
        for agent, worker in run.workers.items():
            written = self._trace_rows_written.get(agent, 0)
            if new_rows := worker.trace[written:]:
                self._trace_rows_written[agent] = len(worker.trace)
                table = trace_table(new_rows, len(run.instance.names))
                folder.write_table(self._out / folder.TRACES / f"agent-{agent}.csv", table.items(), append=written > 0)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A block in which SIGTERM raises KeyboardInterrupt, unless the caller handles it or this is a worker thread."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
