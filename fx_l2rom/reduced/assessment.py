"""A model's error bounds, with the sizes of what they bound, from one solve at each point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fx_l2rom.reduced.affine import Array

if TYPE_CHECKING:
    from fx_l2rom.reduced.model import ReducedModel


def assess(model: ReducedModel, points: Array) -> tuple[Array, Array]:
    """Return the errors at most and the sizes of control, state and cost, each of shape (3, n).

    The size of a field that the model does not carry is zero.
    """
    projection = model.projection
    assert projection is not None and projection.certificate is not None
    errors, sizes = np.zeros((2, 3, len(points)))
    for chunk in projection.system.chunks(len(points)):
        batch, reduced = points[chunk], projection.system.states(points[chunk])
        errors[:, chunk] = projection.certificate.errors(batch, reduced)
        sizes[2, chunk] = projection.costs(batch, reduced)
        for row, name in enumerate(("control", "state")):
            if name in model.fields:
                errors[row, chunk] += model.fields[name].distances(batch, reduced)
                sizes[row, chunk] = model.fields[name].norms(batch, reduced)
    if model.fitted_cost is not None:
        errors[2] += np.abs(model._costs(points) - sizes[2])
    return errors, sizes
