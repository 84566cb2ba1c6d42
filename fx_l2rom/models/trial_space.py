"""The space in which a full model seeks state and adjoint. The control stays on the fine mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.system import OptimalitySystem, Triple


class TrialSpace(Protocol):
    """The range of a prolongation P. Coefficients are distributed, and methods collective."""

    @property
    def description(self) -> str:
        """What error bounds call the model."""

    @property
    def system(self) -> OptimalitySystem:
        """The distributed system in this space."""

    @property
    def mass(self) -> PETSc.Mat:
        """The L² norm in this space."""

    @property
    def keys(self) -> Index:
        """Numbers of this rank's coefficients, the same for every partition."""

    @property
    def solved(self) -> OptimalitySystem:
        """The system that is solved: `system`, or a whole copy of it on every rank."""

    @property
    def solved_keys(self) -> list[Index]:
        """The keys of the control's and of the state's entries in `solved`."""

    def on(self, operators: Operators) -> TrialSpace:
        """Return the same space, with the system of other `operators` of the problem."""

    def at(self, point: Array) -> TrialSpace:
        """Do so for those that hold at this μ."""

    def expand(self, point: Array, solution: Triple) -> Triple:
        """Turn a solution of `solved` into fine unknowns."""

    def prolong(self, coefficients: Array) -> Array:
        """Return P c."""

    def restrict(self, functionals: Array) -> Array:
        """Return Pᵀ r."""

    def project(self, matrix: PETSc.Mat, *, rows_only: bool = False) -> PETSc.Mat:
        """Return a new matrix Pᵀ A P, or Pᵀ A."""


@dataclass(frozen=True, eq=False)
class FineSpace:
    """The finite element space itself."""

    operators: Operators
    description = "finite elements on the fine mesh"

    @property
    def system(self) -> OptimalitySystem:
        return self.operators.system

    @property
    def mass(self) -> PETSc.Mat:
        return self.operators.mass

    @property
    def keys(self) -> Index:
        return self.operators.states.keys

    @property
    def solved(self) -> OptimalitySystem:
        return self.system

    @property
    def solved_keys(self) -> list[Index]:
        return [self.operators.controls.keys, self.keys]

    def on(self, operators: Operators) -> FineSpace:
        return FineSpace(operators)

    def at(self, point: Array) -> FineSpace:
        return self.on(self.operators.at(point))

    def expand(self, point: Array, solution: Triple) -> Triple:
        return solution

    def prolong(self, coefficients: Array) -> Array:
        return coefficients

    def restrict(self, functionals: Array) -> Array:
        return functionals

    def project(self, matrix: PETSc.Mat, *, rows_only: bool = False) -> PETSc.Mat:
        return matrix.copy()
