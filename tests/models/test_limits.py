"""Bounds and sparsity, against published values, a closed form and the optimality conditions."""

from dataclasses import replace

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracle import Oracle, parameters_at
from problems import darcy, dirichlet_control, numbers, smooth, two_fields, wells
from setups import Setup, integral, l2, side
from ufl import dx, pi, sin

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


def built_in(fine, build=diffusion, bounds=(0.05, 0.35), **changes):
    return replace(build(MPI.COMM_WORLD, fine), control_bounds=bounds, **changes)


# By scikit-fem and active sets: μ, y, the cost, the control's norm and the share at a bound
@pytest.mark.parametrize(
    ("build", "point", "expected"),
    [
        (diffusion, 0.1, [3.003770285e-4, 4.040360193e-4, 0.283669422, 0.5717773438]),
        (diffusion, 10, [2.031755186e-4, 7.742853547e-3, 0.275770877, 0.5625]),
        (advection_diffusion, 1, [1.408718421e-4, 8.044412269e-4, 0.2463894281, 0.3745117188]),
    ],
)
def test_the_built_in_problems(build, point, expected):
    model = fx.FullModel(built_in(64, build))
    best = model.solve(point)
    found = [*model.output(point), best.cost, l2(best.control), np.abs(best.active.x.array).mean()]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    control, active = best.control.x.array, best.active.x.array
    assert set(control[active < 0]) == {0.05} and set(control[active > 0]) == {0.35}


@pytest.mark.parametrize("solver", ["factor", "direct"])
def test_nodal_bounds_with_a_consistent_mass_matrix(solver):
    # cashocs' demo of box constraints; the value is from a system assembled apart.
    s = Setup(20, "triangle", control=("Lagrange", 1))
    wanted = fem.Function(s.V)
    wanted.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    problem = fx.ControlProblem(
        fx.Parameters(),
        state=s.laplace * dx,
        control=s.f * s.v * dx,
        target=wanted,
        beta=0.5e-6,
        bcs=[fx.dirichlet(s.V, 0.0)],
        control_bounds=(50 * (s.x[0] - 1), 50 * s.x[0]),
    )
    assert fx.FullModel(problem, solver=solver).solve().cost == pytest.approx(0.0416860634, 1e-8)


def test_a_closed_form_is_approached_at_the_rate_of_its_elements():
    def errors(n):
        s = Setup(n)
        (x, y), k = s.x, s.mu
        wave = sin(2 * pi * x) * sin(pi * y)
        control = ufl.max_value(-3, ufl.min_value(10 * wave, 6))
        problem = s.problem(
            state=k * s.laplace * dx,
            source=(2 * pi**2 * k * s.bump - control) * s.v * dx,
            target=s.bump + 50 * pi**2 * k * 0.01 * wave,
            beta=0.005,
            control_bounds=(-3, 6),
        )
        best = fx.FullModel(problem).solve(1.0)
        return np.array([l2(best.control - control), l2(best.state - s.bump), best.cost - 3.101824])

    coarse, fine = errors(16), errors(32)
    np.testing.assert_allclose(np.log2(coarse / fine)[:2], [1, 2], atol=0.15)
    assert abs(fine[2]) < abs(coarse[2]) / 3 < 1e-2


def check_minimum(problem, point, best, low, high, weights=0.0):
    """No feasible change of one entry lowers the cost, which for a convex one is all there is."""
    oracle, control = Oracle(problem), best.control.x.array
    units, size = np.eye(len(control)), np.abs(control).max()
    with parameters_at(problem, point):
        here = oracle.cost(control)
        ahead, behind = (
            np.array([oracle.cost(control + t * u) for u in units]) for t in (size, -size)
        )
    slopes, curvatures = (ahead - behind) / (2 * size), (ahead + behind - 2 * here) / size**2
    is_used = curvatures > 1e-12 * curvatures.max()
    curvatures = np.where(is_used, curvatures, 1.0)
    wanted = control - slopes / curvatures
    shrunk = np.sign(wanted) * np.maximum(np.abs(wanted) - weights / curvatures, 0)
    nearest = np.where(is_used, np.clip(shrunk, low, high), 0.0)
    np.testing.assert_allclose(control, nearest, atol=1e-7 * size)
    assert ((low <= control) & (control <= high))[is_used].all()
    assert best.cost == pytest.approx(here + np.sum(weights * np.abs(control)), rel=1e-8)


@pytest.mark.parametrize("build", [wells, two_fields, smooth, darcy])
def test_each_kind_of_control_and_cost(build):
    problem = build(4)
    point = problem.parameters.sobol(1, seed=2)[0]
    free = fx.FullModel(problem).solve(point).control.x.array
    low, high = np.quantile(free[free != 0], [0.3, 0.8])
    limited = replace(problem, control_bounds=(low, high))
    best = fx.FullModel(limited).solve(point)
    assert best.active.x.array.any()
    check_minimum(limited, point, best, low, high)


@pytest.mark.parametrize("control", [("DG", 0), ("Lagrange", 1)])
@pytest.mark.parametrize("beta", [1e-3, 1e-8])
def test_sparsity_with_bounds_that_depend_on_the_parameter(control, beta):
    s = Setup(5, "triangle", control=control)
    misfit = 0.5 * (s.u - s.mu * sin(2 * pi * s.x[0]) * s.x[1]) ** 2
    problem = s.problem(
        cost=(misfit + fem.Constant(s.mesh, beta) * s.f**2) * dx(degree=4),
        target=None,
        beta=None,
        control_bounds=(-s.mu, 1 + s.mu * s.x[1]),
        sparsity=2e-3 * s.mu,
    )
    best = fx.FullModel(problem).solve(1.5)
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(s.Q) * dx)).array
    high = 1 + 1.5 * s.Q.tabulate_dof_coordinates()[:, 1]
    assert (best.control.x.array == 0).any() and best.active.x.array.any()
    check_minimum(problem, 1.5, best, -1.5, high + 1e-15, 3e-3 * volumes)


def test_each_component_has_its_own_bounds():
    s = Setup(4, shape=(2,))
    problem = s.problem(
        target=ufl.as_vector([s.bump, -s.bump]), control_bounds=([None, -1], [2, None])
    )
    control = fx.FullModel(problem).solve(1.0).control.x.array.reshape(-1, 2)
    assert control[:, 0].max() == 2 and control[:, 1].min() == -1


def test_a_dirichlet_control_is_held_on_its_boundary_alone():
    s = Setup(6, "triangle", control=("Lagrange", 1))
    cost = (s.u - s.mu * s.x[1]) ** 2 * dx + 1e-4 * s.f**2 * s.tagged("ds", side(0, 0))(1)
    bcs = [fx.dirichlet(s.V, s.f, side(0, 0)), fx.dirichlet(s.V, 0.0, side(0, 1))]
    problem = s.problem(
        control=None, cost=cost, target=None, beta=None, bcs=bcs, control_bounds=(0.3, 1.2)
    )
    check_minimum(problem, 1.0, fx.FullModel(problem).solve(1.0), 0.3, 1.2)


@pytest.mark.parametrize("beta", [1e-3, 1e-8])
def test_the_steps_do_not_grow_with_the_mesh(beta):
    def steps(fine):
        model = fx.FullModel(Setup(fine).problem(beta=beta, control_bounds=(2, 25)))
        model.solve(1.0)
        return model.iterations

    assert steps(64) <= 1.3 * steps(32) + 2


def test_a_sweep_starts_from_the_last_active_set_and_ends_as_a_new_model_does():
    problem = built_in(32, beta=1e-6)
    model, fresh = fx.FullModel(problem), fx.FullModel(problem)
    np.testing.assert_allclose(model.output([0.9, 0.95, 1.0])[-1], fresh.output(1.0), rtol=1e-9)
    assert model.iterations < fresh.iterations


def test_equal_infinite_and_idle_bounds():
    s = Setup(6)

    def solve(low, high, **changes):
        return fx.FullModel(s.problem(control_bounds=(low, high), **changes)).solve(1.0)

    free = solve(-np.inf, np.inf)
    assert free.active is None
    idle = solve(-1e9, None)
    assert not idle.active.x.array.any() and idle.cost == pytest.approx(free.cost, rel=1e-10)
    assert set(solve(2, 2).control.x.array) == {2}
    assert set(solve(1e3, None).active.x.array) == {-1}
    assert set(solve(1, 2, target=0 * s.mu).control.x.array) == {1}
    assert not solve(None, None, sparsity=1.0).control.x.array.any()


def test_a_shared_node_takes_the_tightest_bound_of_its_cells():
    s = Setup(4, control=("Lagrange", 1))
    problem = s.problem(control_bounds=(None, s.field(np.array([[0.5, 100.0]]))))
    control = fx.FullModel(problem).solve(1.0).control.x.array
    is_left = s.Q.tabulate_dof_coordinates()[:, 0] < 0.6
    assert control[is_left].max() == 0.5 < control.max()


def test_which_cell_is_tightest_may_depend_on_the_parameter():
    s = Setup(4, control=("Lagrange", 1))
    ceiling = ufl.conditional(s.field([[1.0, 3.0]]) < 2, s.mu, 1)
    model = fx.FullModel(s.problem(control_bounds=(None, ceiling)))
    x = s.Q.tabulate_dof_coordinates()[:, 0]
    for mu in (0.6, 1.8):
        control = model.solve(mu).control.x.array
        tops = [control[np.isclose(x, place)].max() for place in (0.25, 0.5, 0.75)]
        assert tops == pytest.approx([mu, min(mu, 1), 1], rel=1e-14)


def test_the_multiscale_model_is_feasible_and_near_the_fine_one():
    model = fx.MultiscaleModel(built_in(64), 4, 4, enrich=2)
    found, best = model.solve(1.0), model.fine.solve(1.0)
    assert (found.control.x.array.min(), found.control.x.array.max()) == (0.05, 0.35)
    assert integral((found.control - best.control) ** 2 * dx) < 1e-6 * l2(best.control) ** 2


def test_a_checkpoint_of_other_bounds_is_not_used(tmp_path):
    fx.FullModel(built_in(8), checkpoint=tmp_path).output([1.0])
    other = built_in(8, bounds=(0.05, 0.1))
    with pytest.warns(UserWarning, match="checkpoint"):
        found = fx.FullModel(other, checkpoint=tmp_path).output([1.0])
    np.testing.assert_allclose(found, fx.FullModel(other).output([1.0]), rtol=1e-10)


def test_bounds_that_cross_are_refused_with_the_place():
    s = Setup(4)
    with pytest.raises(
        ValueError, match=r"μ = \[2.0\].* 1.75 .* 1.5 at x = \(0.875, 0.125\).* 3 more"
    ):
        fx.FullModel(s.problem(control_bounds=(s.mu * s.x[0], 1.5)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control_bounds": 1.0}, "a pair"),
        ({"control_bounds": (np.nan, 1)}, "lower bound is nan"),
        ({"control_bounds": (0, -np.inf)}, "upper bound is -inf"),
        ({"control_bounds": ("0", 1)}, "not str"),
        ({"control_bounds": ([0, 0], 1)}, "2 components, and the control 1"),
        ({"sparsity": -1.0}, "must be non-negative"),
    ],
)
def test_bad_limits_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Setup(2).problem(**changes)


def test_what_nodal_bounds_cannot_do_is_refused():
    with pytest.raises(ValueError, match="degree 0 or 1"):
        replace(dirichlet_control(2), control_bounds=(0, 1))
    s = Setup(2)
    rate = ufl.TrialFunction(numbers(s.mesh, 1))[0]
    with pytest.raises(ValueError, match="varies in space"):
        s.problem(control=rate * s.v * dx, control_bounds=(0, s.x[0]))
