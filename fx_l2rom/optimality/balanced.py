"""The eliminated system in balanced form, and its preconditioner.

With L = c K, Λ = c P and c = √(2β) / s it reads

    ⎡ M   Lᵀ     ⎤ ⎡ U ⎤   ⎡ b   ⎤
    ⎣ L  −G / s² ⎦ ⎣ P ⎦ = ⎣ c d ⎦.

The PRESB preconditioner has −(M + L + Lᵀ) as its last block. It takes one solve with H = M + L and
one with Hᵀ, and for G = s² M it puts the spectrum in [½, 1] whatever the mesh, the contrast and β.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, apply
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.optimality.elimination import Eliminated


def product(system: Eliminated, operator: PETSc.Mat, point: Array) -> Callable[[Array], Array]:
    """Return the action of the balanced matrix, whose L is `operator`."""
    schur = system.schur.at(point)

    def action(values: Array) -> Array:
        state, adjoint = values.reshape(2, -1)
        first = apply(system.observed_mass, state) + apply(operator, adjoint, transpose=True)
        return np.concatenate(
            [first, apply(operator, state) - schur(adjoint) / system.schur_scale**2]
        )

    return action


def presb(system: Eliminated, inner: Inverse) -> Callable[[Array], Array]:
    """Return the action of the preconditioner's inverse, given that of H."""

    def action(values: Array) -> Array:
        first, second = values.reshape(2, -1)
        difference = inner(first + second)
        rest = first - apply(system.observed_mass, difference)
        adjoint = inner(rest, transpose=not system.symmetric)
        return np.concatenate([difference + adjoint, adjoint])

    return action


def assembled(system: Eliminated, operator: PETSc.Mat, point: Array) -> PETSc.Mat:
    """Return the balanced matrix, with the control as a third block if G is not at hand."""
    schur, transposed = system.schur, operator.transpose(PETSc.Mat())
    if isinstance(schur, AffineMatrix):
        made = [schur(point)]
        made[0].scale(-1 / system.schur_scale**2)
        blocks = [[system.observed_mass, transposed], [operator, made[0]]]
    else:
        coupling = schur.coupling(point)
        coupling.scale(-1 / system.schur_scale)
        made = [coupling, coupling.transpose(PETSc.Mat())]
        blocks = [
            [system.observed_mass, transposed, None],
            [operator, None, made[0]],
            [None, made[1], schur.mass_inverse.matrix],
        ]
    nest = PETSc.Mat().createNest(blocks, comm=system.comm)
    matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    for temporary in (nest, transposed, *made):
        temporary.destroy()
    return matrix
