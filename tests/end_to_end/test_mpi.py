"""Real MPI ranks."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import CASES, REGRESSION, mpirun, netdro, netdro_here, stored, write_table

CONFIG = CASES / "regression.yaml"


def run_script(ranks, text, timeout=180):
    Path("script.py").write_text(text)
    return mpirun(ranks, "script.py", timeout=timeout)


@pytest.mark.slow
def test_one_process_and_any_number_of_ranks_give_the_same_result():
    assert netdro_here("run", CONFIG, "--out", "1", "--transport", "local").returncode == 0
    for ranks in (2, 6):
        assert netdro("run", CONFIG, "--out", ranks, ranks=ranks).returncode == 0
        assert {**stored(str(ranks)), "seconds": 0} == {**stored("1"), "seconds": 0}
        assert Path(f"{ranks}/traces/agent-4.csv").read_text() == Path("1/traces/agent-4.csv").read_text()


def test_a_central_method_runs_under_mpirun_too():
    assert netdro("run", CONFIG, "--set", "algorithm=exchange", "--out", "run", ranks=2).returncode == 0
    assert stored("run")["status"] == "optimal"


SPY = """
import json, pickle, sys
import numpy as np
import netdro
from netdro.launch import runner
from netdro.network import mpi, mpi_transport

opened, solving, sent = set(), [], []
sys.addaudithook(lambda event, given: opened.add(str(given[0])) if event == "open" else None)
send, work = mpi_transport.Channel.send, runner.iterate

def spy_send(self, rank, value):
    sent.append((bool(solving), rank, pickle.dumps(value, protocol=5)))
    send(self, rank, value)

def spy_run(*given):
    solving.append(True)
    work(*given)
    solving.clear()

mpi_transport.Channel.send, runner.iterate = spy_send, spy_run
result = netdro.solve(json.load(open("config.json")))
rank = mpi.MPI.COMM_WORLD.Get_rank()
files = sorted(name.rpartition("/")[2] for name in opened if name.endswith(".csv"))
own = np.loadtxt(f"site-{rank}.csv", delimiter=",", skiprows=1)
report = {
    "status": result.status,
    "files": files,
    "partners": sorted({to for during, to, _ in sent if during}),
    "leaks": sum(sample.tobytes() in data for sample in own for _, _, data in sent),
    "control": own[0].tobytes() in pickle.dumps(own, protocol=5),
}
json.dump(report, open(f"report-{rank}.json", "w"))
"""


def test_a_rank_opens_only_its_file_talks_only_to_neighbours_and_sends_no_sample():
    files = [write_table(f"site-{agent}.csv", part) for agent, part in enumerate(np.split(REGRESSION, 4))]
    config = {"problem": {"loss": "squared"}, "ambiguity": {"radius": 0.1}, "network": {"topology": "path"}}
    Path("config.json").write_text(json.dumps({**config, "data": {"files": files, "target": "v"}}))
    done = run_script(4, SPY)
    assert done.returncode == 0, done.stderr
    for rank, partners in enumerate([[1], [0, 2], [1, 3], [2]]):
        expected = {"status": "optimal", "files": [files[rank]], "partners": partners, "leaks": 0, "control": True}
        assert json.loads(Path(f"report-{rank}.json").read_text()) == expected


@pytest.mark.slow
def test_a_bad_file_on_one_rank_stops_all_with_one_message():
    files = [write_table(Path(f"{agent}.csv").resolve(), REGRESSION) for agent in range(3)]
    Path("2.csv").write_text("u1,u2,u3,u4,v\n1,2,3,oops,5\n")
    overrides = ["--set", f"data={{files: {files}, target: v}}", "--set", "network={topology: path}"]
    done = netdro("run", CONFIG, *overrides, ranks=3)
    assert (done.returncode, done.stderr.count("2.csv, row 2, column 'u4'")) == (2, 1)


@pytest.mark.slow
def test_an_exception_in_one_agent_ends_the_job_and_names_it():
    done = run_script(
        3,
        f"""
import netdro
from netdro.agents.admm import AdmmAgent
step = AdmmAgent.step
AdmmAgent.step = lambda self, inbox: 1 / 0 if (self._neighbourhood.agent, self._round) == (4, 9) else step(self, inbox)
netdro.solve({str(CONFIG)!r})
""",
    )
    assert done.returncode == 1
    assert "agent 4 failed: ZeroDivisionError" in done.stderr


def test_a_waiting_rank_sleeps():
    done = run_script(
        2,
        """
import time
from netdro.network import mpi
world, naps, sleep = mpi.MpiWorld(), [], time.sleep
if world.rank == 0:
    while not __import__("os").path.exists("napped"):
        sleep(0.01)
def nap(seconds):
    naps.append(seconds)
    if len(naps) == 20:
        open("napped", "w").write(str(max(naps)))
    sleep(seconds)
time.sleep = nap
world.broadcast("awake")
""",
    )
    assert (done.returncode, Path("napped").read_text()) == (0, "0.001")


def test_large_messages_cross_in_both_directions_at_once():
    done = run_script(
        2,
        """
import numpy as np
from netdro.network.messages import Envelope
from netdro.network.mpi import MpiWorld
world = MpiWorld()
transport, other = world.transport([(0, 1), (1, 0)], 2), 1 - world.rank
(arrived,) = transport.exchange([Envelope(world.rank, other, np.arange(3e6) + world.rank)])
transport.close()
assert np.array_equal(arrived.message, np.arange(3e6) + other)
""",
    )
    assert done.returncode == 0, done.stderr
