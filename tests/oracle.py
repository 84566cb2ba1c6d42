"""The cost at a given control, by DOLFINx and dense matrices alone, on one rank."""

from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem


def replaced(form, values):
    """`ufl.replace` refuses a form with two trial functions, but not its integrands."""
    parts = [i.reconstruct(integrand=ufl.replace(i.integrand(), values)) for i in form.integrals()]
    return ufl.Form(parts)


@contextmanager
def parameters_at(problem, point):
    parts = [problem.state, problem.control, problem.source, problem.cost]
    parts += [getattr(condition, "value", None) for condition in problem.bcs]
    found = {
        c for p in parts if p is not None for c in ufl.algorithms.extract_type(p, ufl.Constant)
    }
    before = {c: float(c.value) for c in found if hasattr(c, "theta")}
    for constant in before:
        constant.value = constant.theta(np.reshape(point, (1, -1)))[0]
    yield
    for constant, value in before.items():
        constant.value = value


class Oracle:
    """Solves the state equation of a problem with `cost=`, and integrates that functional."""

    def __init__(self, problem):
        self.problem = problem
        self.u, self.f = fem.Function(problem.state_space), fem.Function(problem.control_space)
        self.values = {ufl.TrialFunction(w.function_space): w for w in (self.u, self.f)}
        loads = [replaced(b, self.values) for b in (problem.control, problem.source) if b]
        self.loads = [fem.form(load) for load in loads]
        self.operator = fem.form(problem.state)
        self.functional = fem.form(replaced(problem.cost, self.values))

    def cost(self, control):
        self.f.x.array[:] = control
        matrix, right = fem.assemble_matrix(self.operator).to_dense(), 0 * self.u.x.array
        right += sum(fem.assemble_vector(load).array for load in self.loads)
        for condition in map(self._condition, self.problem.bcs):
            rows = condition.dof_indices()[0]
            matrix[rows] = np.eye(len(right))[rows]
            condition.set(right)
        sizes = np.abs(matrix).max(axis=1)
        self.u.x.array[:] = np.linalg.solve(matrix / sizes[:, None], right / sizes)
        return fem.assemble_scalar(self.functional)

    def _condition(self, given):
        if isinstance(given, fem.DirichletBC):
            return given
        part, domain = given.space, self.problem.mesh
        own = part.collapse()[0] if part.component() else part
        value, one = fem.Function(own), fem.Function(fem.functionspace(domain, ("DG", 0)))
        one.x.array[:] = 1
        formula = one * ufl.replace(given.value, self.values)
        if given.value != ufl.zero(formula.ufl_shape):
            value.interpolate(fem.Expression(formula, own.element.interpolation_points))
        spaces = (part, own) if part.component() else part
        dofs = fem.locate_dofs_topological(spaces, domain.topology.dim - 1, given.facets)
        return fem.dirichletbc(value, dofs, part if part.component() else None)


def check_optimal(problem, point, best, tolerance=1e-8):
    """The state and cost belong to the control, and the cost is a parabola with its foot there."""
    oracle, control = Oracle(problem), best.control.x.array
    step = np.abs(control).max() * np.random.default_rng(0).uniform(-1, 2, len(control))
    with parameters_at(problem, point):
        ahead, behind, here = (oracle.cost(control + t * step) for t in (1, -1, 0))
    curvature = ahead + behind - 2 * here
    assert abs(ahead - behind) < tolerance * curvature
    np.testing.assert_allclose(best.cost, here, rtol=tolerance)
    state = oracle.u.x.array
    np.testing.assert_allclose(best.state.x.array, state, atol=tolerance * np.abs(state).max())
