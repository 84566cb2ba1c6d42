"""Reduced models with bounds and sparsity, against the full model that they stand in for."""

import pickle
from dataclasses import replace

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import darcy, numbers, smooth, two_fields, wells
from setups import Setup, l2, relative, side
from ufl import dx, pi, sin

import fx_l2rom as fx
from fx_l2rom.cli.main import main
from fx_l2rom.examples.builtin import advection_diffusion

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


def errors(model, reduced, points, measure=dx):
    """Return the absolute errors of control, state and cost, and their sizes, each (3, n)."""
    pairs = [(reduced.solve(point), model.solve(point)) for point in points]
    misses = [
        [l2(a.control - b.control, measure), l2(a.state - b.state), a.cost - b.cost]
        for a, b in pairs
    ]
    sizes = [[l2(b.control, measure), l2(b.state), b.cost] for _, b in pairs]
    return np.abs(misses).T, np.abs(sizes).T


def bounds(reduced, points):
    bound = reduced.error_bound(points)
    assert bound.kind == "bound"
    return np.array([bound.control, bound.state, bound.cost])


def sparse(n, control, **changes):
    s = Setup(n, "triangle", control=control)
    return s.problem(
        target=s.mu * sin(2 * pi * s.x[0]) * s.x[1],
        control_bounds=(-s.mu, 1 + s.mu * s.x[1]),
        sparsity=2e-3 * s.mu,
        outputs={"mean": s.v * dx, "effort": s.x[0] * ufl.TestFunction(s.Q) * dx},
        **changes,
    )


@pytest.fixture(scope="module")
def built_in():
    problem = replace(advection_diffusion(MPI.COMM_WORLD, 40), control_bounds=(0.05, 0.35))
    model = fx.FullModel(problem)
    return model, fx.reduce(model)


@pytest.fixture(scope="module")
def continuous():
    model = fx.FullModel(sparse(24, ("Lagrange", 1)))
    return model, fx.pod(model, model.parameters.grid(6), 4)


def test_the_tolerance_is_met_and_the_bounds_hold(built_in):
    model, reduced = built_in
    points = np.geomspace(0.11, 9.7, 8)
    misses, sizes = errors(model, reduced, points)
    assert (misses < 1e-4 * sizes).all() and (misses <= bounds(reduced, points)).all()
    assert np.median(bounds(reduced, points) / misses, axis=1).max() < 1000
    np.testing.assert_allclose(reduced.output(points), model.output(points), rtol=1e-4)
    assert len(reduced.projection.system.rule.entries) < 40**2 / 2


def test_the_control_is_feasible_exactly_also_beyond_the_trained_range(built_in):
    with pytest.warns(UserWarning, match="outside the trained range"):
        controls = built_in[1].control(np.geomspace(0.01, 30, 50))
    assert (controls.min(), controls.max()) == (0.05, 0.35)
    with pytest.raises(ValueError, match="neither bounds nor sparsity"):
        fx.fit_fields(built_in[1], built_in[0], [1.0, 2.0])


def test_a_continuous_control_is_projected_in_its_mass_matrix(continuous):
    model, reduced = continuous
    points = [0.55, 1.23, 1.9]
    misses, sizes = errors(model, reduced, points)
    assert (misses < 2e-3 * sizes).all() and (misses <= bounds(reduced, points)).all()
    found, best = reduced.solve(1.23), model.solve(1.23)
    assert (found.active.x.array != best.active.x.array).mean() < 0.01
    assert found.control.x.array.min() == -1.23 and (found.control.x.array == 0).any()
    np.testing.assert_allclose(reduced.output(points), model.output(points), rtol=1e-2)
    with pytest.warns(UserWarning, match="outside"), pytest.raises(ValueError, match="no control"):
        reduced.cost(-3.0)


@pytest.mark.parametrize("name", ["built_in", "continuous"])
def test_a_file_gives_the_same_as_arrays_and_on_the_mesh(name, request, tmp_path):
    (model, reduced), path = request.getfixturevalue(name), tmp_path / "model.npz"
    reduced.save(path, fields="state")
    stored, live = fx.load(path), fx.load(path, problem=model.problem)
    for other in (stored, live, pickle.loads(pickle.dumps(reduced))):
        np.testing.assert_allclose(
            np.sort(other.control(1.1)), np.sort(reduced.control(1.1)), atol=1e-11
        )
        np.testing.assert_allclose(bounds(other, [1.1]), bounds(reduced, [1.1]), rtol=1e-6)
    assert relative(live.solve(1.1).state, reduced.solve(1.1).state) < 1e-12
    (tmp_path / "points.csv").write_text("mu\n1.1\n")
    main(
        [
            "eval",
            str(path),
            str(tmp_path / "points.csv"),
            "--field",
            "state",
            "--out",
            f"{path}.csv",
        ]
    )
    table = np.loadtxt(f"{path}.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 2], stored.solve(1.1).state, atol=1e-14)
    reduced.save(path, fields=False)
    assert fx.load(path).cost(1.1) == reduced.cost(1.1)
    with pytest.raises(ValueError, match="no 'control'"):
        fx.load(path).error_bound(1.1)


def test_statistics_are_those_of_the_samples(built_in):
    reduced = built_in[1]
    found = fx.uq.field_statistics(reduced, "control", samples=64)
    controls = reduced.control(fx.uq.propagate(reduced, samples=64).points)
    np.testing.assert_allclose(found.mean.x.array, controls.mean(axis=0))
    np.testing.assert_allclose(found.std.x.array, controls.std(axis=0), atol=1e-12)
    for name, bound in (("low", 0.05), ("high", 0.35), ("zero", 0.0)):
        np.testing.assert_array_equal(found.active[name].x.array, (controls == bound).mean(axis=0))


@pytest.mark.parametrize("control", [("DG", 0), ("Lagrange", 1)])
def test_the_gradient_follows_moving_bounds_and_weights(control):
    model = fx.FullModel(sparse(6, control))
    reduced, points = fx.pod(model, model.parameters.grid(4), 3), np.array([0.71, 1.37])
    quotients = (reduced.output(points + 1e-6) - reduced.output(points - 1e-6)) / 2e-6
    np.testing.assert_allclose(reduced.gradient(points)[..., 0], quotients, rtol=1e-5)
    assert reduced.output([]).shape == (0, 2) and len(reduced.control([])) == 0


def test_a_tiny_beta_with_all_entries():
    model = fx.FullModel(sparse(6, ("DG", 0), beta=1e-8))
    reduced, points = fx.reduce(model, 1e-3), [0.61, 1.23, 1.87]
    misses, sizes = errors(model, reduced, points)
    assert (misses < 1e-3 * sizes).all() and (misses <= bounds(reduced, points) + 1e-9).all()


def limited(problem):
    free = fx.FullModel(problem).solve(problem.parameters.centre).control.x.array
    return replace(problem, control_bounds=tuple(np.quantile(free[free != 0], [0.1, 0.8])))


@pytest.mark.parametrize("build", [wells, two_fields, smooth, darcy])
def test_each_kind_of_control_and_cost_is_exact_at_its_snapshots(build):
    model = fx.FullModel(limited(build(4)))
    reduced = fx.greedy(model, model.parameters.sobol(8), 2)
    misses, sizes = errors(model, reduced, reduced.projection.points)
    assert (misses < 1e-7 * sizes).all()
    if build is not darcy:
        points = model.parameters.sample(3, seed=1)
        assert (errors(model, reduced, points)[0] <= bounds(reduced, points) + 1e-10).all()


def test_a_dirichlet_control_and_a_tolerance_for_greedy():
    s = Setup(6, "triangle", control=("Lagrange", 1))
    edge = s.tagged("ds", side(0, 0))(1)
    cost = (s.u - s.mu * s.x[1]) ** 2 * dx + 1e-4 * s.f**2 * edge
    bcs = [fx.dirichlet(s.V, s.f, side(0, 0)), fx.dirichlet(s.V, 0.0, side(0, 1))]
    model = fx.FullModel(
        s.problem(
            control=None, cost=cost, target=None, beta=None, bcs=bcs, control_bounds=(0.3, 1.2)
        )
    )
    reduced, points = fx.greedy(model, s.parameters.grid(40), tolerance=1e-4), [0.61, 1.23]
    misses, sizes = errors(model, reduced, points, edge)
    assert (misses < 1e-4 * sizes).all() and (misses <= bounds(reduced, points) + 1e-10).all()


def test_wells_without_a_penalty_and_a_problem_without_data():
    s = Setup(6)
    model = fx.FullModel(s.problem(target=0 * s.mu, control_bounds=(1, 2)))
    assert set(fx.greedy(model, [0.5, 1.0, 2.0], 2).control(0.8)) == {1}
    problem = wells(4)
    u = ufl.TrialFunction(problem.state_space)
    model = fx.FullModel(limited(replace(problem, cost=(u - 1) ** 2 * dx)))
    misses, sizes = errors(model, fx.reduce(model), model.parameters.sample(2))
    assert (misses < 1e-4 * sizes).all()


def test_a_large_batch_of_a_small_model_gives_what_single_queries_do(built_in):
    model, _ = built_in
    reduced, points = fx.pod(model, [0.2, 1.0, 9.0], 1), np.linspace(0.1, 10, 400)
    for query in (reduced.control, reduced.cost):
        np.testing.assert_allclose(query(points)[::57], list(map(query, points[::57])), rtol=1e-9)


@pytest.mark.parametrize("method", ["reduce", "greedy"])
def test_a_tolerance_holds_where_the_bound_is_worst_at_controls_that_the_limits_fix(method):
    corner, sides = np.array([5.2e5, 6.1e6]), np.array([1700.0, 900.0])  # an aquifer, in SI units
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [corner, corner + sides], (15, 9))
    s = Setup(domain=domain, k=fx.LogNormal(1e-4, 0.5), rain=fx.Normal(3e-9, 1e-9))
    (k, rain), f = s.constants, ufl.TrialFunction(numbers(domain, 3))
    x, y = ((s.x[i] - corner[i]) / sides[i] for i in range(2))
    rock = s.field(np.exp(2 * np.random.default_rng(0).normal(size=(5, 9))))
    pumped = sum(f[i] * ufl.exp(-100 * ((x - (i + 1) / 4) ** 2 + (y - 0.5) ** 2)) for i in range(3))
    problem = s.problem(
        state=(k * rock * s.laplace + 2e-7 * s.u.dx(0) * s.v) * dx,
        control=10 * pumped * s.v * dx,
        source=rain * s.v * dx,
        target=101 + 2 * x * (1 - x) * sin(5 * y),
        beta=1e14,
        bcs=[fx.dirichlet(s.V, 100.0, lambda p: np.abs(p[0] - corner[0] - 850) > 849)],
        control_bounds=(-4e-9, 0),
        sparsity=3e5,
    )
    model, points = fx.FullModel(problem), s.parameters.sobol(48, seed=9)
    reduced = fx.reduce(model) if method == "reduce" else fx.greedy(model, points, tolerance=1e-4)
    exact = np.array([model.solve(point).control.x.array for point in points])
    assert (1e-4 * np.linalg.norm(exact, axis=1) >= np.abs(reduced.control(points) - exact).T).all()


def test_a_fit_is_kept_only_where_validation_shows_a_gain(continuous):
    model, reduced = continuous
    points = model.parameters.grid(40)
    own = reduced.output(points)
    for fitted in (
        fx.l2_optimize(reduced, points, own, max_iterations=5),
        fx.l2_optimize(reduced, points, 1.1 * own, validation=None, max_iterations=5),
    ):
        assert fitted.system is reduced.system and "no gain" in fitted.fit.reason
    biased = fx.l2_optimize(reduced, points, 1.1 * own, max_iterations=20)
    np.testing.assert_allclose(biased.output(1.23), 1.1 * reduced.output(1.23), rtol=1e-2)
    np.testing.assert_array_equal(biased.control(1.23), reduced.control(1.23))
