"""A fit's domain: all of the parameters' range, unless the samples leave a real gap."""

import numpy as np
import pytest
from scipy import stats

import fx_l2rom as fx
from fx_l2rom.l2opt.samples import check_samples

LAWS = pytest.mark.parametrize(
    "law",
    [
        fx.Uniform(0.1, 10),
        fx.LogUniform(1e-3, 10),
        fx.TruncatedNormal(0, 1, -4, 4),
        stats.beta(2, 9),
    ],
)


def domain(parameters, points):
    return check_samples(parameters, points, np.ones(len(points))).covered_box(parameters)


@LAWS
def test_samples_of_the_distribution_cover_its_range(law):
    parameters = fx.Parameters(a=law, b=law)
    designs = [parameters.sample(n, seed) for n in (20, 300) for seed in range(10)]
    designs += [parameters.quadrature(n)[0] for n in (2, 3, 12)] + [parameters.sobol(8)]
    for points in designs:
        np.testing.assert_array_equal(domain(parameters, points), parameters.bounds)


@LAWS
@pytest.mark.parametrize(("count", "last"), [(20, 0.75), (3, 0.6)])
def test_an_end_without_samples_is_left_out(law, count, last):
    parameters = fx.Parameters(a=law)
    points = parameters.quantiles(np.linspace(0.01, last, count)[:, None])
    assert domain(parameters, points).tolist() == [[parameters.bounds[0, 0], points.max()]]


@pytest.mark.filterwarnings("error")
def test_an_input_that_never_varies_does_not_make_statistics_warn():
    model = fx.fit([[1, 7, 0], [2, 7, 0], [4, 7, 0]], [1, 0.5, 0.25], order=1)
    mean = fx.uq.propagate(model, samples=1024).mean()
    assert mean.value == pytest.approx([np.log(4) / 3], rel=1e-3)
    with pytest.warns(UserWarning, match="mu2 = 7.1 lies outside"):
        model.output([2, 7.1, 0])
