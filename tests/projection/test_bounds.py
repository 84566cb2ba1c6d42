from contextlib import nullcontext

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from scipy import linalg
from setups import Setup, l2, side

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels


def effectivities(model, reduced, points):
    """Return bound / true error for the control, the state and the cost, shape (n, 3)."""
    bound, errors = reduced.error_bound(points), []
    penalised = ufl.Form(model.problem.control.integrals()).integrals()[0]
    measure = ufl.Measure(
        penalised.integral_type(),
        subdomain_id=penalised.subdomain_id(),
        subdomain_data=penalised.subdomain_data(),
    )
    for point in points:
        a, b = reduced.solve(point), model.solve(point)
        errors.append(
            [l2(a.control - b.control, measure), l2(a.state - b.state), abs(a.cost - b.cost)]
        )
    return np.column_stack([bound.control, bound.state, bound.cost]) / errors


@pytest.mark.parametrize("contrast", [1e4, 1e6])
@pytest.mark.parametrize("build", [diffusion, advection_diffusion])
def test_the_bounds_hold_and_are_sharp_on_the_built_in_problems(build, contrast):
    model = fx.FullModel(build(MPI.COMM_WORLD, 64, channels(contrast)))
    reduced = fx.greedy(model, model.parameters.grid(100), 3)
    ratios = effectivities(model, reduced, model.parameters.sample(20, seed=1))
    assert ratios.min() >= 1
    assert np.median(ratios, axis=0).max() < 100
    assert reduced.error_bound(reduced.projection.points).control.max() < 1e-8


def test_a_multiscale_models_bounds_are_against_it_and_are_saved(tmp_path):
    model = fx.MultiscaleModel(Setup(16).problem(), 2, 2)
    reduced, test = fx.pod(model, model.parameters.grid(10), 2), model.parameters.sample(5)
    assert effectivities(model, reduced, test).min() >= 1
    reduced.save(tmp_path / "model.npz")
    loaded = fx.load(tmp_path / "model.npz").error_bound(test)
    assert loaded.reference == "the multiscale model"
    np.testing.assert_allclose(loaded.state, reduced.error_bound(test).state)


@pytest.mark.parametrize("solver", ["factor", "multigrid"])
def test_a_tolerance_far_below_the_root_of_the_machine_precision_is_met(solver):
    s = Setup(12, mu=fx.Uniform(0.5, 1))
    model = fx.FullModel(s.problem(), solver=solver)
    reduced = fx.greedy(model, s.parameters.grid(40), tolerance=5e-9)
    assert reduced.projection.reason == "the tolerance was met"
    found, best = reduced.solve(0.777), model.solve(0.777)
    with nullcontext() if solver == "factor" else pytest.warns(UserWarning, match="multigrid"):
        bound = reduced.error_bound(0.777)
    assert bound.kind == ("bound" if solver == "factor" else "estimate")
    assert l2(found.control - best.control) <= bound.control < 1e-8 * l2(best.control)


def test_a_tolerance_that_the_rank_cuts_short_is_reported():
    s = Setup(8)
    with pytest.warns(UserWarning, match="tolerance was not met"):
        fx.greedy(fx.FullModel(s.problem()), s.parameters.grid(9), 1, tolerance=1e-9)


def test_the_coercivity_bound_is_below_the_constant_when_thetas_change_sign():
    s = Setup(8, a=fx.Uniform(-0.9, 0.9), b=fx.Uniform(-0.9, 0.9), wind=fx.Uniform(-3, 3))
    a, b, wind = s.constants
    kappa = 1 + a * s.x[0] + b * (1 - s.x[0])
    model = fx.FullModel(
        s.problem(state=(kappa * s.laplace + wind * s.u.dx(0) * s.v) * ufl.dx, target=s.bump)
    )
    reduced, test = fx.greedy(model, s.parameters.grid(4), 3), s.parameters.sample(10)

    def symmetric(point):
        matrix = model.saddle_system(point).matrix.getNestSubMatrix(2, 1)[:, :]
        return matrix + matrix.T

    exact = [linalg.eigvalsh(symmetric(point), symmetric(s.parameters.centre))[0] for point in test]
    lower = reduced.projection.certificate.stability.coercivity.lower(test)
    assert ((lower > 0) & (lower <= exact)).all()
    assert effectivities(model, reduced, test).min() >= 1


def test_min_theta_holds_over_many_decades():
    s = Setup(8, left=fx.LogUniform(1e-3, 1e3), right=fx.LogUniform(1e-3, 1e3))
    state = ufl.conditional(s.x[0] < 0.5, *s.constants) * s.laplace * ufl.dx
    corners = s.parameters.grid(2)
    reduced = fx.greedy(fx.FullModel(s.problem(state=state, target=s.bump)), corners, 2)
    np.testing.assert_allclose(
        reduced.projection.certificate.stability.coercivity.lower(corners),
        corners.min(axis=1),
        rtol=0.05,
    )


def test_boundary_control_with_a_small_beta_is_bounded():
    s = Setup(12, "triangle")
    ds = s.tagged("ds", side(0, 1), side(1, 1))
    problem = s.problem(
        control=s.mu * s.f * s.v * ds(1),
        observation=ds(2),
        target=s.x[0] ** 2,
        beta=1e-7,
        bcs=[fx.dirichlet(s.V, s.mu, side(0, 0))],
    )
    model = fx.FullModel(problem)
    assert (
        effectivities(
            model, fx.greedy(model, s.parameters.grid(9), 2), s.parameters.sample(6)
        ).min()
        >= 1
    )


def test_where_coercivity_is_lost_the_bound_is_infinite():
    s = Setup(8, shift=fx.Uniform(-10, 30))
    model = fx.FullModel(s.problem(state=(s.laplace - s.mu * s.u * s.v) * ufl.dx, target=s.x[0]))
    bound = fx.greedy(model, s.parameters.grid(9), 3).error_bound([1.0, 29.0])
    assert np.isfinite(bound.state[0])
    assert bound.state[1] == np.inf


def test_a_problem_that_is_not_coercive_gets_an_estimate_and_says_so():
    s = Setup(8)
    model = fx.FullModel(s.problem(bcs=[]))
    reduced = fx.greedy(model, s.parameters.grid(9), tolerance=1e-4)
    np.testing.assert_allclose(reduced.output(0.77), model.output(0.77), rtol=1e-6)
    with pytest.warns(UserWarning, match="an estimate here, not a bound.*coercive"):
        assert reduced.error_bound(1.0).kind == "estimate"
        ratios = effectivities(model, reduced, [0.6, 0.77, 1.9])[:, :2]
    assert 0.5 < ratios.min() < ratios.max() < 1e3


def test_an_operator_that_is_singular_at_one_end_is_bounded_elsewhere():
    s = Setup(8, robin=fx.Uniform(0, 1))
    state = s.laplace * ufl.dx + s.mu * s.u * s.v * ufl.ds
    model = fx.FullModel(s.problem(state=state, target=s.x[0], bcs=[]))
    assert effectivities(model, fx.greedy(model, s.parameters.grid(9), 2), [0.3, 0.77]).min() >= 1
