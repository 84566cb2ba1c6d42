"""The finite element model on the fine mesh."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike
from petsc4py import PETSc

from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.inverse import Options
from fx_l2rom.models.checkpoint import Checkpoint
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.models.reassembled import solver_in
from fx_l2rom.models.setup import Setup
from fx_l2rom.models.trial_space import FineSpace
from fx_l2rom.optimality.choices import Choices, Method
from fx_l2rom.optimality.saddle import suits_multigrid
from fx_l2rom.optimality.system import Triple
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


class FullModel(Model):
    """Solves the optimality system by finite elements. The affine terms are assembled once.

    A form with a factor that does not separate is assembled at each μ, exactly.

    Parameters
    ----------
    problem
        The problem to solve.
    solver
        "factor" uses one sparse factor of the state's size where the problem's structure allows it,
        and otherwise is "direct", a factor of the whole system. "multigrid" needs no global factor.
        The default is "factor", and "multigrid" in 3D above 100,000 unknowns if it applies. A
        method that fails gives way to the next, with a warning, unless there are `petsc_options`.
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
        setup = Setup.of(problem)
        self._discretisation = _discretise(
            setup, solver, petsc_options or {}, petsc_options_prefix, checkpoint
        )

    def saddle_system(self, point: ArrayLike | None = None) -> SaddleSystem:
        """Return [[R, Cᵀ, −Bᵀ], [C, M, Kᵀ], [−B, K, 0]] and (r, b, d) at one point.

        [[R, Cᵀ], [C, M]] is the cost's Hessian. A block that has no terms is left out.
        """
        points, _ = self.parameters.batch(point)
        if len(points) != 1:
            raise ValueError(f"saddle_system takes one point, not {len(points)}")
        operators = self._discretisation.operators.at(points[0])
        system = operators.system
        blocks: list[list[PETSc.Mat | None]] = [list(row) for row in system.matrices(points[0])]
        for row, column, _, matrix, _ in system.blocks():
            blocks[row][column] = blocks[row][column] if matrix else None
        # The caller's U is the state itself, also where the lift is not zero inside.
        inside = operators.lift(points)[0][operators.states.free]
        right = system.right_at(points[0])
        lifted = system.product(points[0], Triple(0 * right.control, inside, 0 * inside))
        parts = [
            PETSc.Vec().createWithArray(own + more, size=(len(own), None), comm=operators.comm)
            for own, more in zip(right, lifted, strict=True)
        ]
        return SaddleSystem(
            PETSc.Mat().createNest(blocks, comm=operators.comm),
            PETSc.Vec().createNest(parts, comm=operators.comm),
            operators.controls.free.nonzero()[0],
            operators.states.free.nonzero()[0],
        )


def fine_model(other: Model, options: Options, prefix: str) -> FullModel:
    """Build on the terms that `other` has assembled, with a checkpoint inside its own."""
    coarse, model = discretisation(other), FullModel.__new__(FullModel)
    folder = coarse.checkpoint.folder / "fine" if coarse.checkpoint else None
    model._discretisation = _discretise(coarse.setup, None, options, prefix, folder)
    return model


def _discretise(
    setup: Setup, method: Method | None, options: Options, prefix: str, folder: str | Path | None
) -> Discretisation:
    operators, system = setup.operators, setup.operators.system
    if method is None:
        is_large = operators.problem.mesh.topology.dim == 3 and system.size > _LARGEST_FACTOR_IN_3D
        method = "multigrid" if is_large and suits_multigrid(system) else "factor"
    space = FineSpace(operators)
    solver = solver_in(setup, space, Choices.of(method, options, prefix, operators.states))
    checkpoint = None if folder is None else Checkpoint.open(folder, operators, {})
    return Discretisation(setup, space, solver, checkpoint)
