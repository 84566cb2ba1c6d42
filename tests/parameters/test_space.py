import pickle

import numpy as np
import pytest
from scipy import stats

import fx_l2rom as fx
from fx_l2rom.parameters.covering import covering_points

PAIR = fx.Parameters(a=fx.Uniform(-1, 3), b=fx.LogUniform(1e-2, 1e2))
LAWS = [
    (fx.Uniform(-1, 3), stats.uniform(-1, 4)),
    (fx.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    (fx.TruncatedNormal(1, 0.01, -5, 5), stats.norm(1, 0.01)),
    (stats.beta(0.7, b=2, scale=3), stats.beta(0.7, 2, 0, 3)),
]


@pytest.mark.parametrize(("given", "law"), LAWS)
def test_gauss_rule_is_exact_to_degree_2n_minus_1(given, law):
    points, weights = fx.Parameters(x=given).quadrature(3)
    moments = [weights @ points[:, 0] ** k for k in range(6)]
    assert moments == pytest.approx([law.moment(k) for k in range(6)], rel=1e-10)


@pytest.mark.parametrize("rule", ["random", "sobol"])
@pytest.mark.parametrize(("given", "law"), [*LAWS, (fx.LogUniform(1, 9), stats.loguniform(1, 9))])
def test_samples_follow_the_distribution_and_the_seed(given, law, rule):
    parameters = fx.Parameters(x=given)
    points, weights = parameters.quadrature(1000, rule, seed=1)
    assert stats.kstest(points[:, 0], law.cdf).pvalue > 0.01
    assert weights.sum() == pytest.approx(1)
    assert np.array_equal(points, parameters.quadrature(1000, rule, seed=1)[0])
    assert not np.array_equal(points, parameters.quadrature(1000, rule, seed=2)[0])
    assert parameters.centre == pytest.approx([law.median()])


def test_tensor_rule_integrates_a_product():
    points, weights = PAIR.quadrature(2)
    a, b = points.T
    assert weights @ (a**2 * np.log10(b) ** 2) == pytest.approx(7 / 3 * 4 / 3)


def test_grid_has_the_ends_and_follows_the_scale():
    expected = [(a, b) for a in (-1, 1, 3) for b in (1e-2, 1, 1e2)]
    np.testing.assert_allclose(PAIR.grid(3), expected)
    assert PAIR.grid(0).shape == PAIR.sample(0).shape == PAIR.sobol(0).shape == (0, 2)


def test_order_matters_to_equality():
    assert pickle.loads(pickle.dumps(PAIR)) == PAIR
    assert fx.Parameters(**dict(reversed(list(PAIR.distributions.items())))) != PAIR


@pytest.mark.parametrize(
    ("count", "shape", "rows", "single"),
    [
        (1, (), 1, True),
        (1, (1,), 1, False),
        (1, (5,), 5, False),
        (1, (5, 1), 5, False),
        (2, (2,), 1, True),
        (2, (2, 2), 2, False),
        (2, (0,), 0, False),
    ],
)
def test_shape_rules(count, shape, rows, single):
    parameters = PAIR if count == 2 else fx.Parameters(self=fx.Uniform(0, 1))
    batch, was_single = parameters.batch(np.ones(shape, dtype=int))
    assert (batch.shape, batch.dtype, was_single) == ((rows, count), float, single)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: PAIR.batch([[1, 1], [1, np.nan]]), "b is nan in point 1"),
        (lambda: PAIR.batch([np.inf, 1]), "a is inf"),
        (lambda: PAIR.batch([1, 2, 3, 4]), r"\(n, 2\) or \(2,\), not \(4,\)"),
        (lambda: PAIR.batch([[1, 2], [3]]), "rectangular"),
        (lambda: PAIR.batch([1j, 1]), "real numbers"),
        (lambda: PAIR.batch(["1", "2"]), "real numbers"),
        (lambda: PAIR.batch(np.ma.masked_less([1, 2], 2)), "masked"),
        (lambda: PAIR.grid(10**6), "too many"),
        (lambda: PAIR.sample(10**12), "too many"),
        (lambda: PAIR.sample(1e3), "integer"),
        (lambda: PAIR.quadrature(3, "simpson"), "rule must be"),
        (lambda: fx.Uniform(1, 1), "low < high"),
        (lambda: fx.Uniform(0, np.inf), "finite high"),
        (lambda: fx.LogUniform(0, 1), "positive low"),
        (lambda: fx.TruncatedNormal(0, 0, -1, 1), "positive std"),
        (lambda: fx.Parameters(x=stats.norm(0, -1)), "finite spread"),
        (lambda: fx.Parameters(x=stats.binom(3, 0.5)), "continuous"),
        (lambda: fx.Parameters(x=(0, 1)), "'x' needs Uniform"),
        (lambda: PAIR.batch(None), "give a value of the parameters a, b"),
        (lambda: fx.Parameters().batch(1.0), "points of no parameters"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (fx.Normal(2, 3), stats.norm(2, 3)),
        (fx.LogNormal(2, 0.5), stats.lognorm(0.5, scale=2)),
        (stats.gamma(2.5, scale=3), stats.gamma(2.5, scale=3)),
        (stats.laplace(1, 2), stats.laplace(1, 2)),
    ],
)
def test_an_unbounded_parameter_has_its_moments_and_a_finite_range(law, same):
    parameters = fx.Parameters(x=law)
    points, weights = parameters.quadrature(12)
    moments = [weights @ points[:, 0] ** k for k in range(1, 5)]
    np.testing.assert_allclose(moments, [same.moment(k) for k in range(1, 5)], rtol=1e-5)
    np.testing.assert_allclose(parameters.bounds[0], same.ppf([1e-6, 1 - 1e-6]))
    assert np.isfinite(parameters.quantiles(np.array([[0.0], [1.0]]))).all()
    assert stats.kstest(parameters.sobol(256)[:, 0], same.cdf).statistic < 0.01


def test_a_tail_without_the_moments_has_no_gauss_rule():
    with pytest.raises(ValueError, match="too heavy a tail"):
        fx.Parameters(x=stats.t(3)).quadrature(4)


def test_correlated_parameters_have_their_covariance_and_train_within_their_ellipsoid():
    plain = fx.Parameters(a=fx.Normal(1, 2), u=fx.Uniform(0, 1), k=fx.LogNormal(3, 0.5))
    parameters = plain.correlated(covariance := [[4, -0.9], [-0.9, 0.25]])
    points, weights = parameters.quadrature(3)
    normal = np.column_stack([points[:, 0] - 1, np.log(points[:, 2] / 3)])
    np.testing.assert_allclose((weights * normal.T) @ normal, covariance)
    points = parameters.sobol(4096)
    np.testing.assert_allclose(np.cov(points[:, 0], np.log(points[:, 2])), covariance, rtol=1e-2)
    points = covering_points(parameters, inner=32, corners=16)
    normal = np.column_stack([points[:, 0] - 1, np.log(points[:, 2] / 3)])
    distances = np.vecdot(normal, np.linalg.solve(covariance, normal.T).T)
    assert distances.max() == pytest.approx(stats.chi2(2).isf(2e-6))
    assert parameters != plain == plain.correlated(np.diag([4, 0.25]))
    for wrong, cause in (
        ([[4]], "each of the 2"),
        (np.eye(2), "gives a the variance 1"),
        ([[4, 2], [2, 0.25]], "definite"),
    ):
        with pytest.raises(ValueError, match=cause):
            plain.correlated(wrong)
