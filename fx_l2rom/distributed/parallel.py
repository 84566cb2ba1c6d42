"""What keeps the ranks in step: collective errors, work on one rank, and data exchange."""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeVar

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

T = TypeVar("T")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if comm.rank == first and failure is not None else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its error."""
    with collective(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def first_of(comm: MPI.Comm, count: int) -> int:
    """Return the number of this rank's first item, if each rank numbers its `count` in turn."""
    return sum(comm.allgather(count)[: comm.rank])


def total(comm: MPI.Comm, local: NDArray[Any]) -> NDArray[np.float64]:
    """Sum an array over the ranks."""
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def exchange(
    comm: MPI.Comm, destinations: NDArray[Any], rows: NDArray[Any], arrays: Sequence[NDArray[Any]]
) -> list[NDArray[Any]]:
    """Send row `rows[i]` of each array to rank `destinations[i]`; return what is received."""
    rows = rows[np.argsort(destinations, kind="stable")]
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    results = []
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((received.sum(), *array.shape[1:]), dtype=array.dtype)
        comm.Alltoallv(
            [np.ascontiguousarray(array[rows]), sent * width], [result, received * width]
        )
        results.append(result)
    return results


def abort(status: int) -> None:
    """End every rank, since the others may be waiting for this one."""
    sys.stdout.flush()
    sys.stderr.flush()
    # The launcher drops what it has not yet forwarded.
    time.sleep(0.2)
    MPI.COMM_WORLD.Abort(status)


def prepare_ranks() -> None:
    """Under MPI, give each rank one BLAS thread and let an uncaught exception end all ranks."""
    if MPI.COMM_WORLD.size == 1:
        return
    threadpool_limits(1)
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        abort(1)

    sys.excepthook = report_and_abort
