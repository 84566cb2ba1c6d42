"""The problems that the offline benchmarks run."""

import runpy
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels
from fx_l2rom.io.arrays import read_array

WORLD = MPI.COMM_WORLD
BUILT_IN = {"diffusion": diffusion, "advection-diffusion": advection_diffusion}

warnings.filterwarnings("ignore", "the mesh is too coarse")


def square(
    fine: int,
    name: str = "diffusion",
    contrast: float = 1e4,
    rock: str | None = None,
    beta: float = 1e-3,
    terms: int = 0,
) -> fx.ControlProblem:
    """A built-in problem, on the channels or on the 2D array in the file `rock`.

    With `terms`, the coefficient is instead κ₁ (1 + Y), for a random field Y of so many parameters.
    """
    kappa = channels(contrast) if rock is None else read_array(rock)
    problem = replace(BUILT_IN[name](WORLD, fine, kappa), beta=beta)
    if not terms:
        return problem
    cells, x = problem.control_space, ufl.SpatialCoordinate(problem.mesh)
    expansion = fx.karhunen_loeve(cells, terms=terms, length=0.5, std=0.5 / terms**0.6)
    parameters = fx.Parameters(**expansion.distributions())
    random = expansion.coefficient(parameters.constants(problem.mesh), fx.read_field(kappa, cells))
    v, u = problem.state.arguments()
    return replace(
        problem,
        parameters=parameters,
        state=random * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        target=x[0] * x[1] * (1 - x[0]) * (1 - x[1]),
    )


def blocks(fine: int) -> fx.ControlProblem:
    """`diffusion` with a conductivity between 0.3 and 3 in each quarter of the square."""
    problem = diffusion(WORLD, fine)
    parameters = fx.Parameters(**dict.fromkeys("abcd", fx.LogUniform(0.3, 3)))
    (a, b, c, d), x = parameters.constants(problem.mesh), ufl.SpatialCoordinate(problem.mesh)
    left, right = ufl.conditional(x[1] < 0.5, a, b), ufl.conditional(x[1] < 0.5, c, d)
    v, u = problem.state.arguments()
    state = ufl.conditional(x[0] < 0.5, left, right) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    target = x[0] * x[1] * (1 - x[0]) * (1 - x[1])
    return replace(problem, parameters=parameters, state=state, target=target)


def log_normal(rock: str | None = None, refined: int = 1) -> fx.ControlProblem:
    """The reservoir demo's layer, or the one in the file `rock`, times exp of a Gaussian field."""
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "reservoir.py"))
    layer = demo["channelised_layer"]() if rock is None else read_array(rock)
    problem = demo["problem"](WORLD, 60 * refined, layer)
    cells, (v, u) = problem.control_space, problem.state.arguments()
    expansion = fx.karhunen_loeve(cells, terms=20, length=(0.6, 1.0), std=1.0)
    parameters = fx.Parameters(**expansion.distributions(law="normal"))
    random = ufl.exp(expansion.fluctuation(parameters.constants(problem.mesh)))
    state = fx.read_field(layer, cells) * random * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return replace(problem, parameters=parameters, state=state)


def reservoir(cells: tuple[int, int, int] = (60, 220, 85)) -> fx.ControlProblem:
    """Pressure control in a generated field of SPE10's size and kind, in feet and millidarcy.

    Smooth layers lie on channelised ones. The parameters multiply the permeability of the first,
    of the second's sand, and of its shale.
    """
    size, random = np.array([1200.0, 2200.0, 170.0]), np.random.default_rng(0)

    def noise(*correlation: float) -> np.ndarray:
        smooth = gaussian_filter(random.standard_normal((85, 220, 60)), correlation)
        return smooth / smooth.std()

    is_upper = (np.arange(85) >= 50)[:, None, None]
    is_sand = np.abs(noise(1.5, 16, 4)) < 0.35
    decades = np.where(is_upper, 1 + 1.1 * noise(1, 8, 5), np.where(is_sand, 2.9, -1.2))
    rock = 10 ** np.clip(decades + 0.5 * noise(0.5, 2, 1), -2.7, 4.3)

    box = mesh.create_box(WORLD, [0 * size, size], cells, mesh.CellType.hexahedron)
    states, controls = fem.functionspace(box, ("Lagrange", 1)), fem.functionspace(box, ("DG", 0))
    u, v, f = ufl.TrialFunction(states), ufl.TestFunction(states), ufl.TrialFunction(controls)
    parameters = fx.Parameters(**dict.fromkeys(("upper", "sand", "shale"), fx.LogUniform(0.5, 2)))
    zones = (is_upper, ~is_upper & is_sand, ~is_upper & ~is_sand)
    kappa = sum(
        factor * fx.read_field(rock * zone, controls, positive=False)
        for factor, zone in zip(parameters.constants(box), zones, strict=True)
    )
    along = ufl.SpatialCoordinate(box)[1] / size[1]
    return fx.ControlProblem(
        parameters,
        state=kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        control=f * v * ufl.dx,
        target=4 * along * (1 - along),
        beta=1e7,  # f is of the size κ / L², so that the penalty is like the misfit
        bcs=[fx.dirichlet(states, 0.0, lambda x: np.isclose(x[1] * (size[1] - x[1]), 0))],
    )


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
