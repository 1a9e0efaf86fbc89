"""Finding out whether this process is an MPI rank, and starting ranks when it is not."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ..errors import InputError
from ..network.world import LocalWorld, World

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SHARED_MEMORY_PER_RANK = 8e6
_RANKS_ON_ANY_MACHINE = 16


def launched_size() -> int | None:
    """The number of ranks that a launcher says it started, if this process is one of them."""
    return next((int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ), None)


def is_spokesman() -> bool:
    """Whether this process is the one that prints what all ranks know."""
    return (
        launched_size() is None
        or next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
    )


def current_world() -> World:
    """The launcher's ranks, or else this process alone."""
    if (size := launched_size()) in (None, 1):
        return LocalWorld()
    try:
        from ..network.mpi import MpiWorld
    except (ImportError, RuntimeError) as error:
        raise InputError("mpi4py finds no MPI library. Load your site's MPI, or run: pip install mpich") from error
    world = MpiWorld()
    if world.size != size:
        raise InputError(
            f"the launcher started {size} ranks, but the MPI library sees {world.size}, so they belong to "
            "different MPIs. Use the library's own mpiexec, or set MPI4PY_LIBMPI to the launcher's library."
        )
    return world


def mpiexec() -> list[str] | None:
    """The launcher and the flags it needs here, or None if there is no MPI to run with."""
    beside_python = str(Path(sys.executable).parent)
    found = shutil.which("mpiexec", path=beside_python) or shutil.which("mpiexec") or shutil.which("mpirun")
    if not found or not (library := _library_version()):
        return None
    if "Open MPI" not in library:
        return [found]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    return [found, "--oversubscribe", *["--allow-run-as-root"] * as_root]


def _library_version() -> str | None:
    """Asked in a child, because a process that has loaded MPI should not start a launcher."""
    ask = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
    answer = subprocess.run([sys.executable, "-c", ask], capture_output=True, text=True, check=False)
    return answer.stdout if answer.returncode == 0 else None


def choose_ranks(agents: int, wanted: int | None) -> int:
    """One rank per agent, or as many as the machine carries."""
    shared = Path("/dev/shm")
    fit = max(int(shutil.disk_usage(shared).free / _SHARED_MEMORY_PER_RANK), 1) if shared.is_dir() else agents
    if wanted is None:
        return min(agents, fit, max(_RANKS_ON_ANY_MACHINE, os.cpu_count() or 1))
    require_fit(wanted, agents)
    if wanted > fit:
        raise InputError(f"--ranks {wanted}: /dev/shm has room for about {fit} ranks. Use fewer, or enlarge it.")
    return wanted


def require_fit(ranks: int, agents: int) -> None:
    if ranks > agents:
        raise InputError(f"{ranks} ranks cannot fit a network of {agents} agents. Use at most {agents}.")
