"""Finding out whether this process is an MPI rank."""

import os
import re

from ...errors import InputError
from ...network.world import LocalWorld, World

NO_MPI = "Load your site's MPI, or run: pip install mpich."
_MISMATCH = "Use the library's own launcher, or set MPI4PY_LIBMPI to the launcher's library. See: netdro doctor."
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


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
        from ...network import mpi
    except (ImportError, RuntimeError) as error:
        raise InputError(f"mpi4py finds no MPI library. {NO_MPI}") from error
    # Asked before MPI starts, which with the wrong launcher either crashes or gives every rank a world of its own.
    started_by = (
        "Open MPI" if "OMPI_COMM_WORLD_SIZE" in os.environ else "MPICH" if "MPI_LOCALNRANKS" in os.environ else None
    )
    if started_by not in (None, kind := family(mpi.library_version())):
        raise InputError(
            f"the ranks were started by the launcher of {started_by}, but the library is {kind}. {_MISMATCH}"
        )
    if (world := mpi.MpiWorld()).size != size:
        raise InputError(
            f"the launcher started {size} ranks, but the MPI library sees {world.size}. {_MISMATCH} "
            "With srun, pass --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI."
        )
    return world


def family(description: str) -> str:
    """Launchers and libraries work together within a family. Intel's, Cray's and MVAPICH are of MPICH's."""
    return "Open MPI" if re.search("Open ?(MPI|RTE)|PRRTE", description) else "MPICH"
