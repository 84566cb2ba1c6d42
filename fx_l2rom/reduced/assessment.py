"""A model's error bounds, with the sizes of what they bound, from one solve at each point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fx_l2rom.reduced.affine import Array
from fx_l2rom.reduced.field import Field
from fx_l2rom.reduced.limited.solver import Optimum
from fx_l2rom.reduced.projection import Projection

if TYPE_CHECKING:
    from fx_l2rom.reduced.model import ReducedModel

_VANISHING = 1e-6  # a norm under this share of its largest is measured against that share
_CROSSING = 1e-3  # the same for a cost that changes its sign


def assess(model: ReducedModel, points: Array) -> tuple[Array, Array]:
    """Return the errors at most and the sizes of control, state and cost, each of shape (3, n).

    The size of a field that the model does not carry is zero. With bounds or sparsity this takes
    the control on the mesh, and is collective on a live one.
    """
    projection = model.projection
    assert projection is not None and projection.certificate is not None
    system, (errors, sizes) = projection.system, np.zeros((2, 3, len(points)))
    limited = None if system.rule is None else _Limited(projection, model._field("control"))
    for chunk in (system if limited is None else limited.field.on_mesh).chunks(len(points)):
        batch = points[chunk]
        if limited is None:
            reduced, kinks = system.states(batch), np.zeros(len(batch))
            sizes[2, chunk] = projection.costs(batch, reduced)
        else:
            optimum = system.limited(batch)
            reduced, correction, kinks, sizes[2, chunk] = limited.at(batch, optimum)
            if state := model.fields.get("state"):
                errors[1, chunk] = state.lengths(state.system.c.times(batch, correction))
            by_rule = projection.whole_cost(batch, optimum.smooth + optimum.rough)
            errors[2, chunk] = np.abs(by_rule - sizes[2, chunk]) * (model.fitted_cost is None)
        errors[:, chunk] += projection.certificate.errors(batch, reduced, kinks)
        for row, name in enumerate(("control", "state")):
            if name in model.fields:
                errors[row, chunk] += model.fields[name].distances(batch, reduced)
                sizes[row, chunk] = model.fields[name].norms(batch, reduced)
    if model.fitted_cost is not None:
        errors[2] += np.abs(model._costs(points) - sizes[2])
    return errors, sizes


def relative(errors: Array, control: Array, state: Array, cost: Array) -> Array:
    """Divide `errors` (3, n) by the norms of control and state, and by the cost."""
    floor = _CROSSING if cost.min() < 0 < cost.max() else _VANISHING**2
    sizes = np.abs([control, state, cost])
    sizes = np.maximum(sizes, [[_VANISHING], [_VANISHING], [floor]] * sizes.max(axis=1)[:, None])
    return np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0.0), where=sizes > 0)


class _Limited:
    """Splits the control on the mesh into its part in the linear basis Z, and the kinks."""

    def __init__(self, projection: Projection, field: Field) -> None:
        if field.limited is None:
            raise ValueError("the control of this model lacks its bounds")
        self.field, self._projection = field, projection
        self._modes = field.basis[:, : (projection.system.blocks or (0,))[0]].T
        self._normed = field.on_mesh.normed(self._modes)
        self._inverse = np.linalg.inv(field.space.total(self._normed @ self._modes.T))

    def at(self, points: Array, optimum: Optimum) -> tuple[Array, Array, Array, Array]:
        """Return x with the best coordinates in Z, its correction, the kinks' norm and the cost.

        That is the Lagrangian, summed over the mesh.
        """
        control, total = self.field.on_mesh, self.field.space.total
        values = control.values(points, optimum)
        coordinates = total(values @ self._normed.T) @ self._inverse
        rest = values - coordinates @ self._modes
        kinks = np.sqrt(np.abs(total(np.vecdot(rest, control.normed(rest)))))
        rough = control.rough_cost(points, optimum.response, values)
        cost = self._projection.whole_cost(points, optimum.smooth + rough)
        correction = self.field.correction(points, optimum, values)
        return np.hstack([coordinates, optimum.response]), correction, kinks, cost
