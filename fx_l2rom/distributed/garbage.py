"""Freeing the PETSc objects that Python has dropped.

Destroying a parallel object is collective, so petsc4py only lists it as garbage on PETSc's inner
duplicate of its communicator. Two things would keep it there for good:

- Each mesh has a communicator of its own, and once the mesh is gone nobody can name the inner one.
- What is dropped during a cleanup, such as the solvers that a shell's context held, goes on a new
  list, which PETSc then overwrites with the old one.
"""

from __future__ import annotations

import gc
import weakref

from mpi4py import MPI
from petsc4py import PETSc

# The inner communicators by their handles, in an order that their ranks share. PETSc frees one with
# its last object, and MPI then takes it off this table.
_INNER: dict[int, MPI.Comm] = {}
_WATCHED = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, handle: _INNER.__delitem__(handle))
# For each group of ranks, a reference that keeps the latest until its first object is made.
_LATEST: list[PETSc.Comm] = []


def free_garbage(comm: MPI.Comm) -> None:
    """Free what all ranks have dropped, on `comm` and on those like it of earlier calls.

    It is collective, and takes a run of Python's collector: call it once for each model or
    reduction, before that makes its objects.
    """
    if comm.size == 1:
        return
    # A rank that still held a dropped object would not follow the others in destroying it.
    gc.collect()
    wrappers = [
        weakref.ref(item) for item in gc.get_objects() if issubclass(type(item), PETSc.Object)
    ]
    _watch(comm)
    while True:
        held = [wrapper() for wrapper in wrappers]
        for handle, inner in list(_INNER.items()):
            if handle in _INNER and _is_like(inner, comm):
                PETSc.garbage_cleanup(inner)
        del held
        count, wrappers = len(wrappers), [wrapper for wrapper in wrappers if wrapper() is not None]
        if not comm.allreduce(count - len(wrappers)):
            return


def _watch(comm: MPI.Comm) -> None:
    """Put the inner communicator of `comm` into the table."""
    reference = PETSc.Comm(comm).duplicate()
    inner = reference.tompi4py()
    if inner.handle not in _INNER:
        inner.Set_attr(_WATCHED, inner.handle)
        _INNER[inner.handle] = inner
    earlier = [other for other in _LATEST if _is_like(other.tompi4py(), comm)]
    _LATEST[:] = [other for other in _LATEST if other not in earlier] + [reference]
    for other in earlier:
        other.destroy()


def _is_like(first: MPI.Comm, second: MPI.Comm) -> bool:
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)
