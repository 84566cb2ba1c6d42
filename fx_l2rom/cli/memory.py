"""Refusing a built-in problem that cannot fit in memory, before its mesh is made."""

from __future__ import annotations

import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fx_l2rom.distributed.parallel import collective

# Lower bounds of the measured peaks, so that nothing that would fit is refused.
_BYTES_PER_CELL = 1500
_BYTES_PER_BASIS_ENTRY = 30


def require_memory(comm: MPI.Comm, fine: int, coarse: int, functions: int) -> None:
    """Check that `fine`² cells fit, with so many basis `functions` at each coarse node."""
    per_cell = _BYTES_PER_CELL
    if coarse:
        per_cell += 4 * min(functions, (2 * fine // coarse + 1) ** 2) * _BYTES_PER_BASIS_ENTRY
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = machine.size
    machine.Free()
    with collective(comm):
        needed, available = fine**2 * per_cell / comm.size, _memory_of_machine() / neighbours
        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            available = min(available, limit)
        if needed > available:
            raise ValueError(
                f"--fine {fine} needs at least {needed / 2**30:.3g} GiB of memory a rank, and "
                f"{available / 2**30:.3g} GiB is there. Use fewer cells or modes, or more machines"
            )


def _memory_of_machine() -> int:
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size
