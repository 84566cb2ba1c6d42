"""Carrying an exception out of Python code that a PETSc solver calls."""

from __future__ import annotations

from functools import partial
from typing import Any

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.parallel import shared_failure, spare_of

_ACTIONS = ("mult", "multTranspose", "apply", "applyTranspose")


class Guard:
    """Stands for the `context` of a Python matrix or preconditioner, and keeps what it raises.

    An exception that crosses PETSc becomes an error code, leaves vectors locked and the other ranks
    waiting. So every rank answers NaN instead, at which a Krylov method stops in good order.
    """

    def __init__(self, context: Any, comm: MPI.Comm, caught: list[BaseException]) -> None:
        self._context, self._spare, self._caught = context, spare_of(comm), caught

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._context, name)
        return partial(self._run, found) if name in _ACTIONS else found

    def _run(self, action: Any, owner: object, source: PETSc.Vec, result: PETSc.Vec) -> None:
        if not self._caught:
            failure: BaseException | None = None
            try:
                action(owner, source, result)
            except BaseException as error:
                failure = error
            if (failure := shared_failure(self._spare, failure)) is None:
                return
            self._caught.append(failure)
        result.set(np.nan)
