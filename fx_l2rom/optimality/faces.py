"""The optimum on a face of the box: some entries of F are held, and the rest are free.

With U and Λ eliminated the cost is ½ FᵀH F − g·F, and a face is a system in the free rows and
columns of H. Each product with H takes a solve with K and one with Kᵀ. If the penalty is a fair
part of H, conjugate gradients need few, and one factor of K serves every face at this μ. Otherwise
the whole system is factored for each face, with one symbolic analysis for all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    AffineMatrix,
    Array,
    Shell,
    from_diagonal,
    norm,
    scale,
    uninterrupted,
)
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.direct import Direct
from fx_l2rom.optimality.reduced_hessian import StateInverse
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import OptimalitySystem, Triple
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.box import Face

_ROUGH = 1e-2  # of the residual, on a face that is likely to be left again
_MOST_ITERATIONS = 500  # √(27 × 400) a digit is the worst that a mass matrix and H may give


def gradient(system: OptimalitySystem, point: Array, unknowns: Triple) -> Array:
    """Return H F − g, for unknowns that meet the state and the adjoint equation."""
    return _pulled(system, point, unknowns) - system.right[0](point[None])[0]


def _pulled(system: OptimalitySystem, point: Array, unknowns: Triple) -> Array:
    control, state, adjoint = unknowns
    crossed = system.cross.at(point, transpose=True)(state)
    pulled = system.coupling.at(point, transpose=True)(adjoint)
    return system.penalty.at(point)(control) + crossed - pulled


class IterativeFaces:
    """Conjugate gradients on the free entries. Call `move_to` for each μ."""

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self._system, self._inverse = system, StateInverse(system, choices)
        self._product, self._scaling = Shell(), Shell()
        sizes = system.penalty.layout.getSizes()
        matrix = PETSc.Mat().createPython(sizes, self._product, comm=system.comm)
        options = {"ksp_type": "cg", "ksp_max_it": _MOST_ITERATIONS, **choices.options}
        self._krylov = Inverse(matrix, options, choices.prefix, self._scaling)

    def move_to(self, point: Array) -> None:
        """Factor K at μ."""
        self._point, self._solve = point, self._inverse.at(point)

    def respond(self, control: Array, *, with_data: bool = True) -> Triple:
        """Return a control with its state and adjoint."""
        system, point = self._system, self._point
        _, target, load = system.right_at(point) if with_data else (0.0, 0.0, 0.0)
        state = self._solve(system.coupling.at(point)(control) + load)
        pulled = target - system.observation.at(point)(state) - system.cross.at(point)(control)
        adjoint = self._solve(pulled, transpose=not system.structure.is_symmetric)
        return Triple(control, state, adjoint)

    def hessian(self, control: Array) -> Array:
        """Multiply by H."""
        return _pulled(self._system, self._point, self.respond(control, with_data=False))

    def solve(self, face: Face, metric: Array, start: Array, *, is_rough: bool) -> Triple:
        """Return the face's optimum. `metric` is a diagonal matrix like the penalty."""
        comm, is_free = self._system.comm, face.is_free
        first = self.respond(np.where(is_free, start, face.held))
        residual = -(gradient(self._system, self._point, first) + face.slope) * is_free
        self._product.action = lambda values: self.hessian(values * is_free) * is_free
        self._scaling.action = lambda values: values / metric
        wanted = ACCURACY / 10 * norm(comm, first.control)
        if norm(comm, residual / metric) <= wanted:
            return first
        with uninterrupted():
            step = self._krylov(residual, goal=(_ROUGH if is_rough else ACCURACY / 100, wanted))
        return self.respond(first.control + step)


class DirectFaces:
    """A factor of the whole system, in which a held entry has an equation of its own."""

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self._system, self._direct = system, Direct(system, choices)

    def solve(self, point: Array, face: Face, metric: Array) -> Triple:
        """Return the face's optimum."""
        system, free = self._system, face.is_free.astype(float)
        held = np.where(face.is_free, 0.0, face.held)
        right = system.right_at(point)
        pushed = system.product(point, Triple(held, 0 * right.state, 0 * right.state))
        preference, target, load = map(np.subtract, right, pushed)
        preference = np.where(face.is_free, preference - face.slope, metric * held)

        # Scaling by zero keeps the pattern, and so the symbolic analysis.
        penalty, cross, coupling = (
            m(point) for m in (system.penalty, system.cross, system.coupling)
        )
        scale(penalty, free, free)
        penalty.axpy(1.0, own := from_diagonal(system.comm, (1 - free) * metric))
        for matrix in (cross, coupling):
            scale(matrix, None, free)
        loads = [Affine((ONE,), part[None]) for part in (preference, target, load)]
        self._direct.change_to(
            replace(
                system,
                penalty=AffineMatrix((ONE,), (penalty,), penalty),
                cross=AffineMatrix((ONE,), (cross,), cross),
                coupling=AffineMatrix((ONE,), (coupling,), coupling),
                right=(loads[0], loads[1], loads[2]),
            )
        )
        try:
            return self._direct.solve(point)
        finally:
            for made in (penalty, cross, coupling, own):
                made.destroy()
