"""The problem statement, its affine terms, and the full-order saddle system."""

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx and PETSc do)

from fx_l2rom.fem.parallel import prepare_ranks

prepare_ranks()
