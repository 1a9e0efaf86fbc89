"""Memory: what is free, what a problem needs, and what happens when it does not fit."""

import json
import re
import resource
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, mpirun, netdro, netdro_here, solve_case, stored

from netdro import InputError, solve
from netdro.common import memory
from netdro.common.errors import AgentError, explain
from netdro.launch import capacity, fold_fits

GB = 10**9


def free(monkeypatch, process=np.inf, host=np.inf):
    monkeypatch.setattr(memory, "available", lambda: memory.AvailableMemory(process, host))


def table(rows, columns, labels=0):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, columns)).round(2)).add_prefix("c")
    target = frame["c0"] + random.normal(size=rows)
    return frame.assign(y=pd.qcut(target, labels, labels=False) if labels else target)


def config(rows, columns, loss="absolute", agents=1, algorithm="newton", labels=0, **ambiguity):
    has_target, frame = isinstance(loss, str), table(rows, columns, labels)
    return {
        "problem": {"loss": loss, "decision": None if has_target else {"lower": -1, "upper": 1}},
        "ambiguity": {"radius": 0.05} | ambiguity,
        "data": {"table": frame, "target": "y"} if has_target else {"table": frame.drop(columns="y")},
        "network": {"topology": "star", "agents": agents},
        "algorithm": {"name": algorithm, "max_rounds": 14},
    }


def pieces(count, size, columns, proportional=False):
    couplings = np.random.default_rng(0).integers(-9, 10, (count, size, columns))
    couplings = np.multiply.outer(np.arange(1, count + 1), couplings[0]) if proportional else couplings
    return {"name": "max_affine", "pieces": [{"A": own.tolist(), "b": -k} for k, own in enumerate(couplings)]}


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(str(text))


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8_192_000),
        ({"proc/meminfo": "MemAvailable: 8000 kB\nSwapFree: 1000 kB\n"}, 9_216_000),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "groups/job/step/memory.max": "max",
                "groups/job/memory.max": 5000,
                "groups/job/memory.current": 3000,
                "groups/job/memory.stat": "anon 2500\ninactive_file 400\nactive_file 100\n",
            },
            2500,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/other\n4:memory:/outside/the/container\n",
                "groups/memory/memory.limit_in_bytes": 7000,
                "groups/memory/memory.usage_in_bytes": 1000,
                "groups/memory/memory.stat": "total_inactive_file 200\n",
            },
            6200,
        ),
    ],
)
def test_the_hosts_memory_is_the_least_of_its_limits(monkeypatch, files, expected):
    write({"proc/meminfo": "MemTotal: 9999 kB\nMemAvailable: 8000 kB\n"} | files)
    monkeypatch.setattr(memory, "_PROC", Path("proc"))
    monkeypatch.setattr(memory, "_CGROUPS", Path("groups"))
    assert memory.available().host == expected


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    "make",
    [
        lambda: config(60, 100, agents=12),
        lambda: config(60, 100, "squared", agents=6, radius=0),
        lambda: config(60, 200, "logistic", labels=2),
        lambda: config(60, 80, agents=8, algorithm="admm"),
        lambda: config(100, 2, agents=100),
        lambda: config(8000, 30, "logistic", labels=4, agents=4),
        lambda: config(1500, 20, order=2),
        lambda: config(80, 100, agents=32, order=2),
        lambda: config(1000, 20, "hinge", labels=2, order="inf", norm=1),
        lambda: config(40, 20, pieces(40, 20, 20), agents=8),
        lambda: config(1000, 5, pieces(40, 30, 5)),
        lambda: config(1000, 5, pieces(40, 30, 5, proportional=True), agents=10),
    ],
)
def test_the_estimate_encloses_the_measured_peak(monkeypatch, make):
    estimates = []

    def start_measuring(self):
        estimates.append(capacity.footprint(type(self._config.method), self._sizes))
        tracemalloc.start()

    for small in (config(20, 2, algorithm="admm"), config(20, 3, pieces(20, 3, 3))):  # They load the libraries.
        solve(small)
    monkeypatch.setattr(capacity.Capacity, "require", start_measuring)
    try:
        solve(make())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert estimates[0].least <= peak <= estimates[0].most


@pytest.mark.slow
def test_fewer_folds_run_side_by_side_and_give_the_same_model(monkeypatch):
    groups, side_by_side = [], fold_fits.run_side_by_side
    monkeypatch.setattr(
        fold_fits, "run_side_by_side", lambda *given: groups.append(len(given[1])) or side_by_side(*given)
    )
    settings = config(60, 3, "logistic", agents=3, labels=3, radius="auto", radii=[0.01, 0.1]) | {"algorithm": "newton"}
    free(monkeypatch)
    roomy, most = solve(settings), max(groups)
    groups.clear()
    free(monkeypatch, process=capacity.WORKSPACE + 2e6)
    tight = solve(settings)
    assert (most, max(groups)) == (15, 2)
    assert (tight.cross_validation, tight.x.tolist()) == (roomy.cross_validation, roomy.x.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["process", pytest.param("host", marks=pytest.mark.slow)])
def test_each_remedy_for_many_agents_is_accepted(monkeypatch, limit):
    table(400, 450).to_csv("wide.csv", index=False)
    settings = config(2, 2, agents=400, radius=0) | {"data": {"file": "wide.csv", "target": "y"}}
    Path("wide.yaml").write_text(json.dumps(settings))
    free(monkeypatch, **{limit: 0.5 * GB})
    flags = ["run", "wide.yaml", "--transport=local", "--out=run", "--overwrite", "--set=algorithm.max_rounds=2"]
    refused = netdro_here(*flags)
    assert (refused.returncode, Path("run").exists()) == (2, False)
    assert "400 agents, 400 rows, 451 columns" in refused.stderr
    remedies = re.findall(r"--set (\S+)", refused.stderr)
    assert [remedy.partition("=")[0] for remedy in remedies] == ["network", "algorithm", "network.agents"]
    columns = int(re.search(r"at most (\d+) columns", refused.stderr)[1])
    for remedy in [*remedies, f"data.features={[f'c{k}' for k in range(columns - 1)]}"]:
        assert netdro_here(*flags, f"--set={remedy}").returncode in (0, 3)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: config(20_000, 40, agents=2, order=2), "admm"),
        (lambda: config(20_000, 40, agents=2, order="inf"), "admm"),
        (lambda: config(2000, 40, algorithm="reformulation"), "exchange"),
        (lambda: config(900, 20, pieces(100, 20, 20), agents=2, order=2), "exchange"),
    ],
)
def test_another_method_is_advised_where_that_fits(monkeypatch, make, remedy):
    free(monkeypatch, process=0.45 * GB)
    settings = make()
    with pytest.raises(InputError, match=f"--set algorithm={remedy}"):
        solve(settings)
    assert solve(settings | {"algorithm": {"name": remedy, "max_rounds": 1}}).status == "round_limit"


def test_many_levels_are_refused_before_they_become_columns(monkeypatch):
    frame = table(20_000, 1).assign(zip=[f"z{k % 1500}" for k in range(20_000)])
    settings = config(2, 2) | {"data": {"table": frame, "target": "y", "categorical": ["zip"]}}
    free(monkeypatch, host=0.3 * GB)
    with pytest.raises(InputError, match=r"1,501 columns need 360 MB.*data.exclude.*zip has 1,500"):
        solve(settings)
    assert solve(settings | {"data": {"table": frame, "target": "y", "exclude": ["zip"]}}).status == "round_limit"


def test_generated_rows_and_wide_semi_infinite_programs_are_refused(monkeypatch):
    free(monkeypatch, host=0.1 * GB)
    problem = "problem={{kind: robust_lp, random: {{variables: 5, rows: {}}}}}".format
    with pytest.raises(InputError, match=r"problem.random.rows to 13020 or less"):
        solve_case("robust-lp", problem(1_000_000))
    assert solve_case("robust-lp", problem(13020)).status == "optimal"
    program = {"kind": "sip", "python": f"{ROOT}/configs/semi-infinite.py:share", "size": 2000}
    with pytest.raises(InputError, match="memory: with 50 agents, 2,000 variables"):
        solve({"problem": program, "network": {"topology": "ring", "agents": 50}})


@pytest.mark.slow
def test_the_address_space_limit_counts():
    table(400, 1500).assign(site=[f"s{k % 200}" for k in range(400)]).to_csv("sites.csv", index=False)
    capped = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * GB, 3 * GB))}
    done = netdro("fit", "sites.csv", "--target=y", "--site=site", **capped)
    assert (done.returncode, "--set network=" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_running_out_all_the_same_gives_advice():
    error = AgentError(3, cause := MemoryError())
    error.__cause__ = cause
    assert explain(error) == explain(cause)
    assert explain(error)[0].startswith("netdro: error: out of memory. Use fewer")


SHORT_RANK = """
import os, sys
from netdro.__main__ import main
from netdro.common import memory
process, host = map(float, sys.argv.pop(1).split())
process = process if os.environ.get("PMI_RANK", "1") == "1" else float("inf")
memory.available = lambda: memory.AvailableMemory(process, host)
main()
"""


@pytest.mark.slow
def test_all_ranks_reach_the_same_decision():
    table(200, 130).to_csv("wide.csv", index=False)
    settings = config(2, 2, "squared", agents=8, radius="auto", radii=[0.1], order=2, support="none")
    settings |= {"data": {"file": "wide.csv", "target": "y"}, "algorithm": "newton"}
    Path("wide.yaml").write_text(json.dumps(settings))
    for room in ("5e5 inf", "inf 1.5e6"):  # One rank is short; and each would fit alone, but not both on their host.
        refused = mpirun(2, "-c", SHORT_RANK, room, "run", "wide.yaml", "--out=run")
        assert (refused.returncode, refused.stderr.count("memory: with 8 agents")) == (2, 1)
    done = mpirun(2, "-c", SHORT_RANK, "1.5e6 inf", "run", "wide.yaml", "--out=run")
    assert (done.returncode, stored("run")["status"]) == (0, "optimal")
