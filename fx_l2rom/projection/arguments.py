"""The checks that all reductions of a full model share."""

from __future__ import annotations

from numbers import Integral

from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.problem.limits import is_limited
from fx_l2rom.problem.statement import ControlProblem


def require_reducible(problem: ControlProblem) -> None:
    """Refuse a problem whose optimum no linear projection can give."""
    if is_limited(problem):
        raise ValueError(
            "a problem with control_bounds or sparsity cannot be reduced, as a projected control "
            "would not meet them; use the full model, or fit its outputs by fx.fit"
        )


def training_points(model: Model, points: ArrayLike | None, rank: int | None = None) -> Array:
    """Return `points` as an array (n, d), which is not empty and the same on all ranks."""
    full = discretisation(model)
    require_reducible(model.problem)
    if rank is not None and (not isinstance(rank, Integral) or rank < 1):
        raise ValueError(f"rank must be a positive integer, not {rank!r}")
    batch, _ = model.parameters.batch(points)
    full.require_same(batch)
    if len(batch) == 0:
        raise ValueError("there are no training points")
    return batch
