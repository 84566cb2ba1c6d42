"""The descent from a given model, which never ends worse than it began."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from fx_l2rom.l2opt.judgement import Witness
from fx_l2rom.l2opt.problem import Fold, Validation, pose
from fx_l2rom.l2opt.samples import Samples
from fx_l2rom.l2opt.steps import affordable_steps
from fx_l2rom.l2opt.training import OPTIMISERS, TOLERANCE, Descent, Trainer
from fx_l2rom.l2opt.unknowns import saddle_parts, select_unknowns
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System

_BFGS_STEPS_PER_STEP = 4
_FEW = 50  # samples, of which a fifth says too little of the error
_NO_GAIN = "validation showed no gain over the projection, which has bounds or sparsity"
_AT_ROUNDING = "no step lowers the error by more than rounding"


@dataclass(frozen=True)
class Options:
    """The arguments of `l2_optimize`."""

    method: str = "gauss-newton"
    structure: str = "free"
    validation: Validation = 0.2
    scale_outputs: bool = True
    max_iterations: int | None = None
    tolerance: float = TOLERANCE
    progress: Callable[[], None] | None = None

    def __post_init__(self) -> None:
        method, structure = self.method, self.structure
        max_iterations, tolerance = self.max_iterations, self.tolerance
        if method not in OPTIMISERS:
            raise ValueError(f"method must be 'gauss-newton' or 'bfgs', not {method!r}")
        if structure not in ("free", "saddle"):
            raise ValueError(f"structure must be 'free' or 'saddle', not {structure!r}")
        if max_iterations is not None and not (
            isinstance(max_iterations, Integral) and int(max_iterations) >= 0
        ):
            raise ValueError(
                f"max_iterations must be an integer ≥ 0 or None, not {max_iterations!r}"
            )
        if not (isinstance(tolerance, Real) and float(tolerance) >= 0):
            raise ValueError(f"tolerance must be a number ≥ 0, not {tolerance!r}")


class Improvement:
    """`model` is the fit. Callers that test it themselves need no witnesses."""

    def __init__(self, start: ReducedModel, samples: Samples, options: Options) -> None:
        plain = start.system.plain(start.parameters.centre)
        if options.structure == "saddle" and plain.blocks is None:
            raise ValueError(
                "structure='saddle' needs a start with saddle blocks: a projected model, or a "
                "fit of one that kept them"
            )
        self._start, self._options = start, options
        self._blocks = plain.blocks if options.structure == "saddle" else None
        self.problem = pose(
            replace(start, system=plain), samples, options.validation, options.scale_outputs
        )
        self._first: Descent | None = None
        if plain.order == 0:
            self.model = self._kept("the model has no state", "eigenvalues")
        elif start.system.rule is not None and self.problem.main.held is None:
            self.model = self._kept(_NO_GAIN, "definite")
        else:
            self.model = self._improved()

    def witnessed(self) -> tuple[ReducedModel, list[Witness]]:
        """Return the fit, with the same fit on each fold where the samples are few."""
        problem, folds = self.problem, self.problem.folds
        folds = folds if len(problem.samples.points) <= _FEW else folds[:1]
        if self._first is None:
            return self.model, [Witness(self._start.system, fold, is_own=True) for fold in folds]
        descents = (self._first if fold is problem.main else self._trained(fold) for fold in folds)
        pairs = zip(map(self._system, descents), folds, strict=True)
        return self.model, [Witness(system, fold, fold is problem.main) for system, fold in pairs]

    def _improved(self) -> ReducedModel:
        problem, options, fold = self.problem, self._options, self.problem.main
        parts = None if self._blocks is None else saddle_parts(self._blocks)
        self._matrices, guard = problem.prepared(
            problem.matrices(problem.model.system), problem.spread, parts
        )
        unknowns = select_unknowns(self._matrices, problem.spread, parts)
        self._trainer = Trainer(
            options.method, unknowns, guard, options.tolerance, options.progress
        )

        limit = options.max_iterations
        if limit is None:
            limit = affordable_steps(fold.training, unknowns)
            limit *= _BFGS_STEPS_PER_STEP if options.method == "bfgs" else 1
        reserved = limit // 3 if fold.share else 0
        self._limit = limit - reserved
        first = self._trained(fold)
        descent = problem.finish(
            self._trainer, first, fold, min(limit - first.steps_tried, reserved)
        )
        if self._start.system.rule is not None:
            errors = problem.error(self._start), problem.error(self._start, fold.unseen)
            if not np.less((descent.errors[-1], descent.held_errors[-1]), errors).all():
                return self._kept(_NO_GAIN, "definite")
        elif len(descent.errors) == 1:
            return self._kept(descent.reason, descent.invertibility)
        fitted = problem.fitted(self._system(descent), descent, options.method, options.structure)
        if not problem.error(fitted) < problem.error(self._start):
            return self._kept(_AT_ROUNDING, descent.invertibility)
        self._first = first
        return fitted

    def _trained(self, fold: Fold) -> Descent:
        return self._trainer.descend(self._matrices, fold.training, self._limit, fold.watched)

    def _system(self, descent: Descent) -> System:
        return self.problem.system(descent.matrices, self._blocks)

    def _kept(self, reason: str, invertibility: str) -> ReducedModel:
        problem, start, unseen = self.problem, self._start, self.problem.main.unseen
        errors = (problem.error(start),), (problem.error(start, unseen) if unseen else np.nan,)
        idle = Descent(problem.matrices(problem.model.system), *errors, reason, invertibility)
        return problem.fitted(start.system, idle, self._options.method, self._options.structure)
