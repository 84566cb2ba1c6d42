"""The problems that the offline benchmarks run."""

import warnings

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels
from fx_l2rom.io.arrays import read_array

WORLD = MPI.COMM_WORLD
BUILT_IN = {"diffusion": diffusion, "advection-diffusion": advection_diffusion}

warnings.filterwarnings("ignore", "the mesh is too coarse")


def square(
    fine: int, name: str = "diffusion", contrast: float = 1e4, rock: str | None = None
) -> fx.ControlProblem:
    """A built-in problem, on the channels or on the 2D array in the file `rock`."""
    return BUILT_IN[name](WORLD, fine, channels(contrast) if rock is None else read_array(rock))


def cube(fine: int) -> fx.ControlProblem:
    """Diffusion in the unit cube, through four slabs of channels at a contrast of 1e4."""
    box = mesh.create_unit_cube(WORLD, fine, fine, fine, mesh.CellType.hexahedron)
    states, controls = fem.functionspace(box, ("Lagrange", 1)), fem.functionspace(box, ("DG", 0))
    u, v, f = ufl.TrialFunction(states), ufl.TestFunction(states), ufl.TrialFunction(controls)
    parameters = fx.Parameters(mu=fx.Uniform(0.1, 10))
    (mu,), x = parameters.constants(box), ufl.SpatialCoordinate(box)
    slabs = np.ones((16, 64, 64))
    slabs[2::4] = [np.rot90(channels(), turns) for turns in range(4)]
    kappa = fx.read_field(slabs, controls) + mu * (1 - x[0])
    return fx.ControlProblem(
        parameters,
        state=kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        control=f * v * ufl.dx,
        target=x[0] * (1 - x[0]) + mu * x[1] * x[2],
        beta=1e-3,
        bcs=[fx.dirichlet(states, 0.0)],
    )


def warm_up() -> None:
    """Compile the forms and load the libraries on a small mesh, so that no timing includes that."""
    problem = square(8)
    fx.greedy(fx.MultiscaleModel(problem, 2, 2), problem.parameters.grid(3), 1)
