"""The job of `fx-l2rom run`: a reduction, an optional correction, and errors on unseen points."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.l2opt.optimize import l2_optimize
from fx_l2rom.models.full import FullModel
from fx_l2rom.models.model import discretisation
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.projection.greedy import greedy
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.report.content import affordable_samples
from fx_l2rom.uq.fields import FieldStatistics, field_statistics
from fx_l2rom.workflow.condensation import FitOptions
from fx_l2rom.workflow.reduce import TOLERANCE, reduction
from fx_l2rom.workflow.tolerance import checked_points, relative_bounds
from fx_l2rom.workflow.validation import Validation, validate

FINE_POINTS = 5
_TEST_POINTS = 32
# The unknowns up to which all test points take a few seconds: in a subspace, and one by one
_SMALL_TOGETHER, _SMALL_ALONE = 100_000, 5000

Progress = Callable[[str, int | None], AbstractContextManager[Callable[[], None]]]
"""From a stage's name and its number of steps, to what is called after each step."""


@dataclass(frozen=True)
class Settings:
    """The choices of the job. One that `is_sized` projects the model as it is, at a given size."""

    is_sized: bool
    rank: int | None
    tolerance: float | None
    fit: FitOptions
    correct: int

    @property
    def goal(self) -> float:
        """What the errors against fine FEM are compared with."""
        return self.tolerance or TOLERANCE


@dataclass(frozen=True, eq=False)
class Job:
    """What the job made. Values have the shape (points, outputs).

    `rom` is the projection and `ddrom` its fit. `final` is `ddrom`, unless it was corrected by
    fine-mesh outputs. Nothing was trained on the `test_points`, the first of which are `checked`.
    """

    model: FullModel | MultiscaleModel
    settings: Settings
    rom: ReducedModel
    ddrom: ReducedModel
    final: ReducedModel
    samples: int
    test_points: Array
    test_values: Array  # of the model that was projected
    model_values: Array  # of `model`, at the first few test points
    checked: Validation
    bounds: Array  # (3,): the largest relative bounds or estimates over the domain
    timings: dict[str, float]

    @cached_property
    def statistics(self) -> dict[str, FieldStatistics]:
        """Those of the final model's state and control. The first use is collective."""
        return {
            name: field_statistics(self.final, name, samples=self.field_samples)
            for name in ("state", "control")
        }

    @property
    def field_samples(self) -> int:
        """The samples of those statistics."""
        return affordable_samples(self.rom, seconds=0.1, least=1024, most=4096)

    @property
    def active(self) -> dict[str, float] | None:
        """The mean shares of the control's unknowns that are low, high and zero. Collective."""
        operators = discretisation(self.model).operators
        if operators.limits is None:
            return None
        free, shares = operators.controls.free, self.statistics["control"].active or {}
        return {
            side: operators.comm.allreduce(float(share.x.array[: len(free)].sum()))
            / operators.comm.allreduce(int(free.sum()))
            for side, share in shares.items()
        }

    def output_errors(self) -> dict[str, Array]:
        """Return relative errors (points, outputs), against what was projected or fine FEM."""
        points, fine = self.test_points, self.checked.outputs[:FINE_POINTS]
        pairs = {
            "rom": (self.rom.output(points), self.test_values),
            "ddrom": (self.ddrom.output(points), self.test_values),
            "multiscale": (self.model_values, fine),
            "fine": (self.final.output(points[:FINE_POINTS]), fine),
        }
        return {name: relative_error(*pair) for name, pair in pairs.items()}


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

    parameters, fit = model.parameters, settings.fit
    fine = model.fine if isinstance(model, MultiscaleModel) else model
    if settings.is_sized:
        rom, ddrom = _at_a_size(model, settings, stage)
    else:
        with stage("reduction") as tick:
            rom, ddrom = reduction(model, settings.goal, fit, tick)
    final, samples = ddrom, ddrom.fit.samples if ddrom.fit else 0
    if settings.correct and len(parameters):
        with stage("correction", settings.correct) as tick:
            points = correction_points(parameters, settings.correct)
            values = fine.output(points, progress=tick)
            final = l2_optimize(ddrom, points, values, method=fit.method, structure=fit.structure)

    test = parameters.sobol(_TEST_POINTS if len(parameters) else 1, seed=2718)
    mesh = discretisation(fine)
    is_small = fine.dofs <= (_SMALL_TOGETHER if mesh.sweep().is_cheap else _SMALL_ALONE)
    count = len(test) if is_small or (settings.is_sized and fine is model) else FINE_POINTS
    with stage("test", count) as tick:
        checked = validate(final, mesh, test[:count], settings.goal, tick)
        if settings.is_sized and fine is not model:
            test_values = model_values = model.output(test)
        else:
            test, test_values = checked.points, checked.outputs
            model_values = test_values if fine is model else model.output(test[:FINE_POINTS])
        bounds = relative_bounds(final, checked_points(parameters, seed=2718), mesh.operators.comm)
    return Job(
        model,
        settings,
        rom,
        ddrom,
        final,
        samples,
        test,
        test_values,
        model_values[:FINE_POINTS],
        checked,
        bounds.max(axis=1),
        timings,
    )


def _at_a_size(
    model: FullModel | MultiscaleModel, settings: Settings, stage: Progress
) -> tuple[ReducedModel, ReducedModel]:
    """Return greedy's projection of `model`, and its fit to that model's outputs."""
    parameters, count, fit = model.parameters, len(model.parameters), settings.fit
    train = (
        parameters.grid(fit.samples or 100)
        if count <= 1
        else parameters.sobol(fit.samples or min(64 * count, 512))
    )
    rank = settings.rank or (None if settings.tolerance else min(3 * count, 20))
    with stage("greedy", rank) as tick:
        rom = greedy(
            model, train, rank if count else 1, tolerance=settings.tolerance, progress=tick
        )
    if not count:
        return rom, rom
    with stage("samples", len(train)) as tick:
        values = model.output(train, progress=tick)
    with stage("fit", None) as tick:
        return rom, l2_optimize(
            rom, train, values, method=fit.method, structure=fit.structure, progress=tick
        )


def correction_points(parameters: Parameters, count: int) -> Array:
    """Return Chebyshev points for one bounded parameter, and else Sobol points.

    A positive parameter's points are placed in log(μ + high / 10), since the poles of y lie just
    below zero and make it vary fastest at the low end.
    """
    if len(parameters) > 1 or parameters._ball:
        return parameters.sobol(count, seed=314)
    ((low, high),) = parameters.bounds
    share = (1 - np.cos(np.pi * (np.arange(count)[:, None] + 0.5) / count)) / 2
    if low < 0:
        return low + share * (high - low)
    shift = high / 10
    return (low + shift) * ((high + shift) / (low + shift)) ** share - shift
