"""The checks that all reductions of a full model share."""

from __future__ import annotations

from numbers import Integral

from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.model import Model, discretisation


def training_points(model: Model, points: ArrayLike | None, rank: int | None = None) -> Array:
    """Return `points` as an array (n, d), which is not empty and the same on all ranks."""
    full = discretisation(model)
    if rank is not None and (not isinstance(rank, Integral) or rank < 1):
        raise ValueError(f"rank must be a positive integer, not {rank!r}")
    batch, _ = model.parameters.batch(points)
    full.require_same(batch)
    if len(batch) == 0:
        raise ValueError("there are no training points")
    return batch
