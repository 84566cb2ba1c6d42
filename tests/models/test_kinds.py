"""General costs, controls and states: each is solved to the true optimum, and can be reduced."""

from functools import cache

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem
from oracle import check_optimal
from problems import darcy, difference, mixed
from setups import Setup, side
from ufl import div, dx, grad, inner

import fx_l2rom as fx

PLAIN = ["smooth", "wells", "two_fields", "scaled_edge"]
WITH_PRESSURE = ["channel", "darcy"]


@cache
def model(name):
    return fx.FullModel(getattr(problems, name)(6))


def unseen(full):
    return full.parameters.sobol(1, seed=7)


@pytest.mark.parametrize("name", PLAIN + WITH_PRESSURE)
def test_the_solution_minimises_the_users_functional(name):
    full = model(name)
    check_optimal(full.problem, unseen(full), full.solve(unseen(full)))


def test_oseen_flow_on_quadrilaterals_with_the_pressure_first_and_pinned():
    square = Setup(3).mesh
    W = mixed(square, ("P", 1), ("P", 2, 2))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    f, P = ufl.TrialFunction(fem.functionspace(square, ("DG", 0))), W.sub(0).collapse()[0]
    corner = fem.locate_dofs_geometrical((W.sub(0), P), lambda x: side(0, 0)(x) & side(1, 0)(x))
    walls, pin = fx.dirichlet(W.sub(1), 0.0), fem.dirichletbc(fem.Function(P), corner, W.sub(0))
    forms = {
        "state": (inner(grad(u), grad(v)) + 20 * inner(u.dx(0), v) - p * div(v) + q * div(u)) * dx,
        "control": f * v[0] * dx,
        "cost": ((u[0] - ufl.SpatialCoordinate(square)[1]) ** 2 + 1e-4 * f**2) * dx,
    }
    problem = fx.ControlProblem(fx.Parameters(), bcs=[walls, pin], **forms)
    check_optimal(problem, (), fx.FullModel(problem).solve())
    with pytest.raises(RuntimeError, match="leave the pressure's constant free"):
        fx.FullModel(fx.ControlProblem(fx.Parameters(), bcs=[walls], **forms)).solve()


def test_darcys_cost_converges_to_its_fourier_series_at_second_order():
    # With k = 1 the modes are sin iπx cos jπy, and 2β = 0.002 damps each by 1 / (1 + 2β λ²).
    i, j = np.pi * np.arange(1, 400)[:, None], np.pi * np.arange(1, 400, 2)
    squares = 2 / i**2 * np.r_[1 / 4, 8 / j**4]  # of the coefficients of xy
    exact = (1 / 9 - (squares / (1 + 2e-3 * (i**2 + np.r_[0, j] ** 2) ** 2)).sum()) / 2
    coarse, fine = (fx.FullModel(darcy(n)).solve(1.0).cost - exact for n in (12, 24))
    assert coarse / fine == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(("name", "unit"), [("darcy", 1e-13), ("channel", 1e13)])
def test_the_cost_of_a_mixed_state_is_the_same_in_any_units(name, unit):
    full, point = fx.FullModel(getattr(problems, name)(6, unit)), unseen(model(name))
    assert full.solve(point).cost == pytest.approx(model(name).solve(point).cost, rel=1e-10)


@pytest.mark.parametrize("method", [fx.greedy, fx.pod])
@pytest.mark.parametrize("name", PLAIN + WITH_PRESSURE)
def test_the_reduced_errors_fall_with_the_rank(name, method):
    full = model(name)
    best, train = full.solve(unseen(full)), full.parameters.sobol(16)
    low, high = (method(full, train, rank).solve(unseen(full)) for rank in (1, 5))
    assert difference(high.control, best.control) < difference(low.control, best.control) / 30
    assert difference(high.state, best.state) < difference(low.state, best.state) / 30
    assert high.cost == pytest.approx(best.cost, rel=1e-3)


@pytest.mark.parametrize("name", PLAIN)
def test_a_definite_penalty_gives_a_proved_bound(name):
    full, ends = model(name), [0.5, 2.0]
    reduced = fx.greedy(full, [1.0], 1)
    bound = reduced.error_bound(ends)
    assert bound.kind == "bound"
    assert (abs(reduced.cost(ends) - [full.solve(mu).cost for mu in ends]) <= bound.cost).all()
    assert np.isfinite(bound.cost).all()


@pytest.mark.parametrize("name", ["wells", "scaled_edge"])
def test_a_multiscale_model_follows_a_dirichlet_control(name):
    coarse = fx.MultiscaleModel(getattr(problems, name)(24), 3, 3, enrich=3)
    found, best = coarse.solve(0.8), coarse.fine.solve(0.8)
    assert coarse.dofs < coarse.fine.dofs / 2
    assert difference(found.state, best.state) < 1e-3
    assert difference(found.control, best.control) < 1e-2


def test_a_saved_mixed_state_has_its_values_at_its_coordinates(tmp_path):
    full = model("channel")
    reduced = fx.greedy(full, full.parameters.sobol(4), 2)
    reduced.save(tmp_path / "model.npz", fields=True)
    loaded, point = fx.load(tmp_path / "model.npz"), unseen(full)
    space, live = loaded.fields["state"].space, reduced.solve(point).state
    for component, part in enumerate([*live.sub(0).split(), live.sub(1)]):
        field, rows = part.collapse(), space.components == component
        nodes = field.function_space.tabulate_dof_coordinates()[:, :2]
        found = np.abs(space.coordinates[rows, None] - nodes).sum(axis=2).argmin(axis=1)
        assert sorted(found) == list(range(len(nodes)))
        assert loaded.solve(point).state[rows] == pytest.approx(field.x.array[found], abs=1e-12)


def test_a_problem_without_parameters_needs_no_points(tmp_path):
    full = fx.FullModel(problems.dirichlet_control(4))
    (y,), cost, only = full.output(), full.solve().cost, full.parameters.grid(5)
    fx.greedy(full, only, tolerance=1e-8).save(tmp_path / "model.npz", fields=True)
    loaded = fx.load(tmp_path / "model.npz")
    assert [*loaded.output(), loaded.cost(), loaded.solve().cost] == pytest.approx([y, cost, cost])
    sample = fx.uq.propagate(full, cost=True)
    assert [*sample.mean().value, *sample.std().value] == pytest.approx([y, cost, 0, 0])
    with pytest.raises(ValueError, match="there are no parameters"):
        fx.l2_optimize(loaded, only, full.output(only))
    with pytest.raises(ValueError, match="there are no parameters"):
        fx.fit_fields(loaded, full, only)


def test_methods_that_do_not_suit_a_pressure_are_refused():
    with pytest.raises(ValueError, match="GMsFEM. of a mixed state"):
        fx.MultiscaleModel(darcy(2))
    with pytest.raises(ValueError, match='"multigrid" does not suit a state with a pressure'):
        fx.FullModel(darcy(2), solver="multigrid")
