"""A fit's data in the optimisers' units, and the way from their matrices back to a model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.l2opt.coordinates import balance
from fx_l2rom.l2opt.invertibility import Guard, SingularStart, build_guard
from fx_l2rom.l2opt.objective import Array, Objective, Terms
from fx_l2rom.l2opt.samples import Samples, check_samples
from fx_l2rom.l2opt.training import TOLERANCE, Descent, Trainer
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.record import FitRecord
from fx_l2rom.reduced.system import System

Validation = float | tuple[ArrayLike, ArrayLike] | None

_SPREAD_POINTS = 512
_FEWEST_TO_WATCH = 8  # with fewer samples, the one that is held back cannot tell when to stop
_KEPT_DIGITS = 1e-2  # of a start's error: what a change of coordinates may add to it


@dataclass(frozen=True, eq=False)
class Fold:
    """Samples to train on, and `unseen` ones that have this `share` of the weight of all."""

    training: Objective
    held: Objective | None
    unseen: Samples | None
    share: float
    is_watched: bool = True

    @property
    def watched(self) -> Objective | None:
        """The samples that tell where overfitting begins."""
        return self.held if self.is_watched else None

    @property
    def words(self) -> str:
        if self.unseen is None:
            return "none"
        count, rest = len(self.unseen.points), len(self.training.values)
        return (
            f"{count} of {count + rest} samples held back"
            if self.share
            else f"{count} samples given"
        )


@dataclass(frozen=True)
class FitProblem:
    """The samples as objectives, with outputs divided by `scales` so that ‖y‖ = 1."""

    model: ReducedModel  # lends its parameters, θ and D
    samples: Samples
    scales: Array  # (m,)
    whole: Objective
    folds: tuple[Fold, ...]

    @cached_property
    def everything(self) -> Fold:
        return Fold(self.whole, None, None, 0.0)

    @property
    def main(self) -> Fold:
        """The samples that a fit starts with. A few are better not divided."""
        return self.folds[0] if self.folds and self.folds[0].watched else self.everything

    def error(self, model: ReducedModel, samples: Samples | None = None) -> float:
        """Return the error of any model, as it answers queries; by default on all samples."""
        samples = samples or self.samples
        misses = (model._outputs(samples.points) - samples.values) / self.scales
        return float(np.linalg.norm(samples.size(misses)))

    @property
    def spread_of_values(self) -> Array:
        """Each output's standard deviation; of outputs that are fitted in one norm, the largest."""
        spread = self.samples.spread()
        return spread if np.ptp(self.scales) else np.full(len(spread), spread.max())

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
        return self.thetas(points)

    def prepared(
        self, start: Terms, spread: Terms, parts: list[slice] | None
    ) -> tuple[Terms, Guard]:
        """Return the start in good coordinates, and the check that keeps it free of poles."""
        before = self.whole.at(start)
        mixed = balance(start, spread, parts)
        change = np.linalg.norm(self.whole.at(mixed).residual - before.residual)
        if change <= _KEPT_DIGITS * before.error + TOLERANCE:
            with suppress(SingularStart):
                return mixed, self.guard(mixed)
        scaled = balance(start, spread, parts, mixes=False)
        return scaled, self.guard(scaled)

    def thetas(self, points: Array) -> Terms:
        return _thetas(self.model.system, points)

    def guard(self, matrices: Terms) -> Guard:
        a = Affine(self.model.system.a.thetas, matrices.a)
        return build_guard(a, self.box, self.samples.points)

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

    def finish(self, trainer: Trainer, first: Descent, fold: Fold, limit: int) -> Descent:
        """Train on the samples that `first` held back too, if there are any."""
        return trainer.finish(first, self.whole, fold.share, limit) if fold.share else first

    def fitted(self, system: System, descent: Descent, method: str, structure: str) -> ReducedModel:
        """Return the model, with the error that it had on the samples while they were held back."""
        domain = self.samples.covered_box(self.model.parameters)
        model = replace(self.model, system=system, domain=domain)
        record = FitRecord(
            method=method,
            structure=structure,
            samples=len(self.samples.points),
            history=np.array(descent.errors),
            reason=descent.reason,
            training_error=descent.errors[-1],
            validation_error=descent.held_errors[-1],
            validation=self.main.words,
            invertibility=descent.invertibility,
        )
        return replace(model, fit=record)

    @property
    def _column(self) -> Array:
        return self.scales[:, None]


def pose(
    model: ReducedModel, samples: Samples, validation: Validation, scale_outputs: bool
) -> FitProblem:
    """Scale the samples and set aside those for validation."""
    scales = _output_scales(model.system, samples, scale_outputs)
    whole = _objective(model.system, samples, scales)
    if isinstance(validation, tuple | list) and len(validation) == 2:
        try:
            unseen = check_samples(model.parameters, *validation, outputs=model.names)
        except (TypeError, ValueError) as error:
            raise type(error)(f"validation: {error}") from error
        given = Fold(whole, _objective(model.system, unseen, scales), unseen, 0.0)
        return FitProblem(model, samples, scales, whole, (given,))

    if not isinstance(validation, Real | None):
        raise TypeError(
            f"validation must be a fraction, a pair (points, values) or None, not {validation!r}"
        )
    if validation is not None and not 0 <= validation < 1:
        raise ValueError(f"the fraction to hold back must lie in [0, 1), not {validation}")
    folds = folds_of(samples, whole, float(validation or 0.0))
    return FitProblem(model, samples, scales, whole, folds)


def folds_of(samples: Samples, whole: Objective, fraction: float) -> tuple[Fold, ...]:
    """Hold back a `fraction` of the samples in several ways."""
    count = len(samples.points)
    return tuple(
        Fold(
            whole.subset(np.delete(np.arange(count), back)),
            whole.subset(back),
            samples.subset(back),
            float(samples.weights[back].sum()),
            count >= _FEWEST_TO_WATCH,
        )
        for back in samples.folds(fraction)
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
