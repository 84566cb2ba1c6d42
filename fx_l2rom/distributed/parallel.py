"""What keeps the ranks in step: collective errors, work on one rank, and data exchange."""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import TracebackType
from typing import Any, TypeVar

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

T = TypeVar("T")

_PATIENCE = 10.0  # seconds; ranks that are in step reach the same line far sooner
_SPARE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, spare: spare.Free())


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if (shared := _first_failure(comm, failure)) is not None:
        raise shared


def shared_failure(spare: MPI.Comm, failure: BaseException | None) -> BaseException | None:
    """Give every rank the `failure` of any, after a block that may have communicated.

    The others may then be waiting inside the block. So the ranks meet on `spare_of` their
    communicator, and one that has failed and is left alone there raises, which ends the job.
    """
    if spare.size == 1:
        return failure
    meeting, deadline = spare.Ibarrier(), time.monotonic() + _PATIENCE
    while failure is not None and not meeting.Test():
        if time.monotonic() > deadline:
            raise failure
    meeting.Wait()
    return _first_failure(spare, failure)


def spare_of(comm: MPI.Comm) -> MPI.Comm:
    """Return a duplicate of `comm` that is freed with it. The first call is collective."""
    if comm.Get_attr(_SPARE) is None:
        comm.Set_attr(_SPARE, comm.Dup())
    return comm.Get_attr(_SPARE)  # type: ignore[return-value]


def _first_failure(comm: MPI.Comm, failure: BaseException | None) -> BaseException | None:
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return None
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    return failure if comm.rank == first else shared


def _portable(error: BaseException | None) -> BaseException:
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
    # The limit reaches only loaded libraries, and each of these may bring its own BLAS.
    for name in ("scipy.linalg", "petsc4py.PETSc", "dolfinx"):
        import_module(name)
    threadpool_limits(1)
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        abort(1)

    sys.excepthook = report_and_abort
