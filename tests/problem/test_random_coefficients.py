import numpy as np
import pytest
import ufl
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
    """With a snapshot at each point, what is left of the error there is the interpolation's."""
    problem = s.problem(
        state=coefficient(s.constants) * s.laplace * ufl.dx(degree=6),
        target=s.bump if target is None else target(s.constants),
        observation=ufl.dx(degree=6),
        interpolation_tolerance=tolerance,
    )
    model, points = fx.FullModel(problem), s.parameters.sample(2, seed=5)
    reduced = fx.greedy(model, points, 2, tolerance=0.1 * tolerance**0.5)
    for point in reduced.projection.points:
        assert relative(reduced.solve(point).state, model.solve(point).state) < 3 * tolerance


def test_a_moving_gaussian_is_interpolated_in_the_operator_and_the_target():
    s = Setup(12, "triangle", centre=fx.Uniform(0.3, 0.7))

    def gaussian(constants):
        offset = s.x - ufl.as_vector([constants[0], 0.5])
        return ufl.exp(-ufl.dot(offset, offset) / 0.05)

    check_interpolation(s, lambda constants: 1 + gaussian(constants), 1e-3, target=gaussian)


def test_an_uncertain_contrast_is_interpolated_relative_to_its_small_values():
    s = Setup(16, power=fx.Uniform(0.7, 1))
    rock = s.field(10 ** np.random.default_rng(0).uniform(-6, 0, (8, 8)))
    check_interpolation(s, lambda constants: rock ** constants[0], 1e-6)
