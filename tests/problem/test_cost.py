"""Which costs and Dirichlet controls are taken, and which are refused with their cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracle import check_optimal
from problems import difference, mixed
from setups import Setup, side
from ufl import ds, dx, grad, inner

import fx_l2rom as fx

S = Setup(5, "triangle", control=("P", 1))
U, F, V = S.u, S.f, S.v
SEPARATE = ufl.MixedFunctionSpace(S.V, S.V.clone())
FIRST, SECOND = ufl.TrialFunctions(SEPARATE)
STEPS, _ = ufl.TrialFunctions(mixed(S.mesh, ("DG", 0), ("P", 1)))


def problem(cost, **changes):
    return S.problem(**{"cost": cost, "target": None, "beta": None} | changes)


def weighted(mass=0.0, slope=0.0, edge=0.0, tilt=0.0):
    """One set of forms for every penalty, whose weights are constants."""
    mass, slope, edge, tilt = (fem.Constant(S.mesh, w) for w in (mass, slope, edge, tilt))
    penalty = (mass + tilt * S.mu) * F**2 + slope * inner(grad(F), grad(F))
    return problem((0.5 * (U - S.x[0]) ** 2 + penalty) * dx + edge * F**2 * ds)


@pytest.mark.parametrize(
    ("cost", "changes", "message"),
    [
        (U**2, {}, "cost must be a UFL functional"),
        ((U**2 + abs(F)) * dx, {}, r"not quadratic.*\|f\|"),
        ((U**2 + ufl.sqrt(1 + F**2)) * dx, {}, "not quadratic.*sqrt"),
        ((U**3 + F**2) * dx, {}, "not quadratic.*degree 3"),
        ((ufl.conditional(U > 0, U, 0) ** 2 + F**2) * dx, {}, r"not quadratic.*\(u\) > \(0\)"),
        ((U + F) * dx, {}, "no term is quadratic"),
        ((U * V + F**2) * dx, {}, "cost holds a test function"),
        ((U**2 + F**2) * dx, {"target": 1.0}, "target must be left out"),
        (U**2 * dx, {"control": U * V * dx}, "Q = V.clone"),
        ((FIRST**2 + SECOND**2) * dx, {}, "cost is written on a ufl.MixedFunctionSpace"),
        (U**2 * dx, {"control": (FIRST + SECOND) * V * dx}, "control is .*MixedFunctionSpace"),
        (U**2 * dx, {"state": FIRST * ufl.TestFunctions(SEPARATE)[0] * dx}, "state is .*MixedF"),
        (U**2 * dx, {"bcs": [fx.dirichlet(S.V, U)]}, "Dirichlet value holds the state"),
    ],
)
def test_a_bad_cost_is_refused_by_name(cost, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem(cost, **changes)


@pytest.mark.parametrize(
    ("space", "value", "message"),
    [
        (SEPARATE, 0.0, "MixedFunctionSpace"),
        (S.V, FIRST, "MixedFunctionSpace"),
        (S.V, F**2, "not affine in the control"),
        (S.V, F.dx(0), "no derivative of it"),
        (S.V, STEPS, "unless it is continuous"),
        (S.V, F * ufl.FacetNormal(S.mesh)[0], "no FacetNormal"),
    ],
)
def test_a_bad_dirichlet_value_is_refused_by_name(space, value, message):
    with pytest.raises(ValueError, match=message):
        fx.dirichlet(space, value)


def test_a_dirichlet_control_that_later_conditions_replace_is_refused():
    bcs = [fx.dirichlet(S.V, F, side(0, 0)), fx.dirichlet(S.V, 0.0)]
    with pytest.raises(ValueError, match="list it after"):
        fx.FullModel(problem(weighted(1.0).cost, bcs=bcs))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({}, "no unique minimum.*Penalise all of the control"),
        ({"mass": -1e-3}, "no unique minimum.*not convex"),
        ({"mass": -0.6, "tilt": 1.0}, r"no unique minimum at μ = \[0.5\].*not convex"),
    ],
)
def test_a_cost_without_a_unique_minimum_is_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        fx.FullModel(weighted(**weights))


def test_a_sign_that_changes_in_one_corner_is_found():
    s = Setup(5, "triangle", control=("P", 1), **dict.fromkeys("abc", fx.Uniform(0, 1)))
    penalty = (2.5 - sum(s.constants)) * inner(grad(s.f), grad(s.f))
    with pytest.raises(ValueError, match=r"no unique minimum at μ = \[1.0, 1.0, 1.0\]"):
        fx.FullModel(s.problem(cost=(s.u**2 + penalty) * dx, target=None, beta=None))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weights", [{"mass": 1e-12}, {"slope": 1e-4}, {"edge": 1.0}])
def test_a_faint_or_semidefinite_penalty_may_do(weights):
    given = weighted(**weights)
    check_optimal(given, 0.7, fx.FullModel(given).solve(0.7))


def test_a_penalty_that_misses_some_of_the_control_proves_no_bound():
    reduced = fx.greedy(fx.FullModel(weighted(edge=1.0)), [1.0], 1)
    with pytest.warns(UserWarning, match="an estimate here"):
        assert reduced.error_bound(0.7).kind == "estimate"


def test_target_and_beta_are_a_short_way_to_write_a_cost():
    models = [fx.FullModel(p) for p in (weighted(1e-3), S.problem(target=S.x[0], beta=1e-3))]
    long, short = (model.solve(0.7) for model in models)
    assert long.cost == pytest.approx(short.cost, rel=1e-10)
    assert difference(long.control, short.control) < 1e-8
    np.testing.assert_allclose(*(model.output(0.7) for model in models), rtol=1e-8)
