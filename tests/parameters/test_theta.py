import json
import operator
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fx_l2rom.parameters.functions import FUNCTIONS
from fx_l2rom.parameters.theta import ONE, ZERO, Theta, from_json, on_floats, to_json

NAMES = ("mu", "nu")
MU, NU = Theta.parameter(0, "mu"), Theta.parameter(1, "nu")
POINTS = np.array([[0.3, 0.7], [0.9, 0.2], [0.45, 0.55]])
quick = settings(max_examples=150, deadline=None, derandomize=True)


def combine(parts):
    def binary(join, x, y):
        return join(x[0], y[0]), join(x[1], y[1])

    joins = st.sampled_from([operator.add, operator.sub, operator.mul])
    return (
        st.builds(binary, joins, parts, parts)
        | st.builds(lambda x, y: (x[0] / (1 + y[0] ** 2), x[1] / (1 + y[1] ** 2)), parts, parts)
        | st.builds(lambda x, n: (x[0] ** n, x[1] ** n), parts, st.integers(0, 3))
        | parts.map(lambda x: ((x[0] ** 2 + 1) ** 0.5, np.sqrt(x[1] ** 2 + 1)))
        | parts.map(lambda x: (Theta.apply("sin", x[0]), np.sin(x[1])))
    )


# Each is a θ beside its values, computed by NumPy with no simplification.
expressions = st.recursive(
    st.sampled_from([(MU, POINTS[:, 0]), (NU, POINTS[:, 1])])
    | st.sampled_from([-1.0, 0.0, 0.5, 2.0]).map(lambda c: (Theta.constant(c), np.full(3, c))),
    combine,
    max_leaves=8,
)


@quick
@given(expressions)
def test_simplifying_and_storing_keep_the_value(expression):
    theta, values = expression
    np.testing.assert_allclose(theta(POINTS), values, rtol=1e-10, atol=1e-12)
    assert on_floats(theta)(POINTS[0].tolist()) == pytest.approx(values[0])
    assert from_json(json.loads(json.dumps(to_json(theta))), NAMES) == theta
    assert {pickle.loads(pickle.dumps(theta))} == {theta}


def assert_derivatives(theta):
    for index, step in enumerate(1e-6 * np.eye(2)):
        quotient = (theta(POINTS + step) - theta(POINTS - step)) / 2e-6
        np.testing.assert_allclose(theta.derivative(index)(POINTS), quotient, rtol=1e-5, atol=1e-6)


@quick
@given(expressions)
def test_derivatives_match_difference_quotients(expression):
    assume(np.abs(expression[1]).max() < 100)
    assert_derivatives(expression[0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_derivative_and_scalar_form(name):
    arguments = (MU * NU + 0.3, NU, MU**2)[: FUNCTIONS[name].arity]
    theta = Theta.apply(name, *arguments)
    assert_derivatives(theta)
    assert [on_floats(theta)(point) for point in POINTS.tolist()] == pytest.approx(theta(POINTS))


def test_equal_functions_are_equal_trees():
    assert MU * NU == NU * MU and MU * MU == MU**2 and ONE * MU == MU
    assert (MU + NU) + 1 == 1 + (NU + MU) and MU - MU == ZERO and MU / MU == ONE
    assert (2 * MU * NU) ** 2 == 4 * NU**2 * MU**2
    assert np.float64(2) * MU == MU + MU
    assert Theta.apply("exp", 0) == ONE
    assert (2 * MU).factor() == (2, MU) and Theta.constant(3).factor() == (3, ONE)


def test_a_root_of_a_square_keeps_its_sign():
    assert ((MU**2) ** 0.5)([[-2.0]]) == [2]
    assert ((MU * NU) ** 0.5)([[-2.0, -8.0]]) == [4]


def test_an_untaken_branch_may_be_undefined():
    theta = Theta.apply("where", Theta.apply("gt", MU, 0), Theta.apply("sqrt", MU), 0)
    assert theta([[-1], [4]]).tolist() == [0, 2]
    assert theta.derivative(0)([[-1], [4]]).tolist() == [0, 0.25]


def test_text_is_readable():
    assert str(1 - 2 * MU / (NU + 1)) == "1 - 2*mu*(1 + nu)**(-1)"


def test_a_long_sum_is_flat_but_deep_nesting_is_refused():
    assert len(to_json(sum(MU**k for k in range(200)))) == 201
    deep = "mu"
    for _ in range(5000):
        deep = ["exp", deep]
    with pytest.raises(ValueError, match="nested more than 64"):
        from_json(deep, NAMES)


def test_bad_operands_are_named():
    with pytest.raises(ValueError, match=r"log\(-1\) is not a finite"):
        Theta.apply("log", -1)
    with pytest.raises(ValueError, match="no function 'system'"):
        Theta.apply("system", MU)
    with pytest.raises(TypeError, match="complex"):
        MU * 1j


operations = st.sampled_from([*FUNCTIONS, "sum", "product", "sum", "product", "power", "power"])
documents = st.recursive(
    st.sampled_from([*NAMES, *NAMES, -1, 0.5, 2, "xi", None, True, {}, [], 10**400]) | st.floats(),
    lambda parts: st.builds(lambda f, x: [f, *x], operations | parts, st.lists(parts, max_size=3)),
)


@settings(quick, max_examples=400)
@given(documents)
def test_any_json_gives_a_theta_or_a_value_error(data):
    try:
        theta = from_json(data, NAMES)
    except ValueError as error:
        assert str(error)
    else:
        assert theta(POINTS).shape == (3,)
        assert from_json(to_json(theta), NAMES) == theta
