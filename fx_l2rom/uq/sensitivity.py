"""Sobol indices: the share of each output's variance that each parameter accounts for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.uq.quantities import Model, Quantities, warning_once
from fx_l2rom.uq.sampling import (
    REPLICATES,
    Estimate,
    replicate_levels,
    rounded_samples,
    standard_error,
)

Array = NDArray[np.float64]

LEAST_SAMPLES = 16 * REPLICATES
# Variation below this share of an output's size is rounding, and has no cause to apportion.
_CONSTANT = 1e-14


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """Indices of shape (m, d): a row for each of `names`, a column for each parameter.

    `first_order` is a parameter's effect alone, and `total` adds its interactions. Both are 0 for
    a constant output.
    """

    names: tuple[str, ...]
    first_order: Estimate
    total: Estimate


def sobol_indices(
    model: Model, *, samples: int = 2**14, seed: int = 0, cost: bool | None = None
) -> SobolIndices:
    """Estimate first-order and total Sobol indices, from (d + 2) `samples` evaluations.

    The estimator is SciPy's. The arguments are those of `propagate`, with at least 256 samples.
    """
    quantities, parameters = Quantities.of(model, cost), model.parameters
    if parameters.covariance is not None:
        raise ValueError("Sobol indices need independent parameters, and these are correlated")
    dimension = len(parameters)
    count = rounded_samples(samples, (dimension + 2) * len(quantities.names), LEAST_SAMPLES)
    replicates = []
    with warning_once():
        for levels in replicate_levels(2 * dimension, count, seed):
            a, b = map(parameters.quantiles, np.hsplit(levels, 2))
            mixed = (np.where(column, b, a) for column in np.eye(dimension, dtype=bool))
            replicates.append([quantities.drawn(x).T for x in (a, b, *mixed)])
    values = np.array(replicates)  # (replicate, A | B | each AB, quantity, point)
    first_order, total = _indices(np.concatenate(values, axis=-1))
    errors = standard_error(np.array([_indices(each) for each in values]))
    moved = None
    if (misses := quantities.fit_errors) is not None:
        # An error of ε times the deviation moves a share of the variance by up to about ε.
        spread = values[:, 0].std(axis=(0, 2))
        moved = np.minimum(misses / np.where(spread > 0, spread, np.inf), 1)[:, None] * np.ones(
            total.shape
        )
    return SobolIndices(
        quantities.names, Estimate(first_order, errors[0], moved), Estimate(total, errors[1], moved)
    )


def _indices(values: Array) -> Array:
    """Return first-order and total indices, shape (2, m, d), from `values` (d + 2, m, n)."""
    from scipy import stats

    sizes = np.abs(values).max(axis=(0, 2))
    varies = np.ptp(values[:2], axis=(0, 2)) > _CONSTANT * sizes
    indices = np.zeros((2, len(sizes), len(values) - 2))
    if indices.shape[2] == 1:
        indices[:, varies] = 1
    elif varies.any():
        scaled = values[:, varies] / sizes[varies, None]
        given = {"f_A": scaled[0], "f_B": scaled[1], "f_AB": scaled[2:]}
        result = stats.sobol_indices(func=given, n=values.shape[2])
        indices[0, varies], indices[1, varies] = result.first_order, result.total_order
    return indices
