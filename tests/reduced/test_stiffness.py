import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.stiffness import Stiffness
from fx_l2rom.reduced.system import System

THETAS = ONE, Theta.parameter(0, "mu")


@given(st.integers(1, 65), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_inverses_solve_with_k_and_its_transpose(size, is_symmetric, has_modes, seed):
    random = np.random.default_rng(seed)
    roots, skew = random.normal(size=(2, size, size + 2)), random.normal(size=(size, size))
    units = 10 ** random.uniform(-4, 4, (size, 1))
    terms = units * (roots @ roots.mT + (not is_symmetric) * (skew - skew.T)) * units.T
    stiffness = Stiffness.of(Affine(THETAS, terms), is_symmetric=is_symmetric)
    if has_modes:
        first, second = stiffness.terms.terms
        stiffness = Stiffness(
            Affine(THETAS, [[1, -1], [0, 2]]), np.array([first + second / 2, second / 2])
        )
    points, x = random.uniform(0, 2, (3, 1)), random.normal(size=(3, size, 2))
    matrices = terms[0] + points[..., None] * terms[1]
    for solve, own in zip(stiffness.inverses(points), (matrices, matrices.mT), strict=True):
        np.testing.assert_allclose(units * solve(own @ (x / units)), x, atol=1e-6)


def test_a_negative_eigenvalue_is_reflected_at_its_own_point_alone():
    stiffness = Stiffness.of(Affine(THETAS, [np.eye(2), np.diag([0, -1])]), is_symmetric=True)
    solve, _ = stiffness.inverses(np.array([[0.5], [5.0]]))
    np.testing.assert_allclose(solve(np.ones((2, 2, 1)))[..., 0], [[1, 2], [1, 0.25]])


@pytest.mark.parametrize(
    ("modes", "cause"),
    [
        (np.ones((3, 6)), "each of 3 modes"),
        (np.ones((2, 5)), "no square"),
        (np.full((2, 6), np.nan), "finite"),
    ],
)
def test_modes_must_fit_the_terms(modes, cause):
    with pytest.raises(ValueError, match=cause):
        Stiffness(Affine(THETAS, np.eye(2)), modes)


@pytest.mark.parametrize("seen", [slice(None), slice(8)])
def test_a_system_with_k_apart_gives_what_the_whole_matrix_does(seen):
    random, c = np.random.default_rng(0), np.zeros((1, 2, 13))
    roots, a = random.normal(size=(2, 13, 13)), np.zeros((2, 13, 13))
    squares = roots @ roots.mT
    a[:, :8, :8], a[:, 8:, :3], a[:, :3, 8:] = (
        squares[:, :8, :8],
        roots[:, 8:, :3],
        roots[:, 8:, :3].mT,
    )
    c[..., seen] = roots[0, :2, seen]
    stiffness = Stiffness.of(Affine(THETAS, squares[:, 8:, 8:]), is_symmetric=True)
    b, points = Affine(THETAS, roots[:, 0]), np.array([[0.3], [2.0]])
    system = System(
        Affine(THETAS, a), b, Affine((ONE,), c), Affine.of([], (2,)), (3, 5), None, stiffness
    )
    exact = np.linalg.solve(stiffness.within(system.a)(points), b(points)[..., None])[..., 0]
    np.testing.assert_allclose(system.states(points), exact, rtol=1e-9)
    np.testing.assert_allclose(system.outputs(points), exact @ c[0].T, rtol=1e-9)
