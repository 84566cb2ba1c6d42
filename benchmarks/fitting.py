"""Accuracy, speed and memory of the L²-optimal fit, beside BFGS, AAA, RBF and a Gaussian process.

    python benchmarks/fitting.py

Every error is measured at points that were not trained on. One thread is used.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
from harness import peak, table, timed
from scipy.interpolate import AAA, RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from l2opt.problems import Control, blocks, thermal_block

Row = tuple[str, ...]
Data = tuple[np.ndarray, np.ndarray]
STRUCTURES = ("free", "saddle")
RANKS = range(1, 6)


@dataclass(frozen=True)
class Case:
    """A built-in problem's greedy models, with multiscale and fine-mesh samples."""

    name: str
    roms: dict[int, fx.ReducedModel]
    train: Data
    test: Data
    fine_train: Data
    fine_test: Data


def built_in(name: str, build: Callable[..., Any]) -> Case:
    problem = build(MPI.COMM_SELF, fine=128)
    coarse, fine = fx.MultiscaleModel(problem, coarse=8, modes=8), fx.FullModel(problem)
    train, test = problem.parameters.grid(100), problem.parameters.sample(100, seed=1)
    low, high = np.log1p(problem.parameters.bounds[0])
    dozen = np.expm1(low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(12)) / 2)[:, None]
    return Case(
        name,
        {rank: fx.greedy(coarse, train, rank=rank) for rank in RANKS},
        *((points, coarse.output(points)) for points in (train, test)),
        *((points, fine.output(points)) for points in (dozen, test[:20])),
    )


def error(predict: Callable[[np.ndarray], np.ndarray], test: Data) -> float:
    """Return the mean relative error."""
    points, values = test
    return float(np.abs(predict(points).ravel() / values.ravel() - 1).mean())


def best_of_three(action: Callable[[], Any]) -> tuple[Any, float]:
    return min((timed(action) for _ in range(3)), key=lambda run: run[1])


def size_rows() -> Iterator[Row]:
    for dimension, rank, count in ((10, 5, 300), (20, 20, 300), (10, 5, 10_000)):
        problem = Control(dimension, wind=5.0, cells=12)
        points, unseen = problem.parameters.sample(count), problem.parameters.sample(200, seed=1)
        rom, values, test = problem.project(rank), problem.output(points), problem.output(unseen)
        model, seconds = timed(partial(fx.l2_optimize, rom, points, values))
        errors = (f"{error(each.output, (unseen, test)):.1e}" for each in (rom, model))
        yield f"{dimension}", f"{rom.order}", f"{count}", *errors, f"{seconds:.1f}", f"{peak():.0f}"


def rank_rows(cases: list[Case]) -> Iterator[Row]:
    for case in cases:
        for rank, rom in case.roms.items():
            fits = [fx.l2_optimize(rom, *case.train, structure=each) for each in STRUCTURES]
            errors = [error(model.output, case.test) for model in (rom, *fits)]
            corrected = fx.l2_optimize(fits[0], *case.fine_train)
            errors += [error(model.output, case.fine_test) for model in (fits[0], corrected)]
            yield case.name, f"{rank}", *(f"{each:.1e}" for each in errors)


def speed_rows(cases: list[Case]) -> Iterator[Row]:
    """Time whole calls, set-up included, with all samples trained on."""
    for case in cases:
        for structure in STRUCTURES:
            run = partial(
                fx.l2_optimize, case.roms[3], *case.train, structure=structure, validation=None
            )
            bfgs, slow = best_of_three(partial(run, method="bfgs"))
            steps = int(np.flatnonzero(run().fit.history <= bfgs.fit.training_error)[0])
            _, fast = best_of_three(partial(run, max_iterations=steps))
            yield (
                *(case.name, structure, f"{bfgs.fit.training_error:.1e}"),
                *(f"{len(bfgs.fit.history) - 1}", f"{steps}"),
                *(f"{slow:.3f}", f"{fast:.3f}", f"{slow / fast:.0f}"),
            )


def aaa(points: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it reports missing its own tolerance
        return AAA(points.ravel(), values.ravel())


def gaussian_process(points: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a Gaussian kernel with a length for each input, and noise, by their likelihood."""
    low, width = points.min(axis=0), np.ptp(points, axis=0)
    smooth = kernels.ConstantKernel(1, (1e-3, 1e7)) * kernels.RBF(np.ones(len(low)), (1e-2, 1e4))
    process = GaussianProcessRegressor(
        smooth + kernels.WhiteKernel(1e-4, (1e-12, 1)),
        normalize_y=True,
        n_restarts_optimizer=2,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports each length that reaches a limit
        process.fit((points - low) / width, values.ravel())
    return lambda unseen: process.predict((unseen - low) / width)


def borehole(count: int) -> Data:
    """The flow of water through a borehole, after Harper and Gupta, at random points."""
    low = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
    high = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    points = np.random.default_rng(count).uniform(low, high, (count, 8))
    well, reach, upper, top, lower, bottom, length, conductivity = points.T
    resistance = np.log(reach / well) * (1 + upper / lower) + 2 * length * upper / (
        well**2 * conductivity
    )
    return points, 2 * np.pi * upper * (top - bottom) / resistance


def in_logarithms(method: Callable[..., Any], points: np.ndarray, values: np.ndarray) -> Any:
    """Interpolate log y, against log μ if the parameters are positive."""
    warp = np.log if points.min() > 0 else np.asarray
    interpolant = method(warp(points), np.log(values))
    return lambda unseen: np.exp(interpolant(warp(unseen)))


def peer_rows(cases: list[Case]) -> Iterator[Row]:
    tables: list[tuple[str, Any, Data, Data]] = []
    for case in cases:
        points, values = case.train
        noisy = values * (1 + 1e-4 * np.random.default_rng(0).normal(size=values.shape))
        tables += [
            (f"{case.name}, 100", case.roms[3], case.train, case.test),
            (f"{case.name}, 12 fine", case.roms[3], case.fine_train, case.fine_test),
            (f"{case.name}, 100 with noise 1e-4", case.roms[3], (points, noisy), case.test),
        ]
    tables.append(("thermal block (4 parameters), 256", None, thermal_block(4), thermal_block(5)))
    for name, draw, count in (
        ("three layers", partial(blocks, 3, 1, limits=(0.25, 6)), 128),
        ("3 × 3 thermal block", partial(blocks, 3, 3, limits=(0.1, 1)), 500),
        ("borehole", borehole, 80),
    ):
        tables.append((f"{name}, {count}", None, draw(count), draw(1000)))
    field = Control(10, wind=5.0, cells=12)
    train, test = ((x, field.output(x)) for x in np.split(field.parameters.sample(500), [300]))
    tables.append(("random field (10 parameters), 300", field.project(5), train, test))

    # The quintic kernel, with its quadratic part, is the best of SciPy's scale-free ones here.
    rbf = partial(RBFInterpolator, kernel="quintic")
    for name, rom, train, test in tables:
        parameters = rom.parameters if rom else None
        peer, method = ("AAA", aaa) if train[0].shape[1] == 1 else ("RBF", rbf)
        builders = {
            "l2_optimize": (lambda *data, rom=rom: fx.l2_optimize(rom, *data).output),
            "fit": (lambda *data, known=parameters: fx.fit(*data, parameters=known).output),
            peer: method,
            f"{peer} in logarithms": partial(in_logarithms, method),
            "process": gaussian_process,
            "process in logarithms": partial(in_logarithms, gaussian_process),
        }
        errors, cells = {}, []
        for label, build in builders.items():
            if label == "l2_optimize" and rom is None:
                cells.append("no start")
                continue
            predict, seconds = timed(partial(build, *train))
            errors[label] = error(predict, test)
            cells.append(f"{errors[label]:.1e} ({seconds:.2g} s)")
        yield name, *cells, min(errors, key=errors.__getitem__)


def main() -> None:
    # First, as the peak is the whole process's.
    table(
        "Many parameters and samples",
        ["parameters", "order", "samples", "start", "fitted", "seconds", "peak MB"],
        size_rows(),
    )
    cases = [built_in("diffusion", diffusion), built_in("advection-diffusion", advection_diffusion)]
    table(
        "Error against rank",
        ["problem", "rank", "projected", "free", "saddle", "free, against fine mesh", "corrected"],
        rank_rows(cases),
    )
    table(
        "Gauss–Newton's time to reach BFGS's final error, at rank 3",
        ["problem", "structure", "error", "BFGS steps", "G–N steps", "BFGS s", "G–N s", "ratio"],
        speed_rows(cases),
    )
    table(
        "Peers on equal samples: error (time to fit)",
        [
            "samples",
            "l2_optimize",
            "fit",
            "AAA or RBF",
            "in logarithms",
            "Gaussian process",
            "in logarithms",
            "most accurate",
        ],
        peer_rows(cases),
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* outside the trained range")  # test points may, slightly
    with threadpool_limits(1):
        main()
