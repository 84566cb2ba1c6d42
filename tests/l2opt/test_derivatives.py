"""Taylor tests of the objective's derivatives, and the three ways to find a damped step."""

import numpy as np
import pytest

from fx_l2rom.l2opt import steps
from fx_l2rom.l2opt.bfgs import bfgs
from fx_l2rom.l2opt.objective import Jacobian, Objective, Terms
from fx_l2rom.l2opt.ranges import bordered_start, definite_start
from fx_l2rom.l2opt.unknowns import definite_unknowns, saddle_parts, select_unknowns

ORDER, SAMPLES = 5, 9
LENGTHS = 1e-3 / 2.0 ** np.arange(4)


@pytest.fixture(params=[(1, None), (3, None), (7, None), (1, (1, 2)), (7, (1, 2))], ids=str)
def case(request):
    """A weighted problem with fewer or more outputs than states, free or with saddle blocks."""
    outputs, blocks = request.param
    random = np.random.default_rng(0)
    a = 0.1 * random.normal(size=(3, ORDER, ORDER))
    a[0] += np.eye(ORDER)
    matrices = Terms(
        a + a.mT, random.normal(size=(2, ORDER, 1)), random.normal(size=(2, outputs, ORDER))
    )
    thetas = np.column_stack([np.ones(SAMPLES), random.uniform(-1, 1, (SAMPLES, 2))])
    thetas = Terms(thetas, thetas[:, :2], thetas[:, 1:])
    objective = Objective(
        thetas, random.normal(size=(SAMPLES, outputs)), random.uniform(0.1, 1, (SAMPLES, 1))
    )
    unknowns = select_unknowns(matrices, thetas, blocks and saddle_parts(blocks))
    return objective.at(matrices), unknowns, random.normal(size=unknowns.size)


def moved(iterate, unknowns, vector):
    return iterate.objective.at(iterate.matrices.plus(unknowns.expand(vector)))


def rates(remainders):
    sizes = np.array([np.linalg.norm(remainder) for remainder in remainders])
    return np.log2(sizes[:-1] / sizes[1:])


def test_gradient_of_each_block_leaves_a_second_order_remainder(case):
    iterate, unknowns, direction = case
    gradient = 2 * unknowns.restrict(Jacobian(iterate).transposed(iterate.residual))
    for index in range(len(unknowns.blocks)):
        part = np.zeros(unknowns.size)
        unknowns.split(part)[index][:] = unknowns.split(direction)[index]
        remainders = [
            moved(iterate, unknowns, h * part).error ** 2 - iterate.error**2 - h * gradient @ part
            for h in LENGTHS
        ]
        assert rates(remainders) == pytest.approx(2, abs=0.1)


def test_jacobian_and_curvature_leave_second_and_third_order_remainders(case):
    iterate, unknowns, direction = case
    jacobian, change = Jacobian(iterate), unknowns.expand(direction)
    slope, curvature = jacobian.apply(change), jacobian.curvature(change)
    first = [
        moved(iterate, unknowns, h * direction).residual - iterate.residual - h * slope
        for h in LENGTHS
    ]
    second = [rest - h**2 / 2 * curvature for h, rest in zip(LENGTHS, first, strict=True)]
    assert rates(first) == pytest.approx(2, abs=0.05)
    assert rates(second) == pytest.approx(3, abs=0.05)
    assert steps.dense_jacobian(jacobian, unknowns) @ direction == pytest.approx(slope.ravel())


@pytest.mark.parametrize(
    ("strategy", "accuracy"),
    [
        (steps.by_decomposition, 1e-10),
        (steps.in_sample_space, 1e-10),
        (steps.by_conjugate_gradients, 1e-3),
    ],
)
def test_each_strategy_solves_the_damped_normal_equations(case, strategy, accuracy):
    iterate, unknowns, _ = case
    jacobian, damping = Jacobian(iterate), 0.5
    matrix = steps.dense_jacobian(jacobian, unknowns)
    normal = matrix.T @ matrix + damping * np.eye(unknowns.size)
    right = matrix.T @ iterate.residual.ravel()
    step = strategy(jacobian, unknowns).solve(iterate.residual, damping)
    assert np.linalg.norm(normal @ step - right) <= accuracy * np.linalg.norm(right)


def test_bfgs_steps_meet_the_strong_wolfe_conditions(case):
    before, unknowns, _ = case

    def slope(iterate, change):
        return 2 * np.vdot(iterate.residual, Jacobian(iterate).apply(change))

    iterates = bfgs(before, unknowns, lambda _: True)
    for _ in range(5):
        after = next(iterates)
        change = Terms(*map(np.subtract, after.matrices, before.matrices))
        assert after.error**2 <= before.error**2 + 1e-4 * slope(before, change)
        assert abs(slope(after, change)) <= 0.9 * abs(slope(before, change))
        before = after


@pytest.mark.parametrize(
    "strategy", [steps.by_decomposition, steps.in_sample_space, steps.by_conjugate_gradients]
)
@pytest.mark.parametrize("border", [0, 1])
def test_steps_in_the_factors_of_a_definite_model_are_right_to_second_order(strategy, border):
    random, cone = np.random.default_rng(0), np.array([[1.0, 0.1, 1.1], [0, 1, 0], [0, 0, -1]])
    ones = np.ones((12, 1))
    thetas = Terms(np.hstack([ones, random.random((12, 2))]), ones, ones)
    objective = Objective(thetas, random.normal(size=(12, 2)), ones / np.sqrt(12))
    start = (bordered_start if border else definite_start)(objective, cone, 3 + border, seed=0)
    start.a[:, :3, :3] += np.multiply.outer(cone.sum(axis=1), np.eye(3))
    unknowns, jacobian = (
        definite_unknowns(start, thetas, cone, 3).at(start),
        Jacobian(objective.at(start)),
    )
    residual, matrix = jacobian.iterate.residual, steps.dense_jacobian(jacobian, unknowns)
    step = strategy(jacobian, unknowns).solve(residual, 0.5)
    gradient = matrix.T @ residual.ravel()
    left = matrix.T @ matrix @ step + 0.5 * step - gradient
    assert np.linalg.norm(left) < 1e-4 * np.linalg.norm(gradient)
    bend = jacobian.curvature(unknowns.expand(step)) / 2 + jacobian.apply(unknowns.bend(step))
    first, second = (
        np.linalg.norm(
            objective.at(unknowns.moved(start, h * step)).residual
            - residual
            - h * (matrix @ step).reshape(12, 2)
            - h * h * bend
        )
        for h in (2e-2, 1e-2)
    )
    assert first / second == pytest.approx(8, rel=0.1)
