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
_SIGNATURES = {"OMPI_COMM_WORLD_SIZE": "Open MPI", "MPI_LOCALNRANKS": "MPICH"}


def is_rank() -> bool:
    """Whether a launcher started this process. A rank's workers and Slurm's interactive shells only look so."""
    if multiprocessing.current_process().name != "MainProcess":
        return False
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0) and not by_mpiexec():
        return False
    return any(name in os.environ for name in (*_SIZE_VARIABLES, *_RANK_VARIABLES[:-1])) or _started_by_the_caller()


def by_mpiexec() -> bool:
    """Slurm's variables outlive their job step, as in a shell that `srun` opened. These do not."""
    return any(name in os.environ for name in _SIGNATURES)


def _started_by_the_caller() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1)


def _from_launcher(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if name in os.environ), None)


def is_root_rank() -> bool:
    """Whether this process is the one that prints what all ranks know."""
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
    started_by = next((kind for name, kind in _SIGNATURES.items() if name in os.environ), None)
    if started_by not in (None, kind := family(mpi.library_version())):
        raise InputError(
            f"the ranks were started by the launcher of {started_by}, but the library is {kind}. {_MISMATCH}"
        )
    world, size = mpi.MpiWorld(), _from_launcher(_SIZE_VARIABLES)
    least = max(_from_launcher(("MPI_LOCALNRANKS",)) or 1, 1 + (_from_launcher(_RANK_VARIABLES) or 0))
    if size not in (None, world.size) or world.size < least:
        raise InputError(
            f"the launcher started {size or 'several'} ranks, but the MPI library sees {world.size}. {_MISMATCH} "
            "With srun, pass --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI. In a shell that srun opened, "
            "pass --transport local."
        )
    return world


def family(description: str) -> str:
    """Launchers and libraries work together within a family. Intel's, Cray's and MVAPICH are of MPICH's."""
    return "Open MPI" if re.search("Open ?(MPI|RTE)|PRRTE", description) else "MPICH"
