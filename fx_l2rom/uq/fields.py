"""The pointwise mean and standard deviation of a field, from its reduced coordinates.

The field is W c(μ), so its mean is W E[c] and its variance the diagonal of W Cov[c] Wᵀ. With
Cov[c] = RᵀR from a QR factorisation of the samples, that diagonal is a sum of squares. No field
is formed for any sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.uq.sampling import REPLICATES, replicate_points, rounded_samples

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class FieldStatistics:
    """The `mean` and `std` at each dof, and the standard error of each due to sampling.

    All four are DOLFINx Functions, or arrays if the model was loaded from a file. A field whose
    dofs are moments gets a discontinuous Lagrange space.
    """

    mean: Any
    std: Any
    mean_error: Any
    std_error: Any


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
    size = basis.shape[1]
    count = rounded_samples(samples, len(model.parameters) + size)
    points, _ = model._query(replicate_points(model.parameters, count, seed))
    coordinates = field.system.outputs(points)
    mean = coordinates.mean(axis=0)
    replicates = (coordinates - mean).reshape(REPLICATES, count // REPLICATES, size)

    variance = _mean_square(basis, coordinates - mean)
    inverse = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    scatter = sum(((_mean_square(basis, x) - variance) * inverse) ** 2 for x in replicates)
    mean_error = np.sqrt(_mean_square(basis, replicates.mean(axis=1)) / (REPLICATES - 1))
    std_error = np.sqrt(variance * scatter / (REPLICATES * (REPLICATES - 1))) / 2
    values = basis @ mean, np.sqrt(variance), mean_error, std_error
    return FieldStatistics(*map(space.wrap, values))


def _mean_square(basis: Array, coordinates: Array) -> Array:
    """Return the mean of (basis @ c)² over the rows c of `coordinates`."""
    spread = basis @ np.linalg.qr(coordinates, mode="r").T
    return np.einsum("ij,ij->i", spread, spread) / len(coordinates)
