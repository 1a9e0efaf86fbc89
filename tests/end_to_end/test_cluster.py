"""Other MPIs, and hosts that share nothing but a network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import CASES, REGRESSION, netdro, solve_case, stored, write_table

MPICH, OPEN_MPI = Path(sys.executable).with_name("mpiexec"), shutil.which("mpiexec.openmpi")
LIBRARY = next(Path("/usr/lib").glob("*/libmpi.so.40"), None)
WITH_OPEN_MPI = {**os.environ, "MPI4PY_LIBMPI": str(LIBRARY)}
OPEN_FLAGS = ["--oversubscribe", "--allow-run-as-root"]
RUN = [sys.executable, "-m", "netdro", "run"]
needs_open_mpi = pytest.mark.skipif(not (OPEN_MPI and LIBRARY), reason="Debian's openmpi-bin is not installed")


def call(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=180, check=False, **options)


@needs_open_mpi
@pytest.mark.slow
def test_the_main_job_under_open_mpi():
    assert netdro("run", CASES / "regression.yaml", "--out", "run", "--ranks", 3, env=WITH_OPEN_MPI).returncode == 0
    assert stored("run")["x"] == solve_case("regression").x.tolist()


@needs_open_mpi
@pytest.mark.parametrize(("launcher", "environment"), [([MPICH], WITH_OPEN_MPI), ([OPEN_MPI, *OPEN_FLAGS], None)])
@pytest.mark.slow
def test_a_launcher_of_another_mpi_is_noticed(launcher, environment):
    done = call(*launcher, "-n", 2, *RUN, "regression", env=environment)
    assert (done.returncode, done.stderr.count("netdro: error: the ranks were started by the launcher of")) == (2, 1)
    assert not Path("runs").exists()


def test_lone_copies_under_srun_are_noticed():
    done = netdro("run", "regression", env={**os.environ, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert (done.returncode, "started 4 ranks, but the MPI library sees 1" in done.stderr) == (2, True)


def test_the_doctor():
    done = netdro("doctor")
    assert (done.returncode, "passed: two ranks" in done.stdout, "MPICH" in done.stdout) == (0, True, True)
    done = netdro("doctor", env={**os.environ, "MPI4PY_LIBMPI": "/nowhere/libmpi.so"})
    assert (done.returncode, "none found" in done.stdout, "pip install mpich" in done.stdout) == (2, True, True)


@needs_open_mpi
@pytest.mark.slow
def test_the_doctor_warns_of_a_launcher_that_does_not_match():
    done = netdro("doctor", env={**WITH_OPEN_MPI, "PATH": f"{MPICH.parent}:{os.environ['PATH']}"})
    assert (done.returncode, "belongs to another MPI" in done.stdout) == (0, True)


HOSTS = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]

# Stands in for ssh. Each host has its own network, name and shared memory, and sees only its own folder as site/.
ENTER = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec nsenter --mount --target "$(cat %(top)s/outer.pid)" ip netns exec "$host" \\
unshare --mount --uts --ipc sh -c "hostname node${host##*.}
mount -t tmpfs none /dev/shm; mount --bind %(top)s/hosts/$host %(top)s/site; mount -t tmpfs none %(top)s/hosts
cd %(top)s/site; $*"
"""

# It runs in namespaces of its own, so the bridge and the hosts vanish with it and reach nothing else.
NETWORK = f"""set -e
echo $$ > outer.pid
mkdir -p /run/netns; mount -t tmpfs none /run/netns
ip link add bridge0 type bridge; ip link set bridge0 up
for host in {" ".join(HOSTS)}; do
    ip netns add $host
    ip link add port${{host##*.}} type veth peer name eth0 netns $host
    ip link set port${{host##*.}} master bridge0 up
    ip -n $host address add $host/24 dev eth0; ip -n $host link set eth0 up; ip -n $host link set lo up
done
"""


@pytest.mark.parametrize("mpi", ["MPICH", pytest.param("Open MPI", marks=needs_open_mpi)])
@pytest.mark.slow
def test_three_hosts_over_tcp_that_each_see_only_their_own_data(mpi):
    isolated, top = ["unshare", "--net", "--mount", "sh", "-c"], Path.cwd()
    if not (shutil.which("ip") and shutil.which("unshare")) or call(*isolated, NETWORK).returncode:
        pytest.skip("network namespaces need iproute2 and root")
    for agent, part in enumerate(np.split(REGRESSION, 6)):
        (home := Path("hosts", HOSTS[agent // 2])).mkdir(parents=True, exist_ok=True)
        write_table(home / f"{agent}.csv", part)
    config = yaml.safe_load((CASES / "regression.yaml").read_text())
    config["data"] = {"files": [f"{agent}.csv" for agent in range(6)], "target": "v"}
    Path("hosts", HOSTS[0], "config.yaml").write_text(yaml.safe_dump(config))
    Path("site").mkdir()
    Path("enter").write_text(ENTER % {"top": top})
    Path("enter").chmod(0o755)

    slots = ",".join(f"{host}:2" for host in HOSTS)
    launcher = {
        "MPICH": f"env UCX_TLS=tcp,self FI_PROVIDER=tcp {MPICH} "
        f"-launcher ssh -launcher-exec {top}/enter -iface eth0 -hosts {slots}",
        "Open MPI": f"env MPI4PY_LIBMPI={LIBRARY} {OPEN_MPI} {' '.join(OPEN_FLAGS)} --bind-to none -x MPI4PY_LIBMPI "
        f"--mca plm_rsh_agent {top}/enter --mca plm_rsh_no_tree_spawn 1 "
        f"--mca pml ob1 --mca btl tcp,self --host {slots}",
    }[mpi]
    job = f"./enter {HOSTS[0]} {launcher} -n 6 {' '.join(RUN)} config.yaml --out run"
    counter = f"ip netns exec {HOSTS[2]} cat /sys/class/net/eth0/statistics/tx_bytes"
    done = call(*isolated, f"{NETWORK}{job} --set algorithm.max_rounds=25 || [ $? = 3 ]\n{job} --resume\n{counter}")
    assert (done.returncode, "Resuming after round 20" in done.stdout) == (0, True), done.stderr

    result = stored(f"hosts/{HOSTS[0]}/run")
    assert (result["status"], result["x"]) == ("optimal", solve_case("regression").x.tolist())
    assert int(done.stdout.split()[-1]) > sum(size for i, j, size in result["links"] if i >= 4 > j)
    assert len(list(Path(f"hosts/{HOSTS[0]}/run/traces").iterdir())) == 6
    assert sorted(path.name for path in Path(f"hosts/{HOSTS[2]}/run/checkpoints").iterdir()) == ["agent-4", "agent-5"]
