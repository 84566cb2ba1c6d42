import gc
import math
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from setups import Setup

from fx_l2rom.problem.constants import parameter_behind

S = Setup(2)


@pytest.mark.parametrize("expression", [S.mu, 2 * S.mu + 1, ufl.exp(S.mu)], ids=str)
@pytest.mark.parametrize(
    "convert",
    [float, int, complex, round, math.sqrt, math.floor, np.sqrt, np.exp, lambda e: max(e, 1)],
)
def test_a_parameter_is_not_frozen_into_a_number(convert, expression):
    with pytest.raises(TypeError, match=r"mu.* depends on the parameters.*ufl\.sqrt"):
        convert(expression)


def test_values_and_plain_constants_work_as_in_dolfinx():
    (mu,) = S.parameters.constants(S.mesh)
    mu.value = 3.0
    assert mu.value == 3
    assert (np.float64(2) * mu)((), {mu: 4.0}) == 8
    assert math.sqrt(2 * fem.Constant(S.mesh, 8.0)) == 4


def condition(value):
    return fem.dirichletbc(value, np.arange(1, dtype=np.int32), S.V)


def test_a_condition_knows_its_parameter_in_any_wrapper():
    wrapper = fem.Constant(S.mesh, 0.0)
    wrapper._cpp_object = S.mu._cpp_object
    for value in (condition(S.mu).g, S.mu, wrapper):
        assert parameter_behind(value) is S.mu
    for value in (condition(fem.Constant(S.mesh, S.mu.value)).g, fem.Function(S.V)):
        assert parameter_behind(value) is None


def test_a_parameter_lives_as_long_as_its_condition_and_no_longer():
    kept = condition(S.parameters.constants(S.mesh)[0])
    gc.collect()
    assert parameter_behind(kept.g).theta == S.mu.theta
    (mu,) = S.parameters.constants(S.mesh)
    remains = [weakref.ref(mu), weakref.ref(mu._cpp_object)]
    dropped = condition(mu)
    del mu, dropped
    assert [reference() for reference in remains] == [None, None]
