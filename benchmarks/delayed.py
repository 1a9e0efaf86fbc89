"""The simulated clock against real runs between network namespaces, over links that are delayed and throttled.

It needs root, and Debian's iproute2, vde-switch and vde-wirefilter. Everything lives in namespaces of its own.
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import big

from netdro.launch import api
from netdro.launch.config.loading import load
from netdro.launch.ranks import current_world
from netdro.launch.runner import Callback, Run, Snapshot

HOSTS = [f"10.78.0.{number}" for number in (1, 2, 3, 4)]
_SETTINGS = [(5, None), (25, None), (5, 50_000)]
"""The delay on each host's link in milliseconds, and its bytes a second."""
_REPEATS = 3

# It stands in for ssh. Without a name and shared memory of its own, a host's rank would bypass the network.
# Process 1 is the first of the benchmark's own process namespace, whose end also ends the switches and the filters.
_ENTER = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec nsenter --mount --target 1 ip netns exec "$host" unshare --mount --uts --ipc \\
sh -c "hostname host${host##*.}; mount -t tmpfs none /dev/shm; cd $PWD; $*"
"""
_HOST = """
ip netns add {host}; ip link add port{n} type veth peer name eth0 netns {host}
ip -n {host} address add {host}/24 dev eth0; ip -n {host} link set eth0 up; ip -n {host} link set lo up
ip link add near{n} type bridge; ip link set near{n} up; ip link set port{n} master near{n} up
ip tuntap add a{n} mode tap; ip link set a{n} master near{n} up
ip tuntap add b{n} mode tap; ip link set b{n} master middle up
vde_switch --daemon --hub --tap a{n} --sock $PWD/hub{n} </dev/null >/dev/null
sleep infinity | wirefilter -v $PWD/hub{n}:tap://b{n} -d {delay} >/dev/null 2>&1 &
"""
_THROTTLE = "tc -n {host} qdisc add dev eth0 root tbf rate {bandwidth}bps burst 1600 limit 1000000\n"


def delayed() -> None:
    """Big with 400 samples on a ring of four hosts: the seconds of the rounds, real and simulated."""
    Path("enter").write_text(_ENTER)
    Path("enter").chmod(0o755)
    big.config(400, "absolute")
    mpiexec = Path(sys.executable).with_name("mpiexec")
    launcher = f"env UCX_TLS=tcp,self FI_PROVIDER=tcp {mpiexec} -launcher ssh -launcher-exec $PWD/enter -iface eth0"
    for delay, bandwidth in _SETTINGS:
        script = "set -e; rm -rf hub*\n"
        script += "mkdir -p /run/netns; mount -t tmpfs none /run/netns; ip link add middle up type bridge"
        for n, host in enumerate(HOSTS):
            script += (_HOST + _THROTTLE * bool(bandwidth)).format(n=n, host=host, delay=delay, bandwidth=bandwidth)
        clock = json.dumps({"latency": 2e-3 * delay, "bandwidth": bandwidth})  # A message crosses two hosts' links.
        script += f"sleep 1; ./enter {HOSTS[0]} {launcher} -hosts {','.join(HOSTS)} -n 4 {sys.executable} {__file__}"
        Path("clock.json").write_text(clock)
        print(clock, flush=True)
        subprocess.run(
            ["unshare", "--net", "--mount-proc", "--pid", "--kill-child", "sh", "-c", script], check=True, timeout=900
        )


class _Stopwatch(Callback):
    def begin(self, run: Run, snapshot: Snapshot) -> None:
        run.instance.world.barrier()
        self.started = time.perf_counter()

    def after_round(self) -> None:
        self.seconds = time.perf_counter() - self.started


def _on_each_host() -> None:
    world, clock = current_world(), json.loads(Path("clock.json").read_text())
    for method in ("admm", "newton"):
        config: dict[str, Any] = big.config(400, "absolute", {"topology": "ring", "agents": 4}) | {"algorithm": method}
        real = []
        for _ in range(_REPEATS):
            api.run(load(config), world, watch := _Stopwatch())
            real.append(watch.seconds)
        result = api.run(load(config, [f"network.clock={json.dumps(clock)}"]), world)
        if world.rank == 0 and result.simulated_seconds:
            seconds = statistics.median(real)
            ratio = f"{result.simulated_seconds:.2f} s simulated, {result.simulated_seconds / seconds:.2f} of it"
            print(f"  {method}, {result.rounds} rounds: {seconds:.2f} s real, {ratio}", flush=True)


if __name__ == "__main__":
    _on_each_host()
