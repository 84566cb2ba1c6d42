"""l2_optimize on projected optimal-control models."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from l2opt.problems import Control, poles, relative_error

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System

pytestmark = pytest.mark.filterwarnings("ignore:the fit is poor")  # Some get noise on purpose.
STRUCTURES = pytest.mark.parametrize("structure", ["free", "saddle"])
METHODS = pytest.mark.parametrize("method", ["gauss-newton", "bfgs"])


@cache
def data(dimension=1, wind=0.0):
    """Return a problem, and its training and test samples."""
    problem = Control(dimension, wind, cells=12)
    parameters = problem.parameters
    train = parameters.grid(100) if dimension == 1 else parameters.sample(200)
    test = parameters.sample(50, seed=1)
    return problem, (train, problem.output(train)), (test, problem.output(test))


@cache
def start(rank, dimension=1, wind=0.0):
    return data(dimension, wind)[0].project(rank)


def with_outputs(model, c):
    system = replace(model.system, c=c, d=Affine((), np.zeros((0, c.shape[0]))))
    return fx.ReducedModel(model.parameters, system, tuple(map(str, range(c.shape[0]))))


@STRUCTURES
@pytest.mark.parametrize("wind", [0.0, 5.0])
def test_rank_three_reaches_nine_digits_on_unseen_points(structure, wind):
    _, train, test = data(1, wind)
    model = fx.l2_optimize(start(3, 1, wind), *train, structure=structure)
    assert relative_error(model, *test) < 1e-9 < relative_error(start(3, 1, wind), *test)
    assert model.fit.validation_error < 1e-9
    assert model.fit.invertibility == "eigenvalues"
    found = poles(model)
    assert np.abs(found - np.clip(found.real, 0.1, 10)).min() > 0.01


@METHODS
def test_the_saddle_structure_is_kept(method):
    _, train, _ = data(1, 5.0)
    before = start(2, 1, 5.0).system
    after = fx.l2_optimize(
        start(2, 1, 5.0), *train, structure="saddle", method=method, max_iterations=20
    ).system
    assert after.blocks == before.blocks
    assert np.array_equal(after.a.terms, after.a.terms.mT)
    assert np.array_equal(after.a.terms == 0, before.a.terms == 0)
    assert np.array_equal(after.b.terms == 0, before.b.terms == 0)


@METHODS
def test_the_record_tells_the_truth(method):
    _, train, _ = data()
    ticks = []
    options = {"method": method, "validation": None, "progress": lambda: ticks.append(1)}
    model = fx.l2_optimize(start(1), *train, max_iterations=6, **options)
    history = model.fit.history
    assert len(history) == 7 == len(ticks) + 1
    assert np.all(np.diff(history) < 0)
    assert history[0] == pytest.approx(relative_error(start(1), *train))
    assert model.fit.training_error == pytest.approx(relative_error(model, *train))
    assert "limit" in model.fit.reason
    assert "tolerance" in fx.l2_optimize(start(1), *train, tolerance=1e-3, **options).fit.reason


@pytest.mark.parametrize(("dimension", "rank"), [(1, 2), (10, 10)])
def test_bfgs_improves_small_and_large_models(dimension, rank):
    _, train, test = data(dimension)
    rom = start(rank, dimension)
    model = fx.l2_optimize(rom, *train, method="bfgs", max_iterations=40, validation=None)
    assert relative_error(model, *train) < 0.5 * relative_error(rom, *train)
    assert relative_error(model, *test) < relative_error(rom, *test)


@STRUCTURES
def test_the_units_of_the_blocks_do_not_matter(structure):
    _, (points, values), (test, exact) = data()
    rom = start(2)
    a, b, c, d = rom.system.parts
    units = np.repeat([1e-15, 1e12, 1e-4], [2, 4, 4])
    system = System(
        Affine(a.thetas, a.terms * np.outer(units, units)),
        Affine(b.thetas, b.terms * units * 1e-60),
        Affine(c.thetas, c.terms * units * 1e-100),
        d,
        rom.system.blocks,
    )
    rom = replace(rom, system=system)
    model = fx.l2_optimize(rom, points, 1e-160 * values, structure=structure)
    assert np.abs(model.output(test) * 1e160 / exact - 1).max() < 1e-8


def test_a_dozen_better_samples_remove_a_bias():
    problem, _, (test, _) = data()
    finer = Control(cells=24)
    points = np.expm1(np.log(1.1) + np.log(10) * np.sin(np.linspace(0.05, 1.52, 12)) ** 2)[:, None]
    model = fx.l2_optimize(start(3), points, finer.output(points))
    exact = finer.output(test)
    assert relative_error(model, test, exact) < 1e-6 < 1e-3 < relative_error(start(3), test, exact)
    assert np.array_equal(model.domain, problem.parameters.bounds)


def test_validation_stops_a_fit_to_noise():
    _, (points, values), test = data()
    careful, careless = [], []
    for seed in range(3):
        noisy = values * (1 + 1e-3 * np.random.default_rng(seed).normal(size=values.shape))
        for errors, validation in ((careless, None), (careful, 0.2)):
            model = fx.l2_optimize(
                start(1), points, noisy, validation=validation, max_iterations=60
            )
            errors.append(relative_error(model, *test))
        assert model.fit.validation_error == pytest.approx(1e-3, rel=0.5)
    assert max(careful) < 5e-4
    assert np.mean(careful) < np.mean(careless) / 2


def test_steps_that_harm_the_validation_samples_are_not_taken():
    _, (points, values), test = data()
    model = fx.l2_optimize(start(3), points, 2 * values, validation=test)
    assert model.system is start(3).system
    assert "validation" in model.fit.reason


@STRUCTURES
def test_many_parameters(structure):
    _, train, test = data(10)
    model = fx.l2_optimize(start(3, 10), *train, structure=structure)
    error = relative_error(model, *test)
    assert error < 0.5 * relative_error(start(3, 10), *test)
    assert 0.2 < model.fit.validation_error / error < 5
    assert model.fit.invertibility in ("definite", "sampled")


def test_memory_is_a_small_part_of_the_jacobians():
    points = data(10)[0].parameters.sample(3000)
    values = start(6, 10).output(points)
    rom = start(5, 10)
    tracemalloc.start()
    model = fx.l2_optimize(rom, points, values, max_iterations=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.fit.history[1] < model.fit.history[0]
    assert peak < 0.2 * 8 * len(points) * rom.system.a.terms.size


def test_a_field_is_fitted_in_the_weighted_euclidean_norm():
    problem, (points, _), (test, _) = data()
    states, unseen = problem.solve(points)[0], problem.solve(test)[0]
    c = np.linalg.lstsq(start(1).system.states(points)[:, 1:3], states)[0].T
    rom = with_outputs(start(1), Affine((ONE,), [np.pad(c, ((0, 0), (1, 2)))]))
    weights = 1 / (states**2).sum(axis=1)
    model = fx.l2_optimize(
        rom, points, states, weights=weights, scale_outputs=False, max_iterations=15
    )
    squares = weights * ((model.output(points) - states) ** 2).sum(axis=1)
    assert model.fit.training_error == pytest.approx(np.sqrt(squares.mean()))
    assert relative_error(model, test, unseen) < 0.05 * relative_error(rom, test, unseen)


def test_a_tiny_output_is_fitted_as_well_as_a_large_one():
    _, (points, values), (test, exact) = data()
    c = start(2).system.c
    rom = with_outputs(start(2), Affine(c.thetas, c.terms * np.array([[1e9], [1e-12]])))
    model = fx.l2_optimize(rom, points, 1e9 * values ** [1, 0] * [1, 1e-24], max_iterations=40)
    assert model.output(test) / (1e9 * exact ** [1, 0] * [1, 1e-24]) == pytest.approx(1, abs=1e-5)


def test_weights_repeats_and_order_of_the_samples_mean_what_they_should():
    _, (points, values), (test, _) = data()
    weights = np.r_[2.0, np.ones(99)]
    plain = fx.l2_optimize(start(1), points, values, weights=weights, max_iterations=5)
    messy = fx.l2_optimize(
        start(1),
        np.r_[points[::-1, 0], points[0], 5.0],
        np.r_[values[::-1, 0], values[0], 1e9],
        weights=np.r_[np.ones(101), 0],
        max_iterations=5,
    )
    assert messy.output(test) == pytest.approx(plain.output(test), rel=1e-9)
    assert messy.fit.samples == 100


@pytest.mark.parametrize("count", [1, 2, 3])
@METHODS
def test_very_few_samples_are_interpolated_and_bound_the_domain(count, method):
    _, (points, values), _ = data()
    few = slice(40, 40 + count)
    model = fx.l2_optimize(start(2), points[few], values[few], method=method)
    assert relative_error(model, points[few], values[few]) < 1e-7
    assert (model.fit.validation == "none") == (count < 3)
    with pytest.warns(UserWarning, match="outside the trained range"):
        assert model.output(9.9) == pytest.approx(values[-2], rel=0.1)


@METHODS
@STRUCTURES
def test_zero_data_zero_starts_and_order_zero(method, structure):
    _, (points, values), _ = data()
    rom, options = start(1), {"method": method, "structure": structure}
    a, b, c, d = rom.system.parts
    silent = fx.l2_optimize(rom, points, 0 * values, **options)
    assert np.abs(silent.output(points)).max() < 1e-6 * values.max()

    zero = System(a, Affine(b.thetas, 0 * b.terms), Affine(c.thetas, 0 * c.terms), d, (1, 2))
    bare = System(a, Affine((), b.terms[:0]), Affine((), c.terms[:0]), d, (1, 2))
    shapes = ((0, 0), (0,), (1, 0))
    empty = System(*(Affine((ONE,), np.zeros((1, *shape))) for shape in shapes), d, (0, 0))
    for system in (zero, bare, empty):
        for target, error in ((values, 1), (0 * values, 0)):
            model = fx.l2_optimize(replace(rom, system=system), points, target, **options)
            assert not model.output(points).any()
            assert model.fit.training_error == pytest.approx(error)


def test_a_range_of_many_decades_is_not_taken_for_a_pole():
    parameters = fx.Parameters(mu=fx.LogUniform(1e-7, 1e7))
    terms = [np.diag([1e-7, 1.0, 1e6]), np.eye(3)]
    system = System(
        Affine((ONE, *parameters.thetas), terms),
        Affine((ONE,), [[1e-7, 1.0, 1e6]]),
        Affine((ONE,), np.ones((1, 1, 3))),
        Affine((ONE,), [[5.0]]),
    )
    rom, points = fx.ReducedModel(parameters, system, ("y",)), parameters.grid(60)
    exact = 5 + 2e-7 / (2e-7 + points) + 1 / (3 + points) + 1e6 / (2e6 + points)
    model = fx.l2_optimize(rom, points, exact)
    assert model.system.d is system.d
    assert relative_error(model, points, exact) < 0.1 * relative_error(rom, points, exact)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.floats(-12, 3), st.integers(0, 99))
def test_no_data_make_the_model_worse_than_its_start(count, noise, seed):
    rom = start(1)
    points = rom.parameters.sample(count, seed)
    errors = 10**noise * np.random.default_rng(seed).normal(size=(count, 1))
    values = rom.output(points) * (1 + errors)
    model = fx.l2_optimize(rom, points, values, max_iterations=12)
    assert relative_error(model, points, values) <= relative_error(rom, points, values) + 1e-14


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"values": np.ones(3)}, ValueError, r"shape \(4, 1\).* not \(3,\)"),
        ({"values": np.ones((4, 2))}, ValueError, r"shape \(4, 1\)"),
        ({"values": [1, 2, np.nan, 4]}, ValueError, "row 2 holds nan"),
        ({"values": np.ones(4) * 1j}, TypeError, "real numbers"),
        ({"points": [], "values": []}, ValueError, "at least one sample"),
        ({"weights": [1, 1, -1, 1]}, ValueError, "negative"),
        ({"weights": np.zeros(4)}, ValueError, "all zero"),
        ({"weights": np.ones(5)}, ValueError, r"shape \(4,\)"),
        ({"method": "newton"}, ValueError, "method"),
        ({"structure": "banded"}, ValueError, "structure"),
        ({"validation": 1}, ValueError, "fraction"),
        ({"validation": "yes"}, TypeError, "validation"),
        ({"validation": ([1.0], [1.0, 2.0])}, ValueError, "validation: values"),
        ({"max_iterations": -1}, ValueError, "max_iterations"),
        ({"tolerance": np.nan}, ValueError, "tolerance"),
        ({"model": None}, TypeError, "ReducedModel"),
    ],
)
def test_bad_input_is_named(change, error, text):
    arguments = {"model": start(1), "points": [1, 2, 3, 4], "values": np.ones(4)}
    with pytest.raises(error, match=text):
        fx.l2_optimize(**arguments | change)


@pytest.mark.parametrize("pole", [2.5, 5.05, 10.0])
def test_a_start_with_a_pole_or_without_saddle_blocks_is_refused(pole):
    rom = start(1)
    a = Affine(rom.system.a.thetas, [-pole * np.eye(5), np.eye(5)])
    singular = replace(rom, system=replace(rom.system, a=a, blocks=None))
    with pytest.raises(ValueError, match="has a pole"):
        fx.l2_optimize(singular, [1, 2], [1, 1])
    with pytest.raises(ValueError, match="saddle blocks"):
        fx.l2_optimize(singular, [1, 2], [1, 1], structure="saddle")
