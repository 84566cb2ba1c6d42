"""Small finite element problems, and norms, for the tests of the FEM layers."""

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx


class Setup:
    """A mesh with its spaces and arguments. `problem` varies a plain Poisson problem."""

    def __init__(
        self,
        n=8,
        cell="quadrilateral",
        degree=1,
        control=("DG", 0),
        *,
        shape=(),
        comm=MPI.COMM_WORLD,
        domain=None,
        **distributions,
    ):
        kind = mesh.CellType[cell]
        is_flat = cell in ("triangle", "quadrilateral")
        self.mesh = domain or (
            mesh.create_unit_square(comm, n, n, kind)
            if is_flat
            else mesh.create_unit_cube(comm, n, n, n, kind)
        )
        self.V = fem.functionspace(
            self.mesh, ("Lagrange", degree, shape) if shape else ("Lagrange", degree)
        )
        self.Q = fem.functionspace(self.mesh, (*control, shape) if shape else control)
        self.u, self.v, self.f = (
            ufl.TrialFunction(self.V),
            ufl.TestFunction(self.V),
            ufl.TrialFunction(self.Q),
        )
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.parameters = fx.Parameters(**(distributions or {"mu": fx.Uniform(0.5, 2)}))
        self.constants = self.parameters.constants(self.mesh)
        self.mu = self.constants[0]
        self.laplace = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.bump = 1
        for along in self.x:
            self.bump *= ufl.sin(np.pi * along)

    def problem(self, **changes):
        parts = {
            "state": (1 + self.mu * self.x[0]) * self.laplace * ufl.dx,
            "control": ufl.inner(self.f, self.v) * ufl.dx,
            "target": self.mu * self.bump,
            "beta": 1e-3,
            "bcs": [fx.dirichlet(self.V, 0.0)],
        }
        return fx.ControlProblem(self.parameters, **(parts | changes))

    def field(self, array):
        return fx.read_field(array, fem.functionspace(self.mesh, ("DG", 0)))

    def tagged(self, kind, *markers):
        """Return dx or ds with the tags 1, 2, ... where the markers hold."""
        dim = self.mesh.topology.dim - (kind == "ds")
        locate = mesh.locate_entities_boundary if kind == "ds" else mesh.locate_entities
        parts = [locate(self.mesh, dim, marker) for marker in markers]
        entities = np.concatenate(parts)
        marks = np.repeat(np.arange(1, len(parts) + 1, dtype=np.int32), [len(p) for p in parts])
        order = np.argsort(entities)
        tags = mesh.meshtags(self.mesh, dim, entities[order], marks[order])
        return ufl.Measure(kind, domain=self.mesh, subdomain_data=tags)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def l2(expression, measure=ufl.dx):
    return np.sqrt(integral(ufl.inner(expression, expression) * measure))


def relative(function, reference):
    return l2(function - reference) / l2(reference)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)
