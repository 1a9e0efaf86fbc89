"""No run is lost: a folder has one writer, an unfinished model is refused, and finished stages are kept."""

import errno
import fcntl
import gzip
import json
import multiprocessing
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import CASES, REGRESSION, ROOT, Background, calls, mpirun, netdro, netdro_here, solve_case, stored

from netdro import InputError, Result, solve
from netdro.common import deadline
from netdro.common.errors import SolverError
from netdro.launch import commands, pipeline, side_by_side
from netdro.launch.fold_fits import FoldFitter
from netdro.launch.store import folder
from netdro.launch.store.recorder import Recorder
from netdro.network.world import LocalWorld

CONFIG = CASES / "regression.yaml"
SITES = ["a.csv", "b.csv", "c.csv"]
RADII = "--set=ambiguity={radius: auto, radii: [0, 0.03, 0.1, 0.3], folds: 2, support: none}"
FIT = ["fit", "t.csv", "--target=y", RADII]


@pytest.fixture
def table():
    """Three labels, in one file and dealt among three."""
    random = np.random.default_rng(0)
    labels = np.arange(90) // 3 % 3
    frame = pd.DataFrame(random.normal(size=(90, 2)) + np.eye(3)[labels, :2] * 1.5, columns=["u", "v"])
    frame["y"] = np.array(list("ABC"))[labels]
    frame.to_csv("t.csv", index=False)
    for index, name in enumerate(SITES):
        frame[index::3].to_csv(name, index=False)
    return frame


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def outcome(folder):
    traces = {path.name: path.read_text() for path in Path(folder).glob("traces/*")}
    return {**stored(folder), "seconds": 0}, traces


def interrupt(owner, name, at, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        calls(patch, owner, name, at)
        assert netdro_here(*arguments).returncode == 130


# The lock


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_second_writer_is_refused_and_harms_nothing(table, ranks):
    result = solve(CONFIG)
    with Background("run", CONFIG, "--out=run", "--set=network.log=true", ranks=ranks, pace=0.01) as job:
        job.wait_until(Path("run/result.json").exists)
        for worker in job.workers():
            os.kill(worker, signal.SIGSTOP)
        time.sleep(0.2)
        before, local = contents("run"), ["run", CONFIG, "--transport=local"]
        refused = [
            netdro_here(*command, "--out=run")
            for command in (
                *([*local, *flag] for flag in ([], ["--resume"], ["--overwrite", "--set=network.log=true"])),
                [*FIT, "--overwrite"],
                ["fit", *SITES, "--target=none", "--set=network.log=true"],
                ["sweep", CONFIG, "ambiguity.radius", "0"],
                ["compare", CONFIG, "admm"],
            )
        ]
        refused += [netdro("run", CONFIG, "--out=run", "--overwrite", ranks=2)] if ranks else []
        for attempt in (lambda: solve(CONFIG, "run", resume=True), lambda: result.save("run", overwrite=True)):
            with pytest.raises(InputError, match="run is in use by another run"):
                attempt()
        after = contents("run")
        for worker in job.workers():
            os.kill(worker, signal.SIGCONT)
        assert job.finish().returncode == 0
    assert {(done.returncode, done.stderr.count("run is in use by another run")) for done in refused} == {(2, 1)}
    assert after == before
    assert (stored("run")["x"], Path("run", folder.LOCK_FILE).exists()) == (result.x.tolist(), False)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("command", [["sweep", CONFIG, "ambiguity.radius", "0"], ["compare", CONFIG, "newton"], FIT])
def test_every_command_holds_the_lock_while_it_solves(table, command, monkeypatch):
    refusals, accepted = [], Recorder.accepted

    def intrude(*arguments):
        with pytest.raises(InputError) as caught:
            solve(CONFIG, "out", overwrite=True)
        refusals.append(str(caught.value))
        accepted(*arguments)

    monkeypatch.setattr(Recorder, "accepted", intrude)
    assert netdro_here(*command, "--out=out").returncode == 0
    assert refusals == ["out is in use by another run. Wait for it to end, or choose another --out."]


def test_a_killed_run_leaves_the_folder_free():
    with Background("run", CONFIG, "--out=run", pace=0.05) as job:
        job.wait_until(Path("run/result.json").exists)
        job.process.kill()
        job.finish()
    assert Path("run", folder.LOCK_FILE).exists()
    assert solve(CONFIG, "run", resume=True).status == "optimal"


def test_a_forked_worker_does_not_keep_the_lock():
    context = multiprocessing.get_context("fork")
    started, released = context.Event(), context.Event()
    with folder.locked(Path("run"), LocalWorld()):
        same_file = Path("run", folder.LOCK_FILE).open()  # noqa: SIM115
        worker = context.Process(target=lambda: started.set() or released.wait(60))
        worker.start()
        assert started.wait(60)
        with pytest.raises(BlockingIOError):
            fcntl.flock(same_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with same_file:
        fcntl.flock(same_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    released.set()
    worker.join()


def test_a_lock_on_a_file_that_was_just_deleted_does_not_count(monkeypatch):
    flock, attempts = fcntl.flock, []

    def after_the_holder_left(descriptor, operation):
        if not attempts:
            Path("run", folder.LOCK_FILE).unlink()
        attempts.append(descriptor)
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", after_the_holder_left)
    with folder.locked(Path("run"), LocalWorld()), pytest.raises(InputError, match="in use"):
        solve(CONFIG, "run")


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(table, number, monkeypatch):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    interrupt(FoldFitter, "held_out", 1, *FIT, "--out=run")
    assert "already holds a run" in netdro_here(*FIT, "--out=run").stderr
    done = netdro_here(*FIT, "--out=run", "--resume")
    assert (done.returncode, "run cannot be locked" in done.stdout) == (0, True)


def test_a_refused_run_leaves_no_folder():
    assert netdro_here("run", CONFIG, "--transport=local", "--set=data.target=w", "--out=run").returncode == 2
    assert list(Path().iterdir()) == []


# Unfinished models


def assert_refused(folder):
    for command in ("predict", "evaluate"):
        done = netdro_here(command, folder, "t.csv")
        assert (done.returncode, done.stdout, "with --resume" in done.stderr) == (2, "", True), done.stderr


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("support", "owner", "name", "at", "phase", "labels_left"),
    [
        ("none", FoldFitter, "held_out", 1, "cross-validation", 0),
        ("none", FoldFitter, "held_out", 5, "cross-validation", 0),
        ("none", pipeline, "certify", 2, "labels", 0),
        ("hull", pipeline, "solve", 1, "labels", 3),
        ("hull", pipeline, "solve", 2, "labels", 2),
        ("hull", Recorder, "after_round", 15, "labels", 1),
    ],
)
def test_an_interrupted_fit_is_refused_until_it_is_resumed(
    table, support, owner, name, at, phase, labels_left, monkeypatch
):
    """With no support the labels are solved side by side, and in the hull one by one."""
    fit = FIT if support == "none" else [*FIT, "--set=ambiguity={radius: auto, radii: [0.03], folds: 2, support: hull}"]
    assert netdro_here(*fit, "--out=whole").returncode == 0
    shutil.copytree("whole", "run")
    interrupt(owner, name, at, *fit, "--out=run", "--overwrite")
    assert [stored("run")[key] for key in ("status", "unfinished", "x")] == ["interrupted", phase, None]
    assert_refused("run")
    with pytest.raises(InputError, match=f"has not finished its {phase}"):
        Result.load("run")
    solved = calls(monkeypatch, pipeline, "solve")
    assert netdro_here(*fit, "--out=run", "--resume").returncode == 0
    assert (len(solved), outcome("run")) == (labels_left, outcome("whole"))
    assert set(Result.load("run").predict(table)) == set("ABC")


def test_the_traces_of_an_unfinished_label_can_be_drawn(table):
    interrupt(Recorder, "after_round", 15, *FIT, "--set=ambiguity={radius: 0.1, support: hull}", "--out=run")
    assert "convergence" in {path.stem for path in commands.plot_folder(Path("run"), None)}


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, "interrupted"), (SolverError, "failed")])
def test_the_best_point_of_a_run_cut_short_can_be_read_but_not_applied(error, status, monkeypatch):
    shutil.copy(CASES / "regression.csv", "t.csv")
    calls(monkeypatch, Recorder, "after_round", 25, error)
    with pytest.raises(error):
        solve(CONFIG, "run")
    result = Result.load("run")
    assert (result.status, result.unfinished, len(result.x)) == (status, "solve", 5)
    result.save("copy")
    assert_refused("run")
    assert_refused("copy")
    for use in (result.predict, result.evaluate):
        with pytest.raises(InputError, match="resume=True"):
            use("t.csv")
    assert len(solve(CONFIG, "run", resume=True).predict("t.csv")) == len(REGRESSION)


def test_a_failure_during_cross_validation_is_recorded(table, monkeypatch):
    calls(monkeypatch, FoldFitter, "held_out", 2, SolverError("broke down"))
    assert netdro_here(*FIT, "--out=run").returncode == 1
    assert (stored("run")["status"], stored("run")["notes"][-1]) == ("failed", "The run failed: broke down")
    assert_refused("run")


def test_a_run_that_is_still_reading_its_data_has_no_result():
    with folder.locked(Path("run"), LocalWorld()), pytest.raises(InputError, match="no result yet"):
        Result.load("run")


def test_a_model_that_stopped_at_a_limit_is_applied_with_a_warning():
    result = solve_case("regression", "algorithm.max_rounds=20")
    with pytest.warns(UserWarning, match="ended round_limit"):
        assert len(result.predict(CASES / "regression.csv")) == len(REGRESSION)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("name", ["last-label", "time-limit"])
def test_an_unfinished_fit_of_an_earlier_release(name):
    """One was interrupted during its last label. The other ran out of time, and solved at a provisional radius."""
    shutil.copytree(ROOT / "tests" / "stored" / "unfinished", Path(), dirs_exist_ok=True)
    folder = Path("fits", name)
    if name == "last-label":
        assert_refused(folder)
        with pytest.raises(InputError, match="has not finished its labels"):
            Result.load(folder)
    done = netdro_here(*FIT, f"--out={folder}", "--resume")
    assert (done.returncode, "Resuming after round" in done.stdout) == (0, name == "last-label"), done.stderr
    assert netdro_here(*FIT, "--out=fresh").returncode == 0
    assert stored(folder)["x"] == pytest.approx(stored("fresh")["x"], abs=1e-3)


# Resuming cross-validation

FITS = {
    "one table": FIT,
    "two labels": [*FIT, "--set=data.positive=A"],
    "refined": ["fit", "t.csv", "--target=u"],
    "masked": ["fit", *SITES, "--target=u", RADII, "--set=network.masked=true"],
    "admm": ["fit", *SITES, "--target=u", RADII, "--set=algorithm=admm", "--set=problem.loss=absolute"],
    "central": ["fit", "t.csv", "--target=u", RADII, "--set=algorithm=exchange", "--set=problem.loss=absolute"],
}


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("scored", [0, 2])
@pytest.mark.parametrize("name", FITS)
def test_cross_validation_carries_on_after_a_time_limit(table, name, scored, monkeypatch):
    monkeypatch.setattr(side_by_side, "batch_size", lambda *_: 2)  # As for a large table: one radius at a time.
    stages, kept = calls(monkeypatch, FoldFitter, "held_out"), calls(monkeypatch, FoldFitter, "_keep")
    assert netdro_here(*FITS[name], "--out=whole").returncode == 0
    count = len(kept)
    stages.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deadline, "seconds_left", lambda: 0.0 if len(stages) > scored else 1e6)
        assert netdro_here(*FITS[name], "--out=run", "--set=algorithm.time_limit=1e6").returncode == 3
    assert (stored("run")["status"], len(stored("run")["cross_validation"]["radii"])) == ("time_limit", scored)
    kept.clear()
    done = netdro_here(*FITS[name], "--out=run", "--resume")
    assert (done.returncode, done.stdout.count("was scored before resuming")) == (0, scored), done.stderr
    assert (len(kept), outcome("run")) == (count - scored, outcome("whole"))


# The command line, where rank 0 is killed as it is about to store its third stage.
KILLED = """
import os, signal
from netdro.__main__ import main
from netdro.launch.store.checkpoints import StageStore
keep, kept = StageStore.keep, []
def keep_two(self, *arguments):
    kept.append(1)
    if len(kept) == 3 and os.environ["PMI_RANK"] == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    keep(self, *arguments)
StageStore.keep = keep_two
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "recalled"), [("network.masked=true", 0), ("algorithm=exchange", 2)])
def test_cross_validation_of_three_labels_carries_on_after_ranks_are_killed(table, setting, recalled):
    """Radii that were fitted side by side are fitted again unless all were stored, so that the bits stay the same."""
    flags = ["fit", *SITES, "--target=y", RADII, f"--set={setting}"]
    assert mpirun(3, "-c", KILLED, *flags, "--out=run").returncode not in (0, 3)
    assert_refused("run")
    done = netdro(*flags, "--out=run", "--resume", ranks=2)
    assert (done.returncode, done.stdout.count("was scored before resuming")) == (0, recalled), done.stderr
    assert netdro_here(*flags, "--out=whole").returncode == 0
    assert outcome("run") == outcome("whole")


def test_a_change_is_refused_before_anything_is_solved(table, monkeypatch):
    interrupt(FoldFitter, "held_out", 3, *FIT, "--out=run")
    assert netdro_here(*FIT, "--set=ambiguity={radius: 0.1}", "--out=fixed").returncode == 0
    table.assign(y=table.y.replace({"A": "B", "B": "A"})).to_csv("swapped.csv", index=False)
    before, stages = contents("."), calls(monkeypatch, FoldFitter, "held_out")
    for arguments, expected in [
        (["--set=ambiguity.folds=3", "--out=run"], "ambiguity.folds changed"),
        (["--set=seed=1", "--out=run"], "seed changed"),
        (["--set=data.file=swapped.csv", "--out=run"], "the labels changed"),
        (["--set=ambiguity={radius: auto}", "--out=fixed"], 'ambiguity.radius changed from 0.1 to "auto"'),
    ]:
        done = netdro_here(*FIT, *arguments, "--resume")
        assert (done.returncode, expected in done.stderr) == (2, True), done.stderr
    assert (stages, contents(".")) == ([], before)


def test_a_run_begun_in_the_clear_is_not_resumed_under_masks(table, monkeypatch):
    flags = ["fit", *SITES, "--target=u", RADII, "--set=problem.loss=absolute", "--set=network.topology=ring"]
    interrupt(FoldFitter, "held_out", 2, *flags, "--set=algorithm.max_rounds=50", "--out=run")
    stages = calls(monkeypatch, FoldFitter, "held_out")
    done = netdro_here(*flags, "--set=network.masked=true", "--out=run", "--resume")
    assert (done.returncode, "network.masked changed" in done.stderr, stages) == (2, True, [])


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("limit", ["max_rounds=3", "tolerance=0.3"])
def test_stages_that_tighter_limits_would_improve_are_solved_again(table, limit):
    netdro_here(*FIT, f"--set=algorithm.{limit}", "--out=run")
    done = netdro_here(*FIT, "--out=run", "--resume")
    assert netdro_here(*FIT, "--out=whole").returncode == done.returncode == 0
    assert stored("run")["cross_validation"] == stored("whole")["cross_validation"]
    assert stored("run")["x"] == pytest.approx(stored("whole")["x"], abs=1e-3)


def test_a_damaged_stage_is_solved_again_and_none_holds_a_sample(table, monkeypatch):
    assert netdro_here(*FIT, "--out=run").returncode == 0
    before = outcome("run")
    for path in Path("run/checkpoints").glob("*.json.gz"):
        records = json.loads(gzip.decompress(path.read_bytes()))["records"]
        assert all(record["fields"]["worst_case"] == {"items": []} for record in records)
    (damaged := Path("run/checkpoints/radius-0.1.json.gz")).write_bytes(damaged.read_bytes()[:99])
    groups = calls(monkeypatch, side_by_side, "fit_folds")
    assert netdro_here(*FIT, "--out=run", "--resume").returncode == 0
    assert (len(groups), outcome("run")) == (1, before)
