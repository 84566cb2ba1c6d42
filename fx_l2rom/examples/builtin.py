"""The paper's two problems on the unit square, with μ uniform on [0.1, 10] and β = 1e-3."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
import ufl
from dolfinx import fem, mesh

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.examples.channels import channels
from fx_l2rom.fem_io.fields import read_field
from fx_l2rom.parameters.distributions import Uniform
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.boundary import dirichlet
from fx_l2rom.problem.statement import ControlProblem


def diffusion(comm: MPI.Comm, fine: int = 128, kappa: Array | None = None) -> ControlProblem:
    """−div((κ₁ + μ(1 − x₁)) ∇u) = f, on `fine` × `fine` cells, with κ₁ from the array `kappa`."""

    def operator(u: Any, v: Any, x: Any, mu: Any, rough: Any) -> Any:
        return (rough + mu * (1 - x[0])) * ufl.inner(ufl.grad(u), ufl.grad(v))

    return _problem(comm, fine, kappa, operator)


def advection_diffusion(
    comm: MPI.Comm, fine: int = 128, kappa: Array | None = None
) -> ControlProblem:
    """−div((κ₁ + μ(1 + x₁)) ∇u) + δ·∇u = f with δᵢ = 1 + xᵢ + xᵢ²; arguments as for `diffusion`."""

    def operator(u: Any, v: Any, x: Any, mu: Any, rough: Any) -> Any:
        wind = ufl.as_vector([1 + x[i] + x[i] ** 2 for i in range(2)])
        spreading = (rough + mu * (1 + x[0])) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return spreading + ufl.dot(wind, ufl.grad(u)) * v

    return _problem(comm, fine, kappa, operator)


def _problem(
    comm: MPI.Comm, fine: int, kappa: Array | None, operator: Callable[..., Any]
) -> ControlProblem:
    square = mesh.create_unit_square(comm, fine, fine, mesh.CellType.quadrilateral)
    states, controls = (
        fem.functionspace(square, ("Lagrange", 1)),
        fem.functionspace(square, ("DG", 0)),
    )
    u, v, f = ufl.TrialFunction(states), ufl.TestFunction(states), ufl.TrialFunction(controls)
    x = ufl.SpatialCoordinate(square)
    parameters = Parameters(mu=Uniform(0.1, 10))
    (mu,) = parameters.constants(square)
    rough = read_field(channels() if kappa is None else kappa, controls)
    return ControlProblem(
        parameters,
        state=operator(u, v, x, mu, rough) * ufl.dx,
        control=f * v * ufl.dx,
        target=x[0] * x[1] * (1 - x[0]) * (1 - x[1]) * (1 + mu * x[0] * x[1]),
        beta=1e-3,
        bcs=[dirichlet(states, 0.0)],
    )
