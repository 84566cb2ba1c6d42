import warnings

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from problems import channel, difference, dirichlet_control, stretched
from setups import Setup, l2, relative

import fx_l2rom as fx
from fx_l2rom.examples.builtin import diffusion
from fx_l2rom.optimality.saddle import SaddleSolver

QUANTITIES = ("control", "state", "cost")


def errors(reduced, model, count=3):
    """Return true errors and sizes (3, n) at unseen points and at two corners, with the points."""
    points = np.vstack([model.parameters.sample(count, seed=11), model.parameters.bounds.T])
    pairs = [(reduced.solve(point), model.solve(point)) for point in points]
    found = [
        [l2(a.control - b.control), l2(a.state - b.state), abs(a.cost - b.cost)] for a, b in pairs
    ]
    sizes = [[l2(b.control), l2(b.state), abs(b.cost)] for _, b in pairs]
    return np.transpose(found), np.transpose(sizes), points


def assert_proved(reduced, model, tolerance):
    found, sizes, points = errors(reduced, model)
    bound = reduced.error_bound(points)
    bounds = np.array([getattr(bound, name) for name in QUANTITIES])
    assert (bound.kind, bound.reference) == ("bound", "finite elements on the fine mesh")
    assert (found <= bounds).all() and (bounds <= tolerance * sizes).all()


@pytest.fixture(scope="module")
def problem():
    return diffusion(MPI.COMM_WORLD, 64)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_tolerance_is_met_with_no_full_solve(problem, tolerance, monkeypatch):
    model = fx.FullModel(problem)
    with monkeypatch.context() as patch:
        patch.delattr(SaddleSolver, "solve")
        reduced = fx.reduce(model, tolerance)
    assert_proved(reduced, model, tolerance)
    assert reduced.projection.reason == "the tolerance was met"


def test_a_poor_multiscale_model_is_reduced_to_the_fine_mesh(problem):
    model = fx.MultiscaleModel(problem, 2, 1)
    assert relative(model.solve(1.0).control, model.fine.solve(1.0).control) > 1e-2
    assert_proved(fx.reduce(model), model.fine, 1e-4)


def test_outputs_and_cost_are_fitted_by_a_smaller_system(problem, tmp_path):
    model = fx.FullModel(problem)
    reduced, points = fx.reduce(model), problem.parameters.sample(5)
    assert reduced.order == reduced.fitted_cost.order < reduced.projection.system.order / 2
    np.testing.assert_allclose(reduced.output(points), model.output(points), rtol=1e-6)
    reduced.save(tmp_path / "model.npz")
    loaded = fx.load(tmp_path / "model.npz")
    np.testing.assert_allclose(loaded.cost(points), reduced.cost(points), rtol=1e-12)
    np.testing.assert_allclose(*(np.sort(m.control(points)) for m in (loaded, reduced)))


def test_fitted_fields_keep_their_bounds():
    s = Setup(16, "triangle", eps=fx.LogUniform(0.02, 1))
    state = (s.mu * s.laplace - (s.u.dx(0) + 2 * s.u.dx(1)) * s.v) * ufl.dx
    model = fx.FullModel(
        s.problem(state=state, target=s.x[0], beta=5e-6, bcs=[fx.dirichlet(s.V, s.mu)])
    )
    reduced = fx.reduce(model, 1e-3)
    assert reduced.fields["control"].system.order < reduced.projection.system.order
    assert_proved(reduced, model, 1e-3)


@pytest.mark.parametrize(("build", "kind"), [(stretched, "bound"), (channel, "estimate")])
def test_problems_that_need_full_solves(build, kind):
    model = fx.FullModel(build(6))
    reduced = fx.reduce(model)
    with warnings.catch_warnings(action="ignore"):
        assert reduced.error_bound(model.parameters.centre).kind == kind
    for point in model.parameters.sample(3, seed=5):
        found, best = reduced.solve(point), model.solve(point)
        assert (
            max(difference(found.control, best.control), difference(found.state, best.state)) < 1e-4
        )
        assert found.cost == pytest.approx(best.cost, rel=1e-4)


def test_multigrid_gives_estimates_that_hold():
    model = fx.FullModel(Setup(24).problem(), solver="multigrid")
    reduced = fx.reduce(model)
    found, sizes, points = errors(reduced, model)
    with pytest.warns(UserWarning, match="estimate"):
        assert (found[0] <= reduced.error_bound(points).control).all()
    assert (found <= 1e-4 * sizes).all()


def test_a_problem_without_parameters_is_its_one_solution():
    model = fx.FullModel(dirichlet_control(4))
    reduced = fx.reduce(model)
    np.testing.assert_allclose(reduced.control(), model.solve().control.x.array, atol=1e-9)


def test_a_tolerance_below_rounding_keeps_the_best_model_and_says_so():
    model = fx.FullModel(Setup(8).problem())
    with pytest.warns(
        UserWarning, match=r"1e-15 was not met.* in the control.*rounding.*raise the tol"
    ):
        reduced = fx.reduce(model, 1e-15)
    found, sizes, _ = errors(reduced, model)
    assert (found < 1e-8 * sizes).all()


def test_the_size_of_a_model_is_bounded(problem, monkeypatch):
    monkeypatch.setattr("fx_l2rom.projection.reduction._MOST_VECTORS", 6)
    with pytest.warns(UserWarning, match="largest size.*narrow the ranges"):
        reduced = fx.reduce(fx.FullModel(problem))
    assert reduced.projection.system.blocks[1] == 6


@pytest.mark.parametrize("tolerance", [0, 1, -1e-3, np.nan, "1e-4", None])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fx.reduce(fx.FullModel(Setup(4).problem()), tolerance)


def test_a_second_reduction_takes_its_snapshots_from_the_checkpoint(problem, tmp_path, monkeypatch):
    first = fx.reduce(fx.FullModel(problem, checkpoint=tmp_path))
    monkeypatch.delattr("fx_l2rom.optimality.sweep.Sweep.solve")
    second = fx.reduce(fx.FullModel(problem, checkpoint=tmp_path))
    np.testing.assert_allclose(second.control(0.7), first.control(0.7), atol=1e-10)
