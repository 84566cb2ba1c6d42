"""The control that minimises a risk of the surrogate's costs.

For fixed weights q the best control solves a quadratic problem, and its value φ(q) is concave and
smooth. The gradient of φ is the samples' costs, and its Hessian is −G H⁻¹ Gᵀ for their gradients G,
which has a low rank. So Newton's method finds the worst weights in a few steps, and the distance
between φ and the risk says when it has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.distributed.algebra import Array, apply, diagonal, weights
from fx_l2rom.distributed.parallel import total
from fx_l2rom.reduced.limited.box import Box
from fx_l2rom.robust.correction import Correction
from fx_l2rom.robust.quadratic import Quadratic
from fx_l2rom.robust.risk import Risk
from fx_l2rom.robust.surrogate import Evaluation, Samples

_MOST_STEPS = 40  # it takes 2 to 10
_SUFFICIENT = 1e-4  # of the increase that the slope promises, as in Armijo's rule
_SHORTEST = 1e-4  # a step that is cut further has met rounding
_PROXIMAL = 1e-8  # of the Hessian, for a penalty that is not definite
_RANK = 1e-14  # of the largest eigenvalue: what rounding leaves of G H⁻¹ Gᵀ


@dataclass(frozen=True, eq=False)
class Saddle:
    """A control, with corrected costs, and the weights for which it is best."""

    found: Evaluation
    shares: Array


@dataclass(frozen=True, eq=False)
class Minimax:
    """`box` has the bounds that all samples share, and weights for γ = 1. A call is collective."""

    samples: Samples
    risk: Risk
    box: Box | None
    is_definite: bool  # the penalty

    def __call__(self, shares: Array, correction: Correction, gap: float) -> Saddle:
        """Start from these `shares` and the correction's origin, and close the relative `gap`."""
        here, root = self._best(shares, correction, correction.origin)
        for _ in range(_MOST_STEPS if self.risk.level else 0):
            costs = here.found.costs
            value = here.shares @ costs
            if self.risk(costs) - value <= gap * abs(value):
                break
            step, length = self.risk.ascent(here.shares, costs, root) - here.shares, 1.0
            while length >= _SHORTEST:
                there, own = self._best(here.shares + length * step, correction, here.found.control)
                # Near the end φ changes by less than its rounding, while the gap still falls.
                has_risen = (
                    there.shares @ there.found.costs - value
                    > _SUFFICIENT * length * (step @ costs)
                    > 0
                )
                if has_risen or self._gap(there) < self._gap(here) / 2:
                    break
                length /= 4
            else:
                break
            here, root = there, own
        return here

    def _gap(self, saddle: Saddle) -> float:
        return self.risk(saddle.found.costs) - float(saddle.shares @ saddle.found.costs)

    def _best(self, shares: Array, correction: Correction, start: Array) -> tuple[Saddle, Array]:
        """Return the best control for these weights, and a root of G H⁻¹ Gᵀ."""
        samples, operators = self.samples, self.samples.operators
        comm, system, hessian = operators.comm, operators.system, samples.hessian(shares)
        penalty = system.penalty.combine(shares @ weights(system.penalty.thetas, samples.points))
        vectors, coefficients = samples.gradients(samples(0 * start))
        load = -(vectors @ (shares @ coefficients) + correction.slope)
        bend = np.empty((len(load), 0)) if correction.bend is None else correction.bend
        load += bend @ total(comm, correction.origin @ bend)
        if not self.is_definite:
            # The term is zero at the origin, so it does not move the point that a search ends at.
            mass, features = operators.control_mass, samples.features
            traces = [
                np.vdot(features @ hessian, features),
                diagonal(penalty).sum(),
                diagonal(mass).sum(),
            ]
            seen, own, size = total(comm, np.array(traces))
            weight = _PROXIMAL * (abs(seen + own) / size or 1.0)
            penalty.axpy(weight, mass)
            load += weight * apply(mass, correction.origin)
        box = self.box
        if box is not None and operators.limits is not None:
            gamma = shares @ operators.limits.sparsity(samples.points)
            box = replace(box, weights=gamma * box.weights)
        quadratic = Quadratic(
            penalty, np.hstack([samples.features, bend]), block_diag(hessian, np.eye(bend.shape[1]))
        )
        try:
            found = samples(quadratic.minimum(load, box, start))
            root = self._root(quadratic, found, shares) if self.risk.level else np.empty((0, 0))
        finally:
            quadratic.destroy()
        step = found.control - correction.origin
        moved = comm.allreduce(correction.slope @ step) + np.sum(total(comm, step @ bend) ** 2) / 2
        return Saddle(replace(found, costs=found.costs + correction.shifts + moved), shares), root

    def _root(self, quadratic: Quadratic, found: Evaluation, shares: Array) -> Array:
        vectors, coefficients = self.samples.gradients(found, is_smooth=False)
        # Only the differences between the samples count, as the weights keep their sum.
        coefficients = coefficients - shares @ coefficients
        sizes = np.abs(coefficients).max(axis=0)
        vectors, coefficients = (
            (vectors * sizes)[:, sizes > 0],
            coefficients[:, sizes > 0] / sizes[sizes > 0],
        )
        gram = total(self.samples.operators.comm, vectors.T @ quadratic.on_last_face(vectors))
        values, axes = np.linalg.eigh((gram + gram.T) / 2)
        kept = values > _RANK * values.max(initial=0.0)
        return coefficients @ (axes[:, kept] * np.sqrt(values[kept]))
