"""One family of harsh problems, whose members share their forms, and dense references for it."""

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from hypothesis import strategies as st
from setups import Setup, side
from ufl import dx

import fx_l2rom as fx
from fx_l2rom.distributed.algebra import apply, local_rows
from fx_l2rom.models.model import discretisation

LAWS = {
    "decades": (fx.LogUniform(1e-4, 1e4), fx.LogUniform(1e-2, 1e2)),
    "signs": (fx.Uniform(-0.9, 3), fx.Uniform(-0.5, 0.5)),
}


@dataclass(frozen=True)
class Case:
    """Two parameters a and b act on small inclusions, in units of `length` and `unit`."""

    seed: int = 0
    cells: int = 7
    element: tuple[str, int] = ("quadrilateral", 1)
    kind: str = "source"
    law: str = "decades"
    contrast: float = 1e4
    wind: float = 0.0
    reaction: float = 0.0
    robin: float = 0.0
    beta: float = 1e-3
    length: float = 1.0
    unit: float = 1.0
    is_observed_in_part: bool = False

    def problem(self):
        cell, degree = self.element
        corners = [[0, 0], [self.length, self.length]]
        square = mesh.create_rectangle(
            MPI.COMM_WORLD, corners, [self.cells] * 2, mesh.CellType[cell]
        )
        control = ("DG", 0) if self.kind in ("source", "joint") else ("P", 1)
        s = Setup(
            degree=degree,
            control=control,
            domain=square,
            **dict(zip("ab", LAWS[self.law], strict=True)),
        )
        (a, b), u, v, f = s.constants, s.u, s.v, s.f
        random, shape = np.random.default_rng(self.seed), (self.cells,) * 2

        def number(value):
            return fem.Constant(square, float(value))

        def field(values):
            function = fem.Function(fem.functionspace(square, ("DG", 0)))
            function.interpolate(lambda x: values[*(x[:2] / self.length * self.cells).astype(int)])
            return function

        def inclusions():
            marks = np.zeros(shape)
            marks.flat[random.choice(marks.size, random.choice([1, 1, 3, 12]))] = 1
            return marks

        rough = self.unit * self.contrast ** (inclusions() - inclusions())
        where = inclusions()
        rest = rough * (1 - where) if self.law == "decades" else rough
        x, area = s.x / number(self.length), self.length**2
        ds = s.tagged("ds", side(0, self.length))
        wind = number(self.wind * self.unit / self.length) * ufl.as_vector([1 + x[0], -x[1] / 2])
        state = (field(rest) + a * field(rough * where)) * s.laplace * dx
        state += (ufl.dot(wind, ufl.grad(u)) * v) * dx
        state += b * field(self.reaction * self.unit / area * inclusions()) * u * v * dx
        state += b * number(self.robin * self.unit / self.length) * u * v * ds(1)
        seen = field(inclusions() if self.is_observed_in_part else np.ones(shape))
        misfit = (2 + b) * seen * (u - x[0] - b * x[1]) ** 2 * number(1 / area) * dx
        bcs, push = [fx.dirichlet(s.V, 0.0, side(0, 0))], None
        weight = number(self.beta / area) * (1 + a * field(where) + x[1])
        if self.kind in ("flux", "dirichlet"):
            penalty = weight * number(self.length) * f**2 * ds(1)
        else:
            penalty = weight * f**2 * dx
        if self.kind == "dirichlet":
            bcs.append(fx.dirichlet(s.V, f, ds(1)))
            penalty = number(self.beta / self.length) * (2 + b) * f**2 * ds(1)
        elif self.kind == "flux":
            push = (1 + b * x[1]) * number(self.unit / self.length) * f * v * ds(1)
        else:
            push = number(self.unit / area) * f * v * dx
        if self.kind == "joint":
            penalty = number(self.beta / area) * ((2 + b) * (f - u) ** 2 + f**2) * dx
        return fx.ControlProblem(
            s.parameters, state=state, control=push, cost=misfit + penalty, bcs=bcs
        )


def cases(elements, kinds):
    """Draw members of the family."""
    return st.builds(
        Case,
        seed=st.integers(0, 10**6),
        cells=st.integers(4, 9),
        element=st.sampled_from(elements),
        kind=st.sampled_from(kinds),
        law=st.sampled_from(sorted(LAWS)),
        contrast=st.sampled_from([1.0, 1e2, 1e4]),
        wind=st.sampled_from([0.0, 0.0, 0.5, 5.0]),
        reaction=st.sampled_from([0.0, 0.0, 1.0, 1e3]),
        robin=st.sampled_from([0.0, 0.0, 1.0]),
        beta=st.sampled_from([1.0, 1e-3, 1e-9]),
        length=st.sampled_from([1.0, 1e3, 1e-3]),
        unit=st.sampled_from([1.0, 1e-13, 2e11]),
        is_observed_in_part=st.booleans(),
    )


def dense(matrix):
    """Give every rank the whole matrix."""
    return np.vstack(matrix.comm.tompi4py().allgather(local_rows(matrix).toarray()))


def errors(model, reduced, points):
    """Return the true errors of control, state and cost, and these three's sizes; (3, n) each."""
    operators, rows = discretisation(model).operators, []

    def size(matrix, values):
        return np.sqrt(abs(operators.comm.allreduce(values @ apply(matrix, values))))

    def entries(solution):
        control = solution.control.x.array[: len(operators.controls.free)]
        state = solution.state.x.array[: len(operators.states.free)]
        return control[operators.controls.free], state, solution.cost

    for point in points:
        found, best = entries(reduced.solve(point)), entries(model.solve(point))
        rows.append(
            [
                [size(operators.control_mass, f), size(operators.whole_mass, u), abs(cost)]
                for f, u, cost in (map(np.subtract, found, best), best)
            ]
        )
    return np.transpose(rows, (1, 2, 0))
