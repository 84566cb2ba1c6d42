"""Splits far from the origin keep their digits, and those that cannot are refused."""

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from setups import Setup

import fx_l2rom as fx
from fx_l2rom.problem.checked import MeshSplitter
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.interpolation import Interpolation
from fx_l2rom.problem.separation import Splitter

EAST, NORTH = 5e5, 6.7e6
S = Setup(
    domain=mesh.create_rectangle(
        MPI.COMM_WORLD, [[EAST, NORTH], [EAST + 100, NORTH + 100]], [7, 7]
    ),
    east=fx.Uniform(EAST + 20, EAST + 80),
    north=fx.Uniform(NORTH + 20, NORTH + 80),
    pressure=fx.Uniform(2e7, 2e7 + 1),
    rate=fx.LogUniform(0.1, 10),
    swing=fx.Uniform(-1, 2),
)
E, N, PRESSURE, RATE, SWING = S.constants
X, Y = S.x
OFFSET = S.x - ufl.as_vector([E, N])
LEVEL = fem.Function(S.V)
LEVEL.interpolate(lambda x: 2e7 + (x[0] - EAST) / 100)


def values(expressions):
    quick = {"cffi_extra_compile_args": ["-O0"]}
    compiled = fem.Expression(ufl.as_vector(expressions), np.array([[0.2, 0.3]]), jit_options=quick)
    cells = np.arange(S.mesh.topology.index_map(2).size_local)
    return lambda: compiled.eval(S.mesh, cells)[:, 0]


def split(expression, tolerance=None):
    return MeshSplitter(S.mesh, S.parameters, tolerance and Interpolation(tolerance)).expression(
        expression
    )


@pytest.mark.parametrize(
    ("expression", "tolerance"),
    [
        ((Y - N) ** 4 + (X - E) * (Y - N + 3) * (Y - N), None),
        (RATE * (Y - N) * (Y - N) + ((X - E) / RATE) ** 2, None),
        (ufl.dot(OFFSET, OFFSET) ** 2, None),
        ((LEVEL - PRESSURE) ** 2, None),
        (ufl.exp((Y - N) / 20), None),
        (ufl.exp(-ufl.dot(OFFSET, OFFSET) / 4000), 1e-3),
    ],
)
def test_a_split_in_map_coordinates_keeps_its_digits(expression, tolerance):
    terms = split(expression, tolerance)
    evaluate = values([expression, *terms.values()])
    for point in S.parameters.sample(3, seed=3):
        for constant, value in zip(S.constants, point, strict=True):
            constant.value = value
        table, weights = evaluate(), [theta(point[None])[0] for theta in terms]
        allowed = (tolerance or 1e-7) * np.abs(table[:, 0]).max()
        np.testing.assert_allclose(table[:, 1:] @ weights, table[:, 0], rtol=0, atol=allowed)


def test_only_narrow_factors_of_multiplied_sums_are_centred():
    north, rate = N.theta, RATE.theta
    assert set(split((1 + RATE * X) ** 2)) == {rate**0, rate, rate**2}
    assert set(split(RATE * (Y - N))) == {rate, rate * north}
    assert north - (NORTH + 50) in split((Y - N) ** 2)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ((RATE * Y - (RATE * N + SWING)) ** 4, "north.* loses its digits.* reference value"),
        (Y * (Y - N) - N * (Y - N), "north.* loses its digits"),
        (ufl.sqrt(SWING * X), r"sqrt\(.*swing.* is not finite at .* changes its sign"),
    ],
)
def test_a_wrong_split_is_refused(factor, message):
    RATE.value = 7.0
    with pytest.raises(ValueError, match=f"the factor .*{message}"):
        MeshSplitter(S.mesh, S.parameters).form(factor * S.laplace * ufl.dx)
    assert RATE.value == 7


def test_a_doubtful_split_that_is_right_is_accepted():
    one = fem.Function(S.V)
    one.x.array[:] = 1
    shifted = ParameterConstant(S.mesh, S.parameters, RATE.theta + 3) * one
    for form in (
        (shifted - RATE * one - 3) ** 2 * ufl.dx,
        1e-30 * (shifted - RATE * X / EAST - 1) ** 2 * ufl.ds,
        ufl.conditional(SWING > 0, ufl.sqrt(SWING * X), 1) * ufl.jump(S.v) * ufl.dS,
    ):
        symbolic = Splitter(S.parameters)
        expected = set(symbolic.form(form))
        assert symbolic.doubts
        assert set(MeshSplitter(S.mesh, S.parameters).form(form)) == expected
