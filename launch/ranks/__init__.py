"""Finding and starting MPI."""
