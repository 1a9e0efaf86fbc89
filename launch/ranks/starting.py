"""Finding an MPI library and its launcher, and how many ranks to start with them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ...common import limits
from ...common.errors import InputError
from ...common.text import tidy
from .current import family

_SHARED_MEMORY_PER_RANK = 8e6
_RANKS_ON_ANY_MACHINE = 16


def launcher_on_path() -> str | None:
    return shutil.which("mpirun") or shutil.which("mpiexec")


def launchers() -> list[str]:
    """The one beside Python comes first, as a wheel puts it there."""
    folders = [Path(sys.executable).parent, *os.get_exec_path()]
    names = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich")
    found = [path for folder in folders for name in names if (path := shutil.which(name, path=str(folder)))]
    return list({Path(path).resolve(): path for path in reversed(found)}.values())[::-1]


def launcher_family(path: str) -> str | None:
    answer = _output([path, "--version"])
    return answer and family(answer)


def library() -> str | None:
    """Asked in a child, because a process that has loaded MPI should not start a launcher."""
    ask = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
    answer = _output([sys.executable, "-c", ask])
    return answer and tidy(answer.splitlines()[0].split(",")[0])


def _output(command: list[str]) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout or None
    except (OSError, subprocess.SubprocessError):
        return None


def mpiexec() -> list[str] | None:
    """The library's launcher and the flags it needs here, or None if there is no MPI to run with."""
    if not (found := library()):
        return None
    for path in (path for path in launchers() if launcher_family(path) in (family(found), None)):
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        return [path] if family(found) == "MPICH" else [path, "--oversubscribe", *["--allow-run-as-root"] * as_root]
    return None


def room_for_ranks() -> int:
    shared = Path("/dev/shm")
    return max(int(shutil.disk_usage(shared).free / _SHARED_MEMORY_PER_RANK), 1) if shared.is_dir() else limits.AGENTS


def choose_ranks(agents: int, wanted: int | None) -> int:
    """One rank per agent, or as many as the machine carries."""
    fit = room_for_ranks()
    if wanted is None:
        return min(agents, fit, max(_RANKS_ON_ANY_MACHINE, os.cpu_count() or 1))
    require_agent_per_rank(wanted, agents)
    if wanted > fit:
        raise InputError(f"--ranks {wanted}: /dev/shm has room for about {fit} ranks. Use fewer, or enlarge it.")
    return wanted


def require_agent_per_rank(ranks: int, agents: int) -> None:
    if ranks > agents:
        raise InputError(f"{ranks} ranks cannot fit a network of {agents} agents. Use at most {agents}.")
