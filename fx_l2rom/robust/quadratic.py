"""The minimum of ½ Fᵀ(R + Φ H Φᵀ) F − g·F + Σ w |F| within the bounds, on the mesh.

R is the sparse penalty, and the few columns of Φ are all that the reduced states see of a control.
Each face of the active-set method is solved by Woodbury's identity, and refined.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply, diagonal, from_diagonal, is_diagonal, scale
from fx_l2rom.distributed.inverse import CHOLESKY, ConvergenceError, Inverse
from fx_l2rom.distributed.parallel import total
from fx_l2rom.reduced.limited.active_sets import (
    MOST_STEPS,
    Iterate,
    Marks,
    Rows,
    metric_of,
    minimise,
)
from fx_l2rom.reduced.limited.box import Box, Face

_REFINEMENTS = 2  # Woodbury's identity loses as many digits as H exceeds R by


class Quadratic:
    """Uses up the `penalty` R, which is definite. Every method is collective."""

    def __init__(self, penalty: PETSc.Mat, features: Array, hessian: Array) -> None:
        self._comm, self._penalty = penalty.comm.tompi4py(), penalty
        self._features, self._hessian = features, hessian
        self._sizes, self._is_diagonal = diagonal(penalty), is_diagonal(penalty)
        self._inverse: Inverse | None = None
        self._face: Callable[[Array], Array] | None = None

    def __call__(self, controls: Array) -> Array:
        """Multiply a vector or columns by the Hessian."""
        seen = total(self._comm, self._features.T @ controls)
        return apply(self._penalty, controls) + self._features @ (self._hessian @ seen)

    def minimum(self, load: Array, box: Box | None, start: Array) -> Array:
        """Return the control, for g = `load`. The search begins on the face of `start`."""
        if box is None:
            self._hold(np.ones(len(load), dtype=bool))
            return self.on_last_face(load[:, None])[:, 0]

        def solve(_: Rows, face: Face, __: Array, ___: Marks) -> Iterate:
            held = face.held[0]
            self._hold(face.is_free[0])
            control = held + self.on_last_face((load - face.slope[0] - self(held))[:, None])[:, 0]
            return Iterate(control[None], (self(control) - load)[None], np.empty((1, 0)))

        metric = metric_of(apply(self._penalty, np.ones(len(load))), self._sizes, self._sizes)
        first = box.pattern(start)[None], start[None]
        found = minimise(box[None], metric[None], first, solve, partial(total, self._comm))
        if len(found.unsettled):
            raise ConvergenceError(f"the active set did not settle in {MOST_STEPS} Newton steps")
        return found.control[0]

    def on_last_face(self, loads: Array) -> Array:
        """Solve with the Hessian's free rows and columns; held entries get zero."""
        assert self._face is not None
        found = self._face(loads)
        for _ in range(_REFINEMENTS):
            found += self._face(loads - self(found))
        return found

    def destroy(self) -> None:
        self._penalty.destroy()
        if self._inverse is not None:
            self._inverse.destroy()

    def _hold(self, is_free: Marks) -> None:
        comm, hessian, features = self._comm, self._hessian, self._features
        inverse = self._penalty_inverse(is_free)
        images = inverse(features)
        small = np.eye(len(hessian)) + hessian @ total(comm, features.T @ images)
        middle = np.linalg.solve(small, hessian)

        def face(loads: Array) -> Array:
            return inverse(loads) - images @ (middle @ total(comm, images.T @ loads))

        self._face = face

    def _penalty_inverse(self, is_free: Marks) -> Callable[[Array], Array]:
        free = is_free.astype(float)
        if self._is_diagonal:
            return lambda loads: (free / self._sizes)[:, None] * loads
        matrix = self._penalty.copy()
        scale(matrix, free, free)
        matrix.axpy(1.0, held := from_diagonal(self._comm, (1 - free) * self._sizes))
        held.destroy()
        if self._inverse is not None:
            self._inverse.destroy()
        self._inverse = inverse = Inverse(matrix, CHOLESKY, "fx_l2rom_robust_")
        return lambda loads: inverse(free[:, None] * loads)
