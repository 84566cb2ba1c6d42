"""Output from rank 0 only: results to standard output, everything else to standard error."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Set by the launchers of MPICH and Intel MPI, and of Open MPI. SLURM_PROCID is left out: a task
# that Slurm starts beside others is usually a job of its own, with output of its own.
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK")


def running_mpi() -> Any:
    """Return the module mpi4py.MPI if something has started MPI, and else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def is_root() -> bool:
    """Tell whether this is rank 0, without importing MPI."""
    if mpi := running_mpi():
        return mpi.COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def result(text: str) -> None:
    """Print a result."""
    if "petsc4py.PETSc" in sys.modules:
        # PETSc reports a closed pipe as a crash. Python's own way is a BrokenPipeError.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    if is_root():
        print(text, flush=True)


def note(text: str) -> None:
    """Print a remark that is not part of the result."""
    if is_root():
        print(text, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Give a function to call after each of `total` steps. The bar shows on a terminal only."""
    if not (is_root() and sys.stderr.isatty()):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=description, total=total, leave=False) as bar:
        yield bar.update
