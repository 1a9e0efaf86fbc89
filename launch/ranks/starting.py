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
    """The launchers on this machine. The one beside Python comes first, as a wheel puts it there."""
    folders = [Path(sys.executable).parent, *os.get_exec_path()]
    names = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich")
    found = [path for folder in folders for name in names if (path := shutil.which(name, path=str(folder)))]
    by_target = {Path(path).resolve(): path for path in reversed(found)}  # The first of the links to each program.
    return list(reversed(by_target.values()))


def launcher_family(path: str) -> str | None:
    answer = _output([path, "--version"])
    return answer and family(answer)


def library() -> str | None:
    """The MPI library's name and version.

    It is asked in a child, because a process that has loaded MPI should not start a launcher.
    """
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
    description = library()
    if not description:
        return None
    kind = family(description)
    path = next((path for path in launchers() if launcher_family(path) in (kind, None)), None)
    if path is None:
        return None
    if kind == "MPICH":
        return [path]
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    return [path, "--oversubscribe", "--allow-run-as-root"] if is_root else [path, "--oversubscribe"]


def room_for_ranks() -> int:
    """How many ranks the free shared memory holds."""
    shared = Path("/dev/shm")
    if not shared.is_dir():
        return limits.AGENTS
    return max(int(shutil.disk_usage(shared).free / _SHARED_MEMORY_PER_RANK), 1)


def choose_ranks(agents: int, wanted: int | None) -> int:
    """One rank per agent, or as many as the machine carries."""
    room = room_for_ranks()
    if wanted is None:
        return min(agents, room, max(_RANKS_ON_ANY_MACHINE, os.cpu_count() or 1))
    require_agent_per_rank(wanted, agents)
    if wanted > room:
        raise InputError(f"--ranks {wanted}: /dev/shm has room for about {room} ranks. Use fewer, or enlarge it.")
    return wanted


def require_agent_per_rank(ranks: int, agents: int) -> None:
    if ranks > agents:
        raise InputError(f"{ranks} ranks cannot fit a network of {agents} agents. Use at most {agents}.")
