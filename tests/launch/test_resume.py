"""A run that is stopped at any moment and resumed gives the result of one that never was."""

import gzip
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from support import (
    ANSWERS,
    CASES,
    REGRESSION,
    ROOT,
    Background,
    assert_solved,
    netdro,
    netdro_here,
    stored,
    write_table,
)

from netdro import InputError, Result
from netdro.launch import api, commands
from netdro.launch.config.loading import load
from netdro.network.world import LocalWorld

FAULTY = ["network.loss=0.2", "network.delay=2", "network.schedule={probability: 0.7}", "network.slowdown={1: 2}"]
RUNS = {
    "admm": (CASES / "regression.yaml", []),
    "newton": (CASES / "logistic.yaml", ["algorithm=newton"]),
    "rough newton": (CASES / "logistic.yaml", ["algorithm=newton", *FAULTY, "network.clock={}"]),
    "free on a clock": (CASES / "robust-lp.yaml", [*FAULTY, "network.clock={}", "network.asynchronous=true"]),
    "consensus": (CASES / "robust-lp.yaml", []),
    "faulty links": (CASES / "robust-lp.yaml", FAULTY),
    "rough admm": (CASES / "regression.yaml", [*FAULTY, "network.clock={}"]),
    "clocked": (CASES / "robust-lp.yaml", [*FAULTY, "network.clock={}"]),
    "own agent": (
        "own-algorithm",
        [*FAULTY, "network.clock={}", "algorithm.max_rounds=30", "algorithm.tolerance=1e-5"],
    ),
    "own pace": ("relaxed-admm", ["algorithm.max_rounds=18", "network.delay=2", "algorithm.tolerance=1e-6"]),
    "benders": ("depots", []),
    "rough benders": ("depots", ["ambiguity.order=1", "ambiguity.norm=2", *FAULTY]),
    "chance": (CASES / "chance.yaml", []),
    "semi-infinite": ("semi-infinite", ["network.agents=2", "algorithm.tolerance=0.01"]),
    "published": (CASES / "regression.yaml", ["algorithm={variant: paper, max_rounds: 16}"]),
}


def run(name, out, *overrides, resume=False):
    config, own = RUNS[name]
    return api.run_into(load(config, [*own, *overrides]), LocalWorld(), Path(out), resume=resume)


def outcome(folder):
    """All that a run leaves, but for its time."""
    tables = {path.relative_to(folder): path.read_text() for path in Path(folder).glob("*/*.csv")}
    return {**stored(folder), "seconds": 0}, tables


def newest(folder, agent):
    return max(Path(folder).glob(f"checkpoints/agent-{agent}/round-*"), key=lambda path: int(path.name[6:-8]))


LONG = ("semi-infinite", "published")
BY_ROUNDS = [name for name in RUNS if "newton" not in name and "benders" not in name]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in BY_ROUNDS])
def test_a_higher_round_limit(name, monkeypatch):
    steps, step = [], api.Recorder.after_round
    monkeypatch.setattr(api.Recorder, "after_round", lambda self: steps.append(1) or step(self))
    run(name, "whole")
    rounds_played = len(steps)
    cut = run(name, "parts", "algorithm.max_rounds=14", "algorithm.checkpoint_every=3")
    assert cut.status == "round_limit"
    steps.clear()
    run(name, "parts", resume=True)
    assert outcome("parts") == outcome("whole")
    assert len(steps) <= rounds_played - (6 if name == "free on a clock" else 12)  # Its limit counts changes of basis.


@pytest.mark.parametrize(
    ("seed", "name", "ranks"),
    [
        *((0, "admm", 3), (1, "admm", None), (2, "consensus", 2), (3, "faulty links", 3), (4, "newton", 2)),
        *((5, "rough admm", 3), (6, "rough newton", 2), (7, "free on a clock", 3), (8, "own agent", 2)),
        *((9, "benders", 2), (10, "rough benders", None)),
    ],
)
@pytest.mark.slow
def test_killed_at_random_moments(seed, name, ranks):
    (config, overrides), random = RUNS[name], np.random.default_rng(seed)
    flags = [
        "run",
        config,
        "--out",
        "run",
        "--resume",
        *(f"--set={each}" for each in [*overrides, "algorithm.checkpoint_every=2"]),
    ]
    whole = run(name, "whole")
    rounds = whole.rounds - (whole.roughness or {}).get("extra_rounds", 0)
    if name == "free on a clock":  # Its checkpoints count the clock's rounds, and its result the agents' steps.
        rounds = int(newest("whole", 0).name[6:-8])
    for round in np.sort(random.choice(np.arange(2, min(rounds - 12, 80), 2), 2, replace=False)):
        with Background(*flags, ranks=ranks, pace=0.02) as job:
            job.wait_until(
                lambda round=round: list(Path().glob(f"run/checkpoints/agent-0/round-{round}.*")),
                random.uniform(0, 0.03),
            )
            os.kill(random.choice(job.workers()), signal.SIGKILL)
            assert job.finish().returncode not in (0, 3)
        assert stored("run")["status"] == "interrupted"
        damaged = newest("run", random.integers(len(stored("run")["agents"])))
        damaged.write_bytes(damaged.read_bytes()[: random.integers(damaged.stat().st_size)])
    done = netdro_here(*flags, "--transport=local") if ranks else netdro(*flags, ranks=2)
    assert (done.returncode, "Resuming after round" in done.stdout) == (3 * (whole.status != "optimal"), True), (
        done.stderr
    )
    assert outcome("run") == outcome("whole")


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("rounds", [29, 47, 70, 93, 150])
def test_newtons_method_resumes_within_any_sum_of_a_step(rounds):
    whole = run("newton", "whole", clock := "network.clock={}")
    cut = run("newton", "parts", clock, f"algorithm.max_rounds={rounds}", "algorithm.checkpoint_every=1")
    assert cut.rounds <= rounds < whole.rounds
    assert int(newest("parts", 0).name[6:-8]) >= rounds / 4
    run("newton", "parts", clock, resume=True)
    assert outcome("parts") == outcome("whole")


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize(
    ("name", "rounds"), [("benders", 30), ("benders", 71), ("benders", 101), ("rough benders", 90)]
)
def test_benders_resumes_with_its_cuts_and_its_tree(name, rounds):
    run(name, "whole")
    assert run(name, "parts", f"algorithm.max_rounds={rounds}", "algorithm.checkpoint_every=3").status == "round_limit"
    run(name, "parts", resume=True)
    assert outcome("parts") == outcome("whole")


def test_newtons_method_meets_a_tighter_tolerance_after_a_looser_one():
    run("newton", "run", "algorithm.tolerance=0.01", "algorithm.checkpoint_every=1")
    assert_solved(run("newton", "run", "algorithm.tolerance=1e-7", resume=True), ANSWERS["logistic"]["optimum"], 1e-7)


def test_a_tighter_tolerance():
    loose = run("admm", "run", "algorithm.tolerance=0.01", "algorithm.checkpoint_every=1")
    tight = run("admm", "run", "algorithm.tolerance=1e-6", resume=True)
    assert_solved(tight, ANSWERS["regression"]["optimum"], 1e-6)
    early = len(loose.traces[0]["round"]) - 1
    assert np.array_equal(tight.traces[0]["x0"][:early], loose.traces[0]["x0"][:early])


def test_free_running_agents_resume_from_different_rounds():
    run("consensus", "run", "algorithm.max_rounds=25", "algorithm.checkpoint_every=5")
    for agent in range(5):  # No round is left that all have.
        for path in sorted(Path(f"run/checkpoints/agent-{agent}").iterdir())[agent % 2 :: 2]:
            path.unlink()
    result = run("consensus", "run", resume=True)
    assert (result.status, len({agent.x.tobytes() for agent in result.agents})) == ("optimal", 1)
    assert ANSWERS["robust-lp"]["nominal"] <= result.objective <= ANSWERS["robust-lp"]["worst_case"]


def test_a_changed_problem_is_refused_and_nothing_is_touched():
    run("admm", "run", "algorithm.max_rounds=12")
    before, changed = outcome("run"), REGRESSION.copy()
    changed[25, 0] += 1e-9
    for override, expected in {
        "ambiguity.radius=0.02": "ambiguity.radius changed from 0.01 to 0.02",
        "problem.loss=absolute": 'problem.loss.name changed from "squared" to "absolute"',
        "network.extra_edges=[[1, 4]]": "network.extra_edges changed",
        "algorithm=exchange": "algorithm.name changed",
        f"data.file={write_table(Path('changed.csv').resolve(), changed)}": "the data of agent 2 changed",
    }.items():
        with pytest.raises(InputError) as caught:
            run("admm", "run", override, resume=True)
        assert expected in str(caught.value)
    assert outcome("run") == before
    moved = write_table(Path("moved.csv").resolve(), REGRESSION)
    assert run("admm", "run", f"data.file={moved}", "algorithm.max_rounds=14", resume=True).rounds == 14


def test_an_agent_without_a_checkpoint_is_named_and_so_is_a_later_format():
    run("admm", "run", "algorithm.max_rounds=12")
    shutil.rmtree("run/checkpoints/agent-4")
    with pytest.raises(InputError, match="agent 4 has no readable checkpoint"):
        run("admm", "run", resume=True)
    newest("run", 0).write_bytes(gzip.compress(json.dumps({"format": 3}).encode()))
    with pytest.raises(InputError, match="has format 3"):
        run("admm", "run", resume=True)


STORED = sorted(path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/stored/*/*/result.json"))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("folder", [folder for folder in STORED if folder.name != "published"], ids=str)
def test_a_stored_run(folder):
    shutil.copytree(ROOT / "tests" / "stored", "stored")
    result, expected = Result.load(folder), stored(folder)
    assert (result.status, np.array(result.x).tolist(), result.rounds) == (
        "round_limit",
        expected["x"],
        expected["rounds"],
    )
    assert {key: value for key, value in json.loads(result.to_json()).items() if key in expected} == expected
    assert all(len(trace["round"]) for trace in result.traces)
    assert commands.plot_folder(folder, False)

    last_checkpoint = max(int(path.name[6:-8]) for path in folder.glob("checkpoints/agent-0/round-*"))
    earlier = result.traces[0]["x0"][result.traces[0]["round"] <= (last_checkpoint or np.inf)][:2]
    config = load(folder / "config.yaml", ["algorithm.max_rounds="])
    resumed, fresh = api.run_into(config, LocalWorld(), folder, resume=True), api.run(config, LocalWorld())
    assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(fresh.objective, rel=1e-4))
    assert len(earlier) and np.array_equal(resumed.traces[0]["x0"][: len(earlier)], earlier)


def rewrite_checkpoints(folder, change):
    for path in Path(folder).glob("checkpoints/agent-*/round-*.json.gz"):
        path.write_bytes(
            gzip.compress(json.dumps(json.loads(gzip.decompress(path.read_bytes()), object_hook=change)).encode())
        )


def test_a_bound_that_an_earlier_release_had_only_within_a_box_is_dropped():
    changed = []

    def boxed(stored):
        if stored.get("type") == "Report":
            changed.append(stored)
            stored["fields"]["lower_bound"] = 1e3
        return stored

    shutil.copytree(ROOT / "tests" / "stored", "stored")
    rewrite_checkpoints(folder := Path("stored/format-2/offsets"), boxed)
    config = load(folder / "config.yaml", ["algorithm.max_rounds="])
    resumed, fresh = api.run_into(config, LocalWorld(), folder, resume=True), api.run(config, LocalWorld())
    assert changed
    assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(fresh.objective, rel=1e-4))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("name", ["milliseconds", "far-row"])
@pytest.mark.parametrize("method", ["admm", "newton"])
@pytest.mark.parametrize("earlier", [False, True])
def test_extreme_columns_resume_in_their_own_coordinates_or_begin_again(name, method, earlier):
    def config(rounds):
        settings = f"algorithm={{name: {method}, checkpoint_every: 2, max_rounds: {rounds}}}"
        return load(
            ROOT / "tests" / "data" / "extreme" / f"{name}.yaml", [settings, "network={topology: ring, agents: 3}"]
        )

    def in_other_coordinates(stored):
        """With an upper bound that is false in these."""
        if "items" in stored:
            stored["items"] = [[key, 1e-3 if key == "upper" else value] for key, value in stored["items"]]
        return {key: value for key, value in stored.items() if key != "coordinates"}

    assert api.run_into(config(20), LocalWorld(), Path("run")).status == "round_limit"
    if earlier:
        rewrite_checkpoints("run", in_other_coordinates)
    resumed, fresh = (
        api.run_into(config(9999), LocalWorld(), Path("run"), resume=True),
        api.run(config(9999), LocalWorld()),
    )
    assert (resumed.status, resumed.objective, resumed.rounds) == ("optimal", fresh.objective, fresh.rounds)


def test_a_stored_run_of_the_published_method():
    shutil.copytree(ROOT / "tests" / "stored", "stored")
    folder = Path("stored/format-1/published")
    config = load(folder / "config.yaml", ["algorithm.max_rounds=20"])
    resumed, fresh = api.run_into(config, LocalWorld(), folder, resume=True), api.run(config, LocalWorld())
    assert resumed.x == pytest.approx(fresh.x, abs=1e-5)
