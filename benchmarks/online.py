"""Online speed and memory of reduced models, as ratios to peers in the same run.

    python benchmarks/online.py [--scale S]

One parameter: the rank-3 models of both built-in problems against pyMOR's `output` on the same
matrices. Several parameters: random systems against `numpy.linalg.solve` on matrices that are
already assembled and stacked. Each time is the best of several alternating runs on one thread.
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from math import ceil
from typing import Any

from mpi4py import MPI
import numpy as np
from harness import table, timed
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from threadpoolctl import threadpool_limits

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System

Row = tuple[str, ...]
SIZES = ((4, 4), (4, 8), (2, 15), (4, 15), (10, 25), (20, 50))  # parameters and order


def best_times(*actions: Callable[[], object]) -> list[float]:
    """Return each action's shortest time in seconds; taking turns evens out the machine's load."""
    return np.min([[timed(action)[1] for action in actions] for _ in range(7)], axis=0).tolist()


def pymor_model(system: System) -> Any:
    """Return the same matrices as a pyMOR model of one parameter, called mu."""

    def operator(affine: Affine, shape: tuple[int, int]) -> Any:
        coefficients = [
            1.0
            if theta == ONE
            else ExpressionParameterFunctional(str(theta).replace("mu", "mu[0]"), {"mu": 1})
            for theta in affine.thetas
        ]
        terms = [NumpyMatrixOperator(term.reshape(shape).copy()) for term in affine.terms]
        return LincombOperator(terms, coefficients)

    n = system.order
    return StationaryModel(
        operator(system.a, (n, n)), operator(system.b, (n, 1)), operator(system.c, (1, n))
    )


def against_pymor(label: str, model: fx.ReducedModel, scale: float) -> Row:
    """Time single calls and a batch, after checking that both sides agree."""
    peer, batch = pymor_model(model.system), model.parameters.sample(ceil(scale * 200_000))
    few, singles = batch[: ceil(scale * 100)], batch[: ceil(scale * 5000), 0].tolist()
    parsed = [peer.parameters.parse(point) for point in few]
    expected = np.array([peer.output(mu)[0] for mu in parsed]) + model.system.d(few)
    difference = np.max(np.abs(model.output(few) / expected - 1))
    if difference > 1e-8:
        raise RuntimeError(f"{label}: the outputs differ from pyMOR's by {difference:.1e}")
    times = best_times(
        lambda: [peer.output(mu) for mu in parsed],
        lambda: [model.output(mu) for mu in singles],
        lambda: model.output(batch),
    )
    theirs, single, batched = 1e6 * np.array(times) / [len(few), len(singles), len(batch)]
    return (
        label,
        f"{theirs:.0f}",
        f"{single:.1f}",
        f"{batched:.3f}",
        f"{theirs / single:.0f}",
        f"{theirs / batched:.0f}",
        f"{difference:.0e}",
    )


def built_in_rows(scale: float) -> Iterator[Row]:
    """Project and fit both built-in problems on 64 × 64 cells."""
    for name, problem in (("diffusion", diffusion), ("advection-diffusion", advection_diffusion)):
        full = fx.FullModel(problem(MPI.COMM_WORLD, fine=64))
        train = full.parameters.grid(100)
        projected = fx.greedy(full, train, rank=3)
        yield against_pymor(f"{name}, projected", projected, scale)
        fitted = fx.l2_optimize(projected, train, full.output(train))
        yield against_pymor(f"{name}, fitted", fitted, scale)


def control_rows(scale: float) -> Iterator[Row]:
    """Time whole controls of `fx.reduce`'s models at 128², against the solve that they replace."""
    for name, problem in (("diffusion", diffusion), ("advection-diffusion", advection_diffusion)):
        full = fx.FullModel(problem(MPI.COMM_WORLD))
        model, points = fx.reduce(full), full.parameters.sample(ceil(scale * 500))
        actions = (partial(full.solve, 2.5), *(partial(model.control, p) for p in (2.5, points)))
        solve, single, batch = np.array(best_times(*actions)) / [1, 1, len(points)]
        yield (
            name,
            f"{1e6 * single:.0f}",
            f"{1e6 * batch:.0f}",
            f"{solve / single:.0f}",
            f"{solve / batch:.0f}",
        )


def random_model(dimension: int, order: int) -> fx.ReducedModel:
    """Return a model whose matrix is affine in all its parameters."""
    rng = np.random.default_rng(0)
    parameters = fx.Parameters(**{f"p{i}": fx.Uniform(-1, 1) for i in range(dimension)})
    terms = rng.normal(size=(dimension + 1, order, order)) / (4 * order * dimension)
    terms[0] += np.linalg.qr(rng.normal(size=(order, order)))[0]  # as after a fit; needs pivoting
    system = System(
        Affine((ONE, *parameters.thetas), terms),
        Affine((ONE,), rng.random((1, order))),
        Affine((ONE,), rng.random((1, 1, order))),
        Affine.of([], (1,)),
    )
    return fx.ReducedModel(parameters, system, ("y",))


def against_numpy(dimension: int, order: int, scale: float) -> Row:
    """Time a batch against the solve alone, and against assembling and solving in one stack."""
    model = random_model(dimension, order)
    system, points = model.system, model.parameters.sample(ceil(scale * 2e7 / (order + 5) ** 2))
    matrices, right = system.a(points), system.b(points)[:, :, None]
    times = best_times(
        lambda: model.output(points),
        lambda: np.linalg.solve(matrices, right),
        lambda: system.c(points) @ np.linalg.solve(system.a(points), system.b(points)[:, :, None]),
    )
    ours, bare, whole = 1e6 * np.array(times) / len(points)
    return (
        str(dimension),
        str(order),
        *(f"{x:.2f}" for x in (ours, bare, ours / bare, ours / whole)),
    )


def memory(dimension: int, order: int, count: int) -> Row:
    """Trace the peak of what a query allocates beyond its result."""
    model = random_model(dimension, order)
    points = model.parameters.sample(count)
    model.output(points[:2])
    tracemalloc.start()
    result = model.output(points)
    extra = tracemalloc.get_traced_memory()[1] - result.nbytes
    tracemalloc.stop()
    stack = 8 * count * order**2
    return str(dimension), str(order), f"{count:,}", f"{extra / 1e6:.1f}", f"{extra / stack:.1e}"


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description="Online speed and memory of reduced models.")
    parser.add_argument("--scale", type=float, default=1.0, help="scales the numbers of points")
    scale = parser.parse_args().scale
    count = ceil(scale * 10**7)
    threadpool_limits(1)
    set_log_levels({"pymor": "WARNING"})  # or it would be timed while logging each solve
    table(
        "One parameter, rank 3: µs a query, and how many times faster than pyMOR",
        ["model", "pyMOR", "single call", "batch", "single, ×", "batch, ×", "relative difference"],
        built_in_rows(scale),
    )
    table(
        "A whole control: µs, and how many times faster than our fine solve",
        ["problem", "single call", "batch", "single, ×", "batch, ×"],
        control_rows(scale),
    )
    table(
        "Several parameters: µs a point, and the batch's time over each peer's",
        ["parameters", "order", "batch", "bare solve", "/ bare solve", "/ assembly and solve"],
        (against_numpy(*size, scale) for size in SIZES),
    )
    table(
        "Memory of one query beyond its input and output",
        ["parameters", "order", "points", "MB", "share of the stacked matrices"],
        (memory(dimension, 15, count) for dimension in (1, 4)),
    )


if __name__ == "__main__":
    main()
