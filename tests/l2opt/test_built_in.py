"""Fits of projections whose scales lie far apart."""

import numpy as np
import pytest
from setups import Setup

import fx_l2rom as fx


@pytest.mark.parametrize("structure", ["free", "saddle"])
@pytest.mark.parametrize("beta", [1e8, 1e14])
def test_a_tiny_output_under_a_large_beta_keeps_its_digits(beta, structure):
    model = fx.FullModel(Setup(8).problem(beta=beta))
    train = model.parameters.grid(12)
    values, start = model.output(train), fx.greedy(model, train, rank=2)
    fitted = fx.l2_optimize(start, train, values, structure=structure, max_iterations=9)
    before, after = (
        np.linalg.norm(each.output(train) - values) / np.linalg.norm(values)
        for each in (start, fitted)
    )
    assert after < before / 2
    assert fitted.fit.training_error == pytest.approx(after, rel=1e-3)


@pytest.mark.filterwarnings("ignore:the fit is poor", "ignore:.*did not converge")
def test_fourteen_decades_of_beta_are_no_pole():
    s = Setup(8, mu=fx.Uniform(0.1, 10), beta=fx.LogUniform(1e-12, 1e2))
    model = fx.FullModel(s.problem(beta=s.constants[1]))
    train = s.parameters.sobol(16)
    fitted = fx.l2_optimize(
        fx.greedy(model, train, rank=5),
        train,
        model.output(train),
        max_iterations=2,
        validation=None,
    )
    assert fitted.fit.history[-1] <= fitted.fit.history[0]
