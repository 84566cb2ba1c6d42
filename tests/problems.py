"""Problems beyond tracking in L², each on a mesh of `n` cells a side. Most are other people's."""

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from setups import Setup, side
from ufl import cos, div, dx, grad, inner, pi, sin

import fx_l2rom as fx

WORLD = MPI.COMM_WORLD


def mixed(domain, *elements):
    parts = [
        basix.ufl.element(family, domain.basix_cell(), degree, shape=tuple(shape) or None)
        for family, degree, *shape in elements
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def numbers(domain, count):
    return fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), (count,)))


def stretched(n, moved_to=None):
    """RBniCS's tutorial 13: the right half stands for one of length L, or is moved to that."""
    strip = mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [2 * n, n])
    parameters = fx.Parameters() if moved_to else fx.Parameters(L=fx.Uniform(1, 3.5))
    if moved_to:
        along = strip.geometry.x[:, 0]
        along[along > 1] = 1 + moved_to * (along[along > 1] - 1)
    V, x = fem.functionspace(strip, ("P", 1)), ufl.SpatialCoordinate(strip)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(V.clone())
    L = 1.0 if moved_to else ufl.conditional(x[0] > 1, *parameters.constants(strip), 1.0)
    wanted = ufl.conditional(x[0] > 1, 0.6, 1.0)
    return fx.ControlProblem(
        parameters,
        state=(u.dx(0) * v.dx(0) / L + L * u.dx(1) * v.dx(1)) * dx,
        control=L * f * v * dx,
        cost=L * (0.5 * (u - wanted) ** 2 + 0.005 * f**2) * dx,
        bcs=[fx.dirichlet(V, 1.0)],
    )


def dirichlet_control(n, parameters=None):
    """multiphenicsx's tutorial 4a, in which a parameter may tilt the conductivity."""
    square, parameters = mesh.create_unit_square(WORLD, n, n), parameters or fx.Parameters()
    V, x = fem.functionspace(square, ("P", 2)), ufl.SpatialCoordinate(square)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(V.clone())
    return fx.ControlProblem(
        parameters,
        state=(1 + sum(parameters.constants(square)) * x[1]) * inner(grad(u), grad(v)) * dx,
        source=10 * sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * v * dx,
        target=1.0,
        beta=1e-5 / 2,
        bcs=[fx.dirichlet(V, f, side(0, 0)), fx.dirichlet(V, 0.0, side(0, 1))],
    )


def stirred_cavity(n):
    """multiphenicsx's tutorial 5."""
    square = mesh.create_unit_square(WORLD, n, n)
    W, Q = mixed(square, ("P", 2, 2), ("P", 1)), fem.functionspace(square, ("P", 2, (2,)))
    (u, p), (v, q), f = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.TrialFunction(Q)
    x, y = ufl.SpatialCoordinate(square)
    psi = 10 * (1 - cos(0.8 * pi * x)) * (1 - cos(0.8 * pi * y)) * (1 - x) ** 2 * (1 - y) ** 2
    wanted = fem.Function(Q)
    wanted.interpolate(fem.Expression(ufl.curl(psi), Q.element.interpolation_points))
    return fx.ControlProblem(
        fx.Parameters(),
        state=(inner(grad(u), grad(v)) - p * div(v) - q * div(u) + 1e-5 * p * q) * dx,
        control=inner(f, v) * dx,
        cost=(0.5 * inner(u - wanted, u - wanted) + 0.5e-5 * inner(f, f)) * dx,
        bcs=[fx.dirichlet(W.sub(0), 0.0)],
    )


def channel(n, unit=1.0):
    """Stokes flow of uncertain viscosity and inflow, with blowing from the floor."""
    s = Setup(n, "triangle", nu=fx.LogUniform(0.1, 10), inflow=fx.Uniform(1, 2))
    W, Q = mixed(s.mesh, ("P", 2, 2), ("P", 1)), fem.functionspace(s.mesh, ("P", 2))
    (u, p), (v, q), f = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.TrialFunction(Q)
    (nu, inflow), ds, y = s.constants, s.tagged("ds", side(1, 0)), s.x[1]
    viscosity = fem.Constant(s.mesh, unit) * (nu + s.x[0])
    return fx.ControlProblem(
        s.parameters,
        state=(viscosity * inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx,
        cost=0.5 * ufl.curl(u) ** 2 * dx + 0.05 * f.dx(0) ** 2 * ds(1),
        bcs=[
            fx.dirichlet(W.sub(0), 0.0, lambda x: side(1, 0)(x) | side(1, 1)(x)),
            fx.dirichlet(W.sub(0).sub(1), f, ds(1)),
            fx.dirichlet(W.sub(0), ufl.as_vector([inflow * y * (1 - y), 0]), side(0, 0)),
        ],
        outputs={"pressure": q * dx},
    )


def darcy(n, unit=1.0):
    """Sources steer the pressure in two kinds of rock, whose sides are sealed."""
    s = Setup(n, "triangle", k=fx.LogUniform(0.1, 10))
    W = mixed(s.mesh, ("RT", 1), ("DG", 0))
    (sigma, p), (tau, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    scale = fem.Constant(s.mesh, unit)
    kappa = scale * ufl.conditional(s.x[0] > 0.5, s.mu, 1.0)
    return fx.ControlProblem(
        s.parameters,
        state=(inner(sigma, tau) / kappa - p * div(tau) + q * div(sigma)) * dx,
        control=s.f * q * dx,
        cost=(0.5 * (p - s.x[0] * s.x[1]) ** 2 + 1e-3 * (s.f / scale) ** 2) * dx,
        bcs=[fx.dirichlet(W.sub(0), 0.0, lambda x: side(1, 0)(x) | side(1, 1)(x))],
    )


def wells(n):
    """Two rates and a boundary level, with no penalty on the level."""
    s = Setup(n)
    f, left = ufl.TrialFunction(numbers(s.mesh, 3)), ufl.conditional(s.x[0] < 0.5, 1.0, 0.0)
    return s.problem(
        control=(f[0] * left + f[1] * s.x[1]) * s.v * dx,
        cost=(0.5 * (s.u - s.mu * s.bump) ** 2 + 1e-4 * (f[0] ** 2 + (f[1] - 3) ** 2)) * dx,
        target=None,
        beta=None,
        bcs=[fx.dirichlet(s.V, 0.0), fx.dirichlet(s.V, s.mu + f[2] * s.x[1], side(0, 0))],
    )


def two_fields(n):
    """A source in the domain and a smooth flux on one side, with a cost that joins u and f."""
    s = Setup(n, "triangle")
    source, flux = ufl.TrialFunctions(mixed(s.mesh, ("DG", 0), ("P", 1)))
    ds = s.tagged("ds", side(0, 1))
    inside = 0.5 * (s.u - s.x[1]) ** 2 + 1e-2 * (source - 0.5 * s.u) ** 2 + 1e-3 * source**2
    return s.problem(
        control=source * s.v * dx + s.mu * flux * s.v * ds(1),
        cost=(inside - 0.1 * source) * dx + 1e-2 * (flux**2 + flux.dx(1) ** 2) * ds(1),
        target=None,
        beta=None,
        bcs=[fx.dirichlet(s.V, 0.0, side(0, 0))],
    )


def smooth(n):
    """Weights, a gradient, interior facets, an H¹ penalty, a preferred control and linear terms."""
    s = Setup(n, "triangle", control=("P", 1))
    u, f, mu, (x, y) = s.u, s.f, s.mu, s.x
    misfit = x * (u - mu * y) ** 2 + 0.1 * abs(u.dx(0) - 1) ** 2 + x * u
    penalty = 1e-3 * mu * inner(grad(f), grad(f)) + 1e-2 * (f - mu) ** 2 - 0.01 * f
    kinks = 0.01 * ufl.jump(grad(u), ufl.FacetNormal(s.mesh)) ** 2 * ufl.dS
    return s.problem(cost=(misfit + penalty) * dx + kinks, target=None, beta=None)


def scaled_edge(n):
    """One part of the control is a source, and the other, times μ, is a Dirichlet value."""
    s = Setup(n, "triangle")
    source, edge = ufl.TrialFunctions(mixed(s.mesh, ("DG", 0), ("P", 1)))
    ds = s.tagged("ds", side(0, 1))
    return s.problem(
        control=source * s.v * dx,
        cost=((s.u - s.x[1]) ** 2 + 1e-3 * source**2) * dx + 0.1 * edge**2 * ds(1),
        target=None,
        beta=None,
        bcs=[fx.dirichlet(s.V, s.mu * edge, ds(1)), fx.dirichlet(s.V, 0.0, side(1, 0))],
    )


def difference(found, best):
    """Return the largest difference of two functions' entries, against the largest entry."""
    largest = [np.abs(a).max(initial=0) for a in (found.x.array - best.x.array, best.x.array)]
    return np.divide(*np.max(best.function_space.mesh.comm.allgather(largest), axis=0))
