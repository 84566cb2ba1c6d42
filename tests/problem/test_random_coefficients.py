import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from setups import Setup, integral, relative

import fx_l2rom as fx


def expansion(std, terms=10):
    base = Setup(32)
    field = fx.karhunen_loeve(base.Q, terms=terms, length=0.5, std=std)
    return Setup(domain=base.mesh, **field.distributions()), field


def test_the_expansion_has_the_exponential_kernels_eigenpairs():
    _, field = expansion(0.3)
    # On the unit interval, λ = 2c / (ω² + c²) with c = 1 / ℓ, for the roots ω of these two.
    even = brentq(lambda w: 2 - w * np.tan(w / 2), 0.1, 3.1)
    odd = brentq(lambda w: w + 2 * np.tan(w / 2), 3.2, 6.2)
    first, second = (4 / (w**2 + 4) for w in (even, odd))
    expected = 0.09 * np.array([first**2, first * second, first * second])
    np.testing.assert_allclose(field.eigenvalues[:3], expected, rtol=1e-4)
    gram = [[integral(a * b * ufl.dx) for a in field.modes] for b in field.modes]
    np.testing.assert_allclose(gram, np.diag(field.eigenvalues), atol=3e-5)


def test_the_coefficient_is_affine_and_has_to_stay_positive():
    s, field = expansion(0.1)
    model = fx.FullModel(s.problem(state=field.coefficient(s.constants) * s.laplace * ufl.dx))
    assert len(model._discretisation.operators.system.stiffness.terms) == 11
    s, field = expansion(0.5)
    with pytest.raises(ValueError, match="does not stay positive"):
        field.coefficient(s.constants)


def check_interpolation(s, coefficient, tolerance, target=None):
    """Compare with a problem in which the parameters are plain constants."""

    def problem(parameters, constants, **more):
        return fx.ControlProblem(
            parameters,
            state=coefficient(constants) * s.laplace * ufl.dx(degree=6),
            control=s.f * s.v * ufl.dx,
            target=s.bump if target is None else target(constants),
            beta=1e-3,
            bcs=[fx.dirichlet(s.V, 0.0)],
            observation=ufl.dx(degree=6),
            **more,
        )

    model = fx.FullModel(problem(s.parameters, s.constants, interpolation_tolerance=tolerance))
    for point in s.parameters.sample(2, seed=5):
        exact = fx.FullModel(problem(fx.Parameters(), [fem.Constant(s.mesh, x) for x in point]))
        assert relative(model.solve(point).state, exact.solve().state) < 3 * tolerance
    return model


def test_a_log_normal_field_is_interpolated_and_saved(tmp_path):
    s, field = expansion(0.4, terms=3)
    mean = s.field(np.array([[1.0, 9.0], [3.0, 1.0]]))
    model = check_interpolation(s, lambda xi: ufl.exp(mean + field.fluctuation(xi)), 1e-4)
    reduced, test = fx.greedy(model, s.parameters.sobol(32), 8), s.parameters.sample(3, seed=1)
    reduced.save(tmp_path / "model.npz")
    np.testing.assert_allclose(
        fx.load(tmp_path / "model.npz").output(test), model.output(test), rtol=1e-3
    )


def test_a_moving_gaussian_is_interpolated_in_the_operator_and_the_target():
    s = Setup(12, "triangle", centre=fx.Uniform(0.3, 0.7))

    def gaussian(constants):
        offset = s.x - ufl.as_vector([constants[0], 0.5])
        return ufl.exp(-ufl.dot(offset, offset) / 0.05)

    check_interpolation(s, lambda constants: 1 + gaussian(constants), 1e-3, target=gaussian)


def test_a_moving_jump_is_refused():
    s = Setup(4, edge=fx.Uniform(0.3, 0.7))
    state = ufl.conditional(s.x[0] < s.mu, 1, 2) * s.laplace * ufl.dx
    with pytest.raises(ValueError, match="too coarse to interpolate"):
        fx.FullModel(s.problem(state=state, interpolation_tolerance=1e-3))


def test_an_uncertain_contrast_is_interpolated_relative_to_its_small_values():
    s = Setup(16, power=fx.Uniform(0.7, 1))
    rock = s.field(10 ** np.random.default_rng(0).uniform(-6, 0, (8, 8)))
    check_interpolation(s, lambda constants: rock ** constants[0], 1e-3)
