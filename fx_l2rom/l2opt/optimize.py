"""L2-Opt-PSF: improve a separable model's matrices until its output fits the samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.l2opt.coordinates import balance
from fx_l2rom.l2opt.problem import Validation, pose
from fx_l2rom.l2opt.samples import check_samples
from fx_l2rom.l2opt.steps import affordable_steps
from fx_l2rom.l2opt.training import OPTIMISERS, TOLERANCE, Descent
from fx_l2rom.l2opt.unknowns import saddle_parts
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System

_BFGS_STEPS_PER_STEP = 4
_NO_GAIN = "validation showed no gain over the projection, which has bounds or sparsity"


def l2_optimize(
    model: ReducedModel,
    points: ArrayLike,
    values: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    method: str = "gauss-newton",
    structure: str = "free",
    validation: Validation = 0.2,
    scale_outputs: bool = True,
    max_iterations: int | None = None,
    tolerance: float = TOLERANCE,
    progress: Callable[[], None] | None = None,
) -> ReducedModel:
    """Fit a model's A, B and C to samples, by minimising Σ w ‖y − ŷ(μ)‖².

    The result is never worse than `model` on the samples, and its A(μ) is checked to be invertible
    over the parameters' whole range. The fit is deterministic and does not communicate: under MPI,
    every rank calls it with the same arrays.

    The outputs of a model with bounds or sparsity have kinks, and a fit has none. It replaces them
    only if it is also better on the samples for validation.

    Parameters
    ----------
    model
        The start, which fixes the order and the θ. Its D, cost, error bounds and fields are kept.
    points, values
        The samples, shapes (k, d) and (k, outputs). With one output, (k,) will do.
    weights
        Non-negative weights, shape (k,); equal by default.
    method
        "gauss-newton", or "bfgs" as in the paper.
    structure
        "free" changes every entry. "saddle" keeps A symmetric and the zero blocks of A and B zero.
    validation
        The fraction of the samples to hold back until it is known where overfitting begins; or
        further samples (points, values), which are never trained on; or None. Fewer than 8
        samples are not divided.
    scale_outputs
        Whether to divide each output by its own size. Otherwise the norm is the plain Euclidean.
    max_iterations
        The most steps to take. The default is less for a large problem, and depends on sizes only.
    tolerance
        Stop when a step changes the output by at most this fraction of its norm.
    progress
        Called after each step.

    Returns
    -------
    ReducedModel
        The fitted model. Its `fit` has the history, the errors and the reason for stopping.
    """
    _check_options(model, method, structure, max_iterations, tolerance)
    samples = check_samples(model.parameters, points, values, weights, len(model.names))
    system = model.system.plain(model.parameters.centre)
    problem = pose(replace(model, system=system), samples, validation, scale_outputs)
    blocks = _saddle_blocks(system) if structure == "saddle" else None
    start, is_limited = problem.matrices(system), model.system.rule is not None

    def kept(reason: str, invertibility: str) -> ReducedModel:
        error, held_error = problem.errors(model.system)
        idle = Descent(start, (error,), (held_error,), reason, invertibility)
        return problem.fitted(model.system, idle, method, structure)

    if system.order == 0:
        return kept("the model has no state", "eigenvalues")
    if is_limited and problem.held is None:
        return kept(_NO_GAIN, "definite")

    parts = None if blocks is None else saddle_parts(blocks)
    start = balance(start, problem.spread, parts)
    trainer = problem.trainer(start, parts, method, tolerance, progress)

    limit = max_iterations
    if limit is None:
        limit = affordable_steps(problem.training, trainer.unknowns)
        limit *= _BFGS_STEPS_PER_STEP if method == "bfgs" else 1
    reserved = 0 if problem.training is problem.whole else limit // 3
    first = trainer.descend(start, problem.training, limit - reserved, problem.held)
    descent = problem.finish(trainer, first, min(limit - first.steps_tried, reserved))
    reached = descent.errors[-1], descent.held_errors[-1]
    if is_limited and not np.less(reached, problem.errors(model.system)).all():
        return kept(_NO_GAIN, "definite")
    if len(descent.errors) > 1:
        system = problem.system(descent.matrices, blocks)
    return problem.fitted(system, descent, method, structure)


def _check_options(
    model: object, method: str, structure: str, max_iterations: object, tolerance: object
) -> None:
    if not isinstance(model, ReducedModel):
        raise TypeError(
            f"the start must be a ReducedModel, as from greedy or pod, not {type(model).__name__}"
        )
    if method not in OPTIMISERS:
        raise ValueError(f"method must be 'gauss-newton' or 'bfgs', not {method!r}")
    if structure not in ("free", "saddle"):
        raise ValueError(f"structure must be 'free' or 'saddle', not {structure!r}")
    if max_iterations is not None and not (
        isinstance(max_iterations, Integral) and int(max_iterations) >= 0
    ):
        raise ValueError(f"max_iterations must be an integer ≥ 0 or None, not {max_iterations!r}")
    if not (isinstance(tolerance, Real) and float(tolerance) >= 0):
        raise ValueError(f"tolerance must be a number ≥ 0, not {tolerance!r}")


def _saddle_blocks(system: System) -> tuple[int, int]:
    if system.blocks is None:
        raise ValueError(
            "structure='saddle' needs a start with saddle blocks: a projected model, or a fit of "
            "one that kept them"
        )
    return system.blocks
