import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import LINE, MU, definite, saddle, system

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.poles import pole_residue_form

POINTS = LINE.sample(300)


def assert_taken_and_right(model, parameters=LINE):
    form, points = pole_residue_form(model, parameters.bounds), parameters.sample(300)
    assert form is not None
    direct = model.outputs(points)
    for fast in (form.outputs(points), [form.output(point) for point in points.tolist()]):
        assert np.abs(fast - direct).max() <= 1e-11 * np.abs(direct).max()


@pytest.mark.parametrize("rank", range(1, 6))
@pytest.mark.parametrize("contrast", [1e-3, 1, 1e3])
def test_saddle_systems_take_the_form(rank, contrast):
    # The μ-term is singular, and at a high contrast the poles are nearly double.
    assert_taken_and_right(saddle(rank, contrast=contrast))


@pytest.mark.parametrize("contrast", [1e6, 1e12])
def test_an_ill_conditioned_form_gives_way_to_the_direct_solve(contrast):
    stiff = saddle(1, contrast=contrast)
    outputs = fx.ReducedModel(LINE, stiff, ("y",)).output(POINTS)
    np.testing.assert_allclose(outputs, stiff.outputs(POINTS), rtol=1e-11)


def test_any_theta_in_b_c_and_d_and_one_function_of_several_parameters_in_a():
    parameters = fx.Parameters(a=fx.Uniform(1, 2), b=fx.LogUniform(0.1, 10))
    rng, (a, b) = np.random.default_rng(0), parameters.thetas
    s = fx.Theta.apply("exp", a) + b
    model = system(
        {1 + 2 * s: definite(rng, 5), s: definite(rng, 5), ONE: rng.normal(size=(5, 5))},
        {a: rng.random(5), 1 / b: rng.random(5)},
        {ONE: rng.random((2, 5)), b**a: rng.random((2, 5))},
        {a * b: rng.random(2)},
    )
    assert_taken_and_right(model, parameters)


@pytest.mark.parametrize("slope", [np.eye(4), np.zeros((4, 4)), np.diag([1.0, 0, 0], 1)])
def test_repeated_and_infinite_poles(slope):
    model = system({ONE: np.eye(4), MU: slope}, {ONE: np.ones(4)}, {ONE: np.ones((1, 4))})
    assert_taken_and_right(model)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.sampled_from([0, 1e-3, 1]), st.integers(0, 100))
def test_a_jordan_block_gives_its_closed_form(size, eigenvalue, seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    slope = basis @ (eigenvalue * np.eye(size) + np.eye(size, k=1) / 10) @ basis.T
    parts = {ONE: np.eye(size), MU: slope}, {ONE: basis[:, -1]}, {ONE: basis[:, :1].T}
    model = fx.ReducedModel(LINE, system(*parts), ("y",))
    exact = (-POINTS / 10) ** (size - 1) / (1 + eigenvalue * POINTS) ** size
    np.testing.assert_allclose(model.output(POINTS), exact, rtol=1e-10, atol=1e-14)


def test_two_functions_in_a_have_no_form():
    model = system({MU: [[1]], MU**2: [[1]]}, {ONE: [1]}, {ONE: [[1]]})
    assert pole_residue_form(model, LINE.bounds) is None


@pytest.mark.filterwarnings("ignore:.*outside the trained")
@pytest.mark.parametrize("pole", [3.0, -1.0])
@pytest.mark.parametrize("query", [lambda x: x, lambda x: [1.0, x]])
def test_a_query_at_a_pole_is_an_error(pole, query):
    parts = {ONE: [[-pole]], MU: [[1]]}, {ONE: [1]}, {ONE: [[1]]}
    model = fx.ReducedModel(LINE, system(*parts), ("y",))
    assert model.output([20.0, 5.0])[:, 0] == pytest.approx([1 / (20 - pole), 1 / (5 - pole)])
    with pytest.raises(RuntimeError, match="singular"):
        model.output(query(pole))


@pytest.mark.parametrize("query", [2.0, [1.0, 2.0]])
def test_an_undefined_theta_is_named(query):
    parts = {ONE: [[1]], MU: [[1]]}, {1 / (MU - 2): [1]}, {ONE: [[1]]}
    with pytest.raises(ValueError, match="θ = .* is inf"):
        fx.ReducedModel(LINE, system(*parts), ("y",)).output(query)


def test_a_range_of_many_decades_keeps_its_relative_accuracy():
    parameters = fx.Parameters(mu=fx.LogUniform(1e-8, 1e8))
    parts = {ONE: [[1]], MU: [[1]]}, {ONE: [1]}, {ONE: [[1]]}
    points = parameters.grid(50)
    outputs = fx.ReducedModel(parameters, system(*parts), ("y",)).output(points)
    np.testing.assert_allclose(outputs, 1 / (1 + points), rtol=1e-11)


def test_a_pole_just_outside_leaves_only_that_end_to_the_direct_solve():
    pole = 0.1 - 1e-9
    near = system({ONE: [[-pole]], MU: [[1]]}, {ONE: [1]}, {ONE: [[1]]})
    form, points = pole_residue_form(near, LINE.bounds), 0.1 + np.geomspace(1e-13, 9, 500)[:, None]
    assert -1 < form.trusted[0] < -0.99 and form.trusted[1] == pytest.approx(1)
    for fast in (form.outputs(points), [form.output(point) for point in points.tolist()]):
        np.testing.assert_allclose(fast, 1 / (points - pole), rtol=1e-11)
