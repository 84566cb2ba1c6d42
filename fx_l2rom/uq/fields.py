"""The pointwise mean and standard deviation of a field.

A linear field is W c(μ), so its mean is W E[c] and its variance the diagonal of W Cov[c] Wᵀ. With
Cov[c] = RᵀR from a QR factorisation of the samples, that diagonal is a sum of squares, and no field
is formed for any sample. A control with bounds or sparsity is formed for each, a few at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.field import Field
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.uq.quantities import expecting_tails
from fx_l2rom.uq.sampling import REPLICATES, replicate_points, rounded_samples

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class FieldStatistics:
    """The `mean` and `std` at each dof, and the standard error of each due to sampling.

    All four are DOLFINx Functions, or arrays if the model was loaded from a file. A field whose
    dofs are moments gets a discontinuous Lagrange space. For a control with bounds or sparsity,
    `active` has such fields too: the probability that it is at its "low" and its "high" bound, and
    that sparsity holds it at "zero" between them.
    """

    mean: Any
    std: Any
    mean_error: Any
    std_error: Any
    active: Mapping[str, Any] | None = None


def field_statistics(
    model: ReducedModel, name: str = "state", *, samples: int = 2**14, seed: int = 0
) -> FieldStatistics:
    """Return the statistics of the optimal "state", "control" or "adjoint".

    `samples` and `seed` are those of `propagate`. On a live mesh, all ranks must call this.
    """
    if not isinstance(model, ReducedModel):
        raise TypeError(f"field statistics need a reduced model, not {type(model).__name__}")
    field = model._field(name)
    space, basis = field.space.nodal(field.basis)
    count = rounded_samples(samples, len(model.parameters) + basis.shape[1])
    points = replicate_points(model.parameters, count, seed)
    with expecting_tails(model, points):
        model._query(points)
    active = None
    if field.limited is None:
        mean, shifts, squares = _linear_moments(basis, field.system.outputs(points))
    else:
        mean, shifts, squares, shares = _limited_moments(field, points)
        active = dict(zip(("low", "high", "zero"), map(space.wrap, shares), strict=True))

    variance, pairs = squares.mean(axis=0), REPLICATES * (REPLICATES - 1)
    inverse = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    scatter = (((squares - variance) * inverse) ** 2).sum(axis=0)
    errors = np.sqrt((shifts**2).sum(axis=0) / pairs), np.sqrt(variance * scatter / pairs) / 2
    mean, std, mean_error, std_error = map(space.wrap, (mean, np.sqrt(variance), *errors))
    return FieldStatistics(mean, std, mean_error, std_error, active)


def _linear_moments(basis: Array, coordinates: Array) -> tuple[Array, Array, Array]:
    """Return the mean, and each replicate's mean and mean square about it."""
    mean = coordinates.mean(axis=0)
    replicates = (coordinates - mean).reshape(REPLICATES, len(coordinates) // REPLICATES, -1)
    spreads = (basis @ np.linalg.qr(each, mode="r").T for each in replicates)
    squares = np.array([np.vecdot(each, each) for each in spreads]) / replicates.shape[1]
    return basis @ mean, replicates.mean(axis=1) @ basis.T, squares


def _limited_moments(field: Field, points: Array) -> tuple[Array, Array, Array, Array]:
    """Return the same, and the shares of the samples that are low, high and zero."""
    assert field.limited is not None
    # Sums about one sample keep the digits of a small spread, and give exact zeros where none is.
    origin, limits = field.values(points[:1])[0], field.limited.entries.limits
    sums, squares = np.zeros((2, REPLICATES, len(origin)))
    counts = np.zeros((3, len(origin)))
    for k, own in enumerate(np.split(points, REPLICATES)):
        for chunk in field.on_mesh.chunks(len(own)):
            values, box = field.values(own[chunk]), limits.at(own[chunk])
            sides = box.active(values)
            is_off = (sides == 0) & (values == 0) & (box.weights > 0)
            counts += np.sum([sides < 0, sides > 0, is_off], axis=1)
            sums[k] += (values - origin).sum(axis=0)
            squares[k] += ((values - origin) ** 2).sum(axis=0)
    means, squares = (each * REPLICATES / len(points) for each in (sums, squares))
    mean = means.mean(axis=0)
    squares = np.maximum(squares - 2 * mean * means + mean**2, 0.0)
    return origin + mean, means - mean, squares, counts / len(points) * field.limited.is_unknown
