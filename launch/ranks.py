"""MPI ranks: whether a launcher started this process as one, and how to start several from a process that is not."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from ..common import limits
from ..common.errors import InputError
from ..common.text import tidy
from ..network.world import LocalWorld, World

NO_MPI = "Load your site's MPI, or run: pip install mpich."
_MISMATCH = "Use the library's own launcher, or set MPI4PY_LIBMPI to the launcher's library. See: netdro doctor."
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "PMI_ID", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_LAUNCHER_SIGNATURES = {"OMPI_COMM_WORLD_SIZE": "Open MPI", "MPI_LOCALNRANKS": "MPICH"}
_SHARED_MEMORY_PER_RANK = 8e6
_RANKS_ON_ANY_MACHINE = 16


# Whether this process is a rank


def is_rank() -> bool:
    """Whether a launcher started this process. A rank's workers and Slurm's interactive shells only look so."""
    if multiprocessing.current_process().name != "MainProcess":
        return False
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0) and not by_mpiexec():
        return False
    # A batch script has SLURM_PROCID too, so that alone shows nothing.
    variables = {*_SIZE_VARIABLES, *_RANK_VARIABLES} - {"SLURM_PROCID"}
    return any(name in os.environ for name in variables) or _started_by_the_caller()


def by_mpiexec() -> bool:
    """Whether mpiexec started it. Slurm's variables prove less, as they live on in a shell that `srun` opened."""
    return any(name in os.environ for name in _LAUNCHER_SIGNATURES)


def _started_by_the_caller() -> bool:
    """Whether the program that imports netdro has itself started MPI, on several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1)


def _from_launcher(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if name in os.environ), None)


def is_root_rank() -> bool:
    """Whether this process is rank 0, or alone, and so prints what all ranks know. It does not start MPI."""
    if is_rank() and _started_by_the_caller():
        return sys.modules["mpi4py.MPI"].COMM_WORLD.Get_rank() == 0
    return not (is_rank() and _from_launcher(_RANK_VARIABLES))


def current_world() -> World:
    """The launcher's ranks, or else this process alone."""
    return _launched_world() if is_rank() and _from_launcher(_SIZE_VARIABLES) != 1 else LocalWorld()


@cache
def _launched_world() -> World:
    try:
        from ..network import mpi
    except (ImportError, RuntimeError) as error:
        raise InputError(f"mpi4py finds no MPI library. {NO_MPI}") from error
    # Asked before MPI starts, which with the wrong launcher either crashes or gives every rank a world of its own.
    started_by = next((kind for name, kind in _LAUNCHER_SIGNATURES.items() if name in os.environ), None)
    loaded = family(mpi.library_version())
    if started_by not in (None, loaded):
        raise InputError(
            f"the ranks were started by the launcher of {started_by}, but the library is {loaded}. {_MISMATCH}"
        )
    world = mpi.MpiWorld()
    size = _from_launcher(_SIZE_VARIABLES)
    on_this_host = _from_launcher(("MPI_LOCALNRANKS",)) or 1
    rank = _from_launcher(_RANK_VARIABLES) or 0
    if size not in (None, world.size) or world.size < max(on_this_host, rank + 1):
        raise InputError(
            f"the launcher started {size or 'several'} ranks, but the MPI library sees {world.size}. {_MISMATCH} "
            "With srun, pass --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI. In a shell that srun opened, "
            "pass --transport local."
        )
    return world


def family(description: str) -> str:
    """Launchers and libraries work together within a family. Intel's, Cray's and MVAPICH are of MPICH's."""
    return "Open MPI" if re.search("Open ?(MPI|RTE)|PRRTE", description) else "MPICH"


# Starting ranks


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
