import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_models import complete, reciprocal

import fx_l2rom as fx
from fx_l2rom import uq
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System


def function_model(function, dimension=1, law=None, names=("y",)):
    laws = {f"x{i}": law or fx.Uniform(0, 1) for i in range(dimension)}
    return SimpleNamespace(
        parameters=fx.Parameters(**laws),
        names=names,
        output=lambda points: np.reshape(function(*points.T), (len(names), -1)).T,
    )


def assert_covers(estimate, exact, error_below):
    assert np.all(np.abs(estimate.value - exact) <= 4 * estimate.error)
    assert np.all(estimate.error < error_below)


# The sum of two uniform variables is triangular: P(y > t) = (2 − t)² / 2 for t ≥ 1.
TRIANGLE = function_model(np.add, 2)
STATISTICS = [
    (lambda sample: sample.std(), 6**-0.5),
    (lambda sample: sample.quantile(0.875), 1.5),
    (lambda sample: sample.exceedance(1.4), 0.18),
    (lambda sample: sample.cvar(0.875), 1.5 + 0.5 / 3),
]


@pytest.mark.parametrize(("statistic", "exact"), STATISTICS)
def test_statistics_of_a_triangular_output(statistic, exact):
    assert_covers(statistic(uq.propagate(TRIANGLE)), exact, 1e-3)


def test_stated_errors_are_the_size_of_the_true_ones():
    samples = [uq.propagate(TRIANGLE, samples=2048, seed=seed) for seed in range(40)]
    for statistic, exact in [*STATISTICS, (uq.OutputSample.mean, 1)]:
        estimates = [statistic(sample) for sample in samples]
        true = np.linalg.norm([each.value - exact for each in estimates])
        assert 0.6 < true / np.linalg.norm([each.error for each in estimates]) < 1.6


def test_moments_of_a_reduced_model():
    sample, mean = uq.propagate(reciprocal()), np.log(10) / 9.9
    assert_covers(sample.mean(), mean, 1e-6)
    assert_covers(sample.std(), np.sqrt((1 / 1.1 - 1 / 11) / 9.9 - mean**2), 1e-5)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    model = function_model(lambda x, y: unit * (x + y), 2)
    assert uq.propagate(model, samples=4096).std().value / unit == pytest.approx([6**-0.5], 1e-2)
    assert_covers(uq.sobol_indices(model, samples=1024).total, 0.5, 0.02)


def test_the_seed_decides_the_sample():
    first, again, other = (uq.propagate(TRIANGLE, samples=100, seed=s).values for s in (1, 1, 2))
    assert len(first) == 128 and np.array_equal(first, again) and not np.array_equal(first, other)


def test_rare_events_are_not_reported_as_certain():
    sample = uq.propagate(TRIANGLE, samples=256)
    assert sample.exceedance(1.999).error == [1 / 256]
    with pytest.warns(UserWarning, match="too few for level 0.999"):
        sample.cvar(0.999)


def test_cost_follows_the_outputs():
    model = complete()
    sample = uq.propagate(model, samples=16)
    assert sample.names == ("y", "cost")
    np.testing.assert_array_equal(sample.values[:, 1], model.cost(sample.points))
    assert uq.propagate(replace(model, names=("cost",)), samples=16).names[1] == "optimal_cost"
    full = SimpleNamespace(**vars(TRIANGLE), solve=lambda x: SimpleNamespace(cost=x[0]))
    sample = uq.propagate(full, samples=16, cost=True)
    np.testing.assert_array_equal(sample.values[:, 1], sample.points[:, 0])


def test_sobol_indices_of_the_ishigami_function_and_of_a_constant():
    def outputs(x, y, z):
        return np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2, 0 * x + 0.1

    model = function_model(outputs, 3, fx.Uniform(-np.pi, np.pi), ("ishigami", "constant"))
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    variance, indices = first + second + joint, uq.sobol_indices(model)
    assert_covers(indices.first_order, np.array([[first, second, 0], [0] * 3]) / variance, 0.01)
    assert_covers(
        indices.total, np.array([[first + joint, second, joint], [0] * 3]) / variance, 0.01
    )
    assert uq.propagate(model, samples=64).std().value[1] == 0


def test_one_parameter_explains_everything_and_a_narrow_domain_warns_once():
    with pytest.warns(UserWarning, match="outside the trained") as caught:
        indices = uq.sobol_indices(replace(reciprocal(), domain=[[1, 2]]), samples=256)
    assert indices.first_order.value.tolist() == [[1]]
    assert [each.filename for each in caught] == [__file__]


def test_control_variate_removes_the_bias_with_few_solves():
    full = function_model(np.exp)
    reduced = function_model(lambda x: np.exp(x) + 0.01 * x)
    estimates = [
        uq.control_variate(full, reduced, solves=4, samples=1024, seed=s) for s in range(60)
    ]
    errors = np.array([each.value - (np.e - 1) for each in estimates])
    expected = 0.01 / np.sqrt(12 * 4)
    assert abs(errors.mean()) < 3 * expected / np.sqrt(60)  # the reduced model's bias is 5e-3
    assert errors.std() == pytest.approx(expected, rel=0.25)
    assert np.mean([each.error for each in estimates]) == pytest.approx(expected, rel=0.25)


def test_field_statistics_match_quadrature_of_the_lifted_fields():
    model = complete()
    points, weights = model.parameters.quadrature(60)
    states = np.array([model.solve(point).state for point in points])
    mean = np.tensordot(weights, states, 1)
    std = np.sqrt(np.tensordot(weights, (states - mean) ** 2, 1))
    result = uq.field_statistics(model, "state")
    assert_covers(uq.Estimate(result.mean, result.mean_error), mean, 1e-4 * std)
    assert_covers(uq.Estimate(result.std, result.std_error), std, 1e-3 * std)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: uq.propagate(TRIANGLE, samples=10**12), "between 16 and"),
        (lambda: uq.sobol_indices(TRIANGLE, samples=16), "between 256 and"),
        (lambda: uq.propagate(TRIANGLE, seed=-1), "seed"),
        (lambda: uq.propagate(TRIANGLE, samples=16).quantile(95), "between 0 and 1"),
        (lambda: uq.propagate(TRIANGLE, samples=16).exceedance([1, 2]), "one for each"),
        (lambda: uq.propagate(TRIANGLE, samples=16, cost=True), "no cost"),
        (lambda: uq.propagate(function_model(lambda x: x * np.nan)), "not finite at"),
        (lambda: uq.control_variate(TRIANGLE, reciprocal()), "must share"),
        (lambda: uq.control_variate(TRIANGLE, TRIANGLE, solves=1), "at least 2"),
        (lambda: uq.field_statistics(reciprocal()), "fields=True"),
        (lambda: uq.field_statistics(complete(), "adjoint"), "not 'adjoint'"),
    ],
)
def test_bad_requests_are_named(action, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        action()


def product_model(parameters):
    """y = a b, as a system of order 0."""
    a, b = parameters.thetas
    nothing = [Affine.of([], shape) for shape in ((0, 0), (0,), (1, 0))]
    return fx.ReducedModel(parameters, System(*nothing, Affine((a * b,), [[1.0]])), ("y",))


def test_a_saved_model_keeps_its_region_under_other_distributions(tmp_path):
    plain = fx.Parameters(a=fx.Normal(0, 1), b=fx.Normal(0, 2))
    product_model(plain.correlated([[1, 1.6], [1.6, 4]])).save(tmp_path / "first")
    model = fx.load(tmp_path / "first")
    with warnings.catch_warnings(action="error"):
        assert fx.uq.propagate(model).mean().value == pytest.approx(1.6, abs=1e-3)
        assert model.output([3.0, 6.0]) == 18
    with pytest.raises(ValueError, match="need independent parameters"):
        fx.uq.sobol_indices(model)
    other = fx.Parameters(b=fx.Uniform(0, 1), a=fx.Uniform(0, 1))
    model.with_distributions(other).with_distributions(b=fx.Uniform(1, 2)).save(tmp_path / "second")
    model = fx.load(tmp_path / "second")
    assert fx.uq.propagate(model).mean().value == pytest.approx(0.75, abs=1e-4)
    with pytest.warns(UserWarning, match="9.49 standard deviations .* trained range of 5.12"):
        assert model.output([3.0, -6.0]) == -18
    with pytest.raises(ValueError, match="'c' does not fit"):
        model.with_distributions(c=fx.Uniform(0, 1))


def test_given_points_have_the_errors_of_independent_draws():
    model = product_model(fx.Parameters(a=fx.Uniform(0, 1), b=fx.Uniform(0, 1)))
    points = model.parameters.sample(1001)
    sample, values = fx.uq.propagate(model, points), points.prod(axis=1)
    assert sample.mean().value == pytest.approx(values.mean())
    assert sample.mean().error == pytest.approx(values.std(ddof=1) / np.sqrt(1001))
    both = sample.quantile([0.1, 0.5])
    assert both.value.shape == both.error.shape == (2, 1) and both.value[1] == np.median(values)


def test_a_tail_quantiles_interval_covers_what_it_should():
    model = product_model(fx.Parameters(a=fx.LogNormal(1, 0.6), b=fx.LogNormal(1, 0.8)))
    found = [fx.uq.propagate(model, samples=1024, seed=seed).quantile(0.95) for seed in range(60)]
    misses = np.array([abs(each.value - np.exp(1.6448536)) / each.error for each in found])
    assert np.mean(misses <= 2.1) >= 0.9 and np.mean(misses) > 0.3
