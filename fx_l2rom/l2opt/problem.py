"""A fit's data in the optimisers' units, and the way from their matrices back to a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.l2opt.invertibility import build_guard
from fx_l2rom.l2opt.objective import Array, Objective, Terms
from fx_l2rom.l2opt.samples import Samples, check_samples
from fx_l2rom.l2opt.training import TOLERANCE, Descent, Trainer
from fx_l2rom.l2opt.unknowns import select_unknowns
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.record import FitRecord
from fx_l2rom.reduced.system import System

Validation = float | tuple[ArrayLike, ArrayLike] | None

_SPREAD_POINTS = 512


@dataclass(frozen=True)
class FitProblem:
    """The samples as objectives, with outputs divided by `scales` so that ‖y‖ = 1."""

    model: ReducedModel  # lends its parameters, θ and D
    samples: Samples
    scales: Array  # (m,)
    whole: Objective
    training: Objective
    held: Objective | None
    share: float  # of the weight of `whole` that is `held`
    validation: str
    unseen: Samples | None = None  # those of `held`

    def errors(self, system: System) -> tuple[float, float]:
        """Return the errors of any system on all samples, and on those for validation."""

        def error(samples: Samples) -> float:
            misses = (system.outputs(samples.points) - samples.values) / self.scales
            return float(np.linalg.norm(samples.size(misses)))

        return error(self.samples), error(self.unseen) if self.unseen else np.nan

    @property
    def box(self) -> Array:
        """Where A(μ) must be invertible, shape (d, 2)."""
        points = np.vstack([self.model.parameters.bounds.T, self.samples.points])
        return np.column_stack([points.min(axis=0), points.max(axis=0)])

    @cached_property
    def spread(self) -> Terms:
        """The θ at the parameters' medians, and then at points drawn from their distributions."""
        parameters = self.model.parameters
        points = np.vstack([parameters.centre, parameters.sample(_SPREAD_POINTS)])
        return _thetas(self.model.system, points)

    def trainer(
        self,
        start: Terms,
        parts: list[slice] | None = None,
        method: str = "gauss-newton",
        tolerance: float = TOLERANCE,
        progress: Callable[[], None] | None = None,
    ) -> Trainer:
        a = Affine(self.model.system.a.thetas, start.a)
        guard = build_guard(a, self.box, self.samples.points)
        unknowns = select_unknowns(start, self.spread, parts)
        return Trainer(method, unknowns, guard, tolerance, progress)

    def matrices(self, system: System) -> Terms:
        return Terms(system.a.terms, system.b.terms[:, :, None], system.c.terms / self._column)

    def system(self, matrices: Terms, blocks: tuple[int, int] | None = None) -> System:
        a, b, c, d = self.model.system.parts
        return System(
            Affine(a.thetas, matrices.a),
            Affine(b.thetas, matrices.b[:, :, 0]),
            Affine(c.thetas, matrices.c * self._column),
            d,
            blocks,
        )

    def finish(self, trainer: Trainer, first: Descent, limit: int) -> Descent:
        """Train on the samples that `first` held back too, if there are any."""
        if self.training is self.whole:
            return first
        return trainer.finish(first, self.whole, self.share, limit)

    def fitted(self, system: System, descent: Descent, method: str, structure: str) -> ReducedModel:
        record = FitRecord(
            method=method,
            structure=structure,
            samples=len(self.samples.points),
            history=np.array(descent.errors),
            reason=descent.reason,
            training_error=descent.errors[-1],
            validation_error=descent.held_errors[-1],
            validation=self.validation,
            invertibility=descent.invertibility,
        )
        domain = self.samples.covered_box(self.model.parameters)
        return replace(self.model, system=system, fit=record, domain=domain)

    @property
    def _column(self) -> Array:
        return self.scales[:, None]


def pose(
    model: ReducedModel, samples: Samples, validation: Validation, scale_outputs: bool
) -> FitProblem:
    """Scale the samples and set aside those for validation."""
    scales = _output_scales(model.system, samples, scale_outputs)
    whole = _objective(model.system, samples, scales)
    unvalidated = FitProblem(model, samples, scales, whole, whole, None, 0.0, "none")
    if isinstance(validation, tuple | list) and len(validation) == 2:
        try:
            unseen = check_samples(model.parameters, *validation, outputs=len(scales))
        except (TypeError, ValueError) as error:
            raise type(error)(f"validation: {error}") from error
        held = _objective(model.system, unseen, scales)
        words = f"{len(unseen.points)} samples given"
        return replace(unvalidated, held=held, validation=words, unseen=unseen)

    if not isinstance(validation, Real | None):
        raise TypeError(
            f"validation must be a fraction, a pair (points, values) or None, not {validation!r}"
        )
    if validation is not None and not 0 <= validation < 1:
        raise ValueError(f"the fraction to hold back must lie in [0, 1), not {validation}")
    kept, back = samples.split(float(validation or 0.0))
    if len(back) == 0:
        return unvalidated
    return replace(
        unvalidated,
        training=whole.subset(kept),
        held=whole.subset(back),
        share=float(samples.weights[back].sum()),
        validation=f"{len(back)} of {len(samples.points)} samples held back",
        unseen=samples.subset(back),
    )


def _objective(system: System, samples: Samples, scales: Array) -> Objective:
    values = (samples.values - system.d(samples.points)) / scales
    return Objective(_thetas(system, samples.points), values, np.sqrt(samples.weights)[:, None])


def _thetas(system: System, points: Array) -> Terms:
    return Terms(*(np.ascontiguousarray(part.coefficients(points)) for part in system.parts[:3]))


def _output_scales(system: System, samples: Samples, each: bool) -> Array:
    """Return what to divide the outputs by. Where the data are zero, the start lends its size."""
    sizes = samples.size(samples.values)
    if not (sizes.all() if each else sizes.any()):
        sizes = np.where(sizes, sizes, samples.size(system.outputs(samples.points)))
    if not sizes.any():
        return np.ones(len(sizes))
    if each:
        return np.where(sizes, sizes, sizes.max()) * np.sqrt(np.count_nonzero(sizes))
    return np.full(len(sizes), np.hypot.reduce(sizes))
