"""MPI and PETSc: matrices, solvers and bases whose rows are shared among the ranks."""

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx and PETSc do)

from fx_l2rom.distributed.compilation import protect_form_cache
from fx_l2rom.distributed.parallel import prepare_ranks

prepare_ranks()
protect_form_cache()
