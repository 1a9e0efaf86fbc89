"""Finding out whether this process is an MPI rank."""

import multiprocessing
import os
import re
import sys
from functools import cache

from ...common.errors import InputError
from ...network.world import LocalWorld, World

NO_MPI = "Load your site's MPI, or run: pip install mpich."
_MISMATCH = "Use the library's own launcher, or set MPI4PY_LIBMPI to the launcher's library. See: netdro doctor."
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "PMI_ID", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_LAUNCHER_SIGNATURES = {"OMPI_COMM_WORLD_SIZE": "Open MPI", "MPI_LOCALNRANKS": "MPICH"}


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
        from ...network import mpi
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
