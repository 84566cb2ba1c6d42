"""What fine solves show the surrogate to lack: values, a slope, and a curvature of low rank."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.system import Triple
from fx_l2rom.robust.surrogate import Evaluation, Index, Samples

_SECANT = 1e-6  # of the steps' own curvatures: a combination of them with less is not trusted
_TINY = np.finfo(float).tiny ** 0.25


@dataclass(frozen=True, eq=False)
class Correction:
    """The fine costs less the reduced: `shifts` + `slope`·D + ½‖`bend`ᵀD‖², D = F − `origin`."""

    origin: Array
    slope: Array
    shifts: Array | float = 0.0
    bend: Array | None = None


@dataclass(frozen=True, eq=False)
class Check:
    """Fine solves at some `rows` of the samples, and the few that are kept for the space."""

    rows: Index
    control: Array
    costs: Array
    shares: Array  # a row for this round's, and in a pass over all samples one for the last round's
    gradients: Array  # of Σ shares J over these rows, for each
    kept: dict[int, Triple]

    def slopes(self, samples: Samples, found: Evaluation) -> Array:
        """Return the fine gradients less those that the surrogate `found` for this control."""
        vectors, coefficients = samples.gradients(found)
        return self.gradients - self.shares @ coefficients @ vectors.T

    def correction(self, samples: Samples, found: Evaluation) -> Correction:
        """Return what a pass over all samples adds to the surrogate."""
        return Correction(self.control, self.slopes(samples, found)[0], self.costs - found.costs)


def with_secants(samples: Samples, passes: list[Check]) -> Correction:
    """Add to the last pass's correction the curvature Y (SᵀY)⁻¹ Yᵀ that the others show.

    The columns of S are the changes of the control, and those of Y the slope's at equal shares.
    """
    found = [samples(each.control) for each in passes]
    slopes = np.array([each.slopes(samples, own) for each, own in zip(passes, found, strict=True)])
    steps = np.diff([each.control for each in passes], axis=0).T
    changes = (slopes[1:, 1] - slopes[:-1, 0]).T
    products = total(samples.operators.comm, steps.T @ changes)
    sizes = np.sqrt(np.abs(products.diagonal())).clip(_TINY)
    values, axes = np.linalg.eigh((products + products.T) / 2 / sizes / sizes[:, None])
    kept = values > _SECANT
    bend = changes / sizes @ axes[:, kept] / np.sqrt(values[kept])
    return replace(passes[-1].correction(samples, found[-1]), bend=bend)
