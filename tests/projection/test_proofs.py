"""The constants of the bounds against dense eigenvalues, and the bounds against true errors."""

import warnings

from mpi4py import MPI
import numpy as np
import pytest
from harsh import Case, cases, dense, errors
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import fx_l2rom as fx
from fx_l2rom.distributed import pencil
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.models.model import discretisation

ROUNDING = 1e-6  # of a dense eigenvalue, at a contrast of 1e8


def spectrum(matrix, energy):
    scales = np.diag(energy) ** -0.5
    return linalg.eigvalsh(*(scales * each * scales[:, None] for each in (matrix, energy)))


def check_constants(model, constants, points):
    """Check every constant, and return the least ratio of a true value to its upper bound."""
    full = discretisation(model)
    operators, space, system = full.operators, full.space, full.space.system
    norm, shares = dense(full.setup.penalty.norm), []

    def symmetric(thetas):
        matrix = dense(system.stiffness.combine(thetas))
        return (matrix + matrix.T) / 2

    def check(bound, matrix, energy):
        true = spectrum(matrix, energy)[-1]
        assert true <= bound**2 * (1 + ROUNDING)
        shares.append(np.sqrt(true) / bound if bound else 1.0)

    energy = symmetric(system.stiffness.weights(operators.centre))
    check(constants.poincare_constant, dense(space.mass), energy)
    check(constants.observed_constant, dense(system.observation(operators.centre)), energy)
    check(constants.control_constant, dense(operators.control_mass), norm)
    for gamma, term in zip(constants.coupling.terms, operators.system.coupling.terms, strict=True):
        coupling = dense(space.project(term, rows_only=True))
        check(gamma, coupling @ linalg.solve(norm, coupling.T), energy)
    for bound, term in zip(constants.extension.terms, operators.extension.terms, strict=True):
        check(bound, dense(operators.whole_mass.ptap(term)), norm)

    coercivity = constants.coercivity
    for unit, ends in zip(np.eye(len(system.stiffness)), coercivity.spectra.terms, strict=True):
        true = spectrum(symmetric(unit), energy)
        slack = ROUNDING * np.abs(true).max()
        assert ends.min() - slack <= true[0] <= true[-1] <= ends.max() + slack
    thetas = np.vstack([coercivity.anchors, coercivity.spectra.coefficients(points)])
    for each, bound in zip(thetas, [*coercivity.values, *coercivity.lower(points)], strict=True):
        if bound > 0:
            assert 0 < spectrum(energy, symmetric(each))[-1] * bound <= 1 + 100 * ROUNDING

    for point, rho in zip(points, constants.convexity(points), strict=True):
        fine = operators.system
        penalty, cross, observed = (
            dense(m(point)) for m in (fine.penalty, fine.cross, fine.observation)
        )
        hessian = np.block([[penalty - rho * norm, cross.T], [cross, observed]])
        sizes = np.concatenate([np.diag(penalty), np.diag(observed)])
        assert rho > 0
        assert spectrum(hessian, np.diag(np.where(sizes > 0, sizes, 1)))[0] > -ROUNDING
        upper = constants.convexity.observation.upper(point[None])[0]
        true = spectrum(dense(system.observation(point)), energy)[-1]
        assert true <= upper * constants.observed_constant**2 * (1 + ROUNDING)
    return min(shares)


def check(case, is_multiscale, rank):
    problem = case.problem()
    points = np.vstack([problem.parameters.grid(3), problem.parameters.sample(2, seed=case.seed)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "at μ = .* from here on|greedy stopped")
        model = fx.MultiscaleModel(problem, 2, 2) if is_multiscale else fx.FullModel(problem)
        reduced = fx.greedy(model, points[:-2], rank)
        constants = reduced.projection.certificate.stability
        if constants is None:
            full = discretisation(model)
            stiffness = dense(full.space.system.stiffness(problem.parameters.centre))
            assert spectrum(stiffness + stiffness.T, np.diag(np.abs(np.diag(stiffness))))[0] < 1e-12
            return
        true, sizes = errors(model, reduced, points[::2])
    assert check_constants(model, constants, points[::2]) > 0.9
    bound = reduced.error_bound(points[::2])
    assert bound.kind == "bound"
    # The full model's own error is no part of the bound.
    assert (np.array([bound.control, bound.state, bound.cost]) >= true - 1e-8 * sizes).all()


@settings(max_examples=10 if MPI.COMM_WORLD.size == 1 else 2)
@given(
    cases([("quadrilateral", 1)], ["source", "dirichlet"]),
    st.booleans(),
    st.sampled_from([1, 2, 3]),
)
def test_constants_and_bounds_hold_with_small_inclusions(case, is_multiscale, rank):
    check(case, is_multiscale, rank)


def test_they_hold_for_quadratic_elements_and_a_cost_that_joins_state_and_control():
    check(Case(cells=4, element=("triangle", 2), kind="joint", law="signs"), False, 2)


@pytest.mark.parametrize("build", [diffusion, advection_diffusion])
def test_the_built_in_problems_need_no_factor_but_that_of_their_norm(build, monkeypatch):
    model = fx.FullModel(build(MPI.COMM_WORLD, 16, np.array([[1, 1e4, 1, 1]] * 4)))
    monkeypatch.delattr(pencil, "positive_inverse")
    points = model.parameters.grid(3)
    constants = fx.greedy(model, points, 1).projection.certificate.stability
    assert constants.is_proved
    assert check_constants(model, constants, points) > 0.95


def test_an_indefinite_operator_gets_no_bound():
    model = fx.FullModel(Case(contrast=1.0, robin=-1.5).problem())
    assert fx.greedy(model, [[1.0, 0.3]], 1).projection.certificate.stability is None


@pytest.mark.filterwarnings("ignore:.*from here on")
def test_a_flux_far_from_a_small_observed_region_with_a_tiny_beta():
    # PRESB's residual is then small long before the error is.
    case = Case(18, 9, kind="flux", reaction=1e3, beta=1e-12, is_observed_in_part=True)
    problem, point = case.problem(), [1e4, 1e2]
    exact = fx.FullModel(problem, solver="direct").solve(point).cost
    assert fx.FullModel(problem).solve(point).cost == pytest.approx(exact, rel=1e-7)
