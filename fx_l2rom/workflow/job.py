"""The main job: full model, greedy, fit, optional correction, and errors on unseen points."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.l2opt.optimize import l2_optimize
from fx_l2rom.models.full import FullModel
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.projection.greedy import greedy
from fx_l2rom.reduced.model import ReducedModel

_TEST_POINTS = 32
_FINE_POINTS = 5

Progress = Callable[[str, int | None], AbstractContextManager[Callable[[], None]]]
"""From a stage's name and its number of steps, to what is called after each step."""


@dataclass(frozen=True)
class Settings:
    """The choices of the job, as `fx-l2rom run` names them."""

    rank: int | None
    tolerance: float | None
    samples: int | None
    method: str
    structure: str
    correct: int


@dataclass(frozen=True, eq=False)
class Job:
    """What the job made. Values have shape (points, outputs).

    `final` is `ddrom`, unless it was corrected by fine-mesh outputs. The `fine_values` belong to
    the first few of `test_points`, on which nothing was trained.
    """

    model: FullModel | MultiscaleModel
    rom: ReducedModel
    ddrom: ReducedModel
    final: ReducedModel
    samples: int
    test_points: Array
    test_values: Array
    fine_values: Array
    timings: dict[str, float]

    def errors(self) -> dict[str, Array]:
        """Return each output's mean relative error, against the full model or the fine mesh."""
        points, few = self.test_points, len(self.fine_values)
        pairs = {
            "rom": (self.rom.output(points), self.test_values),
            "ddrom": (self.ddrom.output(points), self.test_values),
            "multiscale": (self.test_values[:few], self.fine_values),
            "fine": (self.final.output(points[:few]), self.fine_values),
        }
        return {name: relative_error(*pair).mean(axis=0) for name, pair in pairs.items()}


def relative_error(values: Array, reference: Array) -> Array:
    """Return |values − reference| / |reference|; an exact zero is measured against its column."""
    scale = np.abs(reference).max(axis=0)
    return np.abs(values - reference) / np.where(
        reference != 0, np.abs(reference), np.where(scale > 0, scale, 1.0)
    )


def run_job(model: FullModel | MultiscaleModel, settings: Settings, progress: Progress) -> Job:
    """Do the work. Every solve passes through the model's checkpoint, so none is repeated."""
    timings: dict[str, float] = {}

    @contextmanager
    def stage(name: str, steps: int | None = None) -> Iterator[Callable[[], None]]:
        start = time.perf_counter()
        with progress(name, steps) as tick:
            yield tick
        timings[name] = time.perf_counter() - start

    parameters, count = model.parameters, len(model.parameters)
    train = (
        parameters.grid(settings.samples or 100)
        if count == 1
        else parameters.sobol(settings.samples or min(64 * count, 512))
    )
    rank = settings.rank or (None if settings.tolerance else min(3 * count, 20))
    with stage("greedy", rank) as tick:
        rom = greedy(model, train, rank, tolerance=settings.tolerance, progress=tick)
    with stage("samples", len(train)) as tick:
        values = model.output(train, progress=tick)
    with stage("fit") as tick:
        final = ddrom = l2_optimize(
            rom, train, values, method=settings.method, structure=settings.structure, progress=tick
        )

    fine = model.fine if isinstance(model, MultiscaleModel) else model
    if settings.correct:
        with stage("correction", settings.correct) as tick:
            points = correction_points(parameters, settings.correct)
            final = l2_optimize(
                ddrom,
                points,
                fine.output(points, progress=tick),
                method=settings.method,
                structure=settings.structure,
            )
    test = parameters.sobol(_TEST_POINTS, seed=2718)
    with stage("test", len(test) + _FINE_POINTS) as tick:
        test_values = model.output(test, progress=tick)
        fine_values = (
            test_values[:_FINE_POINTS]
            if fine is model
            else fine.output(test[:_FINE_POINTS], progress=tick)
        )
    return Job(model, rom, ddrom, final, len(train), test, test_values, fine_values, timings)


def correction_points(parameters: Parameters, count: int) -> Array:
    """Return Chebyshev points for one parameter, and Sobol points for several.

    A positive parameter's points are placed in log(μ + high / 10), since the poles of y lie just
    below zero and make it vary fastest at the low end.
    """
    if len(parameters) > 1:
        return parameters.sobol(count, seed=314)
    ((low, high),) = parameters.bounds
    share = (1 - np.cos(np.pi * (np.arange(count)[:, None] + 0.5) / count)) / 2
    if low < 0:
        return low + share * (high - low)
    shift = high / 10
    return (low + shift) * ((high + shift) / (low + shift)) ** share - shift
