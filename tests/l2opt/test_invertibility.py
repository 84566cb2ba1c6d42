"""The checks of A(μ), on matrices whose poles are known."""

import numpy as np
import pytest
from l2opt.problems import poles

import fx_l2rom as fx
from fx_l2rom.l2opt.invertibility import build_guard
from fx_l2rom.l2opt.objective import Terms
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine


def verdict(dimension, terms, extra=lambda *thetas: ()):
    """Judge `terms` on [−1, 1]ᵈ, as the result of a fit that began at A = I."""
    parameters = fx.Parameters(**{f"p{j}": fx.Uniform(-1, 1) for j in range(dimension)})
    thetas, terms = (ONE, *parameters.thetas, *extra(*parameters.thetas)), np.array(terms, float)
    start = np.zeros(terms.shape)
    start[0] = np.eye(terms.shape[1])
    guard = build_guard(Affine(thetas, start), parameters.bounds, parameters.sample(20))
    return guard.verdict(Terms(terms, None, None))


def pencil(pole):
    """Return the terms of a real pencil with poles at `pole` and its conjugate."""
    return [[[-pole.real, pole.imag], [-pole.imag, -pole.real]], np.eye(2)]


@pytest.mark.parametrize("pole", [0.3 + 0j, 1 + 0j, -0.999 + 0j, 0.3 + 1e-6j])
def test_a_double_pole_is_found_though_the_determinant_keeps_its_sign(pole):
    assert verdict(1, pencil(pole)) is None
    assert verdict(2, [*pencil(pole), 1e-9 * np.eye(2)]) is None


@pytest.mark.parametrize("pole", [1.5 + 0j, -2 + 0j, 0.3 + 0.5j])
def test_poles_off_the_interval_are_admitted(pole):
    assert verdict(1, pencil(pole)) == "eigenvalues"


def test_definite_corners_are_a_proof_and_anything_else_is_called_sampled():
    assert verdict(2, [np.eye(2), 0.3 * np.eye(2), [[0, 5], [-5, 0]]]) == "definite"
    assert verdict(2, [np.eye(2), 0.3 * np.eye(2), [[0, 5], [0, 0]]]) == "sampled"


def test_the_one_singular_corner_among_a_million_is_found():
    signs = np.random.default_rng(0).choice((-1, 1), (20, 1, 1))
    assert verdict(20, [[[1]], *(signs * 1.01 / 20)]) is None
    assert verdict(20, [[[1]], *(signs * 0.5 / 20)]) == "sampled"


def test_poles_between_sound_ends_are_found_when_theta_is_not_affine():
    def wave(p):
        return (fx.Theta.apply("sin", np.pi * p) ** 2,)

    assert verdict(1, [[[1]], [[0]], [[-1.1]]], wave) is None
    assert verdict(1, [[[1]], [[0]], [[-0.5]]], wave) == "sampled"


def test_data_with_a_pole_give_a_model_without_one():
    points = np.linspace(0, 1, 30)
    model = fx.fit(points, 1 / (points - 0.5), order=3, validation=None)
    found = poles(model)
    assert np.abs(found - np.clip(found.real, 0, 1)).min() > 1e-3
    assert np.abs(model.output(np.linspace(0, 1, 20001))).max() < 1000
