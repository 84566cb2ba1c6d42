"""The optimality system of  min ½ zᵀ [R Cᵀ; C M] z − r·F − b·U  subject to  K U = B F + d.

    ⎡  R   Cᵀ  −Bᵀ ⎤ ⎡ F ⎤   ⎡ r ⎤      the gradient equation
    ⎢  C   M    Kᵀ ⎥ ⎢ U ⎥ = ⎢ b ⎥      the adjoint equation
    ⎣ −B   K   −G  ⎦ ⎣ Λ ⎦   ⎣ d ⎦      the state equation

G is zero, unless the control has been eliminated; then F has no entries and G = B R⁻¹ Bᵀ. Every
block is a sum Σ θ_q(μ) term_q. Fine and multiscale models both solve a system of this form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array
from fx_l2rom.distributed.inverse import Options
from fx_l2rom.reduced.affine import Affine

CONTROL, STATE, ADJOINT = range(3)


class Triple(NamedTuple):
    """This rank's entries of (F, U, Λ), or of the three equations."""

    control: Array
    state: Array
    adjoint: Array


class Block(NamedTuple):
    """One place in the matrix."""

    row: int
    column: int
    sign: float
    matrix: AffineMatrix
    is_transposed: bool


@dataclass(frozen=True)
class Outputs:
    """y = Σ on[k] x[k] + offset for x = (F, U, Λ). The terms of `on` have local columns."""

    names: tuple[str, ...]
    on: tuple[Affine, Affine, Affine]
    offset: Affine


@dataclass(frozen=True, eq=False)
class Structure:
    """The facts by which solvers and norms are chosen."""

    is_symmetric: bool  # K
    multipliers: NDArray[np.bool_] | None  # the pressure-like unknowns, if K is a saddle itself
    has_derivatives: bool  # the cost holds derivatives of u or f, so M and R are no mass matrices
    has_real_control: bool
    ordering: Options  # how MUMPS should order a factor of the state's size


@dataclass(frozen=True, eq=False)
class OptimalitySystem:
    """The terms of the system. K and M share one pattern."""

    comm: MPI.Comm
    penalty: AffineMatrix  # R
    cross: AffineMatrix  # C
    observation: AffineMatrix  # M
    stiffness: AffineMatrix  # K
    coupling: AffineMatrix  # B
    schur: AffineMatrix  # G
    right: tuple[Affine, Affine, Affine]  # r, b and d
    outputs: Outputs
    structure: Structure

    @property
    def size(self) -> int:
        """The number of the state's unknowns."""
        return self.stiffness.layout.getSize()[0]

    def blocks(self) -> Iterator[Block]:
        """List all nine places, each mirror image after its original."""
        for row, column, sign, matrix in (
            (CONTROL, CONTROL, 1.0, self.penalty),
            (STATE, CONTROL, 1.0, self.cross),
            (STATE, STATE, 1.0, self.observation),
            (ADJOINT, CONTROL, -1.0, self.coupling),
            (ADJOINT, STATE, 1.0, self.stiffness),
            (ADJOINT, ADJOINT, -1.0, self.schur),
        ):
            yield Block(row, column, sign, matrix, False)
            if row != column:
                yield Block(column, row, sign, matrix, True)

    def matrices(self, point: Array) -> list[list[PETSc.Mat]]:
        """Return new matrices for the blocks at μ."""
        places: dict[tuple[int, int], PETSc.Mat] = {}
        for row, column, sign, matrix, is_transposed in self.blocks():
            if is_transposed:
                places[row, column] = places[column, row].transpose(PETSc.Mat())
            else:
                places[row, column] = matrix.combine(sign * matrix.weights(point))
        return [[places[row, column] for column in range(3)] for row in range(3)]

    def product(self, point: Array, unknowns: Triple) -> Triple:
        """Multiply by the matrix at μ."""
        images = [np.zeros(part.shape) for part in unknowns]
        for row, column, sign, matrix, is_transposed in self.blocks():
            if matrix:
                images[row] += sign * matrix.at(point, transpose=is_transposed)(unknowns[column])
        return Triple(*images)

    def right_at(self, point: Array) -> Triple:
        """Return (r, b, d) at μ."""
        return Triple(*(part(point[None])[0] for part in self.right))

    def outputs_at(self, point: Array, unknowns: Triple) -> Array:
        """Return y at μ."""
        points, outputs = point[None], self.outputs
        local = sum(on(points)[0] @ part for on, part in zip(outputs.on, unknowns, strict=True))
        return self.comm.allreduce(local) + outputs.offset(points)[0]
