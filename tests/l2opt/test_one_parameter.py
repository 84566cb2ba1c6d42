"""Fits in one parameter, beside SciPy's AAA."""

import numpy as np
import pytest
from l2opt.problems import relative_error
from scipy.interpolate import AAA

import fx_l2rom as fx

FUNCTIONS = {
    "resonances": (lambda w: sum(1 / (k - w * w + 0.03j * w) for k in (1, 5, 14)).real, 0.1, 5),
    "waves": (np.cos, 0, 30),
    "step": (lambda x: np.tanh(30 * x), -1, 1),
    "decades": (np.log, 1e-2, 1e3),
    "on a map": (lambda x: 1e-9 / (9 + (x - 5e5) ** 2), 5e5 - 20, 5e5 + 30),
}


def errors(name, count, noise):
    function, low, high = FUNCTIONS[name]
    random = np.random.default_rng(count)
    x = random.uniform(low, high, count)
    unseen = np.linspace(x.min(), x.max(), 5001)
    truth = function(unseen)
    y = function(x) + noise * truth.std() * random.normal(size=count)
    model, peer = fx.fit(x, y), AAA(x, y)
    return (
        model,
        relative_error(model, unseen, truth),
        np.linalg.norm(peer(unseen) - truth) / np.linalg.norm(truth),
    )


@pytest.mark.parametrize("count", [60, 400])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_clean_samples_are_fitted_as_well_as_by_aaa(name, count):
    model, ours, theirs = errors(name, count, 0.0)
    assert ours < 5 * theirs + 1e-11
    assert 1 / 30 < (model.fit.validation_error + 1e-12) / (ours + 1e-12) < 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_noise_is_averaged_out(name):
    model, ours, theirs = errors(name, 300, 1e-3)
    assert ours < min(2e-3, theirs / 10)
    assert 5e-4 < model.fit.spread_error < 5e-3


def test_several_outputs_share_their_poles():
    def exact(x):
        return np.column_stack([1 / (x + 2), 1e8 * x / (x * x + 0.01), 3 + 0 * x])

    x, unseen = np.linspace(-1, 1, 30), np.linspace(-1, 1, 301)
    model = fx.fit(x, exact(x))
    assert model.order == 4
    assert (
        np.abs(model.output(unseen) - exact(unseen)) < 1e-10 * np.abs(exact(unseen)).max(0)
    ).all()


def test_a_pole_among_the_samples_is_not_copied():
    x = np.linspace(0, 3, 40)
    with pytest.warns(UserWarning, match="the fit is poor"):
        model = fx.fit(x, np.tan(x))
    assert np.isfinite(model.output(np.linspace(0, 3, 10001))).all()
