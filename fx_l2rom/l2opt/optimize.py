"""L2-Opt-PSF: improve a separable model's matrices until its output fits the samples."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from fx_l2rom.l2opt.improvement import Improvement, Options
from fx_l2rom.l2opt.judgement import judged
from fx_l2rom.l2opt.problem import Validation
from fx_l2rom.l2opt.samples import check_samples
from fx_l2rom.l2opt.training import TOLERANCE
from fx_l2rom.reduced.model import ReducedModel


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
        The samples, shapes (k, d) and (k, outputs). With one output, (k,) will do. Data
        frames and dictionaries are matched by name.
    weights
        Non-negative weights, shape (k,); equal by default.
    method
        "gauss-newton", or "bfgs" as in the paper.
    structure
        "free" changes every entry. "saddle" keeps A symmetric and the zero blocks of A and B zero.
    validation
        The fraction of the samples to hold back until it is known where overfitting begins; or
        further samples (points, values), which are never trained on; or None. Up to 50
        samples are cross-validated for the estimate of the error.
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
        The fitted model. Its `fit` has the history, the errors and the reason for stopping. A
        warning says if it is poor.
    """
    if not isinstance(model, ReducedModel):
        raise TypeError(
            f"the start must be a ReducedModel, as from greedy or pod, not {type(model).__name__}"
        )
    samples = check_samples(model.parameters, points, values, weights, model.names)
    options = Options(
        method, structure, validation, scale_outputs, max_iterations, tolerance, progress
    )
    improvement = Improvement(model, samples, options)
    fitted, witnesses = improvement.witnessed()
    return judged(improvement.problem, fitted, witnesses, model.system)
