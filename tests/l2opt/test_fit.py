"""Fits from samples alone: published examples, and functions of known order."""

import numpy as np
import pytest
from l2opt.problems import blocks, poisson, relative_error, thermal_block

import fx_l2rom as fx

LINE, UNSEEN = np.linspace(-1, 1, 40), np.linspace(-1, 1, 101)


def test_poisson_at_order_two_reaches_the_published_optimum():
    points, values, weights = poisson()
    assert values[0] == pytest.approx(0.079254319499252462, rel=1e-10)
    errors = fx.fit(points, values, order=2, weights=weights).output(points)[:, 0] - values
    assert np.sqrt(weights @ errors**2 / (weights @ values**2)) == pytest.approx(4.3826e-3, 1e-4)


@pytest.mark.parametrize(("order", "target"), [(4, 1.2e-2), (None, 3.5e-4)])
def test_thermal_block_on_the_test_grid(order, target):
    train, test = thermal_block(4), thermal_block(5)
    assert train[1][1] == pytest.approx(0.15060122550283619, rel=1e-10)
    model = fx.fit(*train, order=order)
    assert relative_error(model, *test) < target
    between = model.output(model.parameters.sample(20000))
    assert 0 < between.min() < between.max() < train[1].max()


def test_layers_get_the_good_optimum_and_an_honest_error():
    (points, values), test = (blocks(3, 1, count, (0.25, 6)) for count in (100, 200))
    model = fx.fit(
        points,
        values,
        order=6,
        parameters=fx.Parameters(**dict.fromkeys("abc", fx.Uniform(0.25, 6))),
    )
    error = relative_error(model, *test)
    assert error < 1e-4
    assert 0.1 < model.fit.validation_error / error < 30


def test_the_flux_through_a_network_is_found_over_four_decades():
    def flux(k):
        return 1 / (1 / k[:, 0] + 1 / (k[:, 1] + k[:, 2]) + 1 / k[:, 3])

    law = fx.Parameters(**dict.fromkeys("abcd", fx.LogUniform(0.01, 100)))
    points, unseen = law.sample(100), law.sample(500, seed=1)
    assert (
        relative_error(fx.fit(points, flux(points), parameters=law), unseen, flux(unseen)) < 1e-10
    )


def test_the_search_goes_on_past_orders_that_are_no_better_than_a_constant():
    def waves(points):
        return np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])

    points = fx.Parameters(a=fx.Uniform(0, 3), b=fx.Uniform(0, 3)).grid(9)
    model = fx.fit(points, waves(points))
    unseen = model.parameters.sample(500)
    assert relative_error(model, unseen, waves(unseen)) < 0.05


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda x: 3 + 0 * x, 1),
        (lambda x: 1 / (1.2 - x), 1),
        (lambda x: x, 2),
        (lambda x: 1 / (1 + 25 * x**2), 2),
    ],
)
def test_a_rational_function_is_recovered_at_its_order(function, order):
    model = fx.fit(LINE, function(LINE))
    assert model.order == order
    assert relative_error(model, UNSEEN, function(UNSEEN)) < 1e-11


def test_noise_keeps_the_order_low():
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(LINE))
    model = fx.fit(LINE, np.exp(LINE) + noise)
    assert model.order <= 4
    assert relative_error(model, UNSEEN, np.exp(UNSEEN)) < 1e-3


def test_chosen_thetas_give_an_exact_model_of_order_one():
    parameters = fx.Parameters(s=fx.Uniform(0, 2), t=fx.Uniform(1, 3))
    s, t = parameters.thetas

    def exact(points):
        s, t = points.T
        return np.column_stack([1 + s, 1e-9 * (2 - s)]) * (t / (np.exp(s) + 2 * t**2))[:, None]

    train, test = parameters.sobol(64), parameters.sample(50)
    thetas = {"a_thetas": [fx.Theta.apply("exp", s), t**2], "b_thetas": [t], "c_thetas": [1, s]}
    model = fx.fit(train, exact(train), order=1, parameters=parameters, **thetas)
    assert model.output(test) / exact(test) == pytest.approx(1, abs=1e-9)
    assert model.fit.invertibility == "sampled"


def test_the_fit_is_repeatable_and_survives_a_file(tmp_path):
    options = {"order": 3, "inputs": ["depth"], "outputs": ["flow"]}
    model = fx.fit(LINE, np.exp(LINE), **options)
    model.save(tmp_path / "model.npz")
    loaded, again = fx.load(tmp_path / "model.npz"), fx.fit(LINE, np.exp(LINE), **options)
    assert np.array_equal(loaded.output(UNSEEN), again.output(UNSEEN))
    assert (loaded.parameters.names, loaded.names) == (("depth",), ("flow",))
    assert loaded.fit.validation_error == model.fit.validation_error
    with pytest.warns(UserWarning, match="depth = 1.1"):
        loaded.output(1.1)


def test_odd_tables_still_fit(tmp_path):
    assert not fx.fit(LINE, 0 * LINE).output(UNSEEN).any()
    single = fx.fit([[1.0, 0.0]], [7.0])
    single.save(tmp_path / "model.npz")
    assert fx.load(tmp_path / "model.npz").output([1.0, 0.0]) == pytest.approx(7)
    assert fx.fit([1, 2], [4, 3], order=5).output([1, 2])[:, 0] == pytest.approx([4, 3])
    shifted = np.column_stack([1e9 + LINE, np.full(len(LINE), 5.0)])
    values = 1 / (shifted[:, 0] - 1e9 + 2)
    assert relative_error(fx.fit(shifted, values, order=1), shifted, values) < 1e-12


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"order": 0}, ValueError, "order"),
        ({"order": 2.5}, ValueError, "order"),
        ({"validation": None}, ValueError, "give an order"),
        ({"inputs": ["a", "b"]}, ValueError, "inputs must be 1 distinct"),
        ({"outputs": []}, ValueError, "outputs must be 1 distinct"),
        ({"points": [0, np.inf]}, ValueError, "finite"),
        ({"points": []}, ValueError, "empty"),
        ({"a_thetas": [np.sin]}, TypeError, "a_thetas"),
        ({"b_thetas": [0]}, ValueError, "b_thetas"),
        ({"a_thetas": [fx.Theta.parameter(0, "mu")]}, ValueError, "positive"),
    ],
)
def test_bad_input_is_named(change, error, text):
    with pytest.raises(error, match=text):
        fx.fit(**{"points": LINE, "values": LINE} | change)
