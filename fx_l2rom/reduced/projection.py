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

        `reduced` are the system's solutions at `points`, if they are at hand.
        """
        system = self.system
        size = sum(system.blocks or ())
        costs = np.empty(len(points))
        for chunk in system.chunks(len(points)):
            batch = points[chunk]
            z = (system.states(batch) if reduced is None else reduced[chunk])[:, :size]
            slope = (
                system.a.times(batch, np.pad(z, ((0, 0), (0, system.order - size))))[:, :size] / 2
            )
            slope -= system.b(batch)[:, :size]
            values = np.einsum("ki,ki->k", slope, z) + self.cost_offset(batch)
            costs[chunk] = require_finite(values, batch, "cost")
        # Rounding can take a cost of zero below it.
        return np.maximum(costs, self.least_cost)
