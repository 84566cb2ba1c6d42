"""A fit says how good it is, and so do its statistics."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from l2opt.problems import Control, relative_error

import fx_l2rom as fx

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("function", "count", "options"),
    [
        (lambda x: abs(x - 0.3), 50, {}),
        (lambda x: np.sin(20 * x), 200, {"order": 18}),
        (np.exp, 6, {}),
    ],
)
def test_the_recorded_error_is_that_of_the_model(function, count, options):
    x = np.random.default_rng(2).uniform(-1, 1, count)
    model, unseen = fx.fit(x, function(x), **options), np.linspace(x.min(), x.max(), 5001)
    error = relative_error(model, unseen, function(unseen))
    assert 0.05 < model.fit.validation_error / error < 100
    assert model.fit.spread_error == pytest.approx(model.fit.output_errors[0] / function(x).std())


def test_a_few_samples_of_a_projection_are_cross_validated():
    problem = Control()
    points, unseen = problem.parameters.grid(10), problem.parameters.sample(100)
    model = fx.l2_optimize(problem.project(2), points, problem.output(points), max_iterations=20)
    assert "times" in model.fit.validation
    assert (
        0.1
        < model.fit.validation_error / relative_error(model, unseen, problem.output(unseen))
        < 1e3
    )


def test_a_poor_fit_warns_when_it_is_made_and_wherever_it_is_used(tmp_path):
    with pytest.warns(UserWarning, match="the fit is poor: its error is about .* spread"):
        fx.fit(RANDOM.uniform(1, 2, 30), 1e3 + RANDOM.normal(size=30)).save(tmp_path / "model.npz")
    model = fx.load(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="the fit is poor"):
        sample = fx.uq.propagate(model, samples=1024)
    with pytest.warns(UserWarning, match="the fit is poor"):
        shares = fx.uq.sobol_indices(model, samples=256).total
    assert model.fit.validation_error < 2e-3  # which is why the spread is needed
    assert sample.mean().fit_error == sample.std().fit_error == pytest.approx(1, abs=0.5)
    assert sample.quantile([0.1, 0.9]).fit_error.shape == (2, 1)
    assert sample.cvar(0.75).fit_error == pytest.approx(2 * sample.mean().fit_error)
    assert min(sample.exceedance(1e3).fit_error.min(), shares.fit_error.min()) > 0.5


def test_a_handful_of_samples_gives_no_silent_spike():
    points = np.random.default_rng(3).uniform(1, 2, (7, 2))
    with pytest.warns(UserWarning, match="the fit is poor"):
        model = fx.fit(points, np.cos(6 * points[:, 0]))
    assert np.abs(model.output(model.parameters.sample(5000))).max() < 10
    assert "leaves their range by 40" in replace(model.fit, overshoot=40.0).complaint


@pytest.mark.parametrize(
    ("points", "doubted"),
    [
        (RANDOM.lognormal(0, 1, (200, 1)), ("mu",)),
        (RANDOM.uniform(1, 2, (200, 1)), ()),
        (np.stack(np.meshgrid(*[np.arange(1.0, 5)] * 3), -1).reshape(-1, 3), ()),
        (RANDOM.uniform(1, 2, (100, 1)) + RANDOM.uniform(0, 0.1, (100, 2)), ("mu1", "mu2")),
    ],
)
def test_statistics_warn_where_the_samples_deny_the_assumed_distribution(points, doubted):
    model = fx.fit(points, 1 / (1 + points.sum(axis=1)), order=1)
    assert model.fit.doubted == doubted
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fx.uq.propagate(model, samples=64)
    assert ["to be uniform" in str(each.message) for each in caught] == [True] * bool(doubted)
    assert not model.with_distributions(model.parameters).fit.doubted
