import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from small_models import MU, affine, definite, saddle, system

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System

PLANE = fx.Parameters(a=fx.Uniform(1, 2), b=fx.Uniform(1, 2))


def two_parameters(order=4):
    rng, (a, b) = np.random.default_rng(0), PLANE.thetas
    skew = rng.normal(size=(order, order))
    return system(
        {ONE: definite(rng, order) + skew - skew.T, a: definite(rng, order), a * b: np.eye(order)},
        {ONE: rng.random(order), 1 / b: rng.random(order)},
        {ONE: rng.random((3, order)), fx.Theta.apply("sin", a): rng.random((3, order))},
        {a**b: rng.random(3)},
    )


def exact_solve(matrix, right):
    rows = np.vectorize(Fraction)(np.column_stack([matrix, right]))
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        unit = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], unit)
        rows[k] = unit
    return rows[:, -1].astype(float)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("penalty", "contrast"), [(2e-3, 1), (1e-10, 1e8), (1e-3, 1e-15)])
def test_each_block_is_accurate_in_any_units(seed, penalty, contrast):
    plain = saddle(2, seed, penalty, contrast)
    units = np.repeat(10.0 ** np.random.default_rng(seed).integers(-15, 15, 3), [2, 4, 4])
    a = Affine(plain.a.thetas, units[:, None] * plain.a.terms * units)
    scaled = System(a, Affine(plain.b.thetas, plain.b.terms * units), plain.c, plain.d)
    point = np.array([[3.0]])
    exact = exact_solve(a(point)[0], scaled.b(point)[0])
    for block in np.split(np.stack([scaled.states(point)[0] - exact, exact]), [2, 6], axis=1):
        assert np.linalg.norm(block[0]) < 1e-11 * np.linalg.norm(block[1])


def test_one_batch_may_span_many_orders_of_magnitude():
    spread = system(
        {ONE: [[0, 0], [1, 1]], MU: [[1e-20, 1], [0, 0]]},
        {ONE: [0, 2], MU: [1, 0]},
        {ONE: np.eye(2)},
    )
    np.testing.assert_allclose(spread.outputs(np.logspace(-40, 40, 33)[:, None]), 1, rtol=1e-14)


def test_gradient_has_a_second_order_taylor_remainder():
    model = fx.ReducedModel(PLANE, two_parameters(), ("x", "y", "z"))
    point, direction = np.array([1.3, 1.6]), np.array([0.6, -0.8])
    slope = model.gradient(point) @ direction
    remainders = [
        model.output(point + h * direction) - model.output(point) - h * slope for h in (1e-3, 1e-4)
    ]
    np.testing.assert_allclose(remainders[0] / remainders[1], 100, rtol=0.02)


def test_a_large_batch_is_right_in_bounded_memory():
    model, points = two_parameters(order=10), PLANE.sample(100_000)
    tracemalloc.start()
    outputs = model.outputs(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - outputs.nbytes < 8e6  # all matrices at once would take 80 MB
    a, b, c, d = (part(points[-1:])[0] for part in model.parts)
    np.testing.assert_allclose(outputs[-1], c @ np.linalg.solve(a, b) + d)


def test_order_zero_gives_d():
    empty = System(
        affine({}, (0, 0)), affine({}, (0,)), affine({}, (1, 0)), affine({MU: [2]}), (0, 0)
    )
    assert empty.outputs(np.array([[3.0]])).tolist() == [[6]]
    assert empty.gradients(np.array([[3.0]])).tolist() == [[[2]]]


@pytest.mark.parametrize(
    ("a", "c", "error", "message"),
    [
        ({ONE: -2 * np.eye(2), MU: np.eye(2)}, 1, RuntimeError, r"singular .* μ = \[2.0\]"),
        ({ONE: [[0.1, 0.3], [0.7, 0.1]], MU: [[0, 0], [0, 1]]}, 1, RuntimeError, "singular"),
        ({ONE: 1e-300 * np.eye(2)}, 1e300, RuntimeError, "output is not finite"),
        ({1 / (MU - 2): np.eye(2)}, 1, ValueError, r"θ = .*mu.* is inf at μ = \[2.0\]"),
    ],
)
def test_no_query_returns_nan(a, c, error, message):
    with pytest.raises(error, match=message):
        system(a, {ONE: [1, 1]}, {ONE: [[c, 0]]}).outputs(np.array([[1.0], [2.0]]))


def test_inconsistent_shapes_are_quoted():
    with pytest.raises(ValueError, match=r"not \(2, 2\), \(3,\), \(1, 2\) and \(1,\)"):
        system({ONE: np.eye(2)}, {ONE: np.ones(3)}, {ONE: np.ones((1, 2))})


@pytest.mark.parametrize("order", [1, 2, 6, 7])
def test_a_large_batch_pivots_like_single_points(order):
    rng, (a, b) = np.random.default_rng(order), PLANE.thetas
    swap, (first, second) = np.eye(order)[::-1], rng.random((2, order, order)) / (8 * order)
    first[0, 0] = second[0, 0] = 0  # without pivoting, the first step would divide by zero
    model = system({ONE: swap, a: first, b: second}, {a: rng.random(order)}, {b: np.eye(order)})
    points = PLANE.sample(2000)
    states = np.linalg.solve(model.a(points), model.b(points)[:, :, None])[:, :, 0]
    np.testing.assert_allclose(model.states(points), states, atol=1e-13)
    np.testing.assert_allclose(model.gradients(points)[:3], model.gradients(points[:3]), atol=1e-13)


@pytest.mark.parametrize("order", [2, 8])
@pytest.mark.parametrize("corner", [[[1, 1], [1, -1]], [[0.1, 0.3], [0.7, 0.1]]])
def test_a_large_batch_names_its_singular_point(order, corner):
    constant, slope = np.eye(order), np.zeros((order, order))
    constant[:2, :2], slope[1, 1] = corner, 1
    model = system({ONE: constant, MU: slope}, {ONE: slope[1]}, {ONE: np.ones((1, order))})
    points = np.linspace(3, 4, 2000)[:, None]
    points[1234] = 2
    with pytest.raises(RuntimeError, match=r"singular .* μ = \[2.0\]"):
        model.outputs(points)
