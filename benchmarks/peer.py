"""The peer of the offline benchmarks: the block system in plain DOLFINx, solved by MUMPS LU."""

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import ArrayLike

import fx_l2rom as fx


class BlockSolver:
    """What a user would write for a problem of `cases`. It is set up once and solved for each μ."""

    def __init__(self, problem: fx.ControlProblem) -> None:
        domain, states, controls = problem.mesh, problem.state_space, problem.control_space
        self.constants = problem.state.constants()
        v, u = problem.state.arguments()
        f, h = ufl.TrialFunction(controls), ufl.TestFunction(controls)
        zero = fem.Constant(domain, 0.0)
        self.blocks = [
            [2 * problem.beta * f * h * ufl.dx, None, -u * h * ufl.dx],
            [None, u * v * ufl.dx, ufl.adjoint(problem.state)],
            [-problem.control, problem.state, zero * u * v * ufl.dx],
        ]
        self.loads = [zero * h * ufl.dx, problem.target * v * ufl.dx, zero * v * ufl.dx]
        # The adjoint needs a space of its own, or the blocks' conditions cannot be told apart.
        adjoints = states.clone()
        trial, test = {u: ufl.TrialFunction(adjoints)}, {v: ufl.TestFunction(adjoints)}
        for row in self.blocks:
            row[2] = ufl.replace(row[2], trial)
        self.blocks[2] = [ufl.replace(block, test) for block in self.blocks[2]]
        self.loads[2] = ufl.replace(self.loads[2], test)
        bcs = [
            fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, given.facets), space)
            for given in problem.bcs
            for value, space in ((float(given.value), states), (0.0, adjoints))
        ]
        self.fields = [fem.Function(space) for space in (controls, states, adjoints)]
        self.problem = LinearProblem(
            self.blocks,
            self.loads,
            bcs=bcs,
            u=self.fields,
            kind="mpi",
            petsc_options_prefix="peer_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "ksp_error_if_not_converged": True,
            },
        )
        self._output = fem.form(problem.target * self.fields[1] * ufl.dx)

    def solve(self, point: ArrayLike) -> list[fem.Function]:
        """Return the control, the state and the adjoint."""
        for constant, value in zip(self.constants, np.atleast_1d(point), strict=True):
            constant.value = value
        self.problem.solve()
        return self.fields

    def output(self, point: ArrayLike) -> float:
        self.solve(point)
        return self._output.mesh.comm.allreduce(fem.assemble_scalar(self._output))


def distance(function: fem.Function, reference: fem.Function) -> float:
    """Return the relative L² distance of two functions."""
    comm = reference.function_space.mesh.comm
    forms = (fem.form(part**2 * ufl.dx) for part in (function - reference, reference))
    error, size = (comm.allreduce(fem.assemble_scalar(form), op=MPI.SUM) for form in forms)
    return float(np.sqrt(error / size))
