"""The finite element model on the fine mesh."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.inverse import Options
from fx_l2rom.models.checkpoint import Checkpoint
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.optimality.assembly import Operators, assemble
from fx_l2rom.optimality.elimination import SchurComplement, eliminate
from fx_l2rom.optimality.saddle import Method, SaddleSolver
from fx_l2rom.problem.statement import ControlProblem

_LARGEST_FACTOR_IN_3D = 100_000


@dataclass(frozen=True)
class SaddleSystem:
    """The optimality system in (F, U, Λ), as a nested PETSc matrix and vector of the caller's.

    Only unknowns have rows. `control_dofs` and `state_dofs` are the positions of this rank's
    unknowns in ``Function.x.array``.
    """

    matrix: PETSc.Mat
    rhs: PETSc.Vec
    control_dofs: Index
    state_dofs: Index


@dataclass(frozen=True, eq=False)
class _FineSpace:
    """The finite element space itself."""

    operators: Operators
    description = "finite elements on the fine mesh"

    @property
    def keys(self) -> Index:
        return self.operators.states.keys

    def prolong(self, coefficients: Array) -> Array:
        return coefficients

    def restrict(self, functionals: Array) -> Array:
        return functionals


class FullModel(Model):
    """Solves the optimality system by finite elements. The affine terms are assembled once.

    Parameters
    ----------
    problem
        The problem to solve.
    solver
        "factor" is GMRES on one sparse factor of the state's size, which turns to "direct", an LU
        of the whole system, if it does not converge. "multigrid" needs no global factor. The
        default is "factor", and "multigrid" in 3D above 100,000 unknowns.
    petsc_options, petsc_options_prefix
        ``ksp_*`` options go to GMRES and ``inner_*`` ones to the solver inside its preconditioner.
        With a ``pc_type`` they describe a solver of the assembled system instead.
    checkpoint
        A folder that keeps snapshots and outputs for a later run, on any number of ranks.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        solver: Method | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "fx_l2rom_",
        checkpoint: str | Path | None = None,
    ) -> None:
        self._discretisation = _discretise(
            assemble(problem), solver, petsc_options or {}, petsc_options_prefix, checkpoint
        )

    def saddle_system(self, point: ArrayLike) -> SaddleSystem:
        """Return [[2βM₁, 0, −Bᵀ], [0, M, Kᵀ], [−B, K, 0]] and (0, b, d) at one point."""
        operators = self._discretisation.operators
        points, _ = self.parameters.batch(point)
        if len(points) != 1:
            raise ValueError(f"saddle_system takes one point, not {len(points)}")
        penalty, stiffness = operators.control_mass.copy(), operators.stiffness(points[0])
        penalty.scale(weights([operators.penalty], points).item())
        coupling = operators.coupling(points[0])
        coupling.scale(-1.0)
        blocks = [
            [penalty, None, coupling.transpose(PETSc.Mat())],
            [None, operators.observed_mass.copy(), stiffness.transpose(PETSc.Mat())],
            [coupling, stiffness, None],
        ]
        parts = [penalty.createVecLeft(), stiffness.createVecLeft(), stiffness.createVecLeft()]
        for part, values in zip(
            parts, (0.0, operators.target(points)[0], operators.load(points)[0]), strict=True
        ):
            part.array[:] = values
        return SaddleSystem(
            PETSc.Mat().createNest(blocks, comm=operators.comm),
            PETSc.Vec().createNest(parts, comm=operators.comm),
            operators.controls.free.nonzero()[0],
            operators.states.free.nonzero()[0],
        )


def fine_model(other: Model) -> FullModel:
    """Build on the terms that `other` has assembled, with a checkpoint inside its own."""
    coarse, model = discretisation(other), FullModel.__new__(FullModel)
    folder = coarse.checkpoint.folder / "fine" if coarse.checkpoint else None
    model._discretisation = _discretise(coarse.operators, None, {}, "fx_l2rom_fine_", folder)
    return model


def _discretise(
    operators: Operators,
    method: Method | None,
    options: Options,
    prefix: str,
    folder: str | Path | None,
) -> Discretisation:
    schur = SchurComplement.of(operators, prefix)
    system = eliminate(operators, schur)
    if method is None:
        is_solid = operators.problem.mesh.topology.dim == 3
        method = "multigrid" if is_solid and system.size > _LARGEST_FACTOR_IN_3D else "factor"
    solver = SaddleSolver(system, method, options, prefix)
    checkpoint = None if folder is None else Checkpoint.open(folder, operators, {})
    return Discretisation(operators, schur, _FineSpace(operators), system, solver, checkpoint)
