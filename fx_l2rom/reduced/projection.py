"""What a projected model knows beyond its outputs: the cost, error bounds and its origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import Certificate
from fx_l2rom.reduced.system import System, require_finite

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Projection:
    """The Galerkin projection of the optimality system.

    Attributes
    ----------
    system
        The projected saddle system, which a later fit leaves as it is.
    cost_offset
        The cost at zero reduced state and control.
    certificate
        The offline half of the error bounds, if there is one.
    points
        The parameters of the snapshots, shape (snapshots, d).
    history
        Greedy's worst estimate at each step, or POD's singular values.
    reason
        Why the method stopped.
    method
        "greedy" or "pod".
    least_cost
        What the cost is known not to fall below.
    """

    system: System
    cost_offset: Affine
    certificate: Certificate | None
    points: Array
    history: Array
    reason: str
    method: str
    least_cost: float = 0.0

    def __post_init__(self) -> None:
        if self.system.blocks is None:
            raise ValueError("a projected system needs its blocks")
        if self.cost_offset.shape != () or not np.isfinite(self.cost_offset.terms).all():
            raise ValueError("the terms of the cost offset must be finite scalars")
        if self.certificate is not None and self.certificate.blocks != self.system.blocks:
            raise ValueError("the certificate's blocks are not those of the system")

    def costs(self, points: Array, reduced: Array | None = None) -> Array:
        """Return ½ zᵀ A[z, z] z − B[z]·z + offset for z = (F, U), shape (k,).

        `reduced` are the system's solutions at `points`, if they are at hand. With a rule the cost
        is the Lagrangian, summed by that rule.
        """
        if reduced is None:
            return self.outputs_and_costs(points)[:, -1]
        return self.whole_cost(points, self._quadratic(points, reduced))

    def outputs_and_costs(self, points: Array) -> Array:
        """Return the projected system's outputs with the cost beside them, from one solve."""
        system = self.system
        values = np.empty((len(points), system.d.shape[0] + 1))
        for chunk in system.chunks(len(points)):
            batch = points[chunk]
            if system.rule is None:
                x = system.states(batch)
                cost = self._quadratic(batch, x)
            else:
                optimum = system.limited(batch)
                x, cost = system.limited.states(optimum), optimum.smooth + optimum.rough
            values[chunk, :-1] = system.c.times(batch, x) + system.d(batch)
            values[chunk, -1] = self.whole_cost(batch, cost)
        return values

    def whole_cost(self, points: Array, values: Array) -> Array:
        """Add the offset. Rounding can take a cost of zero below it, which is undone."""
        costs = require_finite(values + self.cost_offset(points), points, "cost")
        return np.maximum(costs, self.least_cost)

    def _quadratic(self, points: Array, reduced: Array) -> Array:
        system, size = self.system, sum(self.system.blocks or ())
        z = np.pad(reduced[:, :size], ((0, 0), (0, system.order - size)))
        return np.vecdot(system.a.times(points, z) / 2 - system.b(points), z)
